"""Readings that are wrong before they leave the device, on both simulated backends."""

from __future__ import annotations

from typing import Any

from hil.config.faults import Fault
from hil.devices.kinds import DeviceSpec, SensorSpec

from .schedule import Troubles


class Misreading:
    def __init__(self, troubles: Troubles, spec: DeviceSpec) -> None:
        self._troubles, self._spec = troubles, spec
        self._last: Any = None

    def _size(self, fault: Fault) -> float:
        given: float | None = getattr(fault, self._spec.size_key, None)
        return self._spec.default_sizes()[fault.kind] if given is None else given

    def misread(self, reading: Any) -> Any:
        if self._last is not None and self._troubles.has("stuck"):
            return self._last
        for each in self._troubles.of("bias"):
            reading = self._spec.shifted(reading, each.direction, self._size(each.fault))
        for each in self._troubles.of("outlier"):
            if each.strikes(self._spec.outlier_share):
                reading = self._spec.shifted(reading, each.any_direction(), self._size(each.fault))
        self._last = reading
        return reading


class SensorMisreading(Misreading):
    _spec: SensorSpec

    def __call__(self, sample: Any) -> Any:
        if not sample.valid:  # it has no reading to spoil, or to stick at
            return sample
        spec, has = self._spec, self._troubles.has
        reading = getattr(sample, spec.reading)
        reading = self.misread(spec.reversed(reading) if has("reversed") else reading)
        return spec.Sample(sample.time_s, not has("error"), reading)
