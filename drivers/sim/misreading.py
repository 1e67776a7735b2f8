"""Readings that are wrong before they leave the device, on both simulated backends."""

from __future__ import annotations

from typing import Any

from hil.config.faults import Fault
from hil.devices.kinds import DeviceSpec, SensorSpec

from .schedule import ActiveFaults
from .simulation import AlwaysReady


class Misreading:
    def __init__(self, faults: ActiveFaults, spec: DeviceSpec) -> None:
        self._faults, self._spec = faults, spec
        self._last: Any = None

    def _size(self, fault: Fault) -> float:
        given: float | None = getattr(fault, self._spec.size_key, None)
        return self._spec.default_sizes()[fault.kind] if given is None else given

    def misread(self, reading: Any) -> Any:
        if self._last is not None and self._faults.has("stuck"):
            return self._last
        for each in self._faults.of("bias"):
            reading = self._spec.shifted(reading, each.direction, self._size(each.fault))
        for each in self._faults.of("outlier"):
            if each.affects_next(self._spec.outlier_share):
                reading = self._spec.shifted(reading, each.any_direction(), self._size(each.fault))
        self._last = reading
        return reading


class MisreadSensor(Misreading, AlwaysReady):
    _spec: SensorSpec

    def __init__(self, sensor: Any, spec: SensorSpec, faults: ActiveFaults) -> None:
        super().__init__(faults, spec)
        self._sensor = sensor

    def read(self) -> list[Any]:
        return [self._altered(sample) for sample in self._sensor.read()]

    def _altered(self, sample: Any) -> Any:
        if not sample.valid:  # it has no reading to spoil, or to stick at
            return sample
        spec, has = self._spec, self._faults.has
        reading = getattr(sample, spec.reading)
        reading = self.misread(spec.reversed(reading) if has("reversed") else reading)
        return spec.Sample(sample.time_s, not has("error"), reading)
