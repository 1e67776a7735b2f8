"""The simulated wheels, IMU and trackers, behind the same ports as the real ones."""

from __future__ import annotations

import math
import struct
from collections import deque
from collections.abc import Sequence
from math import isfinite, remainder
from typing import Any

import numpy as np

from hil.config.bench import Bench
from hil.config.scenario import Scenario
from hil.devices.kinds import AuxiliarySpec
from hil.devices.tracker import TrackerSpec
from hil.devices.wheel import WheelSpec
from hil.jit import bind, cells
from hil.ports import AttitudeSample, Clock, GyroSample, WheelSample
from hil.units import RPM

from .building import build_world
from .world import GYRO, MOST_DRAWS, NOISE_POOL, advance

_ROW = struct.Struct("7d")


class Simulation:
    """Stands where a link would: `pump` brings the plant up to the clock."""

    def __init__(
        self, bench: Bench, scenario: Scenario, clock: Clock, true_bench: Bench | None = None
    ) -> None:
        true = true_bench or bench
        self._random = np.random.default_rng(scenario.seed)
        self.world = build_world(true, scenario, self._random)
        self.truth = self.world.plant.truth
        self._advance = bind(advance, self.world)
        rows = self.world.rows.data.cast("B")
        self._first_rows = [rows[:end] for end in range(0, len(rows) + 1, _ROW.size)]  # by count
        self._clock = clock
        self._epoch_s: float | None = None  # the first pump, so that set-up takes no plant time
        self.time_s = 0.0  # on the clock, as of the last pump
        self.armed_s = math.inf  # on the clock, when the first wheel was armed
        self.wheels = [SimWheel(self, index, spec) for index, spec in enumerate(true.wheels)]
        self.imu = SimImu()
        self.trackers = [
            SimTracker(self, spec, scenario.truth.tracker(true_spec))
            for spec, true_spec in zip(bench.trackers, true.trackers, strict=True)
        ]
        auxiliary = [SimAuxiliary(self, spec, scenario.seed) for spec in true.auxiliary]
        self.ports: list[Any] = [*self.wheels, self.imu, *self.trackers, *auxiliary]

    def pump(self) -> None:
        self.time_s = now_s = self._clock()
        if self._epoch_s is None:
            self._epoch_s = now_s
        epoch_s = self._epoch_s
        while True:
            count, arrived = self._advance(now_s - epoch_s)
            rows = self._first_rows[count]
            for sensor, time_s, valid, x, y, z, w in _ROW.iter_unpack(rows):
                if sensor == GYRO:
                    self.imu.waiting.append(GyroSample(epoch_s + time_s, True, (x, y, z)))
                else:
                    sample = AttitudeSample(epoch_s + time_s, valid > 0, (x, y, z, w))
                    self.trackers[int(sensor)].waiting.append(sample)
            if arrived:
                return
            # Only when it has run out, so that the noise does not depend on the loop's rate.
            if self.world.noise_used + MOST_DRAWS > NOISE_POOL:
                self._random.standard_normal(out=self.world.noise)
                self.world.noise_used = 0

    def close(self) -> None:
        """There is nothing to close."""


class AlwaysReady:
    def waiting_for(self) -> str:
        return ""


class SimWheel(AlwaysReady):
    def __init__(self, simulation: Simulation, index: int, spec: WheelSpec) -> None:
        self._simulation, self._index = simulation, index
        self._speeds = cells(simulation.truth.wheel_speed_rad_s)
        self._truly_armed = cells(simulation.truth.wheel_armed)
        self._commands = cells(simulation.world.plant.wheels.command_nm)
        self._holds_speed = cells(simulation.world.plant.wheels.holds_speed)
        self._wanted_rad_s = cells(simulation.world.plant.wheels.command_rad_s)
        self._most_nm = cells(simulation.world.plant.wheels.max_torque_nm)
        self._most_rad_s = cells(simulation.world.plant.wheels.max_speed_rad_s)
        self._resolution = spec.speed_resolution_rpm * RPM
        self._armed = self._speed_loop_on = False
        self._fault = ""

    def read(self) -> WheelSample:
        speed = self._speeds[self._index]
        if self._resolution:
            speed -= remainder(speed, self._resolution)
        return WheelSample(self._simulation.time_s, True, speed, self._armed, self._fault)

    def arm(self) -> None:
        self._armed, self._fault = True, ""
        self._truly_armed[self._index] = 1
        self._commands[self._index] = self._holds_speed[self._index] = 0.0
        self._simulation.world.plant.released = 1
        self._simulation.armed_s = min(self._simulation.armed_s, self._simulation.time_s)

    def set_torque(self, torque_nm: float) -> None:
        if not isfinite(torque_nm):  # the torque limit would make full torque of it
            self.idle()
            self._fault = f"was commanded a torque of {torque_nm}"
        elif self._armed:
            self._commands[self._index] = torque_nm
            if self._speed_loop_on:
                self._holds_speed[self._index], self._speed_loop_on = 0.0, False

    def set_speed(self, speed_rad_s: float) -> None:
        if self._armed and isfinite(speed_rad_s):
            self._wanted_rad_s[self._index], self._holds_speed[self._index] = speed_rad_s, 1.0
            self._speed_loop_on = True

    def set_limits(self, torque_nm: float, speed_rad_s: float) -> None:
        """What the drive itself allows, in place of the bench's limits, which it does not know."""
        self._most_nm[self._index], self._most_rad_s[self._index] = torque_nm, speed_rad_s

    def idle(self) -> None:
        self._armed, self._truly_armed[self._index] = False, 0
        self._commands[self._index] = self._holds_speed[self._index] = 0.0


class SimImu(AlwaysReady):
    def __init__(self) -> None:
        self.waiting: list[GyroSample] = []

    def read(self) -> Sequence[GyroSample]:
        samples, self.waiting = self.waiting, []
        return samples


class SimTracker(AlwaysReady):
    def __init__(self, simulation: Simulation, spec: TrackerSpec, true: TrackerSpec) -> None:
        self._simulation = simulation
        self._latency_s = true.latency_s - 1e-9  # a whole number of ticks stays that number
        self._misdated_s = true.latency_s - spec.latency_s  # a driver takes off only the bench's
        self.waiting: deque[AttitudeSample] = deque()

    def read(self) -> Sequence[AttitudeSample]:
        samples = []
        while self.waiting and self.waiting[0].time_s + self._latency_s <= self._simulation.time_s:
            fix = self.waiting.popleft()
            if self._misdated_s:
                fix = AttitudeSample(fix.time_s + self._misdated_s, fix.valid, fix.attitude_xyzw)
            samples.append(fix)
        return samples


class SimAuxiliary(AlwaysReady):
    """Sampled in the tick in which it is due. Its noise is its own, so it changes no other's."""

    def __init__(self, simulation: Simulation, spec: AuxiliarySpec, seed: int) -> None:
        self._simulation, self._spec, self._slot = simulation, spec, -1
        self._random = np.random.default_rng([seed, *spec.name.encode()])

    def read(self) -> Sequence[Any]:
        spec, now_s = self._spec, self._simulation.time_s
        before, self._slot = self._slot, math.floor(now_s * spec.rate_hz + 1e-6)
        if self._slot == before:
            return []
        return [spec.Sample(now_s, True, spec.measure(self._simulation.truth, self._random))]
