"""Faults of a wheel's motor and bearing, on both simulated backends."""

from __future__ import annotations

from .plant import Wheels
from .schedule import ActiveFaults

_SEIZING_S = 0.1  # from top speed to rest
_HOLDING = 10  # times the motor's torque


class Mechanics:
    def __init__(self, faults: ActiveFaults, wheels: Wheels, index: int) -> None:
        self._faults, self._index = faults, index
        self._scales, self._frictions_nm = wheels.torque_scale, wheels.coulomb_nm
        self._scale, self._friction_nm = self._scales[index], self._frictions_nm[index]
        self._most_nm = wheels.max_torque_nm  # an emulated drive may change it
        self._stopping_nm = wheels.spin_kg_m2[index] * wheels.max_speed_rad_s[index] / _SEIZING_S

    def update(self, now_s: float) -> None:
        has, index = self._faults.has, self._index
        self._scales[index] = -self._scale if has("reversed") else self._scale
        seized_nm = max(self._stopping_nm, _HOLDING * self._most_nm[index] * self._scale)
        self._frictions_nm[index] = seized_nm if has("seized") else self._friction_nm
