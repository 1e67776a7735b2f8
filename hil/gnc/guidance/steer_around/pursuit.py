"""Following a moving direction within limits. Rates are in reference axes."""

from __future__ import annotations

import math

from hil.geometry.cones import closest_approach_rad
from hil.geometry.quaternions import Quat, to_reference
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    angle_between,
    clip_norm,
    cross,
    dot,
    norm,
    perpendicular,
    reject,
    scale,
    sub,
    unit,
    vec3,
)
from hil.gnc.guidance.profile import stopping_angle_rad
from hil.gnc.guidance.steer_around.zones import RADIUS, centre_at, spin_of
from hil.jit import Array, jitable

STEP_S = 0.02  # of the law, whatever the loop's rate
SKIN_RAD = 3e-4  # kept outside a margin, so that a step's curvature cannot cross it
_GAIN_PER_S = 5.0
_BRAKING_SHARE = 0.85  # of the acceleration; the rest makes up for a goal that accelerates
_CUSHION_SHARE = 0.7


@jitable
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@jitable
def closing_rate(gap_rad: float, accel: float, gain_per_s: float) -> float:
    """The signed rate from which `accel` stops in a gap; near zero, the gain times the gap."""
    knee = accel / gain_per_s
    return math.copysign(math.sqrt(2.0 * accel * abs(gap_rad) + knee * knee) - knee, gap_rad)


@jitable
def axis_between(a: Vec3, b: Vec3) -> Vec3:
    normal = cross(a, b)
    return unit(normal) if norm(normal) > 1e-14 else perpendicular(a)


@jitable
def mean_rate(before: Vec3, after: Vec3) -> Vec3:
    return scale(axis_between(before, after), angle_between(before, after) / STEP_S)


@jitable
def chasing_rate(here: Vec3, goal: Vec3, goal_rate: Vec3, most_rate: float, accel: float) -> Vec3:
    """The rate that meets a goal about as soon as it can be met. It has no roll."""
    closing = closing_rate(angle_between(here, goal), _BRAKING_SHARE * accel, _GAIN_PER_S)
    wanted = add_scaled(reject(goal_rate, here), axis_between(here, goal), closing)
    return clip_norm(wanted, most_rate)


@jitable
def rate_towards(rate: Vec3, wanted: Vec3, accel: float) -> Vec3:
    return add(rate, clip_norm(sub(wanted, rate), accel * STEP_S))


@jitable
def kept_clear(
    zones: Array, time_s: float, attitude: Quat, rate: Vec3, wanted: Vec3, most: tuple[float, float]
) -> tuple[Vec3, int]:
    """The next rate, changed so as to slide along a margin, and the last zone that changed it."""
    (most_rate, accel), blocker = most, -1
    change, most_change = sub(wanted, rate), accel * STEP_S
    for index in range(len(zones)):
        zone = zones[index]
        boresight, centre = to_reference(attitude, vec3(zone)), centre_at(zone, time_s)
        away = axis_between(centre, boresight)
        leaving = dot(sub(rate, spin_of(zone)), away)
        gap = angle_between(boresight, centre) - zone[RADIUS] - SKIN_RAD + leaving * STEP_S
        needed = -closing_rate(gap, _CUSHION_SHARE * accel, _GAIN_PER_S) - leaving
        needed = min(needed, most_change)
        if dot(change, away) < needed:
            spare = math.sqrt(max(most_change * most_change - needed * needed, 0.0))
            change = add_scaled(clip_norm(reject(change, away), spare), away, needed)
            blocker = index
    chosen = clip_norm(add(rate, change), max(most_rate, norm(rate) - most_change))
    chosen = rate_towards(rate, chosen, accel)

    # Where zones meet, sliding along one leads into the next. A straight stop always stays open.
    speed = norm(chosen)
    reach = stopping_angle_rad(speed, 0.95 * accel) + 0.5 * (speed + norm(rate)) * STEP_S
    for index in range(len(zones) if speed > 1e-12 else 0):
        zone = zones[index]
        boresight, centre = to_reference(attitude, vec3(zone)), centre_at(zone, time_s)
        angle = angle_between(boresight, centre)
        if angle - reach < zone[RADIUS] and norm(spin_of(zone)) == 0.0:
            least = closest_approach_rad(boresight, centre, unit(chosen), 0.0, reach)
            if least < min(zone[RADIUS], angle) - 1e-9:
                return rate_towards(rate, ZERO, accel), index
    return chosen, blocker
