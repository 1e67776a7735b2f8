"""Holding the attitude that the step before ended at."""

from __future__ import annotations

import dataclasses

from hil.config import checks as keys
from hil.config.steps import Duration
from hil.executive.steps.step import Step
from hil.geometry.cones import hard
from hil.gnc.guidance.ends import require_clear_start
from hil.gnc.guidance.interface import Plan, Situation
from hil.gnc.guidance.legs import carry_on
from hil.gnc.guidance.moving import after_hold, require_clear_hold
from hil.gnc.guidance.turning import plan_return


class Hold(Step, frozen=True, tag="hold"):
    own_checks = keys.FINAL, keys.TRACKING, keys.POINTING, keys.JITTER, keys.SETTLING
    is_hold = keeps_goal = True

    duration_s: Duration  # How long the step lasts.

    def plan(self, situation: Situation) -> Plan:
        start = situation.start
        require_clear_hold(start.attitude, situation.cones, self.duration_s)
        if not any(start.rate_rad_s):
            require_clear_start(start.attitude, hard(situation.cones))
            return carry_on(start, self.duration_s)
        back = plan_return(situation)
        duration_s = max(back.duration_s, self.duration_s)
        require_clear_hold(start.attitude, situation.cones, duration_s)
        return dataclasses.replace(back, duration_s=duration_s)

    def leaves(self, plan: Plan, situation: Situation) -> Situation:
        cones = after_hold(plan.end.attitude, situation.cones, plan.duration_s)
        return super().leaves(plan, situation)._replace(cones=cones)
