"""The rate and acceleration that the wheels can give about one axis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.cones import largest_dot
from hil.geometry.quaternions import Quat, to_body
from hil.geometry.vectors import Vec3, cross, vec3
from hil.gnc.control.envelope import Envelope
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.profile import extent_rad, fastest_turn, stopping_angle_rad
from hil.jit import Array

DERIVED_RATE_SHARE = 0.9  # of the body's limit
GYROSCOPIC_SHARE = 0.5  # of the torque, so that some is left to accelerate with
_WIDENING = 1.1  # of a range of angles that proved too small, so that the search ends
NOTHING = 1e-9
_MOMENTUM_ADVICE = (
    "lower initial.wheel_speeds_rpm or initial.rate_deg_s, or check the bench's "
    "body.inertia_kg_m2 and the wheels' inertia_kg_m2 and max_speed_rpm"
)
GRAVITY_KEYS = "air_bearing.mass_kg and com_offset_m"


class Limits(NamedTuple):
    rate_rad_s: float
    accel_rad_s2: float


class AskedLimits(NamedTuple):
    """A step's own limits; those left out follow from the wheels."""

    rate_deg_s: float | None = None
    accel_deg_s2: float | None = None


class _Loads(NamedTuple):
    """The worst that turning about one axis asks of the wheels, over a range of angles."""

    room_nms: Array  # for each wheel, in each direction, with the body at rest
    momentum_per_rate: Array
    torque_nm: Array  # along each face's normal, beyond what holds gravity
    torque_per_rate: Array  # gyroscopic, and drag
    torque_per_accel: Array

    def most_rate(self, sign: float) -> float:
        by_momentum = largest(self.room_nms, sign * self.momentum_per_rate)
        return min(by_momentum, largest(GYROSCOPIC_SHARE * self.torque_nm, self.torque_per_rate))

    def most_accel(self, speed_rad_s: float, asked: AskedLimits) -> float:
        accel = spare_accel(
            self.torque_nm, speed_rad_s, self.torque_per_rate, self.torque_per_accel
        )
        return min(accel, math.radians(asked.accel_deg_s2 or math.inf))


def _largest_dots(rows: Array, vector: Vec3, axis: Vec3, low: float, high: float) -> Array:
    """Of each row in the body with a vector that is fixed in the reference frame, over a turn."""
    if not any(vector):
        return np.zeros(len(rows))
    # Seen from the body, the vector turns the other way.
    return np.array([largest_dot(vector, vec3(row), axis, -high, -low) for row in rows])


def _largest_sizes(rows: Array, vector: Vec3, axis: Vec3, low: float, high: float) -> Array:
    one, other = (_largest_dots(way, vector, axis, low, high) for way in (rows, -rows))
    sizes: Array = np.maximum(one, other)
    return sizes


def _spare_torque_nm(
    envelope: Envelope, attitude: Quat, axis: Vec3, low: float, high: float
) -> Array:
    """What a plan may use along each face's normal, after the worst known gravity torque."""
    usable_nm, bearing = (1 - envelope.reserve) * envelope.face_torque_nm, envelope.bearing
    if bearing is None or not any(bearing.com_offset_m):
        return usable_nm
    levers_m = np.cross(envelope.normals, bearing.com_offset_m)
    gravity_nm = _largest_sizes(levers_m, to_body(attitude, bearing.weight_n), axis, low, high)
    face = np.argmax(gravity_nm / usable_nm)
    if gravity_nm[face] >= usable_nm[face]:
        raise NoSafePlanError(
            f"the wheels cannot hold the table against gravity: it takes {gravity_nm[face]:.3g} "
            f"N m about an axis where, with {envelope.reserve:.0%} kept for feedback, they give "
            f"{usable_nm[face]:.3g} N m; balance the table or tilt it less, or check "
            f"{GRAVITY_KEYS} and the wheels' max_torque_nm"
        )
    return usable_nm - gravity_nm


def require_holdable(envelope: Envelope, attitude: Quat) -> None:
    """Raises NoSafePlanError if gravity's torque there is too much for the wheels."""
    _spare_torque_nm(envelope, attitude, (0.0, 0.0, 1.0), 0.0, 0.0)


def require_room(needed_nms: Array, usable_nms: Array) -> Array:
    """The momentum that each wheel has to spare. Raises NoSafePlanError if one has too little."""
    room_nms: Array = usable_nms - needed_nms
    if room_nms[worst := room_nms.argmin()] < 0:
        raise NoSafePlanError(
            f"the turn needs a wheel to store {needed_nms[worst]:.3g} N m s, but only "
            f"{usable_nms[worst]:.3g} N m s is available; {_MOMENTUM_ADVICE}"
        )
    return room_nms


def no_rate(envelope: Envelope, room_nms: Array) -> NoSafePlanError:
    return NoSafePlanError(
        "the wheels have too little spare momentum to turn the body at all: one has "
        f"{room_nms.min():.3g} N m s to spare, for a body of up to "
        f"{np.linalg.eigvalsh(envelope.inertia_kg_m2)[-1]:.3g} kg m^2; {_MOMENTUM_ADVICE}"
    )


def spare_accel(torque_nm: Array, speed_rad_s: float, per_rate: Array, per_accel: Array) -> float:
    """With the torque that turning at this speed leaves. Raises NoSafePlanError if it is none."""
    taken_nm = speed_rad_s * per_rate
    if (accel := largest(torque_nm - taken_nm, per_accel)) >= NOTHING:
        return accel
    if taken_nm[face := np.argmax(taken_nm - torque_nm)] < torque_nm[face]:
        raise NoSafePlanError(
            f"the wheels' {torque_nm.min():.3g} N m gives the body only {math.degrees(accel):.3g} "
            "deg/s^2; check the bench's body.inertia_kg_m2 and the wheels' max_torque_nm"
        )
    raise NoSafePlanError(
        f"at {math.degrees(speed_rad_s):.3g} deg/s, turning the wheels' stored momentum takes "
        f"{taken_nm[face]:.3g} N m of their {torque_nm[face]:.3g} N m, and leaves no torque to "
        "brake with; lower initial.rate_deg_s or initial.wheel_speeds_rpm, or check the wheels' "
        "max_torque_nm and inertia_kg_m2"
    )


def _loads(
    situation: Situation, attitude: Quat, axis: Vec3, low: float, high: float, first_rate: float
) -> _Loads:
    envelope = situation.envelope
    momentum = to_body(attitude, situation.momentum_nms)
    spare_nm = _spare_torque_nm(envelope, attitude, axis, low, high)
    # The wheels hold the total momentum less the body's; each may fill in either direction.
    shares = np.vstack([envelope.share, -envelope.share])
    capacity_nms = np.tile(envelope.max_momentum_nms, 2)
    held_nms = _largest_dots(shares, momentum, axis, low, high)
    room_nms = require_room(held_nms, (1 - envelope.reserve) * capacity_nms)
    per_rate = -shares @ envelope.inertia_kg_m2 @ axis
    # The first rate is not the plan's choice, so it alone may use the reserve.
    require_room(held_nms + per_rate * first_rate, capacity_nms)
    gyroscopic = _largest_sizes(envelope.normals, cross(axis, momentum), axis, low, high)
    drag_nm_s = envelope.bearing.drag_nm_s if envelope.bearing else 0.0
    return _Loads(
        room_nms,
        per_rate,
        spare_nm,
        gyroscopic + drag_nm_s * np.abs(envelope.normals @ axis),
        np.abs(envelope.normals @ envelope.free_inertia_kg_m2 @ axis),
    )


def limits_for_turn(
    situation: Situation,
    attitude: Quat,
    axis: Vec3,
    angle_rad: float,
    asked: AskedLimits,
    first_rate: float = 0.0,
    last_rate: float = 0.0,
) -> Limits:
    """Limits for a turn about a body axis: the asked ones, or less if the wheels give less.

    Raises NoSafePlanError if their stored momentum leaves no room for the turn at all, and
    BadKeyError if the last rate is past the limit.
    """
    ceiling = situation.envelope.max_rate_rad_s
    if asked.rate_deg_s is None:
        ceiling *= DERIVED_RATE_SHARE
    else:
        ceiling = min(ceiling, math.radians(asked.rate_deg_s))
    low, high = sorted((0.0, angle_rad))
    signs = {math.copysign(1, last_rate or angle_rad)}
    # With end rates the body may overshoot and turn back, and how far depends on the limits.
    while True:
        loads = _loads(situation, attitude, axis, low, high, first_rate)
        rate = min(ceiling, *map(loads.most_rate, signs))
        if rate < min(NOTHING, ceiling):
            raise no_rate(situation.envelope, loads.room_nms)
        if abs(last_rate) > rate * (1 + 1e-9):
            most = f"{_rounded_down(math.degrees(rate))} deg/s"
            raise BadKeyError("final_rate_deg_s", f"is above this slew's rate limit, {most}")
        limits = Limits(rate, loads.most_accel(max(rate, abs(first_rate)), asked))
        phases = fastest_turn(angle_rad, *limits, first_rate, last_rate)
        least, most_rad = extent_rad(phases)
        used = {math.copysign(1, phase.rate_rad_s) for phase in phases[1:] if phase.rate_rad_s}
        covered = high - low >= math.tau or (low - 1e-9 <= least and most_rad <= high + 1e-9)
        if covered and used <= signs:
            return limits
        low, high = min(low, _WIDENING * least), max(high, _WIDENING * most_rad)
        signs |= used


def braking_accel(
    situation: Situation, attitude: Quat, axis: Vec3, speed_rad_s: float, asked: AskedLimits
) -> float:
    """The deceleration of a stop from a positive rate. Raises NoSafePlanError."""
    reach_rad = 0.0
    while True:
        loads = _loads(situation, attitude, axis, 0.0, reach_rad, speed_rad_s)
        accel = loads.most_accel(speed_rad_s, asked)
        needed_rad = stopping_angle_rad(speed_rad_s, accel)
        if min(needed_rad, math.tau) <= reach_rad:
            return accel
        reach_rad = _WIDENING * needed_rad


def largest(room: Array, per_unit: Array) -> float:
    if room.min() < 0:
        return 0.0
    loaded = per_unit > 1e-15
    return float(np.min(room[loaded] / per_unit[loaded], initial=math.inf))


def shortfall(
    asked: AskedLimits, granted: list[Limits], reserve: float, step: str = "slew"
) -> BadKeyError | None:
    """An error that says what the wheels can do, if any leg falls short of the step."""
    for index, (key, unit) in enumerate(
        (("max_rate_deg_s", "deg/s"), ("max_accel_deg_s2", "deg/s^2"))
    ):
        wanted = asked[index]
        most = math.degrees(min((limits[index] for limits in granted), default=math.inf))
        if wanted is not None and wanted > most * (1 + 1e-9):
            return BadKeyError(
                key,
                f"the wheels cannot deliver {wanted:g} {unit} in this {step}; within the bench's "
                f"limits and with {reserve:.0%} kept for feedback they can deliver "
                f"{_rounded_down(most)} {unit}",
            )
    return None


def _rounded_down(value: float) -> str:
    """Three digits that can be pasted into the file."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.floor(value / digit + 1e-9) * digit:.3g}"
