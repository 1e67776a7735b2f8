"""The rate and acceleration that the wheels can give about every axis, at every attitude."""

from __future__ import annotations

import math

import numpy as np

from hil.errors import NoSafePlanError
from hil.geometry.vectors import norm, unit
from hil.gnc.control.envelope import Envelope
from hil.gnc.guidance.authority import (
    DERIVED_RATE_SHARE,
    GRAVITY_KEYS,
    GYROSCOPIC_SHARE,
    NOTHING,
    AskedLimits,
    Limits,
    largest,
    no_rate,
    require_room,
    shortfall,
    spare_accel,
)
from hil.gnc.guidance.interface import Situation
from hil.jit import Array

_LEAST_SHARE = 0.1  # of the torque, which one asked limit must leave to the other


def limits_about_any_axis(situation: Situation, asked: AskedLimits) -> Limits:
    """Limits on the two norms, for a path that is not known beforehand.

    Raises NoSafePlanError if stored momentum or gravity leaves the wheels nothing, and
    BadKeyError for an asked limit that they cannot deliver, unless the situation is lenient.
    """
    envelope, stored_nms = situation.envelope, norm(situation.momentum_nms)
    usable_nms = (1 - envelope.reserve) * envelope.max_momentum_nms
    room_nms = require_room(stored_nms * _row_norms(envelope.share), usable_nms)
    by_momentum = largest(room_nms, _row_norms(envelope.share @ envelope.inertia_kg_m2))
    if by_momentum < NOTHING:
        raise no_rate(envelope, room_nms)

    spare_nm = _spare_torque_nm(envelope)
    per_accel = _row_norms(envelope.normals @ envelope.free_inertia_kg_m2)
    drag_nm_s = envelope.bearing.drag_nm_s if envelope.bearing else 0.0
    per_rate = np.full(len(spare_nm), stored_nms + drag_nm_s)
    wanted_accel = math.radians(asked.accel_deg_s2 or math.inf)
    if asked.rate_deg_s is None:
        ceiling, for_rate_nm = DERIVED_RATE_SHARE * envelope.max_rate_rad_s, spare_nm
        if asked.accel_deg_s2:
            for_rate_nm = spare_nm - wanted_accel * per_accel
        for_rate_nm = np.clip(for_rate_nm, _LEAST_SHARE * spare_nm, GYROSCOPIC_SHARE * spare_nm)
    else:
        ceiling = min(envelope.max_rate_rad_s, math.radians(asked.rate_deg_s))
        for_rate_nm = (GYROSCOPIC_SHARE if situation.lenient else 1 - _LEAST_SHARE) * spare_nm
    rate = min(ceiling, by_momentum, largest(for_rate_nm, per_rate))
    # The first rate is not the plan's choice, and must be braked all the same.
    fastest = max(rate, norm(situation.start.rate_rad_s))
    accel = spare_accel(spare_nm, fastest, per_rate, per_accel)
    limits = Limits(rate, min(accel, wanted_accel))
    if not situation.lenient and (error := shortfall(asked, [limits], envelope.reserve)):
        raise error
    return limits


def _row_norms(rows: Array) -> Array:
    norms: Array = np.linalg.norm(rows, axis=1)
    return norms


def _spare_torque_nm(envelope: Envelope) -> Array:
    """Along each face's normal, after gravity's worst torque within the tilt limit."""
    usable_nm, bearing = (1 - envelope.reserve) * envelope.face_torque_nm, envelope.bearing
    if bearing is None or not any(bearing.com_offset_m):
        return usable_nm
    levers_m = np.cross(envelope.normals, bearing.com_offset_m)
    up = unit(bearing.body_up)
    from_up = np.arctan2(_row_norms(np.cross(levers_m, up)), np.abs(levers_m @ up))
    nearest = np.maximum(from_up - math.radians(bearing.tilt_limit_deg or 180), 0.0)
    spare_nm: Array = usable_nm - norm(bearing.weight_n) * _row_norms(levers_m) * np.cos(nearest)
    if spare_nm[face := spare_nm.argmin()] <= 0:
        raise NoSafePlanError(
            "the wheels cannot hold the table against gravity at every tilt that this method "
            f"may pass through: it takes up to {usable_nm[face] - spare_nm[face]:.3g} N m where "
            f"they give {usable_nm[face]:.3g} N m; balance the table, lower its tilt limit or use "
            f"sas guidance, or check {GRAVITY_KEYS} and the wheels' max_torque_nm"
        )
    return spare_nm
