"""A bench's devices, served over ptys and loopback, or on real ports."""

from __future__ import annotations

import contextlib
import math
import select
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from msgspec import structs

from hil import plugins
from hil.config.bench import Bench, CanSpec, LinkSpec
from hil.config.faults import Fault
from hil.config.scenario import Scenario
from hil.config.udp import UdpSpec
from hil.config.wiring import Wire, wire_up
from hil.devices.kinds import SensorSpec
from hil.errors import BadKeyError
from hil.ports import Clock
from hil.scratch import scratch_folder

from ..sim.mechanics import Mechanics
from ..sim.misreading import MisreadSensor
from ..sim.schedule import ActiveFaults, Schedule
from ..sim.simulation import Simulation
from .faults import Cable, DrivenWheel, Line
from .lines import CanLine, Pty, SerialLine
from .real_lines import RealLine
from .shared_unit import PartOfUnit
from .udp_line import UdpLine


class DeviceEmulator(Protocol):
    """Made from a device's spec, its driver's options, a simulated port and a function to send.

    In a tuple of them, each has the `role` and `link_kind` of its driver. A wheel's may keep
    `commanded_s`, the time of the last torque or speed that it took.
    """

    def receive(self, item: Any, now_s: float) -> None:
        """Bytes on a serial link, a frame on a CAN link, or a datagram."""

    def step(self, now_s: float) -> None: ...


def _ports(simulation: Simulation, bench: Bench, faults: dict[str, ActiveFaults]) -> list[object]:
    """In the order of `Bench.devices`."""
    return [
        MisreadSensor(port, spec, faults[spec.name])
        if isinstance(spec, SensorSpec)
        else DrivenWheel(port, spec, faults[spec.name])
        for port, (_, spec) in zip(simulation.ports, bench.devices(), strict=True)
    ]


def _emulator_for(wire: Wire) -> Any:
    known = wire.driver_name in plugins.installed("emulator")
    for kind in plugins.family("emulator", wire.driver_name) if known else ():
        wanted = {key: getattr(wire.driver, key) for key in ("role", "link_kind")}
        if all(getattr(kind, key, value) == value for key, value in wanted.items()):
            return kind
    raise BadKeyError(f"{wire.key}.device.driver", "has no emulator")


def _line_for(spec: LinkSpec, path: Path) -> Line:
    if isinstance(spec, UdpSpec):
        return UdpLine()
    return CanLine(spec, path) if isinstance(spec, CanSpec) else SerialLine(spec, path)


def _end(line: Line) -> Pty | UdpLine | RealLine:
    return line.pty if isinstance(line, CanLine | SerialLine) else line


class Emulator:
    """Raises BadKeyError for a device that has no emulator, and DeviceError for a real port."""

    def __init__(
        self,
        bench: Bench,
        scenario: Scenario,
        clock: Clock,
        ports: Mapping[str, LinkSpec] | None = None,
    ) -> None:
        """The links that `ports` names are served on those real ones."""
        # The devices are the true ones. Only the host's drivers go by the bench's latencies.
        bench = structs.replace(bench, trackers=tuple(map(scenario.truth.tracker, bench.trackers)))
        wires = wire_up(bench, scenario.rate_hz)
        kinds = [_emulator_for(wire) for wire in wires]
        self.simulation = simulation = Simulation(bench, scenario, clock)
        self.truth = simulation.truth
        self._scratch = contextlib.ExitStack()
        self._folder = self._scratch.enter_context(scratch_folder())
        self.lines: dict[str, Line] = {}
        self._open_lines(bench, ports or {}, clock)
        self.devices: dict[str, DeviceEmulator] = {}
        self._on_line: dict[str, list[tuple[DeviceEmulator, Cable]]] = defaultdict(list)
        self._schedule = Schedule(bench, scenario)
        faults = self._schedule.devices
        self._faulty = set(faults)
        for _, device_spec in bench.devices():
            faults.setdefault(device_spec.name, ActiveFaults())
        self._mechanics = {
            spec.name: Mechanics(faults[spec.name], simulation.world.plant.wheels, index)
            for index, spec in enumerate(bench.wheels)
        }
        for wire, kind, port in zip(wires, kinds, _ports(simulation, bench, faults), strict=True):
            name = wire.spec.name
            cable = Cable(self.lines[wire.link_name], faults[name], lambda: simulation.time_s)
            self.devices[name] = device = kind(wire.spec, wire.options, port, cable.send)
            neighbours = self._on_line[wire.link_name]
            if neighbours and isinstance(device, PartOfUnit):
                device.join(neighbours[0][0])
            neighbours.append((device, cable))
        self._wheels = [(w.link_name, faults[w.spec.name]) for w in wires[: len(bench.wheels)]]
        self._heard_s = dict.fromkeys(self.lines, -math.inf)

    def _open_lines(self, bench: Bench, ports: Mapping[str, LinkSpec], clock: Clock) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(self.close)
            for index, (name, spec) in enumerate(bench.links.items()):
                if name in ports:
                    nowhere = self._folder / f"link{index}-is-on-a-real-port"
                    self.lines[name] = RealLine(name, ports[name], nowhere, clock)
                else:
                    self.lines[name] = _line_for(spec, self._folder / f"link{index}")
            stack.pop_all()

    @property
    def commanded_s(self) -> float:
        """When the host last commanded a wheel. It is now while faults keep it from them all."""
        if all(faults.cut_off or faults.has("deaf", "error") for _, faults in self._wheels):
            return self.simulation.time_s
        # Where an emulator does not say, anything on the link of an armed wheel counts.
        wheels = zip(self._wheels, self.simulation.wheels, self.devices.values(), strict=False)
        return max(
            getattr(device, "commanded_s", self._heard_s[link] if wheel.read().armed else -math.inf)
            for (link, _), wheel, device in wheels
        )

    @property
    def commanded_torques_nm(self) -> list[float]:
        """NaN for a wheel whose drive holds a speed."""
        wheels = self.simulation.world.plant.wheels
        pairs = zip(wheels.command_nm[: wheels.count].tolist(), wheels.holds_speed, strict=False)
        return [math.nan if holds_speed else torque_nm for torque_nm, holds_speed in pairs]

    @property
    def links(self) -> dict[str, LinkSpec]:
        """What a host should open in place of the bench's links."""
        return {name: line.host_spec for name, line in self.lines.items()}

    def wait(self, timeout_s: float) -> None:
        """Sleep until the host sends something."""
        ends = map(_end, self.lines.values())
        fds = [end.fd for end in ends if end.plugged_in and end.fd is not None]
        select.select(fds, [], [], timeout_s)

    def step(self) -> float:
        """Bring everything up to the clock, and return that time."""
        self.simulation.pump()
        now_s = self.simulation.time_s
        self._inject(now_s)
        for name, line in self.lines.items():
            items = line.receive() if _end(line).plugged_in else []
            for _, cable in self._on_line[name]:
                cable.deliver()
            for item in items:
                self._heard_s[name] = now_s
                for device, cable in self._on_line[name]:
                    if cable.reaches_device():
                        device.receive(item, now_s)
        for device in self.devices.values():
            device.step(now_s)
        return now_s

    def inject(self, fault: Fault) -> None:
        self._faulty.add(fault.device)
        self._schedule.inject(fault)

    def _inject(self, now_s: float) -> None:
        self._schedule.advance(now_s - self.simulation.armed_s)
        for name in self._faulty & self._mechanics.keys():
            self._mechanics[name].update(now_s)
        for name, faults in self._schedule.links.items():
            line = self.lines[name]
            if not isinstance(line, CanLine | SerialLine):  # its cables just carry nothing
                continue
            if faults.has("unplugged"):
                line.pty.close()
            elif not line.pty.plugged_in:
                line.plug_in()
            if isinstance(line, CanLine):
                line.bus_off = faults.has("bus-off")

    def close(self) -> None:
        for line in self.lines.values():
            _end(line).close()
        self._scratch.close()
