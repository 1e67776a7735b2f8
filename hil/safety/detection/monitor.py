"""The whole monitor: what comes before the filter in a tick, and what comes after."""

from __future__ import annotations

import math

from hil.config.setup import Setup
from hil.geometry.quaternions import quat, to_body
from hil.geometry.vectors import ZERO, Vec3, add, dot, norm, put, vec3
from hil.gnc.control.allocation import Allocator, wheel_momentum
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.gains import Gains
from hil.gnc.estimation.estimator import Estimator, newest_belief
from hil.jit import Record, box, jitable
from hil.safety.detection import findings as found
from hil.safety.detection import gyro, trackers, wheels
from hil.safety.detection.findings import Findings, report
from hil.safety.detection.gyro import Gyro
from hil.safety.detection.trackers import Trackers
from hil.safety.detection.wheels import Wheels
from hil.state import Inputs, State

_LEAST_PATIENCE_S = 0.25
_PATIENCE_PERIODS = 5
_RATE_ALLOWANCE = 1.1  # a plan may ride the limit itself
_BIAS_SIGMAS, _BIAS_SLACK_DEG_S = 6.0, 0.2
_LEAST_DOUBT_DEG, _CONELESS_DOUBT_DEG = 1.0, 5.0
_BUDGET_S = 2.0
_INFERRING_S = 0.1  # a wheel's speed from the body's rate


class Monitor(Record):
    driving: int  # every wheel has confirmed that it is armed
    period_s: float
    max_rate_rad_s: float
    max_bias_rad_s: float
    max_doubt_rad: float  # in the attitude
    missed_share: float
    missed_s: float  # beyond that share
    findings: Findings
    wheels: Wheels
    gyro: Gyro
    trackers: Trackers


def configure(monitor: Monitor, setup: Setup, envelope: Envelope, gains: Gains) -> None:
    """Also forgets all that it has seen."""
    box(monitor).view("u1")[:] = 0
    bench, period_s = setup.bench, setup.period_s
    patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_PERIODS * max(period_s, 1 / bench.imu.rate_hz))
    bias_deg_s = _BIAS_SIGMAS * bench.imu.turn_on_bias_deg_s + _BIAS_SLACK_DEG_S
    margins_deg = (math.degrees(cone.margin_rad) for cone in setup.cones if cone.budget_s is None)
    doubt_deg = max(_LEAST_DOUBT_DEG, min(margins_deg, default=_CONELESS_DOUBT_DEG))
    monitor.period_s, monitor.missed_share = period_s, bench.safety.missed_deadline_share
    monitor.max_rate_rad_s = _RATE_ALLOWANCE * math.radians(bench.body.max_rate_deg_s)
    monitor.max_bias_rad_s, monitor.max_doubt_rad = map(math.radians, (bias_deg_s, doubt_deg))
    wheels.configure(monitor.wheels, bench, patience_s, gains.delay_s)
    gyro.configure(monitor.gyro, bench, patience_s, envelope.least_accel_rad_s2)
    trackers.configure(monitor.trackers, bench)


@jitable
def screen(
    monitor: Monitor, inputs: Inputs, state: State, allocator: Allocator, estimator: Estimator
) -> None:
    """Set the wheels' speeds, and leave the filter only samples that can be believed."""
    # Time for which the host itself stood still says nothing against a device.
    waited_s, driving = min(state.dt_s, 2 * monitor.period_s), monitor.driving > 0
    own, jolted = monitor.wheels, False
    for wheel in range(own.count):
        row = inputs.wheels[wheel]
        wheels.predict(
            own, wheel, allocator.torque_nm[wheel], state.wheel_speed_rad_s[wheel], state.dt_s
        )
        own.silence_s[wheel] += waited_s
        wheels.take(own, wheel, row, state.time_s, driving)
        code = wheels.judge(own, wheel, row, state.time_s, waited_s, driving)
        state.wheel_speed_rad_s[wheel] = speed = wheels.speed_of(own, wheel)
        if code == found.STUCK and monitor.findings.code[wheel] != code and not monitor.gyro.failed:
            monitor.gyro.primed = 0  # the observer has been misled by that reading
            put(monitor.gyro.unknown_nm, ZERO)
        report(monitor.findings, wheel, code, speed)
        jolted |= own.doubt[wheel] == found.JUMPED and not own.distrusted[wheel]
    monitor.gyro.silence_s += waited_s
    # A wheel that really does stop dead jolts the body too.
    gyro.screen(monitor.gyro, inputs, state.time_s, driving and not jolted)
    if monitor.gyro.failed:
        rate = gyro.rate_from_wheels(monitor.gyro, wheel_momentum(allocator, state))
        sensed = to_body(quat(estimator.gyro_mounting), add(rate, vec3(state.bias_rad_s)))
        put(inputs.gyro[0], (state.time_s, 1.0, sensed[0], sensed[1], sensed[2]))
        inputs.gyro_count = 1
    for tracker in range(monitor.trackers.count):
        monitor.trackers.silence_s[tracker] += waited_s
    trackers.screen(monitor.trackers, inputs, quat(state.attitude), driving)
    estimator.gate.most_jump_rad = monitor.max_doubt_rad if driving else 0.0


@jitable
def _may_be_within(estimator: Estimator, bias_rad_s: float, most_rad_s: float) -> bool:
    """Just after an adoption the bias rests on two fixes, and is mostly their noise."""
    if bias_rad_s <= most_rad_s:
        return True
    cov = newest_belief(estimator).bias_cov
    return bias_rad_s <= most_rad_s + 3 * math.sqrt(cov[0][0] + cov[1][1] + cov[2][2])


@jitable
def judge(
    monitor: Monitor, state: State, allocator: Allocator, estimator: Estimator, known_nm: Vec3
) -> None:
    """`known_nm` is the torque from outside that the bench predicts."""
    findings, gate = monitor.findings, estimator.gate
    _judge_gyro(monitor, state, allocator, known_nm)
    watching = monitor.driving and not monitor.gyro.failed
    for tracker in range(monitor.trackers.count):
        code, value = trackers.judge(monitor.trackers, tracker, gate, quat(state.attitude))
        report(findings, found.FIRST_TRACKER + tracker, code if watching else found.NONE, value)
    monitor.trackers.adoptions = gate.adoptions

    # The filter takes any steady disagreement with a tracker for gyro bias.
    bias, sigma = norm(vec3(state.bias_rad_s)), vec3(state.sigma_rad)
    doubt = 3 * max(sigma[0], sigma[1], sigma[2])
    if not (monitor.gyro.failed or _may_be_within(estimator, bias, monitor.max_bias_rad_s)):
        report(findings, found.ESTIMATE, found.BIAS, bias)
    else:
        vague = watching and not doubt <= monitor.max_doubt_rad
        report(findings, found.ESTIMATE, found.UNCERTAIN if vague else found.NONE, doubt)

    rate = norm(vec3(state.rate_rad_s))
    report(
        findings,
        found.BODY,
        found.NONE if rate <= monitor.max_rate_rad_s else found.OVER_RATE,
        rate,
    )

    share, over_s = monitor.missed_share, state.dt_s - monitor.period_s
    missed_s = over_s if monitor.driving and over_s > 0.5 * monitor.period_s else 0.0
    monitor.missed_s = max(0.0, monitor.missed_s + missed_s - share * state.dt_s)
    overdrawn = monitor.missed_s > share * (1 - share) * _BUDGET_S
    report(findings, found.LOOP, found.MISSED if overdrawn else found.NONE, share)


@jitable
def _judge_gyro(monitor: Monitor, state: State, allocator: Allocator, known_nm: Vec3) -> None:
    own, rotors, rate = monitor.gyro, monitor.wheels, vec3(state.rate_rad_s)
    stored_nms, blind, blind_count = 0.0, 0, 0
    for wheel in range(rotors.count):
        stored_nms += rotors.spin_kg_m2[wheel] * abs(state.wheel_speed_rad_s[wheel])
        if wheels.is_blind(rotors, wheel):
            blind, blind_count = wheel, blind_count + 1
    if not (monitor.driving and (blind_count <= 1 or own.failed)):
        own.primed = 0
        put(own.unknown_nm, ZERO)
    axis = vec3(allocator.axes[blind]) if blind_count == 1 else ZERO
    missing_nms = gyro.follow(own, state, wheel_momentum(allocator, state), known_nm, axis)
    share = state.dt_s / (state.dt_s + _INFERRING_S)
    rotors.expected_rad_s[blind] += share * missing_nms / rotors.spin_kg_m2[blind]
    gap, code = gyro.gap_rad_s(own), found.NONE
    if own.failed:
        return
    if own.silence_s > own.patience_s:
        code = own.doubt or found.SILENT
    elif gap > gyro.allowed_gap_rad_s(own, norm(rate), stored_nms):
        code = found.STUCK if gyro.is_frozen(own) else found.AGAINST_WHEELS
        if code == found.AGAINST_WHEELS and _blame_frozen_wheel(
            rotors, allocator, vec3(own.gap_nms)
        ):
            put(own.gap_nms, ZERO)
            code = found.NONE
    report(monitor.findings, found.GYRO, code, gap)


@jitable
def _blame_frozen_wheel(rotors: Wheels, allocator: Allocator, gap_nms: Vec3) -> bool:
    """A wheel whose reading stands still, while it is driven, may hold the missing momentum."""
    for wheel in range(rotors.count):
        unseen_nms = rotors.spin_kg_m2[wheel] * rotors.unseen_rad_s[wheel]
        along = -dot(vec3(allocator.axes[wheel]), gap_nms) * math.copysign(1.0, unseen_nms)
        if not rotors.distrusted[wheel] and min(along, 1.5 * abs(unseen_nms)) > 0.8 * norm(gap_nms):
            wheels.distrust_frozen(rotors, wheel)
            return True
    return False
