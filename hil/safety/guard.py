"""The keep-out guard: a filter between any controller and the wheels.

A torque is safe if the way out in `escape` is still open after it. Cushions, which plans do
not meet, bring a body that is pressed against a limit to rest there smoothly.
"""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.config.setup import Setup
from hil.geometry.quaternions import quat, to_body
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
    reject,
    scale,
    sub,
    vec3,
)
from hil.gnc.control.allocation import Allocator, headroom
from hil.gnc.control.envelope import Envelope
from hil.gnc.control.feedback import Controller, torque_for
from hil.gnc.control.gains import Gains
from hil.jit import Array, Record, jitable
from hil.safety import escape
from hil.safety.escape import FIRST_CONE, RATE_ROOM, ROOMS, Escape, accel_of, try_torque
from hil.safety.exposure import Exposure, is_open, keep_budgets
from hil.safety.projection import Planes, nearest, require
from hil.state import Cones, State

NOTHING, RATE, WHEEL_SPEED = -1, -2, -3  # what the guard acts for, where it is not a cone

_BOUNDARY, _CONE_TOP = 1 / 3, 0.9  # shares of a cone's margin, from its true edge
_CONE_REST = 0.38  # of the way from the boundary to the cushion's top
_DRIFT = 0.1  # of full acceleration times the delay squared: what a wrong inertia can add unseen
_LEAST_AUTHORITY = 0.01  # of a single-axis table over an angle; less is the estimate's noise
_RATE_REST, _RATE_TOP = 1.015, 0.95  # shares of the rate limit
_WARY_S = 2.0  # plans reach the rate's cushion, so it is there only this long after acting for it
_NOISE_SHARE = 0.007  # of the rate limit, at one sigma, that smoothing leaves
_MOST_SMOOTHING_S = 0.1
_CUSHION_SHARE = 0.5  # of the acceleration
_RECOVERY_SHARE = 0.2  # of the rate limit
_MOST_CUSHIONS = 12
_CUSHION_STRENGTH, _LIMIT_STRENGTH = 4.0, 40.0  # times the wheels' torque
_CUTS, _HALVINGS = 4, 6
_OVERSHOOT = 1.02  # of a linearised correction, so that the curved limit is met too
_ROUNDING = 1e-7


class Guard(Record):
    enabled: int
    change_nm: float  # how far it moved this tick's torque; 0 if it left it alone
    cause: int
    stiffness_per_s: float
    time_s: float  # of the last call
    wary_until_s: float
    rate_blend: float
    accel_blend: float
    rate_rad_s: Annotated[Array, 3]  # smoothed, where the gyro's noise is large against the limit
    accel_rad_s2: Annotated[Array, 3]  # the mean of what was commanded and is still on its way
    # The worst over all directions, for the early exit.
    least_torque_nm: float
    most_torque_nm: float
    most_inertia_kg_m2: float
    most_mobility: float
    most_fill_per_nms: float
    escape: Escape
    exposure: Exposure
    planes: Planes
    room: Annotated[Array, ROOMS]
    needed: Annotated[Array, ROOMS]
    nudged: Annotated[Array, 3, ROOMS]


def configure(guard: Guard, setup: Setup, envelope: Envelope, gains: Gains) -> None:
    """Called again, with a smaller envelope, when a wheel is lost."""
    guard.enabled, guard.cause = setup.scenario.safety.guard, NOTHING
    way = guard.escape
    escape.configure(way, envelope, gains.delay_s, setup.period_s)
    # Soft gains that a lab sets by hand must not soften the cushions.
    guard.stiffness_per_s = max(gains.kd_per_s, 0.1 / gains.delay_s)
    walk = setup.bench.imu.angle_walk_rad_rt_s / (_NOISE_SHARE * envelope.max_rate_rad_s)
    smoothing_s = min(0.5 * walk**2, _MOST_SMOOTHING_S)
    guard.rate_blend = setup.period_s / (setup.period_s + smoothing_s)
    guard.accel_blend = -math.expm1(-setup.period_s / way.pending_s)
    guard.least_torque_nm = envelope.face_torque_nm.min()
    guard.most_torque_nm = envelope.face_torque_nm.max()
    guard.most_inertia_kg_m2 = np.linalg.eigvalsh(envelope.inertia_kg_m2)[-1]
    guard.most_mobility = np.linalg.eigvalsh(way.mobility)[-1]
    full_rad_s2 = guard.most_mobility * guard.least_torque_nm
    drift_rad = _DRIFT * full_rad_s2 * (way.pending_s + way.hold_s) ** 2
    guard.most_fill_per_nms = np.linalg.norm(way.fill_per_nms, axis=1).max()
    partner, cone_accel_rad_s2 = setup.scenario.partner, 0.0
    if partner:
        cone_accel_rad_s2 = partner.max_torque_nm / np.linalg.eigvalsh(partner.inertia_kg_m2)[0]
    for index, cone in enumerate(setup.cones):
        inner_rad = _BOUNDARY * cone.margin_rad
        way.boundary_rad[index] = cone.half_angle_rad + inner_rad + min(drift_rad, inner_rad)
        way.cone_accel_rad_s2[index] = cone_accel_rad_s2 if cone.carried else 0.0
        guard.exposure.soft |= cone.budget_s is not None


@jitable
def restrain(
    guard: Guard,
    state: State,
    cones: Cones,
    controller: Controller,
    allocator: Allocator,
    wanted_nm: Vec3,
) -> Vec3:
    """The safe torque on the body that is nearest to the wanted one. Follows `find_bounds`."""
    way = guard.escape
    torque = asked = scale(wanted_nm, headroom(allocator, ZERO, wanted_nm, 1.0))
    reach_rad = _look_ahead(guard, state, controller, allocator)
    if guard.exposure.soft:
        torque = keep_budgets(guard.exposure, way, state, cones, controller, allocator, asked)
        reach_rad = math.inf if guard.exposure.leaving else reach_rad
    _find_near(guard, state, cones, reach_rad)
    if way.near or reach_rad == math.inf:
        torque = _correct(guard, state, cones, controller, allocator, torque)
    if guard.exposure.leaving:
        guard.cause = guard.exposure.cone
    earlier, accel = vec3(guard.accel_rad_s2), accel_of(way, torque)
    put(guard.accel_rad_s2, add_scaled(earlier, sub(accel, earlier), guard.accel_blend))
    if not norm(sub(torque, asked)) > 0.0:
        guard.change_nm, guard.cause = 0.0, NOTHING
        return wanted_nm
    guard.change_nm = norm(sub(torque, wanted_nm))
    return torque


@jitable
def _look_ahead(guard: Guard, state: State, controller: Controller, allocator: Allocator) -> float:
    """A bound on the turn to rest after any torque; infinite if a limit but a cone's is near."""
    way = guard.escape
    rate = apply(mat3(way.freedom), vec3(state.rate_rad_s))
    elapsed_s, guard.time_s = state.time_s - guard.time_s, state.time_s
    if 0.0 < elapsed_s < _MOST_SMOOTHING_S + way.period_s:
        expected = add_scaled(vec3(guard.rate_rad_s), vec3(guard.accel_rad_s2), elapsed_s)
        rate = add_scaled(expected, sub(rate, expected), guard.rate_blend)
    else:  # the wheels were coasting
        put(guard.accel_rad_s2, ZERO)
    put(guard.rate_rad_s, rate)
    coming = add_scaled(rate, vec3(guard.accel_rad_s2), way.pending_s)
    held, full = apply(mat3(controller.inertia_kg_m2), rate), False
    for wheel in range(allocator.count):
        if allocator.max_torque_nm[wheel] > 0.0:
            own = allocator.spin_kg_m2[wheel] * state.wheel_speed_rad_s[wheel]
            held = add_scaled(held, vec3(allocator.axes[wheel]), own)
            least = min(allocator.high_nm[wheel], -allocator.low_nm[wheel])
            full |= least < allocator.max_torque_nm[wheel]
    put(way.steady_nm, torque_for(controller, state, ZERO))
    put(way.gyroscopic_nm, cross(rate, vec3(state.momentum_nms)))
    put(way.rate_rad_s, coming)
    put(way.turn_rad, scale(add(rate, coming), 0.5 * way.pending_s))
    put(way.held_nms, held)

    bearing, momentum = controller.bearing, vec3(state.momentum_nms)
    most_nm = 2.0 * guard.most_torque_nm + norm(vec3(way.steady_nm))
    speed = max(norm(rate), norm(coming)) + guard.most_mobility * most_nm * way.hold_s
    gravity_nm = norm(vec3(bearing.weight_n)) * norm(vec3(bearing.com_offset_m))
    taken = (speed * (norm(momentum) + bearing.drag_nm_s) + gravity_nm) / guard.least_torque_nm
    stored = norm(momentum) + norm(sub(held, momentum)) + guard.most_inertia_kg_m2 * speed
    full |= stored * guard.most_fill_per_nms + way.most_uneven > escape.MOMENTUM_SHARE
    if full or speed > controller.max_rate_rad_s or taken > escape.GYROSCOPIC_SHARE:
        return math.inf
    braking = (escape.BRAKING_SHARE - taken) * controller.least_accel_rad_s2
    return speed * (way.pending_s + way.hold_s + way.period_s + 0.5 * speed / braking)


@jitable
def _find_near(guard: Guard, state: State, cones: Cones, reach_rad: float) -> None:
    way = guard.escape
    way.near = 0
    for cone in range(cones.count):
        if is_open(guard.exposure, cones, cone):
            continue
        edge_rad, margin_rad = cones.half_angle_rad[cone], cones.margin_rad[cone]
        boresight = vec3(cones.boresight[cone])
        seen = to_body(quat(state.attitude), vec3(cones.direction[cone]))
        spin, reach = vec3(cones.spin_rad_s[cone]), min(math.pi, edge_rad + margin_rad + reach_rad)
        near = dot(boresight, seen) >= math.cos(reach) - 1e-9
        if not near:
            guard.exposure.closed[cone] = 0
        if near or escape.is_moving(spin):
            slot = way.near
            way.cone[slot], way.near = cone, slot + 1
            put(way.boresight[slot], boresight)
            put(way.seen[slot], seen)
            put(way.spin_rad_s[slot], to_body(quat(state.attitude), spin))
            # A body that is past the boundary already may stay, but go no deeper.
            way.least_rad[slot] = min(way.boundary_rad[cone], angle_between(boresight, seen))


@jitable
def _correct(
    guard: Guard,
    state: State,
    cones: Cones,
    controller: Controller,
    allocator: Allocator,
    asked: Vec3,
) -> Vec3:
    way, planes, rooms = guard.escape, guard.planes, FIRST_CONE + guard.escape.near
    planes.count, guard.cause = 0, NOTHING
    for face in range(allocator.faces):
        normal = vec3(allocator.normals[face])
        require(planes, normal, ZERO, -allocator.face_high_nm[face], math.inf)
        require(planes, scale(normal, -1.0), ZERO, allocator.face_low_nm[face], math.inf)
    try_torque(way, state, controller, allocator, asked, guard.room)
    if guard.room[RATE_ROOM] < 0.0:
        guard.wary_until_s = guard.time_s + _WARY_S
    _cushion(guard, cones, controller, asked)
    for index in range(rooms):
        if guard.room[index] < -_ROUNDING:
            guard.cause = RATE if index == RATE_ROOM else WHEEL_SPEED
            if index >= FIRST_CONE:
                guard.cause = way.cone[index - FIRST_CONE]
    if guard.cause == NOTHING:
        return asked

    braking, torque = _last_resort(guard, state, controller, allocator), asked
    for _ in range(_CUTS):
        _cut(guard, state, controller, allocator, torque)
        torque = nearest(planes, asked, 1e-4 * guard.least_torque_nm)
        torque = scale(torque, headroom(allocator, ZERO, torque, 1.0))
        if _passes(guard, state, controller, allocator, torque):
            return torque
    return _bisect(guard, state, controller, allocator, braking, torque)


@jitable
def _last_resort(guard: Guard, state: State, controller: Controller, allocator: Allocator) -> Vec3:
    """Brake, or give way to a moving cone as far as the other limits allow."""
    way, needed = guard.escape, guard.needed
    torque = escape.steering_torque(way, controller, allocator, ZERO)
    for again in range(2):
        # Where even this leaves no room, a torque that does no worse is good enough.
        try_torque(way, state, controller, allocator, torque, needed)
        for index in range(FIRST_CONE + way.near):
            needed[index] = min(0.0, needed[index])
        worst, goal = 0.0, ZERO
        for slot in range(way.near):
            sweep = reject(vec3(way.spin_rad_s[slot]), vec3(way.seen[slot]))
            if needed[FIRST_CONE + slot] < worst and dot(sweep, sweep) > 0.0:
                worst, goal = needed[FIRST_CONE + slot], clip_norm(sweep, controller.max_rate_rad_s)
        if again or worst == 0.0:
            break
        giving_way = escape.steering_torque(way, controller, allocator, goal)
        torque = _bisect(guard, state, controller, allocator, torque, giving_way)
    return torque


@jitable
def _bisect(
    guard: Guard, state: State, controller: Controller, allocator: Allocator, good: Vec3, bad: Vec3
) -> Vec3:
    for _ in range(_HALVINGS):
        middle = scale(add(bad, good), 0.5)
        if _passes(guard, state, controller, allocator, middle):
            good = middle
        else:
            bad = middle
    return good


@jitable
def _passes(
    guard: Guard, state: State, controller: Controller, allocator: Allocator, torque: Vec3
) -> bool:
    try_torque(guard.escape, state, controller, allocator, torque, guard.room)
    passes = True
    for index in range(FIRST_CONE + guard.escape.near):
        passes &= guard.room[index] >= guard.needed[index] - _ROUNDING
    return passes


@jitable
def _cut(
    guard: Guard, state: State, controller: Controller, allocator: Allocator, torque: Vec3
) -> None:
    """Add a plane for each limit that the torque, which was the last one tried, breaks."""
    way, nudged, nudge_nm = guard.escape, guard.nudged, 1e-3 * guard.least_torque_nm
    tried = False
    for index in range(FIRST_CONE + way.near):
        room = guard.room[index]
        short = (guard.needed[index] if RATE_ROOM < index < FIRST_CONE else 0.0) - room
        if short > _ROUNDING:
            for axis in range(0 if tried else 3):
                other = add_scaled(torque, vec3(way.freedom[axis]), nudge_nm)
                try_torque(way, state, controller, allocator, other, nudged[axis])
            tried = True
            rise = (nudged[0, index] - room, nudged[1, index] - room, nudged[2, index] - room)
            slope = scale(rise, 1.0 / nudge_nm)
            gain = min(_OVERSHOOT * short, 2.0 * guard.most_torque_nm * norm(slope))
            require(guard.planes, slope, torque, gain, _LIMIT_STRENGTH * guard.most_torque_nm)


@jitable
def _cushion(guard: Guard, cones: Cones, controller: Controller, asked: Vec3) -> None:
    """Add planes that act as a damped spring, from nothing at a cushion's top."""
    way, stiffness, limit = guard.escape, guard.stiffness_per_s, controller.max_rate_rad_s
    rate, most = vec3(way.rate_rad_s), guard.planes.count + _MOST_CUSHIONS
    speed = norm(rate)
    if speed > _RATE_TOP * limit and guard.time_s < guard.wary_until_s:
        gap = _soften(_RATE_REST * limit - speed, (_RATE_REST - _RATE_TOP) * limit)
        _press(guard, controller, asked, scale(rate, -1.0 / speed), -stiffness * gap, RATE)
        if guard.cause == RATE:
            guard.wary_until_s = guard.time_s + _WARY_S
    for slot in range(way.near):
        cone, boresight, seen = way.cone[slot], vec3(way.boresight[slot]), vec3(way.seen[slot])
        hinge, margin_rad = cross(seen, boresight), cones.margin_rad[cone]
        top_rad = cones.half_angle_rad[cone] + _CONE_TOP * margin_rad
        sine, width = norm(hinge), (1.0 - _CONE_REST) * (top_rad - way.boundary_rad[cone])
        gap = angle_between(boresight, seen) - top_rad + width
        if gap < width and sine > 1e-9 and guard.planes.count < most:
            away, spin = scale(hinge, 1.0 / sine), vec3(way.spin_rad_s[slot])
            relative = sub(rate, spin)
            leaving = dot(relative, away)
            # How the angle's rate falls by itself, as the boresight follows a circle.
            bend = dot(boresight, cross(relative, cross(relative, seen)))
            bend = (bend + dot(boresight, seen) * leaving * leaving) / sine
            bend -= dot(away, cross(rate, spin))
            stoppable = math.sqrt(_CUSHION_SHARE * controller.least_accel_rad_s2 * abs(gap))
            least = min(-0.25 * stiffness * _soften(gap, width), stoppable, _RECOVERY_SHARE * limit)
            _press(guard, controller, asked, away, bend + stiffness * (least - leaving), cone)


@jitable
def _soften(gap: float, width: float) -> float:
    return gap / (1.0 - gap / width) if gap > 0.0 else gap


@jitable
def _press(
    guard: Guard, controller: Controller, asked: Vec3, along: Vec3, accel_rad_s2: float, cause: int
) -> None:
    """Ask for at least this acceleration along a unit axis."""
    least = min(accel_rad_s2, _CUSHION_SHARE * controller.least_accel_rad_s2)
    authority = dot(along, apply(mat3(guard.escape.freedom), along))
    if authority < _LEAST_AUTHORITY:
        return
    short = min(least, authority * least) - dot(along, accel_of(guard.escape, asked))
    slope = apply(mat3(guard.escape.mobility), along)
    require(guard.planes, slope, asked, short, _CUSHION_STRENGTH * guard.most_torque_nm)
    if short > 0.0:
        guard.cause = cause
