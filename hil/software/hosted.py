"""A lab's flight software in another process, as the tick sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence

import msgspec

from hil.errors import AbortError, BadKeyError, FaultError
from hil.geometry.quaternions import quat
from hil.geometry.vectors import ZERO, put
from hil.jit import cell, cells
from hil.safety.vehicle import Activity, Vehicle
from hil.software.hosts.host import Fields
from hil.software.inputs import InputsReader, config_of, period_s_of
from hil.software.interface import MAX_TELEMETRY
from hil.software.link import Heard, Link
from hil.software.outputs import read_outputs
from hil.state import FOLLOWED, LAW, WHEELS

SOURCE = "software"
_QUOTED = 200  # characters of an answer
_LONGEST_NAME = 100
_encode = msgspec.json.Encoder().encode


def _quoted(line: bytes) -> str:
    text = repr(line[:_QUOTED].decode(errors="replace"))[1:-1]  # which escapes control characters
    return text + "..." * (len(line) > _QUOTED)


class Hosted:
    """Its outputs hold until its next answer. In real time that is a tick later at the soonest."""

    link: Link  # the runtime gives it one

    def __init__(self, vehicle: Vehicle, goal_xyzw: Callable[[], Sequence[float]]) -> None:
        self._vehicle, self._goal_xyzw, core = vehicle, goal_xyzw, vehicle.core
        self._inputs, self._period_s = InputsReader(vehicle), period_s_of(vehicle.setup)
        self._early_s = 0.5 * vehicle.setup.period_s  # a tick this near its time is the one
        self._wheel_count, self._kind = len(vehicle.bench.wheels), cell(core.reference, "kind")
        self._body_nm, self._wheel_nm = cells(core.wanted_nm), cells(core.wanted_wheel_nm)
        self._running = self._ending = False
        self._warned: set[str] = set()
        self._names: set[str] = set()  # of its telemetry
        # For judging and publishing, as of this tick.
        self.asked: int | None = None  # the tick of the inputs that were sent in it
        self.answer: Fields | None = None  # the outputs that came in it
        self.missed = 0  # steps that were due while it had yet to answer
        self._renew()

    def _renew(self) -> None:
        self._tick, self._awaited, self._ending = -1, False, False
        self._due_s = math.nan
        self._outputs: Fields = {"body_torque_nm": ZERO}
        self._last_line = b""

    def take_samples(self) -> None:
        """In every tick, straight after the read."""
        self.asked = self.answer = None
        if self._tick < 0:
            self._inputs.forget_samples()
        if self._running:
            self._inputs.take_samples()

    def start(self) -> Activity[None]:
        self._renew()
        self.link.open(_encode(config_of(self._vehicle.setup)))
        self._running, heard = True, (yield from self._await())
        if heard.failure:
            error = self._fault(f"{heard.failure} before tick 0", heard.printed)
            if heard.key is None:
                raise AbortError(str(error))
            path = self._vehicle.setup.scenario_source.path
            raise BadKeyError(heard.key, heard.failure).under(SOURCE).in_file(path)

    def step(self) -> None:
        self.exchange()
        if torques_nm := self._outputs.get("wheel_torque_nm"):
            into, self._kind[0] = self._wheel_nm, WHEELS
        else:
            into, self._kind[0], torques_nm = self._body_nm, LAW, self._outputs["body_torque_nm"]
        for index, torque_nm in enumerate(torques_nm):
            into[index] = torque_nm

    def exchange(self) -> None:
        """A step whose outputs do not reach the wheels. Raises FaultError."""
        now_s = self._vehicle.now_s
        if self._tick < 0:
            self._due_s = now_s
        if self._awaited:
            self._listen()
        if self._ending or now_s < self._due_s - self._early_s:
            return
        periods = 1 + math.floor((now_s + self._early_s - self._due_s) / self._period_s)
        self._due_s += periods * self._period_s
        if self._awaited:
            self.missed += 1
            self._warn("late", f"was still busy with tick {self._tick} when the next was due")
            return
        if self._kind[0] not in FOLLOWED:  # the body is to stop where it is
            core = self._vehicle.core
            put(core.reference.attitude, quat(core.state.attitude))
            core.reference.rate_rad_s[:] = core.reference.accel_rad_s2[:] = 0.0
        self.asked = self._tick = self._tick + 1
        self.link.send(_encode(self._inputs.read(self._tick, self._goal_xyzw())))
        self._awaited = True
        if self.link.waits:
            self._listen()

    def finish(self) -> Activity[None]:
        """At the end of the steps, which are not done until it has given its last answer."""
        self._ending = True
        try:
            while self._awaited:
                yield
        finally:  # an operator's command may have come meanwhile
            self._ending = False

    def stop(self) -> Activity[None]:
        while self._running and self._awaited:  # something else cut the steps short
            self._listen()
            yield
        if self._running:
            self.link.hang_up()
            if (heard := (yield from self._await())).failure:
                raise self._fault(f"{heard.failure} after its last tick", heard.printed)
        self._running = False

    def _await(self) -> Activity[Heard]:
        while (heard := self.link.receive()) is None:
            yield
        return heard

    def _listen(self) -> None:
        if (heard := self.link.receive()) is None:
            return
        if heard.failure:
            raise self._fault(f"{heard.failure} at tick {self._tick}", heard.printed)
        self._awaited, self._last_line = False, heard.line
        try:
            outputs, unknown = read_outputs(heard.line, self._tick, self._wheel_count)
            if not self._names.issuperset(names := outputs.get("telemetry", ())):
                self._add_names(names)
        except ValueError as error:
            raise self._fault(f"{error} at tick {self._tick}") from None
        self.answer = self._outputs = outputs
        if unknown:
            self._warn("unknown", f"gives outputs that are ignored: {_quoted(_encode(unknown))}")
        if any(outputs.get("dipole_a_m2", ())):
            self._warn("dipole", "asks for a dipole, but the bench has no torquers")

    def _add_names(self, names: Collection[str]) -> None:
        if not all(0 < len(name) <= _LONGEST_NAME and name.isprintable() for name in names):
            raise ValueError(f"gave telemetry whose name is not 1 to {_LONGEST_NAME} plain letters")
        self._names.update(names)
        if len(self._names) > MAX_TELEMETRY:
            raise ValueError(f"passed the limit of {MAX_TELEMETRY} names of telemetry")

    def _warn(self, about: str, text: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            self._vehicle.tell("warning", f"{SOURCE}: {text}", SOURCE)

    def _fault(self, cause: str, printed: str = "") -> FaultError:
        self._running, printed = False, self.link.kill() or printed
        if self._last_line:
            cause += f"; its last answer was {_quoted(self._last_line)}"
        return FaultError(SOURCE, cause + (f"; it last printed {printed!r}" if printed else ""))
