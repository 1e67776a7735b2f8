"""The measurements that only some scenarios ask for, gathered tick by tick in constant memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

from hil.geometry.quaternions import Quat, quat, to_reference, turn_between
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add_scaled,
    angle_between,
    cross,
    dot,
    norm,
    put,
    scale,
    sub,
    vec3,
)
from hil.gnc.guidance.steer_around.target_path import direction_at
from hil.jit import Array, Record, jitable, kernel
from hil.outcome import ARMED
from hil.safety.core import Core
from hil.verdict.status import Score, Status, Tallies

# What a probe measures. From FINAL on, they need the step's goal.
HIGHEST, LOWEST, LARGEST, CLEARANCE, TRACKING, ESTIMATOR, MISSED, GUARD = range(8)
FINAL, POINTING, JITTER, SETTLING, OVERSHOOT = range(8, 13)
# What a goal is.
REFERENCE, ATTITUDE, DIRECTION, COURSE = range(4)

OPERATOR = -4  # beside the guard's causes: an operator's hold overrode the software
_APPROACH_SHARE = 0.1  # of a slew: its direction here is the one in which it can overshoot


class Goal(Record):
    """A step's, as the file gives it."""

    kind: int
    attitude: Annotated[Array, 4]
    boresight: Annotated[Array, 3]
    direction: Annotated[Array, 3]
    first_arc: int  # of its course, among all the courses
    end_arc: int
    unplanned: int  # its reference is the goal itself


class Probe(Record):
    """What to measure, and the working that need not outlive the loop."""

    kind: int
    first_step: int  # -1 for the whole run
    last_step: int
    first_sample: int
    sample_count: int
    optional: int  # a tick in which its sample is NaN has none
    after_s: float
    band_deg: float
    began_s: float  # NaN until its first tick
    ticks: int
    vector: Annotated[Array, 3]  # the mean error, or the side that a slew comes from
    squares: float  # about that mean
    peak: float  # the farthest from that mean, the most missed at once, or a slew's size; from -1


@jitable
def _error_deg(goal: Goal, direction: Vec3, reference: Quat, attitude: Quat) -> Vec3:
    """The shortest turn from the goal, as a rotation vector."""
    if goal.kind < DIRECTION:
        start = quat(goal.attitude) if goal.kind == ATTITUDE else reference
        return scale(turn_between(start, attitude), 180 / math.pi)
    boresight = to_reference(attitude, vec3(goal.boresight))
    axis, angle_deg = cross(direction, boresight), math.degrees(angle_between(direction, boresight))
    return scale(axis, angle_deg / norm(axis)) if norm(axis) > 0.0 else (angle_deg, 0.0, 0.0)


@jitable
def _extreme(probe: Probe, samples: Array) -> tuple[float, int]:
    worst, element = -math.inf, 0
    for index in range(probe.sample_count):
        value = samples[probe.first_sample + index]
        value = value if probe.kind == HIGHEST else -value if probe.kind == LOWEST else abs(value)
        if not math.isfinite(value):
            return math.nan, index
        if value > worst:
            worst, element = value, index
    return worst, element


@jitable
def _overshoot_deg(probe: Probe, error: Vec3, planned: Vec3) -> float:
    # The side is the reference's, since a slew round a cone arrives from another than it left.
    left_deg = norm(planned)
    if probe.ticks == 1:
        probe.peak = left_deg
    if left_deg > _APPROACH_SHARE * probe.peak:
        put(probe.vector, scale(planned, 1 / left_deg))
    else:
        probe.peak = math.inf
    past_deg = -dot(error, vec3(probe.vector))
    # Half a turn from the goal, both sides are the same place.
    return 0.0 if past_deg <= 0.0 or norm(error) > 90.0 else past_deg


@jitable
def _peaks(probe: Probe, size: float) -> bool:
    higher = size > probe.peak
    if higher:
        probe.peak = size
    return higher


@jitable
def settling_s(before_s: float, elapsed_s: float, error_deg: float, band_deg: float) -> float:
    """The settling time after one more tick. It is infinite at first, and outside the band."""
    return min(before_s, elapsed_s) if error_deg <= band_deg else math.inf


@jitable
def _revised(probe: Probe, score: Score, error: Vec3, before: float) -> tuple[float, bool]:
    """A figure that is more than a worst value, and whether this tick is the one to name."""
    if probe.kind == MISSED:
        return before + score.newly_missed, _peaks(probe, float(score.newly_missed))
    if probe.kind == JITTER:  # by Welford's method
        off = sub(error, vec3(probe.vector))
        put(probe.vector, add_scaled(vec3(probe.vector), off, 1 / probe.ticks))
        probe.squares += dot(off, off) * (1 - 1 / probe.ticks)
        # One tick has no spread, and must not count as a measurement of none.
        return math.sqrt(probe.squares / probe.ticks), probe.ticks > 1 and _peaks(probe, norm(off))
    size_deg = norm(error)
    if probe.kind == FINAL or math.isnan(size_deg):
        return size_deg, True
    before = math.inf if probe.ticks == 1 else before
    time_s = settling_s(before, score.t_s - probe.began_s, size_deg, probe.band_deg)
    return time_s, math.inf in (before, time_s)


@jitable
def _note_override(tallies: Tallies, index: int, core: Core, t_s: float, first: bool) -> None:
    """Adds up the time, but for the stop sequence's, and keeps when and why it began."""
    overridden = core.mode == ARMED and (core.guard.change_nm > 0.0 or core.taken_over > 0)
    if first or (overridden and tallies.value[index] == 0.0):
        tallies.at_s[index] = t_s
        tallies.element[index] = OPERATOR if core.taken_over else core.guard.cause
    if overridden:
        tallies.value[index] += core.state.dt_s


@kernel
def gather(
    statuss: Sequence[Status],
    cores: Sequence[Core],
    probes: Sequence[Probe],
    goals: Sequence[Goal],
    courses: Array,
    samples: Array,
    guided_s: float,
) -> None:
    """After `score.note`. `guided_s` is the time along the plan of the present step."""
    score, tallies, core = statuss[0].score, statuss[0].tallies, cores[0]
    step, attitude, reference = score.step, quat(score.attitude), quat(core.reference.attitude)
    if step >= 0:
        tallies.steps_begun = step + 1
    if not tallies.steps_begun:
        return
    goal, error, aimed = goals[tallies.steps_begun - 1], ZERO, False
    direction = vec3(goal.direction)
    for index in range(len(probes)):
        probe = probes[index]
        if probe.first_step >= 0 and not probe.first_step <= step <= probe.last_step:
            continue
        if math.isnan(probe.began_s):
            probe.began_s = score.t_s
        if score.t_s - probe.began_s < probe.after_s - 1e-9 or math.isnan(tallies.value[index]):
            continue
        if probe.optional and math.isnan(samples[probe.first_sample]):
            continue
        kind, element = probe.kind, 0
        probe.ticks += 1
        if kind == GUARD:
            _note_override(tallies, index, core, score.t_s, probe.ticks == 1)
            continue
        if kind >= FINAL and not aimed:
            if goal.kind == COURSE:
                direction = direction_at(courses[goal.first_arc : goal.end_arc], guided_s)
            error, aimed = _error_deg(goal, direction, reference, attitude), True
        if kind in (MISSED, FINAL, JITTER, SETTLING):
            tallies.value[index], notable = _revised(probe, score, error, tallies.value[index])
            if notable or math.isnan(tallies.value[index]):
                tallies.at_s[index] = score.t_s
            continue
        if kind <= LARGEST:
            value, element = _extreme(probe, samples)
        elif kind == CLEARANCE:
            value, element = -score.swept_clearance_deg, score.nearest_cone
        elif kind == TRACKING:
            value = score.error_deg
        elif kind == ESTIMATOR:
            value = math.degrees(norm(turn_between(quat(core.state.attitude), attitude)))
        elif kind == POINTING:
            value = norm(error)
        else:
            planned = error if goal.unplanned else _error_deg(goal, direction, reference, reference)
            value = _overshoot_deg(probe, error, planned)
        if probe.ticks == 1 or not value <= tallies.value[index]:
            tallies.value[index], tallies.at_s[index] = value, score.t_s
            tallies.element[index] = element
