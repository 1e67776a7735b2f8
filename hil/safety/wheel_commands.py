"""Torques that a lab's software gives each wheel, on their way through the guard.

Unlike our allocator, that software may run the wheels against each other. The body does not feel
that, but it uses up the speed that a stop needs.
"""

from __future__ import annotations

from hil.geometry.vectors import ZERO, Vec3, add_scaled, dot, sub, vec3
from hil.gnc.control import allocation, friction
from hil.gnc.control.allocation import wheel_momentum
from hil.jit import jitable
from hil.safety.core import Core
from hil.safety.escape import MOMENTUM_ROOM
from hil.safety.guard import WHEEL_SPEED

_ROUNDING = 1e-6  # of a wheel's torque


@jitable
def _within(torque_nm: float, low_nm: float, high_nm: float) -> float:
    return min(high_nm, max(low_nm, torque_nm))


@jitable
def _net_nm(core: Core, wheel: int) -> float:
    """What the command leaves after friction, which nothing compensates."""
    speed = core.state.wheel_speed_rad_s[wheel]
    net: float = core.allocator.torque_nm[wheel]
    return net - friction.friction_nm(core.friction, wheel, speed, speed)


@jitable
def take(core: Core) -> Vec3:
    """Cut each to its wheel's limits. Returns the torque that they then put on the body."""
    allocator, state, way, body_nm = core.allocator, core.state, core.guard.escape, ZERO
    allocation.find_bounds(allocator, state)
    working_nms = sub(wheel_momentum(allocator, state), wheel_momentum(allocator, state, True))
    forget(core)
    for wheel in range(allocator.count):
        low_nm, high_nm = allocator.low_nm[wheel], allocator.high_nm[wheel]
        allocator.torque_nm[wheel] = _within(core.wanted_wheel_nm[wheel], low_nm, high_nm)
        if allocator.max_torque_nm[wheel] > 0.0:
            body_nm = add_scaled(body_nm, vec3(allocator.axes[wheel]), -_net_nm(core, wheel))
            even_rad_s = (
                dot(vec3(allocator.share[wheel]), working_nms) / allocator.spin_kg_m2[wheel]
            )
            fill = (state.wheel_speed_rad_s[wheel] - even_rad_s) / allocator.max_speed_rad_s[wheel]
            way.uneven_fill[wheel], way.most_uneven = fill, max(way.most_uneven, abs(fill))
    core.guard.room[MOMENTUM_ROOM] = 1.0  # unless the guard comes to work it out
    return body_nm


@jitable
def forget(core: Core) -> None:
    """For a tick in which our allocator shares out the torque."""
    core.guard.escape.uneven_fill[:] = core.guard.escape.most_uneven = 0.0


@jitable
def pass_on(core: Core, body_nm: Vec3) -> bool:
    """After the guard. Returns whether they stand; if not, our allocator gives `body_nm`.

    A cut for a wheel's speed counts as the guard's. One for its torque is what its drive would do.
    """
    allocator, guard = core.allocator, core.guard
    if guard.change_nm > 0.0:
        return False
    cut_nm = apart_nm = 0.0
    for wheel in range(allocator.count):
        most = allocator.max_torque_nm[wheel]
        asked = _within(core.wanted_wheel_nm[wheel], -most, most)
        cut_nm = max(cut_nm, abs(asked - allocator.torque_nm[wheel]))
        null_nm = _net_nm(core, wheel) + dot(vec3(allocator.share[wheel]), body_nm)
        if null_nm * guard.escape.uneven_fill[wheel] > _ROUNDING * most:
            apart_nm = max(apart_nm, abs(null_nm))
    if guard.room[MOMENTUM_ROOM] < 0.0 and apart_nm > 0.0:
        guard.change_nm, guard.cause = apart_nm, WHEEL_SPEED
        return False
    if cut_nm > 0.0:
        guard.change_nm, guard.cause = cut_nm, WHEEL_SPEED
    allocator.delivered = 1.0
    friction.leave(core.friction, allocator, core.state)
    return True
