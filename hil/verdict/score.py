"""What the checks need to know of a run, gathered tick by tick in constant memory."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.geometry.cones import closest_approach_rad
from hil.geometry.quaternions import Quat, quat, to_body, turn_between
from hil.geometry.vectors import angle_between, norm, put, unit, vec3
from hil.jit import jitable, kernel
from hil.safety.core import Core
from hil.state import Cones, Truth
from hil.verdict.status import Score, Status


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
    missed = statuss[0].timing.missed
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
