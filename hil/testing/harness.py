"""A driver on a real link, against its emulator, in lockstep."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from hil import plugins
from hil.config.bench import Bench
from hil.config.faults import Fault
from hil.config.scenario import Initial, Scenario, TruthSpec
from hil.config.wiring import link_kind, wire_up
from hil.devices.wheel import WheelSpec
from hil.executive.steps.hold import Hold

RATE_HZ = 50.0
_SLICES = 10  # links are pumped between ticks too, as in a run
_TIMEOUT_S = 8.0


class Harness:
    """The bench's other devices are emulated too, but have no drivers."""

    def __init__(
        self,
        stack: contextlib.ExitStack,
        bench: Bench,
        name: str,
        initial: Initial,
        faults: Sequence[Fault],
    ) -> None:
        self.now_s = 1000.0
        truth = TruthSpec(gyro_bias_deg_s=(0.0, 0.0, 0.0))
        scenario = Scenario(
            1, (Hold(1.0),), rate_hz=RATE_HZ, initial=initial, truth=truth, faults=tuple(faults)
        )
        self.wire = next(wire for wire in wire_up(bench, RATE_HZ) if wire.spec.name == name)
        self.spec: Any = self.wire.spec
        self._index = bench.wheels.index(self.spec) if isinstance(self.spec, WheelSpec) else None
        self.emulator = plugins.load("backend", "emulator")(bench, scenario, self._clock)
        stack.callback(self.emulator.close)
        self.truth = self.emulator.truth
        self._link_spec = self.emulator.links[self.wire.link_name]
        self._held = stack.enter_context(contextlib.ExitStack())
        self.connect()

    def _clock(self) -> float:
        return self.now_s

    def connect(self) -> None:
        """Open the link and make the driver afresh, as another process would."""
        self._held.close()
        self.link = plugins.load("link", link_kind(self._link_spec))(self._link_spec, self._clock)
        self._held.callback(self.link.close)
        self.driver = self.wire.connect(self.link, self._clock)
        self.samples: list[Any] = []

    @property
    def true_speed_rad_s(self) -> float:
        return float(self.truth.wheel_speed_rad_s[self._index])

    @property
    def really_armed(self) -> bool:
        return bool(self.emulator.simulation.wheels[self._index].read().armed)

    def start_faults(self) -> None:
        """Their times count from now."""
        self.emulator.simulation.armed_s = min(self.emulator.simulation.armed_s, self.now_s)

    def wait(self, seconds: float) -> None:
        """With the host silent."""
        for _ in range(round(seconds * RATE_HZ * _SLICES)):
            self.emulator.step()
            self.now_s += 1 / (RATE_HZ * _SLICES)

    def tick(self) -> None:
        for _ in range(_SLICES):
            self.wait(1 / (RATE_HZ * _SLICES))
            self.link.pump()
        read = self.driver.read()
        self.samples += [read] if self._index is not None else read

    def run(self, seconds: float, each: Callable[[], object] | None = None) -> list[Any]:
        """Returns the new samples."""
        first = len(self.samples)
        for _ in range(round(seconds * RATE_HZ)):
            self.tick()
            if each:
                each()
        return self.samples[first:]

    def until(self, done: Callable[[], object], repeat: Callable[[], object] | None = None) -> None:
        for _ in range(round(_TIMEOUT_S / 0.1)):
            if repeat:
                repeat()
            self.run(0.1)
            if done():
                return
        raise AssertionError(f"timed out; the driver says: {self.driver.waiting_for()!r}")

    def come_up(self) -> None:
        self.until(
            lambda: not self.driver.waiting_for() and self.samples and self.samples[-1].valid
        )

    def arm(self) -> None:
        """As a run does: zero torque in each tick, and a request ten times a second."""
        self.come_up()
        for _ in range(30):
            self.driver.arm()
            if self.run(0.1, lambda: self.driver.set_torque(0.0))[-1].armed:
                return
        raise AssertionError(f"it does not arm; the driver says: {self.driver.waiting_for()!r}")

    def push(self, torque_nm: float, seconds: float) -> list[Any]:
        return self.run(seconds, lambda: self.driver.set_torque(torque_nm))
