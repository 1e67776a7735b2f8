"""SAS as a step's guidance. It keeps out of a soft cone altogether."""

from __future__ import annotations

import dataclasses

from msgspec import structs

from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone
from hil.gnc.guidance.clearance import require_proven
from hil.gnc.guidance.ends import TOLERANCE_RAD, require_clear_start
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.legs import LegPlan, joined
from hil.gnc.guidance.moving import SPARE_TIME, SWEEP_TRIES, past_moving_cones, swept
from hil.gnc.guidance.sas.planner import plan_slew
from hil.gnc.guidance.sas.routes import escape, follow


def plan(step: SlewSpec, situation: Situation) -> LegPlan:
    try:
        return past_moving_cones(situation, lambda fixed: plan_slew(step, fixed))
    except NoSafePlanError:
        if not any(cone.moves for cone in situation.cones):
            raise
        require_clear_start(situation.start.attitude, situation.cones)
    # An end may lie where a cone is at another time. The plan's own length sets how far they sweep.
    made = plan_slew(step, _among(situation, []))
    for _ in range(SWEEP_TRIES):
        covered_s = SPARE_TIME * made.duration_s
        made = _skirting(step, situation, covered_s)
        try:
            require_proven(made, situation.cones)
        except NoSafePlanError as error:
            failure = error
            if made.duration_s <= covered_s:
                break
        else:
            return made
    raise NoSafePlanError(f"{failure}; convex guidance can follow a moving cone")


def _among(situation: Situation, instead: list[Cone]) -> Situation:
    """With these in place of the moving cones."""
    return situation._replace(cones=(*(c for c in situation.cones if not c.moves), *instead))


def _skirting(step: SlewSpec, situation: Situation, covered_s: float) -> LegPlan:
    """Straight out of all that the cones sweep, round it, and straight in to the goal."""
    # As all margin, a swept cone is one that SAS leaves first if it starts there.
    wide = [
        cone._replace(half_angle_rad=0.0, margin_rad=cone.outer_rad)
        for cone in (swept(cone, covered_s) for cone in situation.cones if cone.moves)
    ]
    try:
        return plan_slew(step, _among(situation, wide))
    except NoSafePlanError:
        goal = plan_slew(step, _among(situation, [])).end.attitude
        backing = escape(goal, wide, TOLERANCE_RAD)
        if step.final_rate_deg_s or not backing:
            names = " and ".join(cone.label for cone in wide)
            raise NoSafePlanError(
                f"no SAS route goes round all that {names} sweeps in {covered_s:.0f} s; "
                "convex guidance can follow a moving cone"
            ) from None
    near = structs.replace(step, to=Pose(attitude_xyzw=follow(goal, backing)))
    first = plan_slew(near, _among(situation, wide))
    last = plan_slew(step, _among(situation, [])._replace(start=first.end))
    arriving = tuple(leg._replace(purpose="arrive") for leg in last.legs)
    return joined(first, dataclasses.replace(last, legs=arriving))
