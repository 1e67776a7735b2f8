"""The gyro's samples, against each other and against the momentum in the wheels.

Momentum is conserved, so the wheels' speeds also tell the body's rate. That is the only witness
against the gyro while the tracker has no lock, and it stands in for a gyro that has failed.
"""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.config.bench import Bench
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    apply,
    cross,
    dot,
    mat3,
    norm,
    put,
    reject,
    scale,
    sub,
    vec3,
)
from hil.jit import Array, Record, jitable
from hil.safety.detection import findings as found
from hil.state import GYRO_RATE, TIME, VALID, Inputs, State
from hil.units import RPM

_LEAST_JUMP_RAD_S = math.radians(0.5)
_JUMP_SIGMAS = 5.0
_ROUGHNESS_BLEND = 0.01  # for each sample: wheels shake a gyro far more than its data sheet says
_FOLLOWING_S = 1.0  # an unknown torque is learnt in about this long
_SMOOTHING_S = 0.05
_STIRRED_S = 1.5
_LEAST_GAP_RAD_S = math.radians(0.3)
_INERTIA_ERROR = 0.4
_AXIS_ERROR = 0.05


class Gyro(Record):
    patience_s: float
    late_s: float
    slack: float
    jump_rad_s2: float
    least_gap_rad_s: float
    mobility: Annotated[Array, 3, 3]  # from the body's momentum to its rate
    most_mobility: float
    failed: int  # set from outside
    # The samples, in sensor axes.
    silence_s: float
    doubt: int
    believed_s: float
    believed_rad_s: Annotated[Array, 3]
    moved_s: float  # when a sample last differed from the one before
    roughness: float  # the mean square of the step between samples
    # The observer, in body axes.
    primed: int
    momentum_nms: Annotated[Array, 3]
    unknown_nm: Annotated[Array, 3]
    gap_nms: Annotated[Array, 3]
    calm_wheels_nms: Annotated[Array, 3]  # the wheels' momentum, slowly followed
    stirred_rad_s: float  # how much they have changed the rate of late


def mobility_of(bench: Bench) -> Array:
    inertia, axis = np.array(bench.body.inertia_kg_m2), bench.table_axis
    mobility: Array = (
        np.outer(axis, axis) / (axis @ inertia @ axis) if axis else np.linalg.inv(inertia)
    )
    return mobility


def configure(gyro: Gyro, bench: Bench, patience_s: float, least_accel_rad_s2: float) -> None:
    gyro.patience_s, gyro.late_s, gyro.slack = (
        patience_s,
        0.6 * patience_s,
        bench.safety.monitor_slack,
    )
    gyro.mobility[:] = mobility = mobility_of(bench)
    gyro.most_mobility = most = float(np.linalg.norm(mobility, 2))
    gyro.jump_rad_s2 = most * sum(wheel.max_torque_nm for wheel in bench.wheels)
    coarse = most * sum(w.inertia_kg_m2 * w.speed_resolution_rpm * RPM for w in bench.wheels)
    pushed = min(
        0.15 * least_accel_rad_s2 * _FOLLOWING_S, 0.05 * math.radians(bench.body.max_rate_deg_s)
    )
    gyro.least_gap_rad_s = max(_LEAST_GAP_RAD_S, pushed) + coarse
    gyro.roughness = 6 * bench.imu.sample_noise_rad_s**2
    gyro.silence_s, gyro.believed_s = math.inf, -math.inf


@jitable
def screen(gyro: Gyro, inputs: Inputs, now_s: float, strict: bool) -> None:
    """Mark as invalid the samples that no torque of the wheels could explain."""
    for index in range(inputs.gyro_count):
        row = inputs.gyro[index]
        time_s, rate = row[TIME], vec3(row[GYRO_RATE:])
        if not (row[VALID] and gyro.believed_s < time_s < now_s + gyro.patience_s):
            continue
        step = norm(sub(rate, vec3(gyro.believed_rad_s)))
        window = _LEAST_JUMP_RAD_S + _JUMP_SIGMAS * math.sqrt(gyro.roughness)
        window += gyro.jump_rad_s2 * (time_s - gyro.believed_s)
        if not math.isfinite(step):
            row[VALID], gyro.doubt = 0.0, found.NOT_FINITE
        elif strict and step > gyro.slack * window:
            row[VALID], gyro.doubt = 0.0, found.JUMPED
        else:
            gyro.roughness += _ROUGHNESS_BLEND * (min(step, window) ** 2 - gyro.roughness)
            gyro.believed_s = time_s
            put(gyro.believed_rad_s, rate)
            if step > 0.0:
                gyro.moved_s = time_s
            gyro.doubt = found.LATE if now_s - time_s > gyro.late_s else found.NONE
            if not gyro.doubt:
                gyro.silence_s = 0.0


@jitable
def rate_from_wheels(gyro: Gyro, wheels_nms: Vec3) -> Vec3:
    return apply(mat3(gyro.mobility), sub(vec3(gyro.momentum_nms), wheels_nms))


@jitable
def is_frozen(gyro: Gyro) -> bool:
    return gyro.believed_s - gyro.moved_s > _SMOOTHING_S


@jitable
def follow(gyro: Gyro, state: State, wheels_nms: Vec3, known_nm: Vec3, blind_axis: Vec3) -> float:
    """Carry the momentum forward, and draw it slowly towards what the gyro and wheels measure.

    Momentum that is missing along `blind_axis` is put down to the wheel there, and returned.
    """
    measured_nms, rate_rad_s, dt_s = vec3(state.momentum_nms), vec3(state.rate_rad_s), state.dt_s
    if not gyro.primed:
        gyro.primed, gyro.stirred_rad_s = 1, 0.0
        put(gyro.momentum_nms, measured_nms)
        put(gyro.calm_wheels_nms, wheels_nms)
        put(gyro.gap_nms, ZERO)
        return 0.0
    momentum, unknown = vec3(gyro.momentum_nms), vec3(gyro.unknown_nm)
    # What was learnt along that axis can no longer be checked, and may have been the wheel's doing.
    unknown = add_scaled(
        unknown, blind_axis, -dot(unknown, blind_axis) * dt_s / (dt_s + _FOLLOWING_S)
    )
    momentum = add_scaled(momentum, add(add(cross(momentum, rate_rad_s), known_nm), unknown), dt_s)
    missing_nms = 0.0
    if not (gyro.failed or gyro.silence_s):
        gap, smooth = sub(measured_nms, momentum), vec3(gyro.gap_nms)
        missing_nms, gap = -dot(gap, blind_axis), reject(gap, blind_axis)
        put(gyro.gap_nms, add_scaled(smooth, sub(gap, smooth), dt_s / (dt_s + _SMOOTHING_S)))
        if not is_frozen(gyro):
            gain = dt_s / (2.0 * dt_s + _FOLLOWING_S)
            momentum = add_scaled(momentum, gap, 2.0 * gain)
            put(gyro.unknown_nm, add_scaled(unknown, gap, gain / _FOLLOWING_S))
    put(gyro.momentum_nms, momentum)
    change, fade = sub(wheels_nms, vec3(gyro.calm_wheels_nms)), _STIRRED_S / (_STIRRED_S + dt_s)
    put(gyro.calm_wheels_nms, sub(wheels_nms, scale(change, fade)))
    gyro.stirred_rad_s = max(fade * gyro.stirred_rad_s, norm(apply(mat3(gyro.mobility), change)))
    return missing_nms


@jitable
def gap_rad_s(gyro: Gyro) -> float:
    return norm(apply(mat3(gyro.mobility), vec3(gyro.gap_nms)))


@jitable
def allowed_gap_rad_s(gyro: Gyro, speed_rad_s: float, stored_nms: float) -> float:
    """What a bench with wrong figures could explain. `stored_nms` sums the wheels' magnitudes."""
    allowed = gyro.least_gap_rad_s + 0.5 * math.sqrt(gyro.roughness)
    if not is_frozen(gyro):
        swirl = _INERTIA_ERROR * speed_rad_s + _AXIS_ERROR * stored_nms * gyro.most_mobility
        allowed += _INERTIA_ERROR * gyro.stirred_rad_s + swirl * speed_rad_s * _FOLLOWING_S
    return gyro.slack * allowed
