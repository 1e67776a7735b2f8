"""The check that every slew and track has by default: that it did not plainly miss."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hil.config.criteria import Span, with_holds
from hil.config.scenario import Scenario
from hil.config.steps import SlewSpec, TrackSpec
from hil.executive.steps.step import goals_of
from hil.geometry.quaternions import quat
from hil.verdict.result import Check
from hil.verdict.status import StepEnds

_SHARE_OF_TURN, _LEAST_DEG, _MOST_DEG = 0.5, 1.0, 10.0


def _has_its_own(scenario: Scenario, span: Span) -> bool:
    tables = [step.checks for step in scenario.steps[span.first : span.last + 1]]
    tables += [scenario.checks] * (span.last == len(scenario.steps) - 1)
    return any(table and table.max_final_error_deg is not None for table in tables)


def arrival_checks(scenario: Scenario, ends: StepEnds, *, completed: bool) -> Iterator[Check]:
    """A step that the run did not get past has none, as the verdict then says why."""
    for index, (step, goal) in enumerate(zip(scenario.steps, goals_of(scenario), strict=True)):
        if not (isinstance(step, SlewSpec | TrackSpec) and (pose := goal.pose)):
            continue
        span = with_holds(scenario, index)
        if _has_its_own(scenario, span) or not (completed or ends.begun > span.last + 1):
            continue
        among = range(span.first, span.last + 1)
        # Our guidance keeps off a target that is in a cone, so there the reference is the goal.
        if isinstance(step, TrackSpec) and not step.own_guidance:
            errors_deg = [float(ends.error_deg[each]) for each in among]
        else:
            errors_deg = [math.degrees(pose.error_rad(quat(ends.attitude[each]))) for each in among]
        turn_deg = math.degrees(pose.error_rad(quat(ends.first_attitude[index])))
        limit_deg = round(min(_MOST_DEG, max(_LEAST_DEG, _SHARE_OF_TURN * turn_deg)), 1)
        least_deg = min(filter(math.isfinite, errors_deg), default=None)
        passed = least_deg is not None and least_deg <= limit_deg
        note = f"the {step.kind()} began {turn_deg:.1f} deg from its goal"
        note += "" if passed else " and did not arrive; max_final_error_deg replaces this check"
        yield Check(f"steps[{index}].arrival_error_deg", least_deg, limit_deg, passed, "max", note)
