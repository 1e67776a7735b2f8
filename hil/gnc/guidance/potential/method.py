"""The potential method as a step's guidance. It keeps out of a soft cone altogether."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hil.config.methods import PotentialSpec
from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.quaternions import multiply, swing, to_reference, turn_between, turned
from hil.geometry.vectors import Vec3, norm, scale, unit
from hil.gnc.guidance.any_axis import limits_about_any_axis
from hil.gnc.guidance.authority import AskedLimits
from hil.gnc.guidance.buildup import momentum_after
from hil.gnc.guidance.ends import require_clear_ends
from hil.gnc.guidance.interface import ControlLoop, Guide, LegSummary, Motion, Situation
from hil.gnc.guidance.legs import LegPlan, carry_on
from hil.gnc.guidance.moving import with_swept_cones
from hil.gnc.guidance.potential.descent import follow
from hil.gnc.guidance.potential.rehearsal import Rehearsal, rehearse
from hil.gnc.guidance.potential.sizing import Sizing, sizings
from hil.gnc.guidance.sas.planner import plan_braking
from hil.jit import bind

_SIDESTEP = 0.3
_ROLLS = 72  # that are looked at, if a free roll must be fixed
_ROLLS_TRIED = 4
_CONES_NAMED = 3
_HOLDING_WIDTHS = 4.0  # further from its edge, a Gaussian is under 2%


@dataclass(frozen=True)
class PotentialPlan:
    duration_s: float
    end: Motion
    legs: tuple[LegSummary, ...]
    start: Motion
    sizing: Sizing
    momentum_nms: Vec3  # at the end

    def guide(self, loop: ControlLoop) -> Guide:
        descent = self.sizing.descent(self.start, loop.lead_s, loop.period_s)
        return bind(follow, loop.reference, descent)

    def leaves(self, situation: Situation) -> Situation:
        return situation._replace(momentum_nms=self.momentum_nms)


def plan(step: SlewSpec, situation: Situation) -> PotentialPlan:
    if step.final_rate_deg_s:
        raise BadKeyError("final_rate_deg_s", "potential guidance ends at rest; use sas guidance")
    return with_swept_cones(situation, lambda fixed: _plan(step, fixed))


def _plan(step: SlewSpec, situation: Situation) -> PotentialPlan:
    start, cones, envelope = situation.start, situation.cones, situation.envelope
    require_clear_ends(start.attitude, step.to, cones)
    asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    limits = limits_about_any_axis(situation, asked)
    plan_braking(situation, AskedLimits(None, math.degrees(limits.accel_rad_s2)))
    spec, failed = step.potential or PotentialSpec(), []
    for goal in _goals(step.to, situation):
        for sizing in sizings(spec, goal, cones, envelope.inertia_kg_m2, limits):
            sides = (_SIDESTEP, -_SIDESTEP) if cones else (0.0,)
            tries = [rehearse(sizing._replace(sidestep=side), start) for side in sides]
            if arrivals := [one for one in tries if one.arrived]:
                return _plan_of(min(arrivals, key=lambda one: one.duration_s), situation)
            failed += tries
    raise NoSafePlanError(_why_not(failed[0]))


def _goals(goal: Pose, situation: Situation) -> Iterator[Pose]:
    """The goal; then, since a free roll can leave another boresight in a margin, fixed rolls."""
    yield goal
    if not goal.pointing:
        return
    (boresight, direction), start = goal.pointing, situation.start.attitude
    nearest = multiply(swing(to_reference(start, boresight), direction), start)
    rolls = sorted(np.linspace(-math.pi, math.pi, _ROLLS, endpoint=False), key=abs)
    clear = [
        attitude
        for attitude in (turned(nearest, scale(boresight, float(roll))) for roll in rolls)
        if all(cone.clearance_rad(attitude) >= cone.margin_rad for cone in situation.cones)
    ]
    for attitude in clear[:: max(1, math.ceil(len(clear) / _ROLLS_TRIED))]:
        yield Pose(attitude_xyzw=attitude)


def _plan_of(rehearsal: Rehearsal, situation: Situation) -> PotentialPlan:
    start, sizing, duration_s = situation.start, rehearsal.sizing, rehearsal.duration_s
    turn = turn_between(start.attitude, rehearsal.end.attitude)
    legs: tuple[LegSummary, ...] = ()
    if norm(turn):
        peaks = rehearsal.peak_rate_rad_s, sizing.limits.accel_rad_s2
        legs = (LegSummary("descent", rehearsal.path_rad, duration_s, unit(turn), *peaks),)
    # Coasting from each sample to the next is near enough to add up an air bearing's torques.
    phases = np.vstack([carry_on(motion).phases for _, motion in rehearsal.samples])
    phases[:, 0] = [time_s for time_s, _ in rehearsal.samples]
    momentum = momentum_after(LegPlan(duration_s, rehearsal.end, legs, phases), situation)
    return PotentialPlan(duration_s, rehearsal.end, legs, start, sizing, momentum)


def _why_not(rehearsal: Rehearsal) -> str:
    sizing, short = rehearsal.sizing, f"{math.degrees(rehearsal.error_rad):.3g} deg from the goal"
    if not rehearsal.stalled:
        return (
            f"the descent is still {short} after {rehearsal.duration_s:.0f} s; raise "
            "potential.stiffness_nm_rad or lower potential.damping_nm_s"
        )
    widths_away = {
        cone.label: (cone.clearance_rad(rehearsal.end.attitude) - cone.margin_rad) / width_rad
        for cone, width_rad in zip(sizing.cones, sizing.widths_rad, strict=True)
    }
    nearest = sorted(widths_away, key=widths_away.__getitem__)[:_CONES_NAMED]
    holding = [label for label in nearest if widths_away[label] < _HOLDING_WIDTHS] or nearest[:1]
    return (
        f"the descent stalls in a local minimum of the potential, {short}, blocked by "
        f"{' and '.join(holding) or 'no cone'}; add a slew to a point on the way, or try other "
        "guidance"
    )
