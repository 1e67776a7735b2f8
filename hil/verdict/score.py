"""What the checks need to know of a run, gathered tick by tick in constant memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from hil.geometry.cones import closest_approach_rad
from hil.geometry.quaternions import Quat, quat, to_body, turn_between
from hil.geometry.vectors import angle_between, norm, put, unit, vec3
from hil.jit import Array, Record, jitable, kernel
from hil.limits import CONE_SLOTS
from hil.safety.core import Core
from hil.state import Cones, Truth

if TYPE_CHECKING:
    from hil.verdict.status import Board


class Score(Record):
    by_truth: int  # else by the estimate
    ticks: int
    # As of the last tick.
    t_s: float
    mode: int
    step: int
    attitude: Annotated[Array, 4]
    error_deg: float
    clearance_deg: float  # of hard cones
    swept_clearance_deg: float  # likewise, along the arc from the tick before
    nearest_cone: int
    missed: int
    newly_missed: int
    # As of the last tick within a step.
    final_t_s: float
    final_attitude: Annotated[Array, 4]
    final_error_deg: float
    final_partner_attitude: Annotated[Array, 4]
    # Over the run. NaN, once seen, stays.
    worst_error_deg: float
    worst_error_t_s: float
    most_missed: int  # in one tick
    most_missed_t_s: float
    least_clearance_deg: Annotated[Array, CONE_SLOTS]
    least_clearance_t_s: Annotated[Array, CONE_SLOTS]
    exposure_s: Annotated[Array, CONE_SLOTS]  # time inside


@kernel
def note(
    boards: Sequence[Board], cores: Sequence[Core], truths: Sequence[Truth], t_s: float
) -> None:
    score, core = boards[0].score, cores[0]
    attitude = quat(truths[0].attitude if score.by_truth else core.state.attitude)
    score.t_s, score.mode, score.step = t_s, core.mode, core.step
    score.error_deg = math.degrees(norm(turn_between(quat(core.reference.attitude), attitude)))
    if core.step >= 0:
        put(score.final_attitude, attitude)
        put(score.final_partner_attitude, quat(core.state.partner_attitude))
        score.final_error_deg, score.final_t_s = score.error_deg, t_s
        if score.error_deg > score.worst_error_deg or math.isnan(score.error_deg):
            score.worst_error_deg, score.worst_error_t_s = score.error_deg, t_s
    missed = boards[0].timing.missed
    score.newly_missed, score.missed = missed - score.missed, missed
    if score.newly_missed > score.most_missed:
        score.most_missed, score.most_missed_t_s = score.newly_missed, t_s
    _note_cones(score, core.cones, attitude, core.state.dt_s)
    put(score.attitude, attitude)
    score.ticks += 1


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
