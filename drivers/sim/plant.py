"""A gyrostat: a rigid body with balanced wheels.

It shares no physics with the controller, so that a mistake in either one shows in a run.
"""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.quaternions import Quat, multiply, normalized, quat, to_body
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    apply,
    cross,
    dot,
    mat3,
    put,
    sub,
    vec3,
)
from hil.jit import Array, Record, jitable
from hil.limits import MAX_WHEELS
from hil.state import Truth

_SPEED_LOOP_S = 0.01  # the quickest


class Wheels(Record):
    count: int
    axes: Annotated[Array, MAX_WHEELS, 3]
    spin_kg_m2: Annotated[Array, MAX_WHEELS]
    max_torque_nm: Annotated[Array, MAX_WHEELS]
    max_speed_rad_s: Annotated[Array, MAX_WHEELS]
    torque_scale: Annotated[Array, MAX_WHEELS]
    lag_s: Annotated[Array, MAX_WHEELS]
    coulomb_nm: Annotated[Array, MAX_WHEELS]
    viscous_nm_s: Annotated[Array, MAX_WHEELS]
    stribeck_nm: Annotated[Array, MAX_WHEELS]
    stribeck_rad_s: Annotated[Array, MAX_WHEELS]
    command_nm: Annotated[Array, MAX_WHEELS]
    holds_speed: Annotated[Array, MAX_WHEELS]  # its drive's speed loop is on
    command_rad_s: Annotated[Array, MAX_WHEELS]
    motor_nm: Annotated[Array, MAX_WHEELS]
    own_momentum_nms: Annotated[Array, MAX_WHEELS]  # absolute, about its axis


class Plant(Record):
    truth: Truth
    wheels: Wheels
    released: int  # until then it keeps its initial rates, as if in someone's hand
    weight_n: Annotated[Array, 3]  # reference axes; this and the next two are zero in free fall
    com_offset_m: Annotated[Array, 3]  # from the centre of rotation
    drag_nm_s: float
    # On a single-axis table this sees only the momentum about the axis. The rest leaves out the
    # bearing's reaction, and means nothing.
    free_inverse: Annotated[Array, 3, 3]
    disturbance_nm: Annotated[Array, 3]
    momentum_nms: Annotated[Array, 3]  # of the body and wheels together, in body axes


@jitable
def _net_torque(wheels: Wheels, wheel: int, speed: float, dt_s: float) -> float:
    """The mean over a step of the motor's torque and the bearing's."""
    most = wheels.max_torque_nm[wheel]
    dry, lag_s = wheels.coulomb_nm[wheel], wheels.lag_s[wheel]
    if wheels.stribeck_nm[wheel] > 0:
        dry += wheels.stribeck_nm[wheel] * math.exp(-((speed / wheels.stribeck_rad_s[wheel]) ** 2))
    command = wheels.command_nm[wheel]
    if wheels.holds_speed[wheel]:  # a first-order loop, whose integral has learnt the friction
        wanted, spin = wheels.command_rad_s[wheel], wheels.spin_kg_m2[wheel]
        command = spin * (wanted - speed) / max(lag_s, _SPEED_LOOP_S)
        command += wheels.viscous_nm_s[wheel] * speed + (
            math.copysign(dry, speed or wanted) if wanted else 0.0
        )
        lag_s = 0.0
    target = min(most, max(-most, command)) * wheels.torque_scale[wheel]
    if abs(speed) >= wheels.max_speed_rad_s[wheel] and target * speed > 0:
        target = 0.0
    motor = target
    if lag_s > 0:
        change = (target - wheels.motor_nm[wheel]) * -math.expm1(-dt_s / lag_s)
        wheels.motor_nm[wheel] += change
        motor -= change * lag_s / dt_s
    sliding = motor - wheels.viscous_nm_s[wheel] * speed
    # Dry friction can stop a wheel within the step but not reverse it, so it sticks at rest.
    to_stop = sliding + wheels.spin_kg_m2[wheel] * speed / dt_s
    return float(sliding - min(dry, max(-dry, to_stop)))


@jitable
def _slope(plant: Plant, q: Quat, momentum: Vec3, in_wheels: Vec3) -> tuple[Quat, Vec3]:
    rate = apply(mat3(plant.free_inverse), sub(momentum, in_wheels))
    turning = multiply(q, (0.5 * rate[0], 0.5 * rate[1], 0.5 * rate[2], 0.0))
    gravity = cross(vec3(plant.com_offset_m), to_body(normalized(q), vec3(plant.weight_n)))
    outside = add(vec3(plant.disturbance_nm), add_scaled(gravity, rate, -plant.drag_nm_s))
    return turning, add(cross(momentum, rate), outside)


@jitable
def _along(q: Quat, slope: Quat, step: float) -> Quat:
    x, y, z = add_scaled((q[0], q[1], q[2]), (slope[0], slope[1], slope[2]), step)
    return x, y, z, q[3] + slope[3] * step


@jitable
def step(plant: Plant, dt_s: float) -> None:
    """One step of the classical Runge-Kutta method, in momenta, with each torque held."""
    truth, wheels = plant.truth, plant.wheels
    first, torque = ZERO, ZERO
    for wheel in range(wheels.count):
        axis = vec3(wheels.axes[wheel])
        first = add_scaled(first, axis, wheels.own_momentum_nms[wheel])
        if plant.released:
            net_nm = _net_torque(wheels, wheel, truth.wheel_speed_rad_s[wheel], dt_s)
            torque = add_scaled(torque, axis, net_nm)
            wheels.own_momentum_nms[wheel] += net_nm * dt_s

    start_q, start_h = quat(truth.attitude), vec3(plant.momentum_nms)
    end_q, end_h = start_q, start_h
    dq, dh = (0.0, 0.0, 0.0, 0.0), ZERO
    for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        q, h = _along(start_q, dq, ahead * dt_s), add_scaled(start_h, dh, ahead * dt_s)
        dq, dh = _slope(plant, q, h, add_scaled(first, torque, ahead * dt_s))
        if not plant.released:
            dh = ZERO
        end_q, end_h = _along(end_q, dq, weight * dt_s), add_scaled(end_h, dh, weight * dt_s)

    rate = apply(mat3(plant.free_inverse), sub(end_h, add_scaled(first, torque, dt_s)))
    put(truth.attitude, normalized(end_q))
    put(truth.rate_rad_s, rate)
    put(plant.momentum_nms, end_h)
    for wheel in range(wheels.count):
        absolute = wheels.own_momentum_nms[wheel] / wheels.spin_kg_m2[wheel]
        truth.wheel_speed_rad_s[wheel] = absolute - dot(vec3(wheels.axes[wheel]), rate)
