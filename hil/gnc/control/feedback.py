"""Quaternion feedback with feed-forward, gyroscopic compensation and integral action."""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.quaternions import conjugate, multiply, quat, to_body, to_rotvec
from hil.geometry.vectors import (
    Vec3,
    add,
    add_scaled,
    apply,
    clip_norm,
    cross,
    mat3,
    norm,
    put,
    scale,
    sub,
    vec3,
)
from hil.gnc.control import bearing
from hil.gnc.control.bearing import Bearing, external_torque, free_part
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.gains import Gains
from hil.jit import Array, Record, jitable
from hil.state import Reference, State


class Controller(Record):
    kp_per_s2: float
    kd_per_s: float
    ki_per_s3: float
    inertia_kg_m2: Annotated[Array, 3, 3]
    free_inertia_kg_m2: Annotated[Array, 3, 3]
    least_accel_rad_s2: float
    max_rate_rad_s: float
    integral_rad_s2: Annotated[Array, 3]
    bearing: Bearing


def configure(controller: Controller, gains: Gains, envelope: Envelope) -> None:
    controller.kp_per_s2 = gains.kp_per_s2
    controller.kd_per_s = gains.kd_per_s
    controller.ki_per_s3 = gains.ki_per_s3
    controller.inertia_kg_m2[:] = envelope.inertia_kg_m2
    controller.free_inertia_kg_m2[:] = envelope.free_inertia_kg_m2
    controller.least_accel_rad_s2 = envelope.least_accel_rad_s2
    controller.max_rate_rad_s = envelope.max_rate_rad_s
    bearing.configure(controller.bearing, envelope.bearing)


@jitable
def torque_for(controller: Controller, state: State, accel_rad_s2: Vec3) -> Vec3:
    """The torque on the body that gives this angular acceleration."""
    table = controller.bearing
    rate = free_part(table, vec3(state.rate_rad_s))
    inertial = apply(mat3(controller.free_inertia_kg_m2), free_part(table, accel_rad_s2))
    gyroscopic = cross(rate, vec3(state.momentum_nms))
    known = external_torque(table, quat(state.attitude), rate)
    return free_part(table, add(inertial, sub(gyroscopic, known)))


@jitable
def track(controller: Controller, state: State, reference: Reference, saturated: bool) -> Vec3:
    """The acceleration that follows the reference; `saturated` tells of the last tick's torque."""
    offset = multiply(conjugate(quat(reference.attitude)), quat(state.attitude))
    table = controller.bearing
    error_rad, rate = free_part(table, to_rotvec(offset)), free_part(table, vec3(state.rate_rad_s))
    wanted_rate = to_body(offset, vec3(reference.rate_rad_s))
    feed_forward = sub(to_body(offset, vec3(reference.accel_rad_s2)), cross(rate, wanted_rate))

    # A large error is closed no faster than the wheels can stop again, with half their torque.
    closing = scale(error_rad, -controller.kp_per_s2 / controller.kd_per_s)
    stoppable = math.sqrt(controller.least_accel_rad_s2 * norm(error_rad))
    fastest = min(stoppable, 0.5 * controller.max_rate_rad_s)

    integral = vec3(controller.integral_rad_s2)
    if not saturated and norm(closing) <= fastest:
        integral = add_scaled(integral, error_rad, -controller.ki_per_s3 * state.dt_s)
        integral = clip_norm(integral, controller.least_accel_rad_s2)
        put(controller.integral_rad_s2, integral)
    # The measured rate is a little old, which in a slew would look like falling behind.
    # However wrong its date, the feed-forward keeps its sign and at least half its size.
    age_s = min(max(state.rate_age_s, 0.0), 0.5 / controller.kd_per_s)
    rate = add_scaled(rate, feed_forward, age_s)
    rate_error = sub(add(wanted_rate, clip_norm(closing, fastest)), rate)
    return free_part(
        table, add_scaled(add(feed_forward, integral), rate_error, controller.kd_per_s)
    )


@jitable
def brake(controller: Controller, state: State) -> Vec3:
    """The acceleration that stops the body, wherever it points."""
    rate = free_part(controller.bearing, vec3(state.rate_rad_s))
    return add_scaled(vec3(controller.integral_rad_s2), rate, -controller.kd_per_s)
