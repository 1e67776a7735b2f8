"""The sim backend's rig, with its faults. Only the ports that a fault reaches are wrapped."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace
from numpy.random import Generator

from hil.config.bench import Bench
from hil.config.scenario import Scenario
from hil.devices.kinds import DeviceSpec, SensorSpec
from hil.devices.speed_command import as_torque_wheel
from hil.errors import FaultError
from hil.ports import Clock, Link, Rig, SpeedWheel, WheelSample

from .mechanics import Mechanics
from .misreading import Misreading, MisreadSensor
from .schedule import INSTANT_S, ActiveFaults, Schedule
from .simulation import AlwaysReady, Simulation
from .transit import Transit


def _corrupted(spec: DeviceSpec, sample: Any, random: Generator) -> Any:
    """With one number of its reading not finite."""
    reading = getattr(sample, spec.reading)
    values = list(reading) if isinstance(reading, tuple) else [reading]
    values[random.integers(len(values))] = (math.nan, math.inf, -math.inf)[random.integers(3)]
    reading = tuple(values) if isinstance(reading, tuple) else values[0]
    return replace(sample, valid=True, **{spec.reading: reading})


class _FaultyWheel(AlwaysReady):
    def __init__(self, wheel: SpeedWheel, spec: DeviceSpec, faults: ActiveFaults) -> None:
        self._wheel, self._faults = wheel, faults
        self._speed = Misreading(faults, spec)
        self._transit = Transit(faults, functools.partial(_corrupted, spec))
        self._watchdog_s: float = (spec.device or {}).get("watchdog_s") or math.inf
        self._cut_s = math.inf
        self._expired = False
        self._newest = wheel.read()

    def update(self, now_s: float) -> None:
        self._cut_s = min(self._cut_s, now_s) if self._faults.cut_off else math.inf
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
        if self._faults.has("error"):
            return "the drive has tripped"
        return "its watchdog has expired" if self._expired else ""

    def _sample(self) -> WheelSample:
        sample = self._wheel.read()
        return replace(sample, fault=self._error() or sample.fault)

    def _takes_commands(self) -> bool:
        return not self._faults.cut_off and not self._faults.has("deaf")

    def read(self) -> WheelSample:
        return self._newest if self._faults.active else self._sample()

    def arm(self) -> None:
        if self._takes_commands() and not self._faults.has("error"):
            self._expired = False
            self._wheel.arm()

    def set_torque(self, torque_nm: float) -> None:
        if self._takes_commands():
            self._wheel.set_torque(torque_nm)

    def set_speed(self, speed_rad_s: float) -> None:
        if self._takes_commands():
            self._wheel.set_speed(speed_rad_s)

    def idle(self) -> None:
        if self._takes_commands():
            self._wheel.idle()


class _FaultySensor(AlwaysReady):
    def __init__(self, sensor: Any, spec: SensorSpec, faults: ActiveFaults) -> None:
        self._sensor = MisreadSensor(sensor, spec, faults)
        self._transit = Transit(faults, functools.partial(_corrupted, spec))
        self._waiting: list[Any] = []

    def update(self, now_s: float) -> None:
        for sample in self._sensor.read():
            self._transit.send(sample, now_s)
        self._waiting += self._transit.arrivals(now_s)

    def read(self) -> Sequence[Any]:
        samples, self._waiting = self._waiting, []
        return samples


class _Injector:
    """Stands where a link would, after the simulation, and brings the faults up to its time."""

    def __init__(self, simulation: Simulation, schedule: Schedule) -> None:
        self._simulation, self._schedule = simulation, schedule
        self.updates: list[Callable[[float], None]] = []
        self.inject = schedule.inject

    def pump(self) -> None:
        now_s = self._simulation.time_s
        self._schedule.advance(now_s - self._simulation.armed_s)
        for update in self.updates:
            update(now_s)

    def close(self) -> None:
        """There is nothing to close."""


class _FaultyLink:
    def __init__(self, name: str, faults: ActiveFaults) -> None:
        self._name, self._faults = name, faults

    def pump(self) -> None:
        if self._faults.has("unplugged"):
            raise FaultError(self._name, "the adapter is gone; was it unplugged?")
        if self._faults.has("bus-off"):
            raise FaultError(self._name, "the adapter is bus-off")

    def close(self) -> None:
        """There is nothing to close."""


def _with_faults(
    simulation: Simulation, bench: Bench, scenario: Scenario, injectable: bool
) -> tuple[list[Any], list[Link]]:
    """If `injectable`, every port is wrapped, for faults that are not known yet."""
    schedule = Schedule(bench, scenario)
    if injectable:
        for _, device in bench.devices():
            schedule.devices.setdefault(device.name, ActiveFaults())
        for name in bench.links:
            schedule.links.setdefault(name, ActiveFaults())
    injector = _Injector(simulation, schedule)
    ports = simulation.ports.copy()
    for index, (_, spec) in enumerate(bench.devices()):
        if not (faults := schedule.devices.get(spec.name)):
            continue
        if isinstance(spec, SensorSpec):
            ports[index] = _FaultySensor(ports[index], spec, faults)
        else:
            ports[index] = _FaultyWheel(ports[index], spec, faults)
            injector.updates.append(Mechanics(faults, simulation.world.plant.wheels, index).update)
        injector.updates.append(ports[index].update)
    links = [_FaultyLink(name, faults) for name, faults in schedule.links.items()]
    return ports, [simulation, injector, *links]


def simulated_rig(
    bench: Bench,
    scenario: Scenario,
    clock: Clock,
    injectable: bool = False,
    true_bench: Bench | None = None,
) -> Rig:
    simulation = Simulation(bench, scenario, clock, true_bench)
    ports, links = simulation.ports, list[Link]([simulation])
    if scenario.faults or injectable:
        ports, links = _with_faults(simulation, bench, scenario, injectable)
    rig = Rig.of(ports, len(bench.wheels), len(bench.trackers), links)
    pairs = zip(rig.wheels, bench.wheels, strict=True)
    wheels = [as_torque_wheel(wheel, spec, clock) for wheel, spec in pairs]
    return rig._replace(wheels=wheels, truth=simulation.truth)
