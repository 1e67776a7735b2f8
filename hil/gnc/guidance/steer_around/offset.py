"""Koenig's sideways offset to the pointing command. Equation numbers are the paper's."""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.cones import spun
from hil.geometry.vectors import (
    Vec3,
    add_scaled,
    angle_between,
    cross,
    dot,
    norm,
    put,
    reject,
    scale,
    signed_angle,
    sub,
    unit,
    vec3,
)
from hil.gnc.guidance.steer_around.pursuit import STEP_S, clip, closing_rate
from hil.gnc.guidance.steer_around.zones import (
    HORIZON,
    K1,
    K2,
    K3,
    K4,
    PASS_RATE,
    RADIUS,
    STEERED,
    centre_at,
    spin_of,
)
from hil.jit import Array, Record, jitable

_UNDER_WAY = 0.02  # of the radius: past this offset, the side is settled
_RETURN_SHARE = 0.85  # of the acceleration; with the rest, the filter catches up
_NO_OFFSET_RAD = 1e-4
_AT_REST_RAD_S = 1e-5
_LEAST_RATE_SHARE = 0.3  # for the offset, however much the command takes


class Offset(Record):
    max_rate_rad_s: float
    accel_rad_s2: float
    filter_rad_s: float
    zone: int  # the one that is being steered round, or -1
    side: Annotated[Array, 3]  # the way that the offset moves the command: Y x b of Eq. 8
    wanted_rad: float  # Y_calc
    wanted_rad_s: float  # omega_Y
    angle_rad: float  # Y_m, with its two derivatives
    rate_rad_s: float
    filtered_rad_s2: float


@jitable
def nested_gaussian(zone: Array, x_rad: float, y_rad: float, cross_rate: float) -> float:
    """Eqs. 14 to 19, widened in proportion above the zone's pass rate."""
    radius, rate_ratio = zone[RADIUS], cross_rate / zone[PASS_RATE]
    height = radius - y_rad
    if height <= 0.0:
        return 0.0
    inner = math.exp(-math.pow(x_rad / (zone[K3] * radius), zone[K4]))
    n_d = zone[K2] * (rate_ratio + max(1.0 - rate_ratio, 0.0) * inner)
    width = max(n_d * math.sqrt(height * radius), 1e-12)
    return float(height * math.exp(-(x_rad / width) * (x_rad / width)))


@jitable
def coordinates(command: Vec3, side: Vec3, centre: Vec3) -> tuple[float, float]:
    """X_0 and Y_0: Eqs. 9 to 13."""
    nearest = reject(centre, side)
    return angle_between(nearest, command), math.atan2(-dot(side, centre), norm(nearest))


@jitable
def _threat(offset: Offset, zones: Array, time_s: float, command: Vec3, rate: Vec3) -> int:
    """Steps 445 to 454: the nearest zone that the command is in or heading into, or -1."""
    found, least = -1, math.inf
    for index in range(len(zones)):
        zone = zones[index]
        centre, across = centre_at(zone, time_s), reject(sub(rate, spin_of(zone)), command)
        gap, speed = angle_between(command, centre) - zone[RADIUS], norm(across)
        heading_in = (
            gap < speed * zone[HORIZON]
            and dot(cross(across, command), centre) > 0.0
            and abs(dot(across, centre)) < speed * math.sin(zone[RADIUS])
        )
        if zone[STEERED] and (gap < 0.0 or heading_in):
            if index == offset.zone and gap < 0.0:
                return index
            if gap < least:
                found, least = index, gap
    return found


@jitable
def _turn_side(
    offset: Offset, zone: Array, command: Vec3, across: Vec3, centre: Vec3, fresh: bool
) -> None:
    """Eqs. 5 to 7. A `fresh` zone is passed on the side that the boresight is on."""
    side, turn = vec3(offset.side), 0.0
    if norm(across) > _AT_REST_RAD_S:
        turn = signed_angle(
            side, across if dot(across, side) >= 0.0 else scale(across, -1.0), command
        )
    elif angle_between(command, centre) > _UNDER_WAY * zone[RADIUS]:
        turn = signed_angle(side, scale(centre, -1.0), command)  # to the nearest edge
    if abs(offset.angle_rad) > _NO_OFFSET_RAD:
        turn = clip(turn, zone[K1] * offset.max_rate_rad_s * STEP_S / zone[RADIUS])
    side, threshold = spun(side, command, turn), _UNDER_WAY * zone[RADIUS]
    beyond = dot(side, centre)
    free = abs(offset.angle_rad) < threshold or (fresh and math.sin(offset.angle_rad) < beyond)
    if free and beyond > threshold:
        # The same offset, counted from the other side.
        side, offset.angle_rad = scale(side, -1.0), -offset.angle_rad
        offset.rate_rad_s, offset.filtered_rad_s2 = -offset.rate_rad_s, -offset.filtered_rad_s2
    put(offset.side, side)


@jitable
def fastest_return(
    angle: float, rate: float, most_rate: float, accel: float
) -> tuple[float, float]:
    """Steps 458 and 478: the first step of the minimum-time slew to no offset and no rate."""
    wanted = -closing_rate(angle + 0.5 * rate * STEP_S, accel, 1.0 / STEP_S)
    after = rate + clip(clip(wanted, most_rate) - rate, accel * STEP_S)
    return angle + 0.5 * (rate + after) * STEP_S, after


@jitable
def _filter(offset: Offset, most_rate: float, known_accel: float) -> None:
    """Step 466. Within the limits, three equal poles; the rate command takes out their lag."""
    pole, accel = offset.filter_rad_s, offset.accel_rad_s2
    error = offset.wanted_rad - offset.angle_rad - offset.wanted_rad_s * STEP_S
    rate = clip(offset.wanted_rad_s + closing_rate(error, 0.7 * accel, pole / 3.0), most_rate)
    asked = clip(known_accel + pole * (rate - offset.rate_rad_s), accel)
    offset.filtered_rad_s2 += 3.0 * pole * STEP_S * (asked - offset.filtered_rad_s2)
    offset.rate_rad_s += offset.filtered_rad_s2 * STEP_S
    offset.angle_rad += offset.rate_rad_s * STEP_S


@jitable
def steer(offset: Offset, zones: Array, time_s: float, command: Vec3, rate: Vec3) -> Vec3:
    """One step of the paper's Figure 2: the modified command, from the present one and its rate."""
    put(offset.side, unit(reject(vec3(offset.side), command)))
    limit = offset.max_rate_rad_s
    most_rate = math.sqrt(max(limit * limit - dot(rate, rate), (_LEAST_RATE_SHARE * limit) ** 2.0))
    threat, known_accel = _threat(offset, zones, time_s, command, rate), 0.0
    if threat >= 0:
        zone = zones[threat]
        centre, across = centre_at(zone, time_s), reject(sub(rate, spin_of(zone)), command)
        _turn_side(offset, zone, command, across, centre, threat != offset.zone)
        side, speed = vec3(offset.side), norm(across)
        x_rad, y_rad = coordinates(command, side, centre)
        x_next, _ = coordinates(spun(command, side, dot(across, side) * STEP_S), side, centre)
        offset.wanted_rad = nested_gaussian(zone, x_rad, y_rad, speed)
        rise = nested_gaussian(zone, x_next, y_rad, speed) - offset.wanted_rad
        offset.wanted_rad_s = rise / STEP_S  # Eq. 22
    else:
        if offset.zone >= 0:
            offset.wanted_rad, offset.wanted_rad_s = offset.angle_rad, offset.rate_rad_s
        before = offset.wanted_rad_s
        offset.wanted_rad, offset.wanted_rad_s = fastest_return(
            offset.wanted_rad, before, most_rate, _RETURN_SHARE * offset.accel_rad_s2
        )
        known_accel = (offset.wanted_rad_s - before) / STEP_S
    offset.zone = threat
    _filter(offset, most_rate, known_accel)
    ahead = scale(command, math.cos(offset.angle_rad))
    return add_scaled(ahead, vec3(offset.side), math.sin(offset.angle_rad))
