"""An attitude as three angles, for people to read."""

from __future__ import annotations

import math

from hil.geometry.quaternions import Quat, as_matrix, normalized

_VERTICAL = 1e-7  # the cosine of a pitch at which yaw and roll are one turn


def yaw_pitch_roll_deg(attitude: Quat) -> tuple[float, float, float]:
    """About z, the new y and the new x. At a pitch of 90 degrees, the roll is taken as 0."""
    rows = as_matrix(normalized(attitude))
    level = math.hypot(rows[0][0], rows[1][0])
    if level < _VERTICAL:
        yaw, roll = math.atan2(-rows[0][1], rows[1][1]), 0.0
    else:
        yaw, roll = math.atan2(rows[1][0], rows[0][0]), math.atan2(rows[2][1], rows[2][2])
    return math.degrees(yaw), math.degrees(math.atan2(-rows[2][0], level)), math.degrees(roll)


def attitude_in_words(attitude: Quat) -> str:
    yaw, pitch, roll = (round(deg, 1) + 0.0 for deg in yaw_pitch_roll_deg(attitude))  # no -0.0
    return f"yaw {yaw:.1f}, pitch {pitch:.1f}, roll {roll:.1f} deg"
