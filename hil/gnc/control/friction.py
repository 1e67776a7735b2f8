"""From the torque that each wheel should gain to its command: friction and the torque scale."""

from __future__ import annotations

import math
from typing import Annotated

from hil.config.bench import Bench
from hil.gnc.control.allocation import Allocator
from hil.gnc.control.gains import Gains
from hil.jit import Array, Record, jitable
from hil.limits import MAX_WHEELS
from hil.state import State
from hil.units import RPM

_MEMORY = 2.0  # in response times of the rate loop, and in bands
_BAND_STEPS = 2.0  # of the speed's resolution, at the least


class Friction(Record):
    period_s: float
    lead_s: float  # until the middle of the time for which a command acts
    memory: float  # what is left after a tick of the gap between intended and measured speed
    command_per_nm: Annotated[Array, MAX_WHEELS]
    per_kg_m2: Annotated[Array, MAX_WHEELS]
    coulomb_nm: Annotated[Array, MAX_WHEELS]
    viscous_nm_s: Annotated[Array, MAX_WHEELS]
    stribeck_nm: Annotated[Array, MAX_WHEELS]
    stribeck_rad_s: Annotated[Array, MAX_WHEELS]
    band_rad_s: Annotated[Array, MAX_WHEELS]  # dry friction is fed forward in full beyond this
    # The measured speed, led by the torques asked for. It tells which way a stuck wheel should go.
    intended_rad_s: Annotated[Array, MAX_WHEELS]


def configure(friction: Friction, bench: Bench, gains: Gains, period_s: float) -> None:
    response_s = 1 / gains.kd_per_s
    friction.period_s, friction.lead_s = period_s, gains.lead_s + 0.5 * period_s
    friction.memory = math.exp(-period_s / (_MEMORY * response_s))
    for index, spec in enumerate(bench.wheels):
        ours = spec.command == "torque"  # a drive's speed loop overcomes friction by itself
        friction.command_per_nm[index] = 1 / spec.torque_scale
        friction.per_kg_m2[index] = 1 / spec.inertia_kg_m2
        friction.coulomb_nm[index] = ours * spec.coulomb_friction_nm
        friction.viscous_nm_s[index] = ours * spec.viscous_friction_nm_s
        friction.stribeck_nm[index] = ours * spec.stribeck_friction_nm
        friction.stribeck_rad_s[index] = spec.stribeck_speed_rpm * RPM
        # Too high a figure is negative damping. Spread over this band, it is weaker than kd.
        dry_rad_s2 = (spec.coulomb_friction_nm + spec.stribeck_friction_nm) / spec.inertia_kg_m2
        coarse_rad_s = _BAND_STEPS * spec.speed_resolution_rpm * RPM
        friction.band_rad_s[index] = max(dry_rad_s2 * response_s, coarse_rad_s, 1e-9)


@jitable
def friction_nm(friction: Friction, wheel: int, speed: float, intended: float) -> float:
    """At a wheel's speed. Its dry part has the sign of the speed that is `intended`."""
    dry = friction.coulomb_nm[wheel]
    if friction.stribeck_nm[wheel] > 0.0:
        fading = (speed / friction.stribeck_rad_s[wheel]) ** 2
        dry += friction.stribeck_nm[wheel] * math.exp(-fading)
    way = min(1.0, max(-1.0, intended / friction.band_rad_s[wheel]))
    total: float = way * dry + friction.viscous_nm_s[wheel] * speed
    return total


@jitable
def compensate(friction: Friction, allocator: Allocator, state: State, direct: bool) -> None:
    """Follows `allocate`, and keeps within its bounds, on which the guard relies.

    A `direct` torque is not our feedback's, so no integral will free a wheel that sticks.
    """
    for wheel in range(allocator.count):
        torque, speed = allocator.torque_nm[wheel], state.wheel_speed_rad_s[wheel]
        band, accel = friction.band_rad_s[wheel], torque * friction.per_kg_m2[wheel]
        gap = friction.intended_rad_s[wheel] - speed
        # A gap that fades never frees a wheel which is asked for under a third of its dry friction.
        if not (direct and abs(speed) < band and gap * accel > 0.0):
            gap *= friction.memory
        intended = speed + min(_MEMORY * band, max(-_MEMORY * band, gap))
        friction.intended_rad_s[wheel] = intended + accel * friction.period_s
        torque += friction_nm(friction, wheel, speed, intended + accel * friction.lead_s)
        torque = min(allocator.high_nm[wheel], max(allocator.low_nm[wheel], torque))
        allocator.torque_nm[wheel] = torque * friction.command_per_nm[wheel]


@jitable
def leave(friction: Friction, allocator: Allocator, state: State) -> None:
    """Correct only for the scale: friction helps wheels that are being stopped."""
    for wheel in range(allocator.count):
        friction.intended_rad_s[wheel] = state.wheel_speed_rad_s[wheel]
        allocator.torque_nm[wheel] *= friction.command_per_nm[wheel]
