"""The guard's way out of soft cones: speed up about one axis until a stop would be clear of them.

A torque is allowed if some such way, after it, keeps within every budget and clear of every hard
cone. When none would, the guard follows the best one, and then treats the soft cones as hard.
"""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.cones import spun
from hil.geometry.quaternions import Quat, from_rotvec, quat, to_body, turned
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    angle_between,
    apply,
    clip_norm,
    cross,
    dot,
    mat3,
    norm,
    put,
    scale,
    sub,
    vec3,
)
from hil.gnc.control.allocation import Allocator
from hil.gnc.control.feedback import Controller
from hil.jit import Array, Ints, Record, jitable
from hil.limits import CONE_SLOTS
from hil.safety.escape import Escape, accel_of, closest_in_stop_rad, steering_torque
from hil.state import Cones, State

# Each is a little less than the rest of the guard allows, so that it lets the way be followed.
_TORQUE_SHARE, _MOMENTUM_SHARE, _GYROSCOPIC_SHARE = 0.82, 0.85, 0.48
_LEAST_ACCEL = 0.05  # of the weakest
_STEP_RAD, _STEPS = 0.04, 128
_FAN = 8
_WARY_SHARE = 0.9
_SLOWER = 1.03  # than foreseen
_RESERVE_DELAYS = 2.0
_NO_WAY_S = -1e9  # less than is left of any budget


class Exposure(Record):
    soft: int  # some cone is
    leaving: int  # the guard is following the way out
    cone: int  # the soft one that a stop would end deepest in
    brakes: int  # the way that was last tried begins by braking for a hard cone
    axis: Annotated[Array, 3]  # of the best way that is known
    closed: Annotated[Ints, CONE_SLOTS]  # soft, but hard for now
    seen: Annotated[Array, CONE_SLOTS, 3]  # this and the spin are in the present body axes
    spin_rad_s: Annotated[Array, CONE_SLOTS, 3]
    # Along the way that is being tried.
    least_rad: Annotated[Array, CONE_SLOTS]
    outside_rad: Annotated[Array, CONE_SLOTS]
    touched: Annotated[Ints, CONE_SLOTS]
    left_s: Annotated[Array, CONE_SLOTS]


@jitable
def is_open(own: Exposure, cones: Cones, cone: int) -> bool:
    return bool(cones.soft[cone] > own.closed[cone])


@jitable
def keep_budgets(
    own: Exposure,
    way: Escape,
    state: State,
    cones: Cones,
    controller: Controller,
    allocator: Allocator,
    asked_nm: Vec3,
) -> Vec3:
    """The asked torque, or the way out's if the budgets cannot wait."""
    for cone in range(cones.count):
        seen = to_body(quat(state.attitude), vec3(cones.direction[cone]))
        put(own.seen[cone], seen)
        put(own.spin_rad_s[cone], to_body(quat(state.attitude), vec3(cones.spin_rad_s[cone])))
        if angle_between(vec3(cones.boresight[cone]), seen) < cones.half_angle_rad[cone]:
            own.closed[cone] = 0
    brakes = 0
    for _ in range(2):
        hold_s = 0.0 if own.leaving else way.hold_s
        first = vec3(way.rate_rad_s)
        rate = add_scaled(first, accel_of(way, asked_nm), hold_s)
        turn = add_scaled(vec3(way.turn_rad), add(first, rate), 0.5 * hold_s)
        best_s, best = -math.inf, vec3(own.axis)
        for index in range(2 + _FAN):
            axis = apply(mat3(way.freedom), _candidate(own, cones, rate, index))
            axis = scale(axis, 1.0 / max(norm(axis), 1e-12))
            left_s = _try(own, way, state, cones, controller, allocator, turn, rate, hold_s, axis)
            if left_s > best_s:
                best_s, best, brakes = left_s, axis, own.brakes
            if best_s >= 0.0:
                break
        if not own.leaving and best_s >= 0.0:
            put(own.axis, best)
            return asked_nm
        if own.leaving and best_s == math.inf:
            for cone in range(cones.count):
                own.closed[cone] = cones.soft[cone]
            own.leaving = 0
            return asked_nm
        if own.leaving:
            put(own.axis, best)
            break
        own.leaving = 1
    momentum, axis = vec3(state.momentum_nms), vec3(own.axis)
    top = _top_speed(way, state, controller, allocator, momentum, axis)
    return steering_torque(way, controller, allocator, scale(axis, 0.0 if brakes else top))


@jitable
def _candidate(own: Exposure, cones: Cones, rate: Vec3, index: int) -> Vec3:
    """The last axis, the rate's own, and a fan that begins with straight out."""
    if index < 2:
        return rate if index else vec3(own.axis)
    boresight = vec3(cones.boresight[own.cone])
    # The nudge gives a direction even on the cone's axis.
    away = cross(add(vec3(own.seen[own.cone]), (1e-6, 2e-6, 4e-6)), boresight)
    return spun(away, boresight, (index - 2) * math.tau / _FAN)


@jitable
def _try(
    own: Exposure,
    way: Escape,
    state: State,
    cones: Cones,
    controller: Controller,
    allocator: Allocator,
    turn: Vec3,
    rate: Vec3,
    hold_s: float,
    axis: Vec3,
) -> float:
    """The least that this way leaves of a budget; infinite if a stop is clear already."""
    time_s, ahead, sweep = way.pending_s + hold_s, from_rotvec(turn), 0.0
    for cone in range(cones.count):
        own.left_s[cone] = cones.budget_s[cone] - _RESERVE_DELAYS * (way.pending_s + way.hold_s)
        own.least_rad[cone], own.touched[cone] = math.nan, 0
        angle = angle_between(vec3(cones.boresight[cone]), vec3(own.seen[cone]))
        own.outside_rad[cone] = angle - cones.half_angle_rad[cone]
        sweep = max(sweep, norm(cross(vec3(own.spin_rad_s[cone]), vec3(own.seen[cone]))))
    step_s, own.brakes = time_s, 0
    soft, _ = _stop(own, way, state, cones, controller, allocator, ahead, rate, time_s)
    if not soft:
        return math.inf
    for step in range(_STEPS):
        left_s = _spend(own, cones, ahead, time_s, step_s)
        if not soft:
            return left_s
        momentum = to_body(ahead, vec3(state.momentum_nms))
        goal = scale(axis, _top_speed(way, state, controller, allocator, momentum, axis))
        later, then, hard = ahead, rate, True
        for tries in range(2):  # the second brakes for a hard cone, as the guard would
            change = sub(ZERO if tries else goal, rate)
            accel = _accel(way, controller, allocator, momentum, rate, change)
            speed = norm(rate) + sweep
            step_s = 2.0 * _STEP_RAD / (speed + math.sqrt(speed**2 + 2.0 * accel * _STEP_RAD))
            gained = clip_norm(change, accel * step_s)
            ramp_s, then = norm(gained) / accel, add(rate, gained)
            later = turned(ahead, add_scaled(scale(then, step_s), gained, -0.5 * ramp_s))
            soft, hard = _stop(
                own, way, state, cones, controller, allocator, later, then, time_s + step_s
            )
            own.brakes = own.brakes if step else tries
            if not hard:
                break
        if hard or norm(rate) + norm(then) + sweep == 0.0:
            break
        ahead, rate, time_s = later, then, time_s + step_s
    return _NO_WAY_S


@jitable
def _stop(
    own: Exposure,
    way: Escape,
    state: State,
    cones: Cones,
    controller: Controller,
    allocator: Allocator,
    ahead: Quat,
    rate: Vec3,
    time_s: float,
) -> tuple[bool, bool]:
    """Whether a stop from here would cross the boundary of an open cone, and of any other."""
    momentum, deepest, hard = to_body(ahead, vec3(state.momentum_nms)), 0.0, False
    braking = _accel(way, controller, allocator, momentum, rate, scale(rate, -1.0))
    for cone in range(cones.count):
        boresight, seen = vec3(cones.boresight[cone]), _seen(own, cone, ahead, time_s)
        spin = to_body(ahead, vec3(own.spin_rad_s[cone]))
        closest = closest_in_stop_rad(way, cone, boresight, seen, spin, rate, braking)
        first = math.isnan(own.least_rad[cone])
        if first:
            # A way that is only promised keeps to the margin, to leave room for following it.
            wary_rad = cones.half_angle_rad[cone] + _WARY_SHARE * cones.margin_rad[cone]
            least_rad = way.boundary_rad[cone] if own.leaving else wary_rad
            own.least_rad[cone] = min(least_rad, closest - 1e-6)
        if not is_open(own, cones, cone):
            hard |= closest < own.least_rad[cone]
        elif closest < way.boundary_rad[cone]:
            if first and way.boundary_rad[cone] - closest > deepest:
                own.cone = cone
            own.touched[cone], deepest = 1, max(deepest, way.boundary_rad[cone] - closest)
    return deepest > 0.0, hard


@jitable
def _seen(own: Exposure, cone: int, ahead: Quat, time_s: float) -> Vec3:
    seen, spin = vec3(own.seen[cone]), vec3(own.spin_rad_s[cone])
    return to_body(ahead, spun(seen, spin, time_s) if norm(spin) > 0.0 else seen)


@jitable
def _spend(own: Exposure, cones: Cones, ahead: Quat, time_s: float, step_s: float) -> float:
    """Charge the step that ends here. Returns the least left, of the cones that the way touches."""
    least_s = -_NO_WAY_S
    for cone in range(cones.count):
        if is_open(own, cones, cone):
            angle = angle_between(vec3(cones.boresight[cone]), _seen(own, cone, ahead, time_s))
            before, now = own.outside_rad[cone], angle - cones.half_angle_rad[cone]
            own.outside_rad[cone], low, high = now, min(before, now), max(before, now)
            if low < 0.0:
                # The root bounds the share of a step that begins or ends at rest.
                share = math.sqrt(low / (low - high)) if high > 0.0 else 1.0
                own.left_s[cone] -= _SLOWER * share * step_s
            if own.touched[cone] or low < 0.0:
                least_s = min(least_s, own.left_s[cone])
    return least_s


@jitable
def _accel(
    way: Escape,
    controller: Controller,
    allocator: Allocator,
    momentum: Vec3,
    rate: Vec3,
    along: Vec3,
) -> float:
    """What the wheels give in this direction."""
    size, gyroscopic = norm(along), cross(rate, momentum)
    if size < 1e-12:
        return controller.least_accel_rad_s2
    per_accel = apply(mat3(controller.free_inertia_kg_m2), scale(along, 1.0 / size))
    # What the bearing takes is counted as it is now.
    steady = add(sub(vec3(way.steady_nm), vec3(way.gyroscopic_nm)), gyroscopic)
    most = math.inf
    for face in range(allocator.faces):
        normal = vec3(allocator.normals[face])
        load = dot(normal, per_accel)
        taken = dot(normal, steady) * math.copysign(1.0, load)
        most = min(most, (_TORQUE_SHARE * way.face_torque_nm[face] - taken) / max(abs(load), 1e-12))
    return max(most, _LEAST_ACCEL * controller.least_accel_rad_s2)


@jitable
def _top_speed(
    way: Escape,
    state: State,
    controller: Controller,
    allocator: Allocator,
    momentum: Vec3,
    axis: Vec3,
) -> float:
    top, gyro_load = controller.max_rate_rad_s, cross(axis, momentum)
    for face in range(allocator.faces):
        per_rate = abs(dot(vec3(allocator.normals[face]), gyro_load))
        top = min(top, _GYROSCOPIC_SHARE * way.face_torque_nm[face] / max(per_rate, 1e-12))
    held = add(sub(vec3(way.held_nms), vec3(state.momentum_nms)), momentum)
    taken = apply(mat3(controller.inertia_kg_m2), axis)
    for wheel in range(allocator.count):
        fill = vec3(way.fill_per_nms[wheel])
        per_rate = dot(fill, taken)
        room = _MOMENTUM_SHARE + dot(fill, held) * math.copysign(1.0, per_rate)
        top = min(top, max(room, 0.0) / max(abs(per_rate), 1e-12))
    return top
