"""The momentum that an air bearing's known torques put into the wheels during a plan."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hil.errors import NoSafePlanError
from hil.geometry.quaternions import to_body, to_reference
from hil.geometry.vectors import Vec3, add_scaled
from hil.gnc.control.allocation import USABLE_SPEED
from hil.gnc.control.bearing import Bearing, configure, external_torque
from hil.gnc.control.envelope import Envelope
from hil.gnc.guidance.interface import Motion, Situation
from hil.gnc.guidance.legs import LegPlan
from hil.jit import Array, new

_SLICES, _MOST_SLICES = 24, 360  # of each phase of a plan, and of them all


def momentum_after(plan: LegPlan, situation: Situation) -> Vec3:
    """In reference axes. Raises NoSafePlanError if a wheel fills on the way."""
    envelope, momentum = situation.envelope, situation.momentum_nms
    spec = envelope.bearing
    if spec is None or not (any(spec.com_offset_m) or spec.drag_nm_s):
        return momentum
    bearing = new(Bearing)
    configure(bearing, spec)
    slices = min(_SLICES, math.ceil(_MOST_SLICES / len(plan.phases)))
    for first_s, last_s in itertools.pairwise([*plan.phases[:, 0], plan.duration_s]):
        slice_s = (last_s - first_s) / slices
        for began_s in np.linspace(first_s, last_s, slices, endpoint=False):
            middle, end = (plan.motion_at(began_s + part * slice_s) for part in (0.5, 1.0))
            torque = to_reference(middle.attitude, external_torque(bearing, *middle))
            momentum = add_scaled(momentum, torque, slice_s)
            # A wheel that is full without the bearing's help is not this check's to judge.
            allowed = np.maximum(USABLE_SPEED, _fill(envelope, situation.momentum_nms, end) + 0.01)
            if np.any(_fill(envelope, momentum, end) > allowed):
                raise NoSafePlanError(
                    f"holding the table against gravity and drag saturates a wheel within "
                    f"{math.ceil(began_s + slice_s)} s of this step's {plan.duration_s:.1f} s; "
                    "balance the table, or make the steps shorter, slower or more level, or "
                    "check air_bearing.mass_kg, com_offset_m and drag_nm_s"
                )
    return momentum


def _fill(envelope: Envelope, momentum_nms: Vec3, motion: Motion) -> Array:
    """Each wheel's even share of the momentum, as a fraction of its capacity."""
    in_wheels = to_body(motion.attitude, momentum_nms) - envelope.inertia_kg_m2 @ motion.rate_rad_s
    fill: Array = np.abs(envelope.share @ in_wheels) / envelope.max_momentum_nms
    return fill
