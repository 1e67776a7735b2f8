"""From a torque on the body to a torque for each wheel."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.geometry.vectors import ZERO, Vec3, add_scaled, dot, norm, scale, sub, vec3
from hil.gnc.control.envelope import Envelope
from hil.jit import Array, Ints, Record, jitable
from hil.limits import MAX_WHEELS
from hil.state import State

MAX_FACES = MAX_WHEELS * (MAX_WHEELS - 1) // 2
USABLE_SPEED = 0.98  # of a wheel's limit; the rest absorbs delay and noise in its speed
_BALANCING_TIME_S = 5.0
_BALANCING_SHARE = 0.2  # of a wheel's torque
SWEEP_TIME_S, _SWEEP_SHARE = 1.0, 0.4  # the same two, in a sweep
_SPIN_DOWN_SHARE = 0.5
_NEGLIGIBLE = 1e-9


class Allocator(Record):
    torque_nm: Annotated[Array, MAX_WHEELS]  # the command
    delivered: float  # the fraction of the asked torque that the command gives
    refused: int  # how often a torque or speed that is not finite was answered with no torque
    sweeping: int  # for this tick, the wheels are steered to their even shares plus the offsets
    offset_nms: Annotated[Array, MAX_WHEELS]  # these cancel each other
    count: int
    faces: int
    taper_s: float  # a wheel closes on a speed with this time constant
    axes: Annotated[Array, MAX_WHEELS, 3]
    share: Annotated[Array, MAX_WHEELS, 3]
    spin_kg_m2: Annotated[Array, MAX_WHEELS]
    max_torque_nm: Annotated[Array, MAX_WHEELS]
    max_speed_rad_s: Annotated[Array, MAX_WHEELS]
    normals: Annotated[Array, MAX_FACES, 3]
    reach: Annotated[Array, MAX_FACES, MAX_WHEELS]  # each normal dotted with each axis
    order: Annotated[Ints, MAX_FACES, MAX_WHEELS]  # for each wheel, the faces by rising reach
    # What is possible at the present speeds: for each wheel, and for them all along each normal.
    low_nm: Annotated[Array, MAX_WHEELS]
    high_nm: Annotated[Array, MAX_WHEELS]
    face_low_nm: Annotated[Array, MAX_FACES]
    face_high_nm: Annotated[Array, MAX_FACES]


def configure(allocator: Allocator, envelope: Envelope, delay_s: float) -> None:
    count, faces = len(envelope.axes), len(envelope.normals)
    allocator.count, allocator.faces = count, faces
    allocator.delivered = 1.0
    allocator.taper_s = max(0.1, 4 * delay_s)  # no overshoot through the delay
    allocator.axes[:count] = envelope.axes
    allocator.share[:count] = envelope.share
    allocator.spin_kg_m2[:count] = envelope.spin_kg_m2
    allocator.max_torque_nm[:count] = envelope.max_torque_nm
    allocator.max_speed_rad_s[:count] = envelope.max_speed_rad_s
    allocator.normals[:faces] = envelope.normals
    reach = envelope.normals @ envelope.axes.T
    allocator.reach[:faces, :count] = np.where(np.abs(reach) > _NEGLIGIBLE, reach, 0)
    allocator.order[:faces, :count] = np.argsort(np.abs(reach), axis=0, kind="stable")


@jitable
def wheel_momentum(allocator: Allocator, state: State, lost_only: bool = False) -> Vec3:
    """Of all the wheels, or only of those that are no longer driven."""
    total = ZERO
    for wheel in range(allocator.count):
        if not lost_only or allocator.max_torque_nm[wheel] == 0.0:
            own = allocator.spin_kg_m2[wheel] * state.wheel_speed_rad_s[wheel]
            total = add_scaled(total, vec3(allocator.axes[wheel]), own)
    return total


@jitable
def find_bounds(allocator: Allocator, state: State) -> None:
    """Set the torques that are possible now. Zero always is."""
    for wheel in range(allocator.count):
        most, speed = allocator.max_torque_nm[wheel], state.wheel_speed_rad_s[wheel]
        limit = USABLE_SPEED * allocator.max_speed_rad_s[wheel]
        gain = allocator.spin_kg_m2[wheel] / allocator.taper_s
        allocator.high_nm[wheel] = min(most, max(0.0, gain * (limit - speed)))
        allocator.low_nm[wheel] = -min(most, max(0.0, gain * (limit + speed)))
    _count_wheels(allocator)


@jitable
def _count_wheels(allocator: Allocator) -> None:
    for face in range(allocator.faces):
        allocator.face_low_nm[face] = allocator.face_high_nm[face] = 0.0
    for wheel in range(allocator.count):
        _count_wheel(allocator, wheel, 1.0)


@jitable
def _count_wheel(allocator: Allocator, wheel: int, sign: float) -> None:
    for face in range(allocator.faces):
        one = allocator.reach[face, wheel] * allocator.low_nm[wheel]
        other = allocator.reach[face, wheel] * allocator.high_nm[wheel]
        allocator.face_low_nm[face] += sign * min(one, other)
        allocator.face_high_nm[face] += sign * max(one, other)


@jitable
def headroom(allocator: Allocator, base_nm: Vec3, step_nm: Vec3, most: float) -> float:
    """The largest multiple of a body torque, up to `most`, that can be added to `base_nm`."""
    for face in range(allocator.faces):
        normal = vec3(allocator.normals[face])
        used, load = -dot(normal, base_nm), -dot(normal, step_nm)
        room = (allocator.face_high_nm[face] if load > 0 else allocator.face_low_nm[face]) - used
        if abs(load) > _NEGLIGIBLE * (abs(step_nm[0]) + abs(step_nm[1]) + abs(step_nm[2])):
            most = min(most, room / load)
    return max(most, 0.0)


@jitable
def allocate(allocator: Allocator, state: State, body_nm: Vec3) -> None:
    """Give the torque, or as much of it as there is in its direction. Follows `find_bounds`."""
    if _refuses(allocator, state, body_nm):
        return
    allocator.delivered = headroom(allocator, ZERO, body_nm, 1.0)
    wanted_nm = scale(body_nm, -allocator.delivered)
    _balance(allocator, state)
    within_bounds = True
    for wheel in range(allocator.count):
        torque = allocator.torque_nm[wheel] + dot(vec3(allocator.share[wheel]), wanted_nm)
        allocator.torque_nm[wheel] = torque
        within_bounds &= allocator.low_nm[wheel] <= torque <= allocator.high_nm[wheel]
    if not within_bounds:
        _redistribute(allocator, wanted_nm)
        _count_wheels(allocator)


@jitable
def _refuses(allocator: Allocator, state: State, body_nm: Vec3) -> bool:
    """Coast on input that is not finite, which the limits could turn into full torque."""
    if math.isfinite(norm(body_nm) + norm(wheel_momentum(allocator, state))):
        return False
    coast(allocator)
    allocator.delivered = 0.0
    allocator.refused += 1
    return True


@jitable
def _balance(allocator: Allocator, state: State) -> None:
    """Start the command with null-space torques that even out the speeds."""
    momentum = sub(wheel_momentum(allocator, state), wheel_momentum(allocator, state, True))
    time_s = SWEEP_TIME_S if allocator.sweeping else _BALANCING_TIME_S
    most = _SWEEP_SHARE if allocator.sweeping else _BALANCING_SHARE
    _steer(allocator, state, momentum, time_s, most)


@jitable
def _steer(allocator: Allocator, state: State, momentum: Vec3, time_s: float, most: float) -> None:
    """Move the working wheels, in proportion, towards their even shares of a momentum."""
    effort = 1.0
    for wheel in range(allocator.count):
        own = allocator.spin_kg_m2[wheel] * state.wheel_speed_rad_s[wheel]
        if allocator.sweeping:
            own -= allocator.offset_nms[wheel]
        allocator.torque_nm[wheel] = 0.0
        if allocator.max_torque_nm[wheel] > 0.0:
            torque = (dot(vec3(allocator.share[wheel]), momentum) - own) / time_s
            allocator.torque_nm[wheel] = torque
            effort = max(effort, abs(torque) / (most * allocator.max_torque_nm[wheel]))
    for wheel in range(allocator.count):
        allocator.torque_nm[wheel] /= effort


@jitable
def _redistribute(allocator: Allocator, remaining_nm: Vec3) -> None:
    """Move each wheel's torque just enough that the wheels after it can give the rest."""
    for wheel in range(allocator.count):
        _count_wheel(allocator, wheel, -1.0)
        torque = allocator.torque_nm[wheel]
        # A face nearly parallel to the axis magnifies rounding, so steeper ones overrule it.
        for rank in range(allocator.faces):
            face = allocator.order[rank, wheel]
            reach = allocator.reach[face, wheel]
            if reach != 0.0:
                along = dot(vec3(allocator.normals[face]), remaining_nm)
                one = (along - allocator.face_low_nm[face]) / reach
                other = (along - allocator.face_high_nm[face]) / reach
                torque = min(max(torque, min(one, other)), max(one, other))
        torque = min(max(torque, allocator.low_nm[wheel]), allocator.high_nm[wheel])
        allocator.torque_nm[wheel] = torque
        remaining_nm = add_scaled(remaining_nm, vec3(allocator.axes[wheel]), -torque)


@jitable
def spin_down(allocator: Allocator, state: State) -> None:
    """Slow the wheels so that speeds which cancel go on cancelling, a lost wheel's too."""
    if not _refuses(allocator, state, ZERO):
        parked, excess = wheel_momentum(allocator, state, True), 1.0
        for wheel in range(allocator.count):  # cancelling it all could take one past its limit
            most = USABLE_SPEED * allocator.spin_kg_m2[wheel] * allocator.max_speed_rad_s[wheel]
            excess = max(excess, abs(dot(vec3(allocator.share[wheel]), parked)) / most)
        remainder = scale(parked, -1.0 / excess)
        _steer(allocator, state, remainder, 2.0 * allocator.taper_s, _SPIN_DOWN_SHARE)


@jitable
def coast(allocator: Allocator) -> None:
    for wheel in range(allocator.count):
        allocator.torque_nm[wheel] = 0.0
