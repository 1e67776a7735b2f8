"""Each wheel's readings, against each other and against its commands."""

from __future__ import annotations

import math
from typing import Annotated

from hil.config.bench import Bench
from hil.jit import Array, Ints, Record, jitable
from hil.limits import MAX_WHEELS
from hil.safety.detection import findings as found
from hil.state import TIME, VALID, WHEEL_ARMED, WHEEL_FAULTED, WHEEL_SPEED
from hil.units import RPM

_FOLLOWING_S = 0.3  # commands and speeds are compared over about this long
_SCALE_ERROR = 0.5  # of the command, for a torque constant or an inertia that is off
_UNKNOWN_FRICTION = 0.1  # of the top torque
_JUMP_TORQUES = 3.0  # a reading that needs more than this many top torques is not believed
_JUMP_LEEWAY_S = 0.05
_JUMP_FLOOR = 0.01  # of the top speed
_SPEED_ALLOWANCE = 1.02
_RUNAWAY_S, _RUNAWAY_SHARE = 1.0, 0.1  # of the top speed, gained while it should coast
_FROZEN_SHARE = 0.03  # of the top speed, commanded with no change in the reading


class Wheels(Record):
    count: int
    patience_s: float
    spin_kg_m2: Annotated[Array, MAX_WHEELS]
    torque_scale: Annotated[Array, MAX_WHEELS]
    lag_s: Annotated[Array, MAX_WHEELS]
    dry_rad_s2: Annotated[Array, MAX_WHEELS]
    viscous_per_s: Annotated[Array, MAX_WHEELS]
    max_speed_rad_s: Annotated[Array, MAX_WHEELS]
    jump_rad_s2: Annotated[Array, MAX_WHEELS]
    least_jump_rad_s: Annotated[Array, MAX_WHEELS]
    least_gap_rad_s: Annotated[Array, MAX_WHEELS]
    frozen_rad_s: Annotated[Array, MAX_WHEELS]
    # Set from outside.
    lost: Annotated[Ints, MAX_WHEELS]  # it is no longer driven
    distrusted: Annotated[Ints, MAX_WHEELS]  # its speed is predicted from then on
    # What has been seen.
    heard_s: Annotated[Array, MAX_WHEELS]
    silence_s: Annotated[Array, MAX_WHEELS]  # since a reading was believed
    doubt: Annotated[Ints, MAX_WHEELS]  # why the last one was not
    runaway_s: Annotated[Array, MAX_WHEELS]
    slowest_rad_s: Annotated[Array, MAX_WHEELS]  # since it was lost
    reading_rad_s: Annotated[Array, MAX_WHEELS]
    motor_rad_s2: Annotated[Array, MAX_WHEELS]
    expected_rad_s: Annotated[Array, MAX_WHEELS]  # change since the last believed reading
    unseen_rad_s: Annotated[Array, MAX_WHEELS]  # the same, since the reading last moved
    window_rad_s: Annotated[Array, MAX_WHEELS]
    # Sums that fade over _FOLLOWING_S.
    asked_rad_s: Annotated[Array, MAX_WHEELS]
    effort_rad_s: Annotated[Array, MAX_WHEELS]
    gap_rad_s: Annotated[Array, MAX_WHEELS]


def configure(wheels: Wheels, bench: Bench, patience_s: float, delay_s: float) -> None:
    wheels.count, wheels.patience_s = len(bench.wheels), patience_s
    slack, body_rad_s = bench.safety.monitor_slack, math.radians(bench.body.max_rate_deg_s)
    for index, spec in enumerate(bench.wheels):
        spin, top = spec.inertia_kg_m2, spec.usable_torque_nm / spec.inertia_kg_m2
        coarse = 3 * spec.speed_resolution_rpm * RPM + body_rad_s
        unknown = _UNKNOWN_FRICTION * top + spec.worst_friction_nm / spin
        wheels.spin_kg_m2[index], wheels.lag_s[index] = spin, spec.torque_lag_s
        wheels.torque_scale[index] = spec.torque_scale
        wheels.dry_rad_s2[index] = spec.coulomb_friction_nm / spin
        wheels.viscous_per_s[index] = spec.viscous_friction_nm_s / spin
        wheels.max_speed_rad_s[index] = _SPEED_ALLOWANCE * spec.max_speed_rad_s
        wheels.jump_rad_s2[index] = jump = slack * _JUMP_TORQUES * top
        floor = slack * _JUMP_FLOOR * spec.max_speed_rad_s + coarse
        wheels.least_jump_rad_s[index] = floor + jump * _JUMP_LEEWAY_S
        frozen = slack * _FROZEN_SHARE * spec.max_speed_rad_s
        wheels.frozen_rad_s[index] = math.inf if spec.speed_resolution_rpm else frozen
        late_s = 2 * (delay_s - spec.torque_lag_s)
        wheels.least_gap_rad_s[index] = slack * (unknown * _FOLLOWING_S + top * late_s) + coarse
    wheels.heard_s[:], wheels.silence_s[:] = -math.inf, math.inf
    wheels.window_rad_s[:] = math.inf


@jitable
def predict(wheels: Wheels, wheel: int, torque_nm: float, speed_rad_s: float, dt_s: float) -> None:
    """History for the command that has acted since the last tick."""
    wanted = wheels.torque_scale[wheel] * torque_nm / wheels.spin_kg_m2[wheel]
    blend = dt_s / (dt_s + wheels.lag_s[wheel]) if dt_s > 0 else 0.0
    wheels.motor_rad_s2[wheel] += blend * (wanted - wheels.motor_rad_s2[wheel])
    driven = wheels.motor_rad_s2[wheel] * dt_s
    free, dry = (
        driven - wheels.viscous_per_s[wheel] * speed_rad_s * dt_s,
        wheels.dry_rad_s2[wheel] * dt_s,
    )
    change = free - min(dry, max(-dry, speed_rad_s + free))
    wheels.expected_rad_s[wheel] += change
    wheels.unseen_rad_s[wheel] += change
    fade = _FOLLOWING_S / (_FOLLOWING_S + dt_s)
    wheels.asked_rad_s[wheel] = fade * (wheels.asked_rad_s[wheel] + driven)
    wheels.effort_rad_s[wheel] = fade * (wheels.effort_rad_s[wheel] + abs(driven))
    wheels.gap_rad_s[wheel] *= fade
    if wheels.doubt[wheel] != found.JUMPED:  # or waiting would make any jump plausible
        wheels.window_rad_s[wheel] += wheels.jump_rad_s2[wheel] * dt_s


@jitable
def take(wheels: Wheels, wheel: int, row: Array, now_s: float, driving: bool) -> None:
    """Believe a new reading, or note why not."""
    time_s, speed = row[TIME], row[WHEEL_SPEED]
    if not (row[VALID] and time_s > wheels.heard_s[wheel]):
        return
    wheels.heard_s[wheel] = time_s
    surprise = speed - wheels.reading_rad_s[wheel] - wheels.expected_rad_s[wheel]
    if not math.isfinite(speed):
        wheels.doubt[wheel] = wheels.doubt[wheel] or found.NOT_FINITE
    elif now_s - time_s > wheels.patience_s:
        wheels.doubt[wheel] = found.LATE
    elif driving and abs(surprise) > wheels.window_rad_s[wheel]:
        wheels.doubt[wheel] = found.JUMPED
    elif not wheels.distrusted[wheel]:
        wheels.gap_rad_s[wheel] = wheels.gap_rad_s[wheel] + surprise if driving else 0.0
        if speed != wheels.reading_rad_s[wheel]:
            wheels.unseen_rad_s[wheel] = 0.0
        wheels.reading_rad_s[wheel], wheels.expected_rad_s[wheel] = speed, 0.0
        wheels.silence_s[wheel], wheels.doubt[wheel] = 0.0, found.NONE
        wheels.window_rad_s[wheel] = wheels.least_jump_rad_s[wheel]


@jitable
def speed_of(wheels: Wheels, wheel: int) -> float:
    """The last believed reading, brought up to now by the commands since."""
    return float(wheels.reading_rad_s[wheel] + wheels.expected_rad_s[wheel])


@jitable
def is_blind(wheels: Wheels, wheel: int) -> bool:
    """Whether its speed has to be inferred."""
    doubted = wheels.doubt[wheel] == found.JUMPED or wheels.distrusted[wheel]
    return bool(doubted or wheels.silence_s[wheel] > 0.5 * wheels.patience_s)


@jitable
def distrust_frozen(wheels: Wheels, wheel: int) -> None:
    wheels.expected_rad_s[wheel], wheels.distrusted[wheel] = wheels.unseen_rad_s[wheel], found.STUCK


@jitable
def judge(wheels: Wheels, wheel: int, row: Array, now_s: float, dt_s: float, driving: bool) -> int:
    speed = abs(speed_of(wheels, wheel))
    if wheels.lost[wheel]:
        still_armed = row[WHEEL_ARMED] and row[TIME] > now_s - wheels.patience_s
        wheels.runaway_s[wheel] = wheels.runaway_s[wheel] + dt_s if still_armed else 0.0
        wheels.slowest_rad_s[wheel] = min(speed, wheels.slowest_rad_s[wheel])
        gained = (speed - wheels.slowest_rad_s[wheel]) / wheels.max_speed_rad_s[wheel]
        running = wheels.runaway_s[wheel] > _RUNAWAY_S or gained > _RUNAWAY_SHARE
        return found.RUNAWAY if driving and running else found.NONE
    wheels.slowest_rad_s[wheel] = speed
    if row[WHEEL_FAULTED] or (driving and not row[WHEEL_ARMED]):
        return found.DRIVE_ERROR
    gap, asked = wheels.gap_rad_s[wheel], wheels.asked_rad_s[wheel]
    allowed = wheels.least_gap_rad_s[wheel] + _SCALE_ERROR * wheels.effort_rad_s[wheel]
    astray = abs(gap) > allowed and not wheels.distrusted[wheel]
    unseen = abs(wheels.unseen_rad_s[wheel])
    frozen = unseen > wheels.frozen_rad_s[wheel] or (astray and unseen > 0.5 * abs(gap))
    if frozen and wheels.reading_rad_s[wheel] and not is_blind(wheels, wheel):  # zero may be true
        distrust_frozen(wheels, wheel)
    if wheels.distrusted[wheel]:
        return int(wheels.distrusted[wheel])
    if wheels.silence_s[wheel] > wheels.patience_s:
        if wheels.doubt[wheel] == found.JUMPED:
            wheels.distrusted[wheel] = found.JUMPED
        return int(wheels.doubt[wheel] or found.SILENT)
    if astray:
        backwards = abs(asked) > 0.3 * abs(gap) and (asked + gap) / asked < -0.5
        return found.WRONG_WAY if backwards else found.NOT_FOLLOWING
    too_fast = abs(wheels.reading_rad_s[wheel]) > wheels.max_speed_rad_s[wheel]
    return found.OVERSPEED if too_fast else found.NONE
