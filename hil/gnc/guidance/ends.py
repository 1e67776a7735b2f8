"""What every method asks of a slew's two ends."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.config.pose import Pose
from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone
from hil.geometry.quaternions import Quat
from hil.geometry.vectors import angle_between

TOLERANCE_RAD = 1e-7  # on a margin, for rounding


def require_clear_start(start: Quat, cones: Sequence[Cone]) -> None:
    for cone in cones:
        if (clearance := cone.clearance_rad(start)) < -TOLERANCE_RAD:
            raise NoSafePlanError(f"the start is {_violation(cone, clearance)}")


def require_clear_ends(start: Quat, goal: Pose, cones: Sequence[Cone]) -> None:
    """A start may lie in a margin, since the body is there already. A goal may not."""
    require_clear_start(start, cones)
    require_clear_goal(goal, cones)


def require_clear_goal(goal: Pose, cones: Sequence[Cone]) -> None:
    for cone in cones:
        if goal.pointing:  # the best that any roll can do
            boresight, direction = goal.pointing
            reach = angle_between(direction, cone.direction)
            reach += angle_between(boresight, cone.boresight)
            clearance = min(reach, math.tau - reach) - cone.half_angle_rad
        else:
            clearance = cone.clearance_rad(goal.attitude)
        if clearance < cone.margin_rad - TOLERANCE_RAD:
            raise NoSafePlanError(f"the goal is {_violation(cone, clearance)}")


def _violation(cone: Cone, clearance_rad: float) -> str:
    clearance = math.degrees(clearance_rad)
    if clearance >= 0:
        margin = math.degrees(cone.margin_rad)
        return (
            f"inside the {margin:g} deg margin of {cone.label}, {clearance:.3g} deg from its edge"
        )
    side = "outside" if cone.kind == "keep-in" else "inside"
    return f"{side} {cone.label}, by {-clearance:.3g} deg"
