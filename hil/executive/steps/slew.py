"""A slew to an attitude, or of one boresight to a direction."""

from __future__ import annotations

import math
from typing import Any

from hil.config import checks as keys
from hil.config.steps import SlewSpec
from hil.errors import NoSafePlanError
from hil.executive.steps.step import Goal, Step
from hil.geometry.euler import attitude_in_words, yaw_pitch_roll_deg
from hil.geometry.quaternions import Quat
from hil.gnc.guidance.interface import Plan, Situation
from hil.gnc.guidance.methods import method
from hil.gnc.guidance.turning import plan_turn
from hil.gnc.guidance.unplanned import at_goal


class Slew(SlewSpec, Step, frozen=True, tag="slew"):
    own_checks = keys.FINAL, keys.TRACKING, keys.SETTLING, keys.OVERSHOOT
    regains_goal = needs_wheels = True

    def plan(self, situation: Situation) -> Plan:
        if self.own_guidance:
            return at_goal(self.to, situation.start, self.stated_duration_s)
        axis = situation.envelope.table_axis
        if self.partner_to and (axis or self.guidance != "convex"):
            raise NoSafePlanError("only convex guidance, on three axes, can move the partner")
        return plan_turn(self, situation) if axis else method(self.guidance)(self, situation)

    def goal(self, before: Goal) -> Goal:
        return Goal(self.to, partner=self.partner_to or before.partner)

    def _goal_xyzw(self, plan: Plan) -> Quat:
        """Where the roll is free, it is the plan's."""
        return self.to.nearest(plan.end.attitude)

    def _goal_in_words(self, plan: Plan) -> str:
        words = f"to {attitude_in_words(self._goal_xyzw(plan))}"
        if self.partner_to and not self.partner_to.pointing:
            words += f", and the partner to {attitude_in_words(self.partner_to.attitude)}"
        return words

    def describe(self, plan: Plan) -> str:
        goal = self._goal_in_words(plan)
        if self.own_guidance:
            return f"slew within {plan.duration_s:g} s, by the software's own guidance, {goal}"
        legs = ", ".join(
            f"{leg.purpose} {math.degrees(leg.angle_rad):.1f} deg" for leg in plan.legs
        )
        return f"slew of {plan.duration_s:.1f} s {goal}" + (f" ({legs})" if legs else "")

    def figures(self, plan: Plan) -> tuple[dict[str, Any], str]:
        legs = [
            {
                "purpose": leg.purpose,
                "angle_deg": math.degrees(leg.angle_rad),
                "duration_s": leg.duration_s,
                "peak_rate_deg_s": math.degrees(leg.peak_rate_rad_s),
                "accel_deg_s2": math.degrees(leg.accel_rad_s2),
            }
            for leg in plan.legs
        ]
        goal_deg = yaw_pitch_roll_deg(self._goal_xyzw(plan))
        words = f"slews {self._goal_in_words(plan)}"
        words += "; the software finds its own way" * self.own_guidance
        return {"legs": legs, "goal_yaw_pitch_roll_deg": goal_deg}, words
