"""The reference generator: acquire the target, add the offset, and follow that within limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

from hil.geometry.cones import spun
from hil.geometry.quaternions import Quat, quat, to_body, to_reference, turned
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    angle_between,
    norm,
    put,
    scale,
    sub,
    unit,
    vec3,
)
from hil.gnc.guidance.steer_around.offset import Offset, steer
from hil.gnc.guidance.steer_around.pursuit import (
    STEP_S,
    chasing_rate,
    kept_clear,
    mean_rate,
    rate_towards,
)
from hil.gnc.guidance.steer_around.target_path import direction_at
from hil.gnc.guidance.steer_around.zones import RADIUS, STEERED, centre_at
from hil.jit import Array, Record, jitable, kernel
from hil.state import TRACK, Reference

KNOTS = 1024
_OVERTAKING_SHARE = 0.3  # of the cruising rate, on top of a fast target's own
_HELD_BACK_RAD = math.radians(1)
_REST_RAD_S = 1e-6


class Law(Record):
    boresight: Annotated[Array, 3]
    duration_s: float
    lead_s: float
    period_s: float
    max_rate_rad_s: float
    accel_rad_s2: float
    cruise_rad_s: float  # of the acquisition slew
    # The command, which knows nothing of cones. Rates are in reference axes.
    target: Annotated[Array, 3]
    command: Annotated[Array, 3]
    command_rate: Annotated[Array, 3]
    heading_rate: Annotated[Array, 3]  # smoothed, or a file's rounding would shake the offset
    offset: Offset
    modified: Annotated[Array, 3]
    steps: int
    knots: Annotated[Array, KNOTS, 7]  # a ring of the attitudes and rates after the last steps
    # The time for which the limiter has kept the boresight from a target that is in the clear.
    held_s: float
    most_held_s: float
    holder: int


@jitable
def _acquire(law: Law, target: Vec3) -> None:
    command, rate, before = vec3(law.command), vec3(law.command_rate), vec3(law.target)
    target_rate, accel = mean_rate(before, target), law.offset.accel_rad_s2
    most = max(law.cruise_rad_s, norm(target_rate) + _OVERTAKING_SHARE * law.cruise_rad_s)
    wanted = chasing_rate(command, before, target_rate, min(most, law.max_rate_rad_s), accel)
    after = rate_towards(rate, wanted, accel)
    put(law.command, unit(spun(command, add(rate, after), 0.5 * STEP_S)))
    put(law.command_rate, after)
    put(law.target, target)
    heading = vec3(law.heading_rate)
    blend = STEP_S * law.offset.filter_rad_s / 3.0
    put(law.heading_rate, add_scaled(heading, sub(after, heading), blend))


@jitable
def _after(attitude: Quat, first: Vec3, last: Vec3, time_s: float) -> Quat:
    return turned(attitude, to_body(attitude, scale(add(first, last), 0.5 * time_s)))


@jitable
def _step(law: Law, zones: Array, target: Vec3) -> None:
    """This is all that the law ever sees of the target."""
    knot, time_s = law.knots[law.steps % KNOTS], law.steps * STEP_S
    attitude, rate, before = quat(knot), vec3(knot[4:]), vec3(law.modified)
    _acquire(law, target)
    modified = steer(law.offset, zones, time_s + STEP_S, vec3(law.command), vec3(law.heading_rate))
    put(law.modified, modified)
    here, most = to_reference(attitude, vec3(law.boresight)), (law.max_rate_rad_s, law.accel_rad_s2)
    wanted = chasing_rate(here, before, mean_rate(before, modified), most[0], most[1])
    wanted = rate_towards(rate, wanted, law.accel_rad_s2)
    after, blocker = kept_clear(zones, time_s, attitude, rate, wanted, most)
    law.steps += 1
    knot = law.knots[law.steps % KNOTS]
    put(knot, _after(attitude, rate, after, STEP_S))
    put(knot[4:], after)

    if angle_between(here, before) < _HELD_BACK_RAD:
        law.held_s = 0.0
    elif blocker >= 0 and not _hidden(zones, time_s, target):
        law.held_s += STEP_S
        if law.held_s > law.most_held_s:
            law.most_held_s, law.holder = law.held_s, blocker


@jitable
def _hidden(zones: Array, time_s: float, target: Vec3) -> bool:
    for index in range(len(zones)):
        zone = zones[index]
        if zone[STEERED] and angle_between(target, centre_at(zone, time_s)) < zone[RADIUS]:
            return True
    return False


@jitable
def _motion_at(law: Law, time_s: float) -> tuple[Quat, Vec3]:
    index = int(time_s / STEP_S)
    since_s = time_s - index * STEP_S
    knot, last = law.knots[index % KNOTS], vec3(law.knots[(index + 1) % KNOTS][4:])
    first = vec3(knot[4:])
    rate = add_scaled(first, sub(last, first), since_s / STEP_S)
    return _after(quat(knot), first, rate, since_s), rate


@kernel
def follow(
    laws: Sequence[Law], references: Sequence[Reference], zones: Array, path: Array, time_s: float
) -> bool:
    law, reference = laws[0], references[0]
    now_s = min(max(time_s, 0.0), law.duration_s)
    first_s = now_s + law.lead_s
    last_s = first_s + law.period_s
    while law.steps <= int(last_s / STEP_S):
        _step(law, zones, direction_at(path, (law.steps + 1) * STEP_S))
    attitude, rate = _motion_at(law, now_s)
    gain = sub(_motion_at(law, last_s)[1], _motion_at(law, first_s)[1])
    done = time_s >= law.duration_s - 1e-9
    reference.kind = TRACK
    put(reference.attitude, attitude)
    put(
        reference.rate_rad_s, ZERO if done and norm(rate) < _REST_RAD_S else to_body(attitude, rate)
    )
    put(reference.accel_rad_s2, to_body(attitude, scale(gain, 1.0 / law.period_s)))
    return done
