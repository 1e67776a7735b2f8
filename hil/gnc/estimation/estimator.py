"""The filter over time: it keeps its past, so that a late fix is applied when it was measured."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np

from hil.config.bench import Bench
from hil.geometry.quaternions import (
    IDENTITY,
    Quat,
    as_matrix,
    conjugate,
    magnitude,
    multiply,
    normalized,
    quat,
    to_body,
    to_reference,
    turned,
)
from hil.geometry.vectors import (
    ZERO,
    Mat3,
    Vec3,
    add,
    add_matrix,
    add_scaled,
    diagonal,
    dot,
    isotropic,
    norm,
    outer,
    product,
    put,
    scale,
    sub,
    transpose,
    vec3,
)
from hil.gnc.estimation import fixes, mekf
from hil.gnc.estimation.fixes import ACCEPTED, ADOPTED, NEW, REJECTED, Fixes, Gate
from hil.gnc.estimation.mekf import Belief
from hil.jit import Array, Ints, Record, cell, jitable
from hil.limits import MAX_TRACKERS
from hil.state import Inputs, State
from hil.units import ARCSEC

SETTLE_S = 2.0
SETTLE_FIXES = 5
_MOST_NODES = 5120  # the fastest gyro through the longest latency and its slack
_LATENCY_SLACK_S = 0.5
RATE_WINDOW_S = 0.009  # feedback sees the mean of this much gyro data
_PATIENCE_PERIODS = 2.5  # a tracker may lose one fix and still count as heard from
_SMOOTHING_S = 0.2
_LEAST_NOISE_RAD = 0.1 * ARCSEC  # an ideal sensor in a bench must not make the filter singular
_LEAST_BIAS_SIGMA_RAD_S = math.radians(0.01)
_LEAST_ANGLE_WALK = 1e-6  # rad/√s, for the error of integrating samples
_MOST_SLIP = 0.05  # of a turn: what scale, alignment and a tracker's distortion can explain
_SLIP_MEMORY_S = 30.0


class Estimator(Record):
    gate: Gate
    started: int
    started_s: float  # when the first fix that it took was measured
    gyro_mounting: Annotated[Array, 4]
    gyro_period_s: float
    gyro_limit_rad_s: float
    earth_rate_rad_s: Annotated[Array, 3]  # reference axes
    angle_psd: float
    bias_psd: float
    slip_s: float  # times the rate squared, it adds to `angle_psd`; learnt from refused fixes
    used_swept: float  # `node_swept` at the newest fix that was used
    bias_variance: float  # before the first fix
    tracker_mounting: Annotated[Array, MAX_TRACKERS, 4]
    tracker_variance: Annotated[Array, MAX_TRACKERS, 3]
    tracker_jitter_s: Annotated[Array, MAX_TRACKERS]
    tracker_newest_s: Annotated[Array, MAX_TRACKERS]
    too_late: Annotated[Ints, MAX_TRACKERS]
    # A ring with a node for each gyro sample, numbered as the fixes are.
    ring: int
    nodes: int
    node_time_s: Annotated[Array, _MOST_NODES]
    node_gyro_rad_s: Annotated[Array, _MOST_NODES, 3]
    node_swept: Annotated[Array, _MOST_NODES]  # the integral of the rate squared, in rad²/s
    node_belief: Annotated[Array, _MOST_NODES, mekf.BELIEF_SIZE]
    fixes: Fixes


def configure(estimator: Estimator, bench: Bench) -> None:
    imu = bench.imu
    put(estimator.gyro_mounting, normalized(imu.mounting_xyzw))
    estimator.gyro_period_s = 1 / imu.rate_hz
    estimator.gyro_limit_rad_s = math.radians(imu.max_rate_deg_s)
    put(estimator.earth_rate_rad_s, bench.earth_rate_rad_s)
    estimator.angle_psd = max(imu.angle_walk_rad_rt_s, _LEAST_ANGLE_WALK) ** 2
    estimator.bias_psd = imu.bias_walk_rad_s_rt_s**2
    bias_sigma = max(math.radians(imu.turn_on_bias_deg_s), _LEAST_BIAS_SIGMA_RAD_S)
    estimator.bias_variance = bias_sigma**2
    for index, tracker in enumerate(bench.trackers):
        put(estimator.tracker_mounting[index], normalized(tracker.mounting_xyzw))
        noise_rad = np.maximum(np.array(tracker.noise_arcsec) * ARCSEC, _LEAST_NOISE_RAD)
        estimator.tracker_variance[index] = noise_rad**2
        estimator.tracker_jitter_s[index] = tracker.time_jitter_s
        estimator.gate.patience_s[index] = tracker.latency_s + _PATIENCE_PERIODS / tracker.rate_hz
    estimator.tracker_newest_s[:] = estimator.gate.agreed_s[:] = -math.inf
    memory_s = max(tracker.latency_s for tracker in bench.trackers) + _LATENCY_SLACK_S
    estimator.ring = min(_MOST_NODES, math.ceil(memory_s * imu.rate_hz) + 2)
    unknown = Belief(IDENTITY, ZERO, isotropic(1.0), isotropic(0.0), isotropic(bias_sigma**2))
    mekf.store(estimator.node_belief[0], unknown)


def settled(estimator: Estimator) -> Callable[[], bool]:
    """A quick test of whether fixes have agreed with the gyro for long enough to pin its bias."""
    started = cell(estimator, "started")
    fixes, since_s, used_s = (
        cell(estimator.gate, n) for n in ("calm_fixes", "calm_since_s", "used_s")
    )
    return lambda: bool(
        started[0] and fixes[0] >= SETTLE_FIXES and used_s[0] - since_s[0] >= SETTLE_S
    )


@jitable
def newest_belief(estimator: Estimator) -> Belief:
    return mekf.recall(estimator.node_belief[(estimator.nodes - 1) % estimator.ring])


@jitable
def estimate(estimator: Estimator, inputs: Inputs, state: State) -> None:
    """Take in a tick's samples, and bring the state's attitude and rates up to its time."""
    for index in range(inputs.gyro_count):
        _add_gyro(estimator, inputs.gyro[index], state.time_s)
    if estimator.nodes == 0:
        return
    rewind_to = estimator.nodes - 1
    for index in range(inputs.fix_count):
        rewind_to = min(rewind_to, _add_fix(estimator, inputs.fixes[index], state.time_s))
    for node in range(rewind_to + 1, estimator.nodes):
        _advance(estimator, node)
    _publish(estimator, state)


@jitable
def _add_gyro(estimator: Estimator, sample: Array, now_s: float) -> None:
    time_s, rate = sample[0], (sample[2], sample[3], sample[4])
    limit = 0.999 * estimator.gyro_limit_rad_s
    in_range = abs(rate[0]) < limit and abs(rate[1]) < limit and abs(rate[2]) < limit  # not NaN
    # One sample dated far ahead would make every later one look stale.
    if not (sample[1] and in_range and -math.inf < time_s < now_s + _LATENCY_SLACK_S):
        return
    node = estimator.nodes
    if node and time_s <= estimator.node_time_s[(node - 1) % estimator.ring]:
        return
    estimator.node_time_s[node % estimator.ring] = time_s
    body_rate = to_reference(quat(estimator.gyro_mounting), rate)
    put(estimator.node_gyro_rad_s[node % estimator.ring], body_rate)
    estimator.nodes += 1
    if node:
        _advance(estimator, node)


@jitable
def _add_fix(estimator: Estimator, sample: Array, now_s: float) -> int:
    """Returns the last node that the fix leaves as it is."""
    newest, ring = estimator.nodes - 1, estimator.ring
    time_s, tracker = sample[0], int(sample[2])
    sensor = (sample[3], sample[4], sample[5], sample[6])
    fresh = estimator.tracker_newest_s[tracker] < time_s < now_s + _LATENCY_SLACK_S
    if not (sample[1] and fresh and abs(magnitude(sensor) - 1.0) < 0.01):
        return newest
    estimator.tracker_newest_s[tracker] = time_s
    if estimator.started and time_s <= estimator.started_s:  # there is nothing to judge it by
        return newest
    node = newest
    while estimator.node_time_s[node % ring] >= time_s:
        if node == max(0, estimator.nodes - ring):
            estimator.too_late[tracker] += 1
            return newest
        node -= 1
    q = normalized(multiply(sensor, conjugate(quat(estimator.tracker_mounting[tracker]))))
    row = fixes.make_room(estimator.fixes, time_s, tracker)
    put(row, (time_s, float(NEW), float(tracker), q[0], q[1], q[2], q[3]))
    return node


@jitable
def _advance(estimator: Estimator, node: int) -> None:
    """Work out a node's belief from the one before, through the fixes that lie between them."""
    before, slot = (node - 1) % estimator.ring, node % estimator.ring
    start_s, end_s = estimator.node_time_s[before], estimator.node_time_s[slot]
    first, last = vec3(estimator.node_gyro_rad_s[before]), vec3(estimator.node_gyro_rad_s[slot])
    span_s, change = end_s - start_s, sub(last, first)
    angle_psd = estimator.angle_psd
    if span_s > 1.5 * estimator.gyro_period_s:
        # Across lost samples, two noisy ones stand for many, and the rate may have gone any way.
        angle_psd = (angle_psd / estimator.gyro_period_s + 0.25 * dot(change, change)) * span_s
    angle_psd += estimator.slip_s * dot(last, last)
    swept = estimator.node_swept[slot] = estimator.node_swept[before] + dot(last, last) * span_s
    belief = mekf.recall(estimator.node_belief[before])
    time_s, number = start_s, fixes.first_after(estimator.fixes, start_s)
    while True:
        row = fixes.row_of(estimator.fixes, number)
        at_fix = number < estimator.fixes.count and row[0] <= end_s
        until_s = row[0] if at_fix else end_s
        gyro = add_scaled(first, change, (0.5 * (time_s + until_s) - start_s) / span_s)
        gyro = _against_lab(estimator, belief, gyro)
        belief = mekf.propagate(belief, gyro, until_s - time_s, angle_psd, estimator.bias_psd)
        if not at_fix:
            break
        belief = _apply_fix(estimator, belief, row, sub(gyro, belief.bias_rad_s), swept)
        time_s, number = until_s, number + 1
    mekf.store(estimator.node_belief[slot], belief)


@jitable
def _against_lab(estimator: Estimator, belief: Belief, gyro_rad_s: Vec3) -> Vec3:
    """A gyro measures against space, but the reference axes turn with the Earth."""
    return sub(gyro_rad_s, to_body(belief.attitude, vec3(estimator.earth_rate_rad_s)))


@jitable
def _apply_fix(
    estimator: Estimator, belief: Belief, row: Array, rate_rad_s: Vec3, swept: float
) -> Belief:
    time_s, tracker, measured = row[0], int(row[2]), (row[3], row[4], row[5], row[6])
    noise_cov = _fix_noise(estimator, tracker, measured, rate_rad_s)
    error_rad = mekf.innovation(belief, measured)
    gate = estimator.gate
    if not estimator.started:
        estimator.started, estimator.started_s = 1, time_s
        gate.used_s = gate.calm_since_s = gate.agreed_s[tracker] = time_s
        gate.accepted[tracker] += 1
        row[1], estimator.used_swept = ADOPTED, swept
    elif row[1] == NEW:  # a fix is judged once, however often a later one rewinds past it
        nis = mekf.nis(belief, error_rad, noise_cov)
        unaided_s = time_s - gate.used_s
        row[1] = fixes.judge(gate, tracker, time_s, error_rad, nis)
        _learn_slip(estimator, row, unaided_s, norm(error_rad), swept - estimator.used_swept)
        if row[1] != REJECTED:
            estimator.used_swept = max(estimator.used_swept, swept)
    if row[1] == ACCEPTED:
        return mekf.correct(belief, error_rad, noise_cov)
    if row[1] == ADOPTED:
        # A wrong bias may be what led the estimate astray, so that is doubted afresh too.
        doubt = 10.0 if gate.adoptions else 1.0
        bias_cov = isotropic(estimator.bias_variance * doubt * doubt)
        return Belief(measured, belief.bias_rad_s, noise_cov, isotropic(0.0), bias_cov)
    return belief


@jitable
def _learn_slip(
    estimator: Estimator, row: Array, unaided_s: float, error_rad: float, swept: float
) -> None:
    """Real sensors that agree at rest differ by a share of each turn, which no bench states.

    Left out, it has good fixes refused until one is adopted, and is then taken for bias.
    """
    if row[1] == ACCEPTED:
        estimator.slip_s *= _SLIP_MEMORY_S / (_SLIP_MEMORY_S + max(unaided_s, 0.0))
    elif unaided_s > 0.0 and error_rad**2 < _MOST_SLIP**2 * swept * unaided_s:
        # What a long coast teaches must not open the gate to a tracker that has gone wrong.
        most_s = _MOST_SLIP**2 * estimator.gate.patience_s[int(row[2])]
        needed_s = error_rad**2 / (3.0 * swept)  # the three axes share the error
        estimator.slip_s = max(estimator.slip_s, min(needed_s, most_s))


@jitable
def _fix_noise(estimator: Estimator, tracker: int, attitude: Quat, rate_rad_s: Vec3) -> Mat3:
    """In reference axes: the sensor's own noise, and the turn during an error in its time."""
    axes = as_matrix(multiply(attitude, quat(estimator.tracker_mounting[tracker])))
    own = _rotated(diagonal(vec3(estimator.tracker_variance[tracker])), axes)
    smear = outer(to_reference(attitude, rate_rad_s))
    return add_matrix(own, smear, estimator.tracker_jitter_s[tracker] ** 2)


@jitable
def _rotated(covariance: Mat3, rotation: Mat3) -> Mat3:
    return product(product(rotation, covariance), transpose(rotation))


@jitable
def _publish(estimator: Estimator, state: State) -> None:
    ring, newest = estimator.ring, estimator.nodes - 1
    newest_s = estimator.node_time_s[newest % ring]
    belief = mekf.recall(estimator.node_belief[newest % ring])
    total, node = ZERO, newest
    while node >= max(0, estimator.nodes - ring):
        if newest_s - estimator.node_time_s[node % ring] > RATE_WINDOW_S:
            break
        total, node = add(total, vec3(estimator.node_gyro_rad_s[node % ring])), node - 1
    gyro = scale(total, 1.0 / (newest - node))
    rate = sub(_against_lab(estimator, belief, gyro), belief.bias_rad_s)
    smooth = vec3(state.smooth_rate_rad_s)
    blend = state.dt_s / (state.dt_s + _SMOOTHING_S)
    put(state.attitude, turned(belief.attitude, scale(rate, state.time_s - newest_s)))
    put(state.rate_rad_s, rate)
    middle_s = 0.5 * (newest_s + estimator.node_time_s[(node + 1) % ring])
    state.rate_age_s = state.time_s - middle_s
    put(state.smooth_rate_rad_s, add_scaled(smooth, sub(rate, smooth), blend))
    put(state.gyro_rad_s, gyro)
    put(state.bias_rad_s, belief.bias_rad_s)
    in_body = _rotated(belief.attitude_cov, transpose(as_matrix(belief.attitude)))
    for axis in range(3):
        state.sigma_rad[axis] = math.sqrt(in_body[axis][axis])
