"""Steer-around as a track step's guidance. It keeps out of a soft cone altogether."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hil.config.steps import TrackSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import ZERO, Vec3, cross, norm, perpendicular, reject, unit, vec3
from hil.gnc.guidance.ends import require_clear_start
from hil.gnc.guidance.interface import (
    ControlLoop,
    Guide,
    LegSummary,
    Motion,
    Situation,
    offline_loop,
)
from hil.gnc.guidance.steer_around.law import KNOTS, Law, follow
from hil.gnc.guidance.steer_around.pursuit import STEP_S
from hil.gnc.guidance.steer_around.rehearsal import MotionCheck
from hil.gnc.guidance.steer_around.target_path import direction_at, target_path_of
from hil.gnc.guidance.steer_around.tuning import OFFSET_SHARE, Tuning, tune
from hil.jit import Array, bind, new

_STRETCH = KNOTS - 8  # steps that are rehearsed at once, and still all in the ring
_MOST_LEAD_S = 0.5 * KNOTS * STEP_S
_PATIENCE_S = 10.0  # on top of the time that half a turn takes


@dataclass(frozen=True)
class TrackPlan:
    start: Motion
    boresight: Vec3
    duration_s: float
    path: Array
    tuning: Tuning
    end: Motion
    momentum_nms: Vec3  # at the end
    legs: tuple[LegSummary, ...] = ()

    def bound(self, loop: ControlLoop) -> tuple[Guide, Law]:
        law, tuning, attitude = new(Law), self.tuning, self.start.attitude
        here, rate = (to_reference(attitude, v) for v in (self.boresight, self.start.rate_rad_s))
        law.boresight[:], law.duration_s = self.boresight, self.duration_s
        law.lead_s, law.period_s = min(loop.lead_s, _MOST_LEAD_S), loop.period_s
        (law.max_rate_rad_s, law.accel_rad_s2), law.cruise_rad_s = tuning[:2]
        law.target[:], law.knots[0] = direction_at(self.path, 0.0), (*attitude, *rate)
        law.command[:] = law.modified[:] = here
        law.command_rate[:] = law.heading_rate[:] = reject(rate, here)
        offset = law.offset
        offset.max_rate_rad_s, offset.filter_rad_s = law.max_rate_rad_s, tuning.filter_rad_s
        offset.accel_rad_s2, offset.zone = OFFSET_SHARE * law.accel_rad_s2, -1
        offset.side[:] = perpendicular(here)
        return bind(follow, law, loop.reference, tuning.zones, self.path), law

    def guide(self, loop: ControlLoop) -> Guide:
        return self.bound(loop)[0]

    def leaves(self, situation: Situation) -> Situation:
        return situation._replace(momentum_nms=self.momentum_nms)


def plan(step: TrackSpec, situation: Situation) -> TrackPlan:
    require_clear_start(situation.start.attitude, situation.cones)
    tuning = tune(step, situation)
    if not situation.lenient:
        _require_followable(step, math.degrees(tuning.limits.rate_rad_s))
    start, boresight, path = situation.start, unit(step.boresight), target_path_of(step)
    # The rehearsal finds the true end and momentum.
    draft = TrackPlan(start, boresight, step.duration_s, path, tuning, start, ZERO)
    loop, check = offline_loop(STEP_S), MotionCheck(situation)
    guide, law = draft.bound(loop)
    steps = math.ceil(step.duration_s / STEP_S)
    for first in range(0, steps, _STRETCH):
        last = min(first + _STRETCH, steps)
        guide(last * STEP_S)
        check.require_sound(first * STEP_S, law.knots[np.arange(first, last + 1) % KNOTS])
        if law.most_held_s > _PATIENCE_S + math.pi / tuning.cruise_rad_s:
            raise NoSafePlanError(
                f"steering stalls: {situation.cones[law.holder].label} keeps the boresight from "
                f"the target for {law.most_held_s:.0f} s of the first {last * STEP_S:.0f} s"
            )
    guide(step.duration_s)
    end = Motion(quat(loop.reference.attitude), vec3(loop.reference.rate_rad_s))
    return replace(draft, end=end, momentum_nms=vec3(check.momentum_nms))


def _require_followable(step: TrackSpec, most_deg_s: float) -> None:
    """A file may jump from one target to another, so only a circle is held to the limit."""
    target = step.target
    if target.axis and target.direction:
        sine = norm(cross(unit(target.axis), unit(target.direction)))
        if (fastest := sine * max(map(abs, target.end_rates_deg_s))) > most_deg_s * (1 + 1e-9):
            cause = f"moves at {fastest:.4g} deg/s, past this step's limit of {most_deg_s:.4g}"
            raise BadKeyError("target", f"{cause} deg/s")
