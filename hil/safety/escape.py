"""The guard's way out: hold a torque through the delay, then brake about the rate's own axis."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.geometry.cones import closest_approach_rad, spun
from hil.geometry.quaternions import from_rotvec, multiply, quat, to_body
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
    reject,
    scale,
    sub,
    vec3,
)
from hil.gnc.control.allocation import MAX_FACES, Allocator, headroom
from hil.gnc.control.bearing import external_torque
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.feedback import Controller
from hil.jit import Array, Ints, Record, jitable
from hil.limits import CONE_SLOTS, MAX_WHEELS
from hil.state import State

# Each lies between what a plan may use and what is really there.
BRAKING_SHARE = 0.88  # of the torque: plans use 0.8, and a body 10% heavier has 0.91
MOMENTUM_SHARE = 0.9  # of a wheel's top speed: plans use 0.8
GYROSCOPIC_SHARE = 0.55  # of the torque: plans use 0.4
_RATE_SHARE = 1.055  # of the limit: plans use 1, and the monitor trips at 1.1
_MISJUDGED = 0.14  # of a change in rate, in any direction, by an inertia that is 10% off
_LEAST_BRAKING = 0.05  # of the weakest acceleration; it keeps a hopeless stop's arc finite
_STAGES = 4
_GIVING_WAY = 0.55  # of the weakest acceleration, for matching a cone's motion about any axis
_MOST_CONE_ACCEL = 0.5  # of the braking, set aside for a partner's own acceleration

# A row of `Escape.room` has these, as shares of their limits, and then the near cones, in radians.
RATE_ROOM, MOMENTUM_ROOM, TORQUE_ROOM, FIRST_CONE = range(4)
ROOMS = FIRST_CONE + CONE_SLOTS


class Escape(Record):
    period_s: float
    pending_s: float  # for which earlier torques still act
    hold_s: float  # for which this tick's then does
    freedom: Annotated[Array, 3, 3]  # projects onto the axes that the body can turn about
    mobility: Annotated[Array, 3, 3]  # from torque to acceleration
    friction_nm: Annotated[Array, MAX_FACES]
    face_torque_nm: Annotated[Array, MAX_FACES]
    fill_per_nms: Annotated[Array, MAX_WHEELS, 3]  # a wheel's even share, over its capacity
    giving_way_rad_s2: float
    boundary_rad: Annotated[Array, CONE_SLOTS]  # from each cone's axis
    cone_accel_rad_s2: Annotated[Array, CONE_SLOTS]  # the most that its spin can change by
    # The rest is set in each tick.
    steady_nm: Annotated[Array, 3]  # the torque that keeps the rate
    gyroscopic_nm: Annotated[Array, 3]  # a part of that
    rate_rad_s: Annotated[Array, 3]  # once the earlier torques have acted
    turn_rad: Annotated[Array, 3]  # until then
    held_nms: Annotated[Array, 3]  # what the working wheels would hold with the body at rest here
    # Where software commands each wheel: what it holds beyond its even share, over its capacity.
    uneven_fill: Annotated[Array, MAX_WHEELS]
    most_uneven: float
    near: int  # cones
    cone: Annotated[Ints, CONE_SLOTS]
    boresight: Annotated[Array, CONE_SLOTS, 3]
    seen: Annotated[Array, CONE_SLOTS, 3]  # the cone's direction in body axes
    spin_rad_s: Annotated[Array, CONE_SLOTS, 3]  # likewise
    least_rad: Annotated[Array, CONE_SLOTS]  # allowed between boresight and direction


def configure(escape: Escape, envelope: Envelope, delay_s: float, period_s: float) -> None:
    # The delay counts half of the period for which a command is held.
    horizon_s = delay_s + 0.5 * period_s
    escape.period_s, escape.hold_s = period_s, max(period_s, 0.5 * horizon_s)
    escape.pending_s = horizon_s - escape.hold_s
    normals = envelope.normals
    free = np.linalg.svd(normals)[2][: np.linalg.matrix_rank(normals)]
    escape.freedom[:] = free.T @ free
    escape.mobility[:] = free.T @ np.linalg.inv(free @ envelope.free_inertia_kg_m2 @ free.T) @ free
    gross_nm = np.abs(normals @ envelope.axes.T) @ envelope.max_torque_nm
    escape.friction_nm[: len(normals)] = gross_nm - envelope.face_torque_nm
    escape.face_torque_nm[: len(normals)] = envelope.face_torque_nm
    fill = envelope.share @ escape.freedom / envelope.max_momentum_nms[:, None]
    escape.fill_per_nms[: len(fill)] = fill
    escape.giving_way_rad_s2 = _GIVING_WAY * envelope.least_accel_rad_s2


@jitable
def accel_of(escape: Escape, torque_nm: Vec3) -> Vec3:
    return apply(mat3(escape.mobility), sub(torque_nm, vec3(escape.steady_nm)))


@jitable
def steering_torque(
    escape: Escape, controller: Controller, allocator: Allocator, goal_rad_s: Vec3
) -> Vec3:
    """Towards this rate, as hard as the wheels can."""
    steady = vec3(escape.steady_nm)
    accel = scale(sub(goal_rad_s, vec3(escape.rate_rad_s)), 1.0 / escape.hold_s)
    push = apply(mat3(escape.freedom), apply(mat3(controller.free_inertia_kg_m2), accel))
    # A fifth is kept for braking even when the wheels cannot hold the axis.
    steady = scale(steady, min(1.0, 0.8 * headroom(allocator, ZERO, steady, 1.25)))
    return add_scaled(steady, push, headroom(allocator, steady, push, 1.0))


@jitable
def is_moving(spin_rad_s: Vec3) -> bool:
    return dot(spin_rad_s, spin_rad_s) > 1e-18


@jitable
def closest_in_stop_rad(
    escape: Escape, cone: int, boresight: Vec3, seen: Vec3, spin: Vec3, rate: Vec3, braking: float
) -> float:
    """As the body comes to rest against a cone that may move, by taking on the cone's motion."""
    sweep = reject(spin, seen)
    share = norm(sweep) / max(norm(sweep) + norm(rate), 1e-12)
    braking = 1.0 / ((1.0 - share) / braking + share / escape.giving_way_rad_s2)
    if is_moving(spin):
        braking -= min(escape.cone_accel_rad_s2[cone], _MOST_CONE_ACCEL * braking)
    relative = sub(rate, sweep)
    speed = max(norm(relative), 1e-12)
    arc_rad = 0.5 * speed * max(speed / braking, escape.period_s)
    return closest_approach_rad(boresight, seen, scale(relative, 1.0 / speed), 0.0, arc_rad)


@jitable
def try_torque(
    escape: Escape,
    state: State,
    controller: Controller,
    allocator: Allocator,
    torque_nm: Vec3,
    room: Array,
) -> None:
    """Fill `room` with what the way out leaves to spare after this torque; negative is unsafe."""
    first, gained = vec3(escape.rate_rad_s), scale(accel_of(escape, torque_nm), escape.hold_s)
    rate = add(first, gained)
    turn = add_scaled(vec3(escape.turn_rad), add(first, rate), 0.5 * escape.hold_s)
    fastest = norm(rate) + _MISJUDGED * norm(gained)
    room[RATE_ROOM] = _RATE_SHARE - fastest / controller.max_rate_rad_s

    speed, turn_rad = max(norm(rate), 1e-12), max(norm(turn), 1e-12)
    axis, turn_axis, ahead = (
        scale(rate, 1.0 / speed),
        scale(turn, 1.0 / turn_rad),
        from_rotvec(turn),
    )
    attitude, momentum = quat(state.attitude), vec3(state.momentum_nms)
    per_accel = apply(mat3(controller.free_inertia_kg_m2), axis)
    per_rate = apply(mat3(controller.inertia_kg_m2), axis)
    held = sub(vec3(escape.held_nms), momentum)
    arc_rad = fill = gyro_load = before = 0.0
    # The torque that is left for braking changes as the body slows and turns its momentum.
    for stage in range(_STAGES + 1):
        left = speed * (1.0 - stage / _STAGES)
        step = (left + 0.5 * speed / _STAGES) * speed / _STAGES  # times 1 / braking, an angle
        guess_rad = arc_rad + step / before if stage else 0.0
        swept = multiply(ahead, from_rotvec(scale(axis, guess_rad)))
        total, now = to_body(swept, momentum), scale(axis, left)
        gyroscopic = cross(now, total)
        known = external_torque(controller.bearing, multiply(attitude, swept), now)
        braking = math.inf
        for face in range(allocator.faces):
            normal = vec3(allocator.normals[face])
            load, turning = dot(normal, per_accel), dot(normal, gyroscopic)
            gyro_load = max(gyro_load, abs(turning) / escape.face_torque_nm[face])
            bound = allocator.face_high_nm[face] if load > 0.0 else -allocator.face_low_nm[face]
            helping = (turning - dot(normal, known)) * math.copysign(1.0, load)
            spare = BRAKING_SHARE * (bound - escape.friction_nm[face]) + helping
            if abs(load) > 1e-12:
                braking = min(braking, spare / abs(load))
        braking = max(braking, _LEAST_BRAKING * controller.least_accel_rad_s2)
        if stage:
            arc_rad += step / min(braking, before)
        before = braking
        in_wheels = add_scaled(add(held, total), per_rate, -left)
        for wheel in range(allocator.count):
            even = dot(vec3(escape.fill_per_nms[wheel]), in_wheels)
            fill = max(fill, abs(even + escape.uneven_fill[wheel]))
    room[MOMENTUM_ROOM], room[TORQUE_ROOM] = MOMENTUM_SHARE - fill, GYROSCOPIC_SHARE - gyro_load

    braking = 0.5 * speed * speed / arc_rad if arc_rad > 0.0 else escape.giving_way_rad_s2  # mean
    arc_rad = max(arc_rad, 0.5 * speed * escape.period_s)  # no stop is quicker than a tick
    for slot in range(escape.near):
        boresight, seen = vec3(escape.boresight[slot]), vec3(escape.seen[slot])
        cone, spin = escape.cone[slot], vec3(escape.spin_rad_s[slot])
        if is_moving(spin):
            seen = to_body(ahead, spun(seen, spin, escape.pending_s + escape.hold_s))
            spin = to_body(ahead, spin)
            closest = closest_in_stop_rad(escape, cone, boresight, seen, spin, rate, braking)
        else:
            closest = min(
                closest_approach_rad(boresight, seen, turn_axis, 0.0, turn_rad),
                closest_approach_rad(boresight, to_body(ahead, seen), axis, 0.0, arc_rad),
            )
        room[FIRST_CONE + slot] = closest - escape.least_rad[slot]
