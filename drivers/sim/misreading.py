"""Readings that are wrong before they leave the device, on both simulated backends."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from hil.config.bench import RPM, WheelSpec
from hil.config.faults import Fault
from hil.geometry.quaternions import Quat, conjugate, turned
from hil.geometry.vectors import Vec3, add_scaled, scale
from hil.ports import AttitudeSample, GyroSample

from .schedule import Troubles

R = TypeVar("R")


class _Misreading(ABC, Generic[R]):
    _outlier_share = 0.02

    def __init__(self, troubles: Troubles, outlier_size: float, bias_size: float) -> None:
        """The sizes are defaults, in the unit of the file's key."""
        self._troubles = troubles
        self._sizes = {"outlier": outlier_size, "bias": bias_size}
        self._last: R | None = None

    @abstractmethod
    def _shifted(self, reading: R, direction: Vec3, size: float) -> R: ...

    def _size(self, fault: Fault) -> float:
        given = (fault.size_rpm, fault.size_deg_s, fault.size_deg)
        return next((size for size in given if size is not None), self._sizes[fault.kind])

    def misread(self, reading: R) -> R:
        if self._last is not None and self._troubles.has("stuck"):
            return self._last
        for each in self._troubles.of("bias"):
            reading = self._shifted(reading, each.direction, self._size(each.fault))
        for each in self._troubles.of("outlier"):
            if each.strikes(self._outlier_share):
                reading = self._shifted(reading, each.any_direction(), self._size(each.fault))
        self._last = reading
        return reading


class SpeedMisreading(_Misreading[float]):
    def __init__(self, troubles: Troubles, spec: WheelSpec) -> None:
        super().__init__(troubles, 0.5 * spec.max_speed_rpm, 0.2 * spec.max_speed_rpm)

    def _shifted(self, reading: float, direction: Vec3, size: float) -> float:
        return reading + math.copysign(1, direction[0]) * size * RPM


class RateMisreading(_Misreading[Vec3]):
    def __init__(self, troubles: Troubles) -> None:
        super().__init__(troubles, 100.0, 2.0)

    def _shifted(self, reading: Vec3, direction: Vec3, size: float) -> Vec3:
        return add_scaled(reading, direction, math.radians(size))

    def __call__(self, sample: GyroSample) -> GyroSample:
        rate = scale(sample.rate_rad_s, -1.0 if self._troubles.has("reversed") else 1.0)
        valid = sample.valid and not self._troubles.has("error")
        return GyroSample(sample.time_s, valid, self.misread(rate))


class AttitudeMisreading(_Misreading[Quat]):
    _outlier_share = 0.2

    def __init__(self, troubles: Troubles) -> None:
        super().__init__(troubles, 20.0, 10.0)

    def _shifted(self, reading: Quat, direction: Vec3, size: float) -> Quat:
        return turned(reading, scale(direction, math.radians(size)))

    def __call__(self, sample: AttitudeSample) -> AttitudeSample:
        if not sample.valid:  # it has no reading to spoil, or to stick at
            return sample
        attitude = sample.attitude_xyzw
        attitude = conjugate(attitude) if self._troubles.has("reversed") else attitude
        valid = not self._troubles.has("error")
        return AttitudeSample(sample.time_s, valid, self.misread(attitude))
