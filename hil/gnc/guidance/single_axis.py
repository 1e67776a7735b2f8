"""Slews on a table that turns about one axis, where there are only two ways to go."""

from __future__ import annotations

import math

from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone
from hil.geometry.quaternions import Quat, conjugate, multiply, to_body, to_reference, turned
from hil.geometry.vectors import Vec3, cross, dot, norm, scale, signed_angle
from hil.gnc.guidance.authority import AskedLimits
from hil.gnc.guidance.ends import require_clear_ends
from hil.gnc.guidance.interface import Motion, Situation
from hil.gnc.guidance.legs import LegPlan
from hil.gnc.guidance.sas.planner import (
    attitude_after,
    best_plan,
    blocker,
    final_rate_of,
    plan_braking,
    timed_route,
)
from hil.gnc.guidance.sas.routes import NO_TURN_RAD, Turn

_MOST_MISS_DEG = 1.0  # for a table or a tracker that is mounted a little askew


def plan_turn(step: SlewSpec, situation: Situation, axis: Vec3) -> LegPlan:
    """The short way about a body axis, or else the long way. Raises as `plan_slew` does."""
    (start, rate), cones = situation.start, situation.cones
    # A rate across the axis is the gyro's error.
    situation = situation._replace(start=Motion(start, scale(axis, dot(rate, axis))))
    asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    direct_rad, upright = _nearest_turn_rad(start, step.to, axis), to_reference(start, axis)
    goal = turned(start, scale(axis, direct_rad))
    if (miss_deg := math.degrees(step.to.error_rad(goal))) > _MOST_MISS_DEG:
        raise NoSafePlanError(
            f"the table turns about one axis, and comes no nearer to the goal than {miss_deg:.3g} "
            f"deg; {_MOST_MISS_DEG:g} deg is allowed"
        )
    reached = Pose(attitude_xyzw=goal)
    require_clear_ends(start, reached, cones)
    final_rate = final_rate_of(step, scale(upright, math.copysign(1, direct_rad)), abs(direct_rad))
    braking = plan_braking(situation, asked)
    rest = attitude_after(start, braking)

    short = Turn("slew", upright, _nearest_turn_rad(rest, reached, axis))
    ways = [short, short.other_way()] if abs(short.angle_rad) > NO_TURN_RAD else [short]
    blockers: dict[Cone, None] = {}
    failure: NoSafePlanError | None = None
    for way in ways:
        if cone := blocker(rest, [way], cones):
            blockers[cone] = None
            continue
        try:
            legs = timed_route(situation, braking, [way], final_rate, asked)
        except NoSafePlanError as error:
            failure = failure or error
        else:
            return best_plan(situation, [legs], asked)
    names = " and ".join(cone.label for cone in blockers)
    raise failure or NoSafePlanError(f"both ways round the table's axis are blocked by {names}")


def _nearest_turn_rad(start: Quat, goal: Pose, axis: Vec3) -> float:
    """The turn about a body axis that comes nearest to the goal, from -pi to pi."""
    if goal.pointing:
        boresight, direction = goal.pointing
        seen = to_body(start, direction)
        if min(norm(cross(boresight, axis)), norm(cross(seen, axis))) < NO_TURN_RAD:
            return 0.0  # any turn is as good
        return signed_angle(boresight, seen, axis)
    x, y, z, w = multiply(conjugate(start), goal.attitude)
    return math.remainder(2 * math.atan2(dot((x, y, z), axis), w), math.tau)
