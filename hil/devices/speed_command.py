"""Torque control of a wheel that takes only speeds."""

from __future__ import annotations

import math
from typing import Any

from hil.devices.wheel import WheelSpec
from hil.errors import DeviceError
from hil.ports import Clock, SpeedWheel, Wheel, WheelSample

_LEEWAY_S = 0.1  # for the link, and the age of a reading
_LONGEST_STEP_S = 0.15  # a stall must not come out as one great step in speed


class SpeedCommanded:
    """Integrates the torque. The command never runs far ahead of the wheel, so cannot wind up.

    That limits the command's slope only. The torque that the wheel's own speed loop gives is for
    its driver to limit.
    """

    def __init__(self, wheel: SpeedWheel, spec: WheelSpec, clock: Clock) -> None:
        self._wheel, self._spec, self._clock = wheel, spec, clock
        top_rad_s2 = spec.max_torque_nm / spec.inertia_kg_m2
        self._lead_rad_s = top_rad_s2 * (2 * spec.torque_lag_s + _LEEWAY_S)
        self._sample: WheelSample | None = None
        self._command_rad_s = self._commanded_s = math.nan

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wheel, name)

    def waiting_for(self) -> str:
        return self._wheel.waiting_for()

    def read(self) -> WheelSample:
        sample = self._wheel.read()
        if sample.valid and math.isfinite(sample.speed_rad_s):
            self._sample = sample
        return sample

    def arm(self) -> None:
        self._command_rad_s = math.nan
        self._wheel.arm()

    def idle(self) -> None:
        self._command_rad_s = math.nan
        self._wheel.idle()

    def set_torque(self, torque_nm: float) -> None:
        spec, sample, now_s = self._spec, self._sample, self._clock()
        if not math.isfinite(torque_nm):
            self.idle()
            raise DeviceError(f"{spec.name} was asked for a torque of {torque_nm}")
        if sample is None:
            return  # any speed would be a guess
        if math.isnan(self._command_rad_s):
            self._command_rad_s, self._commanded_s = sample.speed_rad_s, now_s
        step_s, self._commanded_s = min(now_s - self._commanded_s, _LONGEST_STEP_S), now_s
        top_rad_s2 = spec.max_torque_nm / spec.inertia_kg_m2
        change = _within(torque_nm / spec.inertia_kg_m2, top_rad_s2) * step_s
        # A wild reading may stop the command from moving on, but never drags it along.
        lead = self._command_rad_s + change - sample.speed_rad_s
        allowed = self._lead_rad_s + top_rad_s2 * max(0.0, now_s - sample.time_s)
        if abs(lead) <= allowed or lead * change < 0:
            self._command_rad_s = _within(self._command_rad_s + change, spec.max_speed_rad_s)
        self._wheel.set_speed(self._command_rad_s)


def _within(value: float, limit: float) -> float:
    return min(limit, max(-limit, value))


def as_torque_wheel(wheel: Any, spec: WheelSpec, clock: Clock) -> Wheel:
    port: Wheel = SpeedCommanded(wheel, spec, clock) if spec.command == "speed" else wheel
    return port
