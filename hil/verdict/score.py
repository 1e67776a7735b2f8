"""What the checks need to know of a run, gathered tick by tick in constant memory."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.geometry.cones import closest_approach_rad
from hil.geometry.quaternions import Quat, quat, to_body, turn_between
from hil.geometry.vectors import angle_between, norm, put, unit, vec3
from hil.gnc.control.allocation import USABLE_SPEED
from hil.jit import Array, jitable, kernel
from hil.outcome import ARMED
from hil.safety.core import Core
from hil.state import Cones, Truth
from hil.verdict.status import FIRST, TOTAL, Score, Status, StepEnds

_SATURATED = 0.99  # of a limit, which a wheel only closes on


@kernel
def note(
    statuss: Sequence[Status], cores: Sequence[Core], truths: Sequence[Truth], t_s: float
) -> None:
    score, core = statuss[0].score, cores[0]
    attitude = quat(truths[0].attitude if score.by_truth else core.state.attitude)
    score.t_s, score.mode, score.step = t_s, core.mode, core.step
    score.error_deg = math.degrees(norm(turn_between(quat(core.reference.attitude), attitude)))
    if core.step >= 0:
        put(score.final_attitude, attitude)
        put(score.final_partner_attitude, quat(core.state.partner_attitude))
        score.final_error_deg, score.final_t_s = score.error_deg, t_s
        if score.error_deg > score.worst_error_deg or math.isnan(score.error_deg):
            score.worst_error_deg, score.worst_error_t_s = score.error_deg, t_s
        _note_step(statuss[0].step_ends, core.step, attitude, score.error_deg)
    if core.mode == ARMED:
        _note_limits(score, core)
    for wheel in range(core.allocator.count):
        score.wheel_armed[wheel] = truths[0].wheel_armed[wheel]
    missed = statuss[0].timing.missed
    score.newly_missed, score.missed = missed - score.missed, missed
    if score.newly_missed > score.most_missed:
        score.most_missed, score.most_missed_t_s = score.newly_missed, t_s
    _note_cones(score, core.cones, attitude, core.state.dt_s)
    put(score.attitude, attitude)
    score.ticks += 1


@jitable
def _note_step(ends: StepEnds, step: int, attitude: Quat, error_deg: float) -> None:
    if step >= ends.begun:
        ends.begun = step + 1
        put(ends.first_attitude[step], attitude)
    put(ends.attitude[step], attitude)
    ends.error_deg[step] = error_deg


@jitable
def _prolong(spell: Array, t_s: float, dt_s: float) -> None:
    if spell[TOTAL] == 0.0:
        spell[FIRST] = t_s
    spell[TOTAL] += dt_s


@jitable
def _note_limits(score: Score, core: Core) -> None:
    allocator, t_s, dt_s = core.allocator, score.t_s, core.state.dt_s
    if core.guard.change_nm > 0.0:
        if score.overridden[TOTAL] == 0.0:
            score.override_cause = core.guard.cause
        _prolong(score.overridden, t_s, dt_s)
    for wheel in range(allocator.count):
        if allocator.max_torque_nm[wheel] > 0.0:  # or it has been lost
            top_rad_s = USABLE_SPEED * allocator.max_speed_rad_s[wheel]
            if abs(core.state.wheel_speed_rad_s[wheel]) >= _SATURATED * top_rad_s:
                _prolong(score.at_top_speed[wheel], t_s, dt_s)
            if abs(allocator.torque_nm[wheel]) >= _SATURATED * allocator.max_torque_nm[wheel]:
                _prolong(score.at_full_torque[wheel], t_s, dt_s)


@jitable
def _note_cones(score: Score, cones: Cones, attitude: Quat, dt_s: float) -> None:
    # The arc back to the last tick counts, or a fast body could skip through a narrow cone.
    back = turn_between(attitude, quat(score.attitude) if score.ticks else attitude)
    score.clearance_deg = score.swept_clearance_deg = math.inf
    for index in range(cones.count):
        boresight, seen = (
            vec3(cones.boresight[index]),
            to_body(attitude, vec3(cones.direction[index])),
        )
        angle = angle_between(boresight, seen)
        clearance = math.degrees(angle - cones.half_angle_rad[index])
        if not clearance >= 0.0:
            score.exposure_s[index] += math.nan if math.isnan(clearance) else dt_s
        if not (cones.soft[index] or clearance >= score.clearance_deg):
            score.clearance_deg = clearance
        if norm(back) > 1e-6:
            closest = closest_approach_rad(boresight, seen, unit(back), 0.0, norm(back))
            clearance = math.degrees(closest - cones.half_angle_rad[index])
        if not (cones.soft[index] or clearance >= score.swept_clearance_deg):
            score.swept_clearance_deg, score.nearest_cone = clearance, index
        if not score.ticks or clearance < score.least_clearance_deg[index] or math.isnan(clearance):
            score.least_clearance_deg[index] = clearance
            score.least_clearance_t_s[index] = score.t_s
