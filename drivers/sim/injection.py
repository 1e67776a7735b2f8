"""The sim backend's faults. Only the ports that a fault reaches are wrapped."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

from msgspec.structs import replace
from numpy.random import Generator

from hil.config.bench import Bench, WheelSpec
from hil.config.scenario import Scenario
from hil.errors import FaultError
from hil.geometry.quaternions import quat
from hil.geometry.vectors import vec3
from hil.ports import AttitudeSample, GyroSample, Imu, Rig, SpeedWheel, Tracker, WheelSample

from .mechanics import Mechanics
from .misreading import AttitudeMisreading, RateMisreading, SpeedMisreading
from .schedule import INSTANT_S, Schedule, Troubles
from .transit import Transit

if TYPE_CHECKING:
    from .simulation import Simulation

S = TypeVar("S", GyroSample, AttitudeSample)
Update = Callable[[float], None]


def _spoilt(values: Sequence[float], random: Generator) -> list[float]:
    spoilt = list(values)
    spoilt[random.integers(len(spoilt))] = (math.nan, math.inf, -math.inf)[random.integers(3)]
    return spoilt


def _spoilt_speed(sample: WheelSample, random: Generator) -> WheelSample:
    return replace(sample, speed_rad_s=_spoilt([sample.speed_rad_s], random)[0])


def _spoilt_rate(sample: GyroSample, random: Generator) -> GyroSample:
    return GyroSample(sample.time_s, True, vec3(_spoilt(sample.rate_rad_s, random)))


def _spoilt_attitude(sample: AttitudeSample, random: Generator) -> AttitudeSample:
    return AttitudeSample(sample.time_s, True, quat(_spoilt(sample.attitude_xyzw, random)))


class _FaultyWheel:
    def __init__(self, wheel: SpeedWheel, spec: WheelSpec, troubles: Troubles) -> None:
        self._wheel, self._troubles = wheel, troubles
        self._speed = SpeedMisreading(troubles, spec)
        self._transit = Transit(troubles, _spoilt_speed)
        self._watchdog_s: float = (spec.device or {}).get("watchdog_s") or math.inf
        self._cut_s = math.inf
        self._expired = False
        self._newest = wheel.read()

    def update(self, now_s: float) -> None:
        self._cut_s = min(self._cut_s, now_s) if self._troubles.cut_off else math.inf
        if now_s - self._cut_s + INSTANT_S >= self._watchdog_s and self._wheel.read().armed:
            self._expired = True
        if self._error():
            self._wheel.idle()
        sample = self._sample()
        speed_rad_s = self._speed.misread(sample.speed_rad_s)
        self._transit.send(replace(sample, speed_rad_s=speed_rad_s), now_s)
        if arrived := self._transit.arrivals(now_s):
            self._newest = arrived[-1]

    def _error(self) -> str:
        if self._troubles.has("error"):
            return "the drive has tripped"
        return "its watchdog has expired" if self._expired else ""

    def _sample(self) -> WheelSample:
        sample = self._wheel.read()
        return replace(sample, fault=self._error() or sample.fault)

    def _hears(self) -> bool:
        return not self._troubles.cut_off and not self._troubles.has("deaf")

    def read(self) -> WheelSample:
        return self._newest if self._troubles.active else self._sample()

    def arm(self) -> None:
        if self._hears() and not self._troubles.has("error"):
            self._expired = False
            self._wheel.arm()

    def set_torque(self, torque_nm: float) -> None:
        if self._hears():
            self._wheel.set_torque(torque_nm)

    def set_speed(self, speed_rad_s: float) -> None:
        if self._hears():
            self._wheel.set_speed(speed_rad_s)

    def idle(self) -> None:
        if self._hears():
            self._wheel.idle()

    def waiting_for(self) -> str:
        return ""


class _FaultySensor(Generic[S]):
    def __init__(
        self, read: Callable[[], Sequence[S]], misread: Callable[[S], S], transit: Transit[S]
    ) -> None:
        self._read: Callable[[], Sequence[S]] = read
        self._misread: Callable[[S], S] = misread
        self._transit: Transit[S] = transit
        self._waiting: list[S] = []

    def update(self, now_s: float) -> None:
        for sample in self._read():
            self._transit.send(self._misread(sample), now_s)
        self._waiting += self._transit.arrivals(now_s)

    def read(self) -> Sequence[S]:
        samples, self._waiting = self._waiting, []
        return samples

    def waiting_for(self) -> str:
        return ""


class _Injector:
    """Stands where a link would, after the simulation, and brings the faults up to its time."""

    def __init__(self, simulation: Simulation, schedule: Schedule) -> None:
        self._simulation, self._schedule = simulation, schedule
        self.mechanics: list[Mechanics] = []
        self.updates: list[Update] = []
        self.inject = schedule.inject

    def pump(self) -> None:
        now_s = self._simulation.time_s
        self._schedule.advance(now_s - self._simulation.armed_s)
        for mechanics in self.mechanics:
            mechanics.update()
        for update in self.updates:
            update(now_s)

    def close(self) -> None:
        """There is nothing to let go of."""


class _FaultyLink:
    def __init__(self, name: str, troubles: Troubles) -> None:
        self._name, self._troubles = name, troubles

    def pump(self) -> None:
        if self._troubles.has("unplugged"):
            raise FaultError(self._name, "the adapter is gone; was it unplugged?")
        if self._troubles.has("bus-off"):
            raise FaultError(self._name, "the adapter is bus-off")

    def close(self) -> None:
        """There is nothing to let go of."""


def faulty_rig(
    simulation: Simulation, bench: Bench, scenario: Scenario, injectable: bool = False
) -> Rig:
    """If `injectable`, every port is wrapped, for faults that are not known yet."""
    schedule = Schedule(bench, scenario)
    if injectable:
        for _, device in bench.devices():
            schedule.devices.setdefault(device.name, Troubles())
        for name in bench.links:
            schedule.links.setdefault(name, Troubles())
    injector = _Injector(simulation, schedule)
    wheels: list[SpeedWheel] = list(simulation.wheels)
    for index, spec in enumerate(bench.wheels):
        if troubles := schedule.devices.get(spec.name):
            wheels[index] = wheel = _FaultyWheel(wheels[index], spec, troubles)
            injector.mechanics.append(Mechanics(troubles, simulation.world.plant.wheels, index))
            injector.updates.append(wheel.update)
    imu: Imu = simulation.imu
    if troubles := schedule.devices.get(bench.imu.name):
        gyro = _FaultySensor(imu.read, RateMisreading(troubles), Transit(troubles, _spoilt_rate))
        injector.updates.append(gyro.update)
        imu = gyro
    trackers: list[Tracker] = list(simulation.trackers)
    for index, name in enumerate(tracker.name for tracker in bench.trackers):
        if troubles := schedule.devices.get(name):
            misread, transit = AttitudeMisreading(troubles), Transit(troubles, _spoilt_attitude)
            trackers[index] = tracker = _FaultySensor(trackers[index].read, misread, transit)
            injector.updates.append(tracker.update)
    links = [_FaultyLink(name, troubles) for name, troubles in schedule.links.items()]
    return Rig(wheels, imu, trackers, [simulation, injector, *links], simulation.truth)
