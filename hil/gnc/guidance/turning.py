"""The plain turns that any step may need."""

from __future__ import annotations

from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.gnc.guidance import single_axis
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.legs import LegPlan
from hil.gnc.guidance.moving import past_moving_cones
from hil.gnc.guidance.sas import method as sas


def plan_turn(step: SlewSpec, situation: Situation) -> LegPlan:
    """With SAS, or about a table's only axis."""
    if axis := situation.envelope.table_axis:
        return past_moving_cones(situation, lambda fixed: single_axis.plan_turn(step, fixed, axis))
    return sas.plan(step, situation)


def plan_return(situation: Situation) -> LegPlan:
    """A moving body comes back to rest where it was."""
    return plan_turn(SlewSpec(Pose(attitude_xyzw=situation.start.attitude)), situation)
