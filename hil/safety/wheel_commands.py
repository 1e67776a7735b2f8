"""Torques that a lab's software gives each wheel, on their way through the guard."""

from __future__ import annotations

from hil.geometry.vectors import ZERO, Vec3, add_scaled, vec3
from hil.gnc.control import allocation, friction
from hil.jit import jitable
from hil.safety.core import Core
from hil.safety.guard import WHEEL_SPEED


@jitable
def _within(torque_nm: float, low_nm: float, high_nm: float) -> float:
    return min(high_nm, max(low_nm, torque_nm))


@jitable
def take(core: Core) -> Vec3:
    """Cut each to its wheel's limits. Returns the torque that they then put on the body."""
    allocator, body_nm = core.allocator, ZERO
    allocation.find_bounds(allocator, core.state)
    for wheel in range(allocator.count):
        low_nm, high_nm = allocator.low_nm[wheel], allocator.high_nm[wheel]
        torque = allocator.torque_nm[wheel] = _within(core.wanted_wheel_nm[wheel], low_nm, high_nm)
        if allocator.max_torque_nm[wheel] > 0.0:
            speed = core.state.wheel_speed_rad_s[wheel]
            torque -= friction.friction_nm(core.friction, wheel, speed, speed)
        body_nm = add_scaled(body_nm, vec3(allocator.axes[wheel]), -torque)
    return body_nm


@jitable
def pass_on(core: Core) -> bool:
    """Returns whether they stand, which they do unless the guard has moved the body's torque.

    A cut for a wheel's speed counts as the guard's. One for its torque is what its drive would do.
    """
    allocator, guard = core.allocator, core.guard
    if guard.change_nm > 0.0:
        return False
    for wheel in range(allocator.count):
        most = allocator.max_torque_nm[wheel]
        cut_nm = abs(_within(core.wanted_wheel_nm[wheel], -most, most) - allocator.torque_nm[wheel])
        if cut_nm > guard.change_nm:
            guard.change_nm, guard.cause = cut_nm, WHEEL_SPEED
    allocator.delivered = 1.0
    friction.leave(core.friction, allocator, core.state)
    return True
