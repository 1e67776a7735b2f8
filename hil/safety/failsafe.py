"""The failsafe: braking the body and idling the wheels when the control process cannot."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from msgspec import structs

from hil import plugins
from hil.config.bench import Bench, CanSpec
from hil.config.wiring import Wire, link_kind, open_link
from hil.devices.wheel import WheelSpec
from hil.errors import DeviceError
from hil.gnc.control.envelope import can_spare
from hil.log import logged
from hil.safety.emergency_brake import EmergencyBrake
from hil.safety.idling import ask_to_idle, idle_and_confirm, wait_for

_REPEAT_S = 0.05
_PATIENCE_S = 1.5
_HUNG_S, _LOOK_S = 0.25, 0.005
_ARMING_S = 1.0  # for this long, a wheel may yet obey the brake's request to arm
_INTERRUPTED = "it was interrupted"


class _SharedLink:
    """Opened at its first use, and used by one thread at a time."""

    def __init__(self, bench: Bench, name: str) -> None:
        self._bench, self._name = bench, name
        self._link: Any = None
        self._closed = False
        self._lock = threading.RLock()  # a half-duplex line sends from within a pump

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with self._lock:
                if self._closed:
                    raise DeviceError(f"links.{self._name} is closed")
                self._link = self._link or open_link(self._bench, self._name, time.monotonic)
                return getattr(self._link, method)(*arguments)

        return call

    @property
    def is_open(self) -> bool:
        return self._link is not None

    def close(self) -> None:
        if self._lock.acquire(timeout=_REPEAT_S):
            with logged(f"closing links.{self._name}"):
                if self._link:
                    self._link.close()
            self._closed = True
            self._lock.release()


class Failsafe:
    """Made before arming, so that nothing is left to import when it is needed."""

    def __init__(self, bench: Bench, wires: Sequence[Wire]) -> None:
        self._wires = [wire for wire in wires if isinstance(wire.spec, WheelSpec)]
        self._imu = next((wire for wire in wires if wire.spec.role == "imu"), None)
        links = dict(bench.links)
        for name, spec in links.items():
            plugins.load("link", link_kind(spec))
            if isinstance(spec, CanSpec) and spec.interface == "slcan":  # it has booted by then
                links[name] = structs.replace(spec, options={**spec.options, "sleep_after_open": 0})
        self._bench = structs.replace(bench, links=links)
        self._links: dict[str, _SharedLink] = {}
        self._devices: dict[str, Any] = {}  # by their wires' keys
        self._earliest_s = 0.0

    @contextlib.contextmanager
    def keeping_links(self) -> Iterator[None]:
        """Within this a link is opened only once, as closing its port may reset a board."""
        if self._links:
            yield
            return
        self._links = {name: _SharedLink(self._bench, name) for name in self._bench.links}
        try:
            yield
        finally:
            for link in self._links.values():
                link.close()
            self._links, self._devices = {}, {}

    def _device(self, wire: Wire) -> Any:
        if (key := wire.key) not in (devices := self._devices):
            devices[key] = wire.connect(self._links[wire.link_name], time.monotonic)
        return devices[key]

    def brake(self, period_s: float, failed: Collection[str], urgent: Callable[[], bool]) -> str:
        """Returns why it gave up, or "". The wheels must be idled afterwards.

        It does without the devices and links that have `failed`, and ends at once if `urgent`.
        """

        def works(wire: Wire) -> bool:
            return not (wire.spec.name in failed or wire.link_name in failed)

        wires = {index: wire for index, wire in enumerate(self._wires) if works(wire)}
        if not (self._imu and works(self._imu)):
            return "the gyro has failed"
        if not can_spare(self._bench, set(range(len(self._wires))) - set(wires)):
            return "too few wheels work"
        if urgent():
            return _INTERRUPTED
        self._earliest_s = _ARMING_S
        with self.keeping_links():
            return self._watch_braking(wires, self._imu, max(period_s, _LOOK_S), urgent)

    def _watch_braking(
        self, wires: dict[int, Wire], imu: Wire, period_s: float, urgent: Callable[[], bool]
    ) -> str:
        """It brakes on a thread, as the driver that hung the control process may hang here too."""
        links = {self._links[wire.link_name] for wire in (*wires.values(), imu)}
        outcome: list[str] = []
        due_s = time.monotonic() + _PATIENCE_S

        def run() -> None:
            nonlocal due_s
            try:
                wheels = {index: self._device(wire) for index, wire in wires.items()}
                brake = EmergencyBrake(self._bench, wheels, self._device(imu), period_s)
                rounds = brake.run(time.monotonic, lambda: bool(outcome))
                while True:
                    for link in links:
                        link.pump()
                    next(rounds)
                    due_s = time.monotonic() + period_s
                    time.sleep(period_s)
            except StopIteration as end:
                outcome.append(end.value)
            except Exception as error:  # from a link or a driver
                outcome.append(str(error) or repr(error))

        (thread := threading.Thread(target=run, daemon=True)).start()
        silent_s = 0.0
        while not outcome:
            time.sleep(_LOOK_S)
            # Counted in looks, as a pause of the whole process is no hang.
            silent_s = silent_s + _LOOK_S if time.monotonic() > due_s else 0.0
            if urgent() or silent_s > _HUNG_S:
                outcome.append(_INTERRUPTED if urgent() else "a driver hung")
        thread.join(_REPEAT_S)
        return outcome[0]

    def idle_wheels(self) -> list[str]:
        """Returns the wheels that have not confirmed it, each with the reason.

        Each has a thread, for the same reason as the brake.
        """
        left = {wire.spec.name: "no answer" for wire in self._wires}
        until_s = time.monotonic() + _PATIENCE_S
        threads = [
            threading.Thread(target=self._idle, args=(wire, left), daemon=True)
            for wire in self._wires
        ]
        with self.keeping_links():
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join(until_s + 2 * _REPEAT_S - time.monotonic())
        return [f"{name} ({reason})" for name, reason in dict(left).items() if reason]

    def _idle(self, wire: Wire, left: dict[str, str]) -> None:
        link = self._links[wire.link_name]

        def attempt() -> str:
            try:
                reason = ask_to_idle(self._device(wire), link.pump, time.monotonic)
            except Exception as error:  # from opening the link, or making the driver
                reason = str(error) or repr(error)
            left[wire.spec.name] = reason  # at once, in case the next attempt hangs
            return reason

        def pause() -> None:
            """A half-duplex line takes one turn in each pump."""
            for _ in range(round(_REPEAT_S / _LOOK_S)):
                time.sleep(_LOOK_S)
                if link.is_open:
                    with contextlib.suppress(Exception):  # the next attempt gives the reason
                        link.pump()

        attempts = {wire.spec.name: attempt}
        rounds = idle_and_confirm(attempts, time.monotonic, _PATIENCE_S, self._earliest_s)
        wait_for(rounds, pause)
