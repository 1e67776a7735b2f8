"""The planning that is done beside the loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol, cast, runtime_checkable

import numpy as np

from hil.config.pose import Pose
from hil.config.scenario import require_duration
from hil.config.setup import Setup, blaming
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, HilError, InputError, NoSafePlanError
from hil.executive.messages import Done, PlanAnswer, PlanRequest, Preview, Work
from hil.executive.steps.step import Step, steps_of
from hil.geometry.cones import hard
from hil.geometry.quaternions import to_reference
from hil.geometry.vectors import scale, vec3
from hil.gnc.control.envelope import envelope_of
from hil.gnc.guidance.authority import AskedLimits
from hil.gnc.guidance.interface import Motion, Plan, Situation
from hil.gnc.guidance.preview import preview
from hil.gnc.guidance.sas.planner import plan_braking
from hil.limits import MAX_DURATION_S
from hil.units import RPM


def _plan_step(step: Step, situation: Situation, unplanned: bool) -> tuple[Plan, Situation]:
    """A plan, and what it leaves to the next one. What is `unplanned` is never refused."""
    plan = step.plan(situation._replace(cones=()) if unplanned else situation)
    situation = situation if unplanned else step.leaves(plan, situation)
    cones = tuple(cone.after(plan.duration_s) for cone in situation.cones)
    situation = situation._replace(start=plan.end, cones=cones)
    return plan, plan.leaves(situation) if isinstance(plan, Spending) else situation


def plan_step(step: Step, situation: Situation) -> Plan:
    return _plan_step(step, situation, step.own_guidance)[0]


@runtime_checkable
class Spending(Protocol):
    """A plan that also spends budgets or moves the partner."""

    def leaves(self, situation: Situation) -> Situation:
        """Given the situation at its end but for those two, the whole of it."""


def plan_steps(setup: Setup, situation: Situation, first: int = 0) -> Iterator[Plan]:
    """A plan for each step from `first` on, each starting where the last one ends.

    Raises NoSafePlanError or InputError, naming the step.
    """
    path, total_s = setup.scenario_source.path, 0.0
    for index, step in enumerate(steps_of(setup.scenario)[first:], first):
        unplanned = setup.scenario.is_unplanned(index)
        try:
            plan, situation = _plan_step(step, situation, unplanned)
            if index == len(setup.scenario.steps) - 1 and not unplanned:
                # No later step will check that a final rate can be stopped.
                plan_braking(situation._replace(cones=hard(situation.cones)), AskedLimits())
        except BadKeyError as error:
            raise error.under(f"steps[{index}]").in_file(path) from None
        except NoSafePlanError as error:
            raise NoSafePlanError(f"{path}: steps[{index}]: no safe plan: {error}") from None
        total_s += plan.duration_s
        with blaming(path):
            require_duration(total_s)
        yield plan


def initial_situation(setup: Setup) -> Situation:
    """The start that the scenario describes, on the bench as its file describes it."""
    initial, envelope = setup.scenario.initial, envelope_of(setup.bench, setup.control.reserve)
    start = Motion(initial.attitude, scale(initial.rate_deg_s, math.radians(1)))
    speeds = np.array(initial.wheel_speeds_rpm or [0.0] * len(envelope.axes)) * RPM
    in_body = (
        envelope.inertia_kg_m2 @ start.rate_rad_s + (envelope.spin_kg_m2 * speeds) @ envelope.axes
    )
    momentum = to_reference(start.attitude, vec3(in_body))
    partner = setup.scenario.partner
    partner_start = Motion((partner or Pose()).attitude)
    return Situation(start, momentum, setup.cones, envelope, False, partner, partner_start)


def answer(setup: Setup, request: PlanRequest | Work) -> PlanAnswer | Done:
    """Runs beside the loop, however long it takes."""
    if isinstance(request, PlanRequest):
        return _plan(setup, request)
    try:
        return Done(request.number, request.do())
    except HilError as error:
        return Done(request.number, error=error)


def preview_of(setup: Setup, request: PlanRequest | Work, reply: object) -> Preview | None:
    if not (isinstance(request, PlanRequest) and isinstance(reply, PlanAnswer) and reply.plan):
        return None
    if isinstance(request.step, int) and setup.scenario.steps[request.step].is_hold:
        return None
    attitudes = preview(reply.plan, request.situation.time_s)
    path = [round(float(x), 5) for attitude in attitudes for x in attitude]
    return Preview(request.number, float(reply.duration_s), path)


def require_commandable(setup: Setup, step: SlewSpec) -> None:
    """Raises InputError."""
    step.require(has_partner=setup.scenario.partner is not None)
    if step.final_rate_deg_s:
        raise InputError("a commanded slew must end at rest")
    if step.own_guidance:
        if not setup.scenario.hosted:
            raise InputError('guidance "own" needs [software] that the harness runs')
        return
    used = {other.guidance for other in setup.scenario.steps if isinstance(other, SlewSpec)}
    if step.guidance not in {"sas", "min-time", *used}:  # its code would stall the loop
        raise InputError(
            f"{step.guidance} is not ready: only sas, min-time and the scenario's own are"
        )


def _require_in_time(duration_s: float) -> None:
    if duration_s > MAX_DURATION_S:
        raise InputError(
            f"the slew would take {duration_s:.3g} s or more, past the limit of "
            f"{MAX_DURATION_S:.0f} s; raise max_rate_deg_s or max_accel_deg_s2"
        )


def _plan_command(step: SlewSpec, situation: Situation) -> Plan:
    # First by its own limits, as some methods would take very long to plan so slow a slew.
    angle_deg = math.degrees(step.to.error_rad(situation.start.attitude))
    _require_in_time(angle_deg / (step.max_rate_deg_s or math.inf))
    _require_in_time(math.sqrt(angle_deg / (step.max_accel_deg_s2 or math.inf)))
    plan = plan_step(cast(Step, step), situation)
    _require_in_time(plan.duration_s)
    return plan


def _plan(setup: Setup, request: PlanRequest) -> PlanAnswer:
    number, situation, step, whole = request
    try:
        if not isinstance(step, int):
            require_commandable(setup, step)
            plan = _plan_command(step, situation)
        elif whole:
            total_s, samples = 0.0, {}
            for plan in plan_steps(setup, situation, step):
                total_s, samples[type(plan)] = total_s + plan.duration_s, plan
            return PlanAnswer(number, duration_s=total_s, samples=tuple(samples.values()))
        else:
            plan = next(plan_steps(setup, situation, step))
    except HilError as error:
        return PlanAnswer(number, error=error)
    return PlanAnswer(number, plan, plan.duration_s)
