"""The devices under check, and all that they have said."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hil.config.bench import Bench
from hil.config.wiring import Wire, wire_up
from hil.devices.wheel import WheelSpec
from hil.errors import AbortError, BadKeyError, DeviceError
from hil.ports import Clock, Link, WheelSample
from hil.runtime.pacing import Pacer

_RATES_HZ = (100.0, 50.0, 25.0, 200.0, 10.0)


def wire_for_check(bench: Bench) -> tuple[list[Wire], float]:
    """There is no scenario, so any loop rate that the links allow will do. Raises BadKeyError."""
    for rate_hz in _RATES_HZ:
        with contextlib.suppress(BadKeyError):
            return wire_up(bench, rate_hz), rate_hz
    return wire_up(bench, _RATES_HZ[0]), _RATES_HZ[0]


class RigUnderTest:
    """`links` are those that opened, and `signals` gains a name when the check must end."""

    def __init__(
        self,
        bench: Bench,
        links: Mapping[str, Link],
        clock: Clock,
        sleep: Callable[[float], None],
        signals: Sequence[str] = (),
    ) -> None:
        self.bench, self.links = bench, links
        self.clock, self._sleep, self._signals = clock, sleep, signals
        wires, rate_hz = wire_for_check(bench)
        self.period_s = 1 / rate_hz
        self.wires = {wire.spec.name: wire for wire in wires}
        self.devices: dict[str, Any] = {
            name: wire.connect(links[wire.link_name], clock)
            for name, wire in self.wires.items()
            if wire.link_name in links
        }
        self.samples: dict[str, list[Any]] = {name: [] for name in self.wires}
        self.arrivals_s: dict[str, list[float]] = {name: [] for name in self.wires}
        self.wheels: dict[str, WheelSample] = {}  # the newest of each
        self.failures: dict[str, str] = {}  # by device, or by link as `links.NAME`

    @contextlib.contextmanager
    def recording_failure(self, subject: str) -> Iterator[None]:
        """One failure must not keep the others from being heard, or idled."""
        try:
            yield
        except DeviceError as error:
            self.failures.setdefault(subject, str(error))

    def pacer(self, period_s: float | None = None) -> Pacer:
        return Pacer(period_s or self.period_s, self.clock, self._sleep)

    def ticks(self, seconds: float, period_s: float | None = None) -> Iterator[float]:
        """Reads every device, then yields the time so far. Raises AbortError after a signal."""
        pacer, start_s = self.pacer(period_s), self.clock()
        while (since_s := self.clock() - start_s) < seconds - 1e-9:
            if self._signals:
                raise AbortError(f"interrupted by {self._signals[0]}")
            for name, link in self.links.items():
                with self.recording_failure(f"links.{name}"):
                    link.pump()
            for name in self.devices:
                with self.recording_failure(name):
                    self._read(name)
            yield since_s
            pacer.wait()

    def _read(self, name: str) -> None:
        new, kept = self.devices[name].read(), self.samples[name]
        if isinstance(self.wires[name].spec, WheelSpec):
            self.wheels[name] = new
            new = [new] if new.valid and (not kept or new.time_s > kept[-1].time_s) else []
        kept += new
        self.arrivals_s[name] += [self.clock()] * len(new)
