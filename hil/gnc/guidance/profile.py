"""The fastest turn about one axis: bang-off-bang, or bang-bang if the rate limit is not met."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.jit import jitable


class Phase(NamedTuple):
    """A time of constant acceleration."""

    duration_s: float
    angle_rad: float  # at its start, as is the rate
    rate_rad_s: float
    accel_rad_s2: float


@jitable
def angle_after(rate_rad_s: float, accel_rad_s2: float, time_s: float) -> float:
    return (rate_rad_s + 0.5 * accel_rad_s2 * time_s) * time_s


@jitable
def stopping_angle_rad(rate_rad_s: float, accel_rad_s2: float) -> float:
    return 0.5 * rate_rad_s * rate_rad_s / accel_rad_s2


def fastest_turn(
    angle_rad: float, max_rate: float, accel: float, first_rate: float = 0.0, last_rate: float = 0.0
) -> tuple[Phase, ...]:
    """All in radians and seconds. A body too fast to stop in the angle overshoots and returns."""
    direct_rad = 0.5 * (first_rate + last_rate) * abs(last_rate - first_rate) / accel
    if abs(angle_rad - direct_rad) < 1e-12:  # rounding must not choose the way round here
        sign, peak = 1.0, max(first_rate, last_rate)
    else:
        sign = math.copysign(1.0, angle_rad - direct_rad)
        peak_squared = sign * accel * angle_rad + 0.5 * (first_rate**2 + last_rate**2)
        peak = sign * min(math.sqrt(max(peak_squared, 0.0)), max_rate)
    up_s, down_s = abs(peak - first_rate) / accel, abs(last_rate - peak) / accel
    up_rad, down_rad = 0.5 * (first_rate + peak) * up_s, 0.5 * (peak + last_rate) * down_s
    coast_s = (angle_rad - up_rad - down_rad) / peak if peak == sign * max_rate else 0.0
    phases = (
        Phase(up_s, 0.0, first_rate, math.copysign(accel, peak - first_rate)),
        Phase(coast_s, up_rad, peak, 0.0),
        Phase(down_s, angle_rad - down_rad, peak, math.copysign(accel, last_rate - peak)),
    )
    return tuple(phase for phase in phases if phase.duration_s > 1e-12)


def extent_rad(phases: tuple[Phase, ...]) -> tuple[float, float]:
    """The least and the greatest angle reached, with any overshoot."""
    angles = [0.0]
    for duration_s, angle, rate, accel in phases:
        reversal_s = min(max(-rate / accel, 0.0), duration_s) if accel else 0.0
        angles += [angle + angle_after(rate, accel, time_s) for time_s in (reversal_s, duration_s)]
    return min(angles), max(angles)
