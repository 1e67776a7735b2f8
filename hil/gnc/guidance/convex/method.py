"""Convex guidance as a step's method: a rehearsal of every solve, and then the same online."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from hil.config.methods import ConvexSpec
from hil.config.scenario import Partner
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.quaternions import Quat, quat, to_reference
from hil.gnc.guidance.convex.guide import OnlineGuide
from hil.gnc.guidance.convex.problem import Problem
from hil.gnc.guidance.convex.restarts import vias
from hil.gnc.guidance.convex.sizing import size
from hil.gnc.guidance.convex.stepping import Progress, advance, left_at
from hil.gnc.guidance.interface import ControlLoop, Guide, LegSummary, Motion, Situation

_MOST_SOLVES = 2000


@dataclass(frozen=True)
class ConvexPlan:
    duration_s: float
    end: Motion
    problem: Problem
    first: Progress  # the solution that is followed while the second is being found
    spent_s: tuple[float, ...]  # of each cone's budget
    partner: Partner | None
    partner_end: Quat | None
    planned_s: float | None
    legs: tuple[LegSummary, ...] = ()

    def guide(self, loop: ControlLoop) -> Guide:
        return OnlineGuide(self.problem, self.first, self.partner, self.planned_s, loop)

    def leaves(self, situation: Situation) -> Situation:
        cones = []
        for cone, spent_s in zip(situation.cones, self.spent_s, strict=True):
            cones.append(
                cone._replace(
                    budget_s=None if cone.budget_s is None else cone.budget_s - spent_s,
                    direction=to_reference(self.partner_end, cone.carried)
                    if self.partner_end and cone.carried
                    else cone.direction,
                )
            )
        partner = Motion(self.partner_end) if self.partner_end else situation.partner_start
        return situation._replace(cones=tuple(cones), partner_start=partner)


def _rehearse(problem: Problem, start: Progress) -> tuple[Progress, Progress]:
    """The first solve and the last."""
    first = last = advance(problem, start, 0)
    for node in range(1, _MOST_SOLVES):
        if last.arrives or last.stall:
            break
        last = advance(problem, last, node)
    if not (last.arrives or last.stall):
        raise BadKeyError(
            "convex.period_s", f"is too short: the slew would take over {_MOST_SOLVES} periods"
        )
    left_s = left_at(problem, last, last.trajectory.rest_node)
    for cone, left in zip(problem.cones, left_s, strict=True):
        if last.arrives and left < 0:
            last = last._replace(stall=f"the slew would exceed the exposure budget of {cone.label}")
    return first, last


def plan(step: SlewSpec, situation: Situation) -> ConvexPlan:
    if step.final_rate_deg_s:
        raise BadKeyError("final_rate_deg_s", "convex guidance ends at rest; use sas guidance")
    spec = step.convex or ConvexSpec()
    direct, start = size(step, situation, spec)
    others = itertools.islice(vias(direct, start.trajectory.attitudes[:, 0]), spec.restarts)
    stalls = []
    for via in itertools.chain([()], others):
        problem = direct._replace(via=via)
        first, last = _rehearse(problem, start)
        if not last.stall:
            node, ends = last.trajectory.rest_node, last.trajectory.attitudes[:, -1].tolist()
            return ConvexPlan(
                node * problem.period_s,
                Motion(quat(ends[0])),
                problem,
                first,
                tuple((start.left_s - left_at(problem, last, node)).tolist()),
                situation.partner,
                quat(ends[1]) if len(ends) > 1 else None,
                situation.time_s,
            )
        stalls.append(last.stall)
    restarts = f"; restarts tried: {len(stalls) - 1}" if spec.restarts else ""
    raise NoSafePlanError(stalls[0] + restarts)
