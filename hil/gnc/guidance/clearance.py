"""How close a plan may come to each cone, and whether it is proven to keep to that."""

from __future__ import annotations

from collections.abc import Sequence

from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone
from hil.gnc.guidance import proof
from hil.gnc.guidance.ends import TOLERANCE_RAD
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.legs import LegPlan
from hil.jit import Array

_MOVING_SLACK = 0.05  # of a margin: a body at rest cannot at once keep pace with a cone


def floor_rad(cone: Cone, start: Motion) -> float:
    """The margin; or, from a start within it, no deeper than that unless the body is moving."""
    clearance = cone.clearance_rad(start.attitude)
    if clearance < cone.margin_rad - TOLERANCE_RAD and any(start.rate_rad_s):
        return 0.0
    slack = _MOVING_SLACK * cone.margin_rad if cone.moves else 0.0
    return max(0.0, min(cone.margin_rad, clearance) - slack)


def shortfalls_rad(plan: LegPlan, cones: Sequence[Cone]) -> Array:
    start = plan.motion_at(0.0)
    floors = [floor_rad(cone, start) for cone in cones]
    return proof.shortfalls_rad(plan.phases, plan.duration_s, cones, floors)


def covered_goal(plan: LegPlan, cones: Sequence[Cone]) -> Cone | None:
    """A moving cone that is over the goal when the plan gets there."""
    later = (cone.after(plan.duration_s) for cone in cones if cone.moves)
    end = plan.end.attitude
    return next((c for c in later if c.clearance_rad(end) < c.margin_rad - TOLERANCE_RAD), None)


def require_proven(plan: LegPlan, cones: Sequence[Cone]) -> LegPlan:
    """Raises NoSafePlanError."""
    if cone := covered_goal(plan, cones):
        cause = f"{cone.label} or its margin will cover the goal when the body arrives"
        raise NoSafePlanError(f"{cause}, after {plan.duration_s:.0f} s")
    for cone, short_rad in zip(cones, shortfalls_rad(plan, cones), strict=True):
        if short_rad:
            how = "moves across the route" if cone.moves else "is not proven clear of the route"
            raise NoSafePlanError(f"{cone.label} {how}")
    return plan
