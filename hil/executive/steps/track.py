"""Keeping a boresight on a moving target."""

from __future__ import annotations

import math
from typing import Any

from hil.config import checks as keys
from hil.config.pose import Pose
from hil.config.steps import TrackSpec
from hil.errors import NoSafePlanError
from hil.executive.steps.step import Goal, Step
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import angle_between, norm, unit, vec3
from hil.gnc.guidance.interface import Plan, Situation, offline_loop
from hil.gnc.guidance.methods import method
from hil.gnc.guidance.steer_around.target_path import direction_at, target_path_of
from hil.gnc.guidance.unplanned import OnTarget

_ON_TARGET_DEG = 0.2
_SURVEY_S, _MOST_SURVEYED = 0.05, 20_000


class Track(TrackSpec, Step, frozen=True, tag="track"):
    own_checks = keys.FINAL, keys.TRACKING, keys.POINTING, keys.JITTER, keys.SETTLING

    def plan(self, situation: Situation) -> Plan:
        if self.own_guidance:
            pose = Pose(boresight=self.boresight)
            return OnTarget(situation.start, pose, target_path_of(self), self.duration_s)
        if situation.envelope.table_axis:
            raise NoSafePlanError("a single-axis table cannot steer round a cone to track a target")
        return method(self.guidance)(self, situation)

    def goal(self, before: Goal) -> Goal:
        path = target_path_of(self)
        end = Pose(boresight=self.boresight, direction=direction_at(path, self.duration_s))
        return Goal(end, path, before.partner)

    def figures(self, plan: Plan) -> tuple[dict[str, Any], str]:
        count = min(math.ceil(plan.duration_s / _SURVEY_S), _MOST_SURVEYED)
        loop, path = offline_loop(_SURVEY_S), target_path_of(self)
        period_s = plan.duration_s / count
        guide, reference = plan.guide(loop), loop.reference
        errors_deg, peak_deg_s = [], 0.0
        for index in range(1, count + 1):
            guide(index * period_s)
            boresight = to_reference(quat(reference.attitude), unit(self.boresight))
            target = direction_at(path, index * period_s)
            errors_deg.append(math.degrees(angle_between(boresight, target)))
            peak_deg_s = max(peak_deg_s, math.degrees(norm(vec3(reference.rate_rad_s))))
        off_s, final_deg = period_s * sum(e > _ON_TARGET_DEG for e in errors_deg), errors_deg[-1]
        return (
            {"off_target_s": off_s, "final_error_deg": final_deg, "peak_rate_deg_s": peak_deg_s},
            f"tracks at up to {peak_deg_s:.2f} deg/s; off the target for {off_s:.1f} s; "
            f"ends {final_deg:.2f} deg from it",
        )
