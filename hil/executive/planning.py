"""Plans for a scenario's steps."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from hil.config.bench import RPM
from hil.config.scenario import Hold, Pose, Slew, Step, Sway, Torque, Track, require_duration
from hil.config.setup import Setup, blaming
from hil.errors import BadKeyError, NoSafePlanError
from hil.executive.steps.sway import plan_sway
from hil.geometry.cones import Cone
from hil.geometry.quaternions import to_reference
from hil.geometry.vectors import scale, vec3
from hil.gnc.control.envelope import envelope_of
from hil.gnc.guidance import single_axis
from hil.gnc.guidance.authority import AskedLimits, require_holdable
from hil.gnc.guidance.buildup import momentum_after
from hil.gnc.guidance.ends import require_clear_start
from hil.gnc.guidance.interface import Motion, Plan, Situation
from hil.gnc.guidance.legs import LegPlan, carry_on, joined
from hil.gnc.guidance.methods import method
from hil.gnc.guidance.moving import after_hold, past_moving_cones, require_clear_hold
from hil.gnc.guidance.sas import method as sas
from hil.gnc.guidance.sas.planner import plan_braking


def plan_step(step: Step, situation: Situation) -> Plan:
    return _plan_step(step, situation)[0]


def _plan_step(step: Step, situation: Situation) -> tuple[Plan, Situation]:
    """A plan, and what it leaves to the next one."""
    plan: Plan
    axis, cones = situation.envelope.table_axis, situation.cones
    if isinstance(step, Slew) and step.partner_to and (axis or step.guidance != "convex"):
        raise NoSafePlanError("only convex guidance, on three axes, can move the partner")
    if isinstance(step, Torque):
        # Where it ends is not known, so the steps after it are rehearsed from here.
        require_clear_start(situation.start.attitude, _hard(cones))
        plan = carry_on(Motion(situation.start.attitude), step.duration_s)
    elif isinstance(step, Hold):
        plan = _plan_hold(step, situation)
        cones = after_hold(plan.end.attitude, cones, plan.duration_s)
    elif isinstance(step, Sway):
        plan = _plan_sway(step, situation)
    elif axis and isinstance(step, Track):
        raise NoSafePlanError("a single-axis table cannot steer round a cone to track a target")
    else:
        plan = _turn(step, situation) if axis else method(step.guidance)(step, situation)
    if not isinstance(step, Torque):
        require_holdable(situation.envelope, plan.end.attitude)
        if isinstance(plan, LegPlan):
            situation = situation._replace(momentum_nms=momentum_after(plan, situation))
    cones = tuple(cone.after(plan.duration_s) for cone in cones)
    situation = situation._replace(start=plan.end, cones=cones)
    return plan, plan.leaves(situation) if isinstance(plan, Spending) else situation


@runtime_checkable
class Spending(Protocol):
    """A plan that also spends budgets or moves the partner."""

    def leaves(self, situation: Situation) -> Situation:
        """Given the situation at its end but for those two, the whole of it."""


def _hard(cones: tuple[Cone, ...]) -> tuple[Cone, ...]:
    return tuple(cone for cone in cones if cone.budget_s is None)


def _turn(step: Any, situation: Situation) -> LegPlan:
    """With SAS, or about a table's only axis."""
    if axis := situation.envelope.table_axis:
        return past_moving_cones(situation, lambda fixed: single_axis.plan_turn(step, fixed, axis))
    return sas.plan(step, situation)


def _plan_hold(step: Hold, situation: Situation) -> Plan:
    start = situation.start
    require_clear_hold(start.attitude, situation.cones, step.duration_s)
    if not any(start.rate_rad_s):
        require_clear_start(start.attitude, _hard(situation.cones))
        return carry_on(start, step.duration_s)
    back = _turn(Slew(Pose(attitude_xyzw=start.attitude)), situation)
    require_clear_hold(start.attitude, situation.cones, max(back.duration_s, step.duration_s))
    return dataclasses.replace(back, duration_s=max(back.duration_s, step.duration_s))


def _plan_sway(step: Sway, situation: Situation) -> LegPlan:
    """A moving body first comes back to rest where it was."""
    start = situation.start
    if not any(start.rate_rad_s):
        return plan_sway(step, situation)
    back = _turn(Slew(Pose(attitude_xyzw=start.attitude)), situation)
    cones = tuple(cone.after(back.duration_s) for cone in situation.cones)
    return joined(back, plan_sway(step, situation._replace(start=back.end, cones=cones)))


def plan_steps(setup: Setup, situation: Situation, first: int = 0) -> Iterator[Plan]:
    """A plan for each step from `first` on, each starting where the last one ends.

    Raises NoSafePlanError or InputError, naming the step.
    """
    path, total_s = setup.scenario_source.path, 0.0
    for index, step in enumerate(setup.scenario.steps[first:], first):
        try:
            plan, situation = _plan_step(step, situation)
            if index == len(setup.scenario.steps) - 1:
                # No later step will check that a final rate can be stopped.
                plan_braking(situation._replace(cones=_hard(situation.cones)), AskedLimits())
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
