"""Judging the law's motion before anything moves, a stretch at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from hil.errors import NoSafePlanError
from hil.geometry.quaternions import to_body, to_reference
from hil.gnc.control.allocation import USABLE_SPEED
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.steer_around.pursuit import STEP_S
from hil.jit import Array

_TOLERANCE_RAD = 1e-5


def _seen(knots: Array, vectors: Any, turn: Any = to_body) -> Array:
    """A vector, or one for each knot, in the body axes of each knot."""
    return np.array(turn(knots[:, :4].T, np.transpose(vectors))).T


class MotionCheck:
    def __init__(self, situation: Situation) -> None:
        self._situation = situation
        self.momentum_nms: Array = np.array(situation.momentum_nms)

    def require_sound(self, first_s: float, knots: Array) -> None:
        """Takes rows of attitude and rate, from the last row of the stretch before."""
        times_s = first_s + STEP_S * np.arange(len(knots))
        self._require_clear(times_s, knots)
        self._require_wheels(times_s, knots)

    def _require_clear(self, times_s: Array, knots: Array) -> None:
        for cone in self._situation.cones:
            centres: Any = cone.direction
            if cone.moves:
                spin = np.linalg.norm(cone.spin_rad_s)
                halves = 0.5 * spin * times_s[:, None]
                turns = np.hstack([np.sin(halves) * cone.spin_rad_s / spin, np.cos(halves)])
                centres = _seen(turns, cone.direction, to_reference)
            cosines = np.clip(_seen(knots, centres) @ cone.boresight, -1, 1)
            # A body that starts in a margin cannot help going deeper.
            clear = cone.clearance_rad(self._situation.start.attitude) >= cone.margin_rad
            least = cone.half_angle_rad + (cone.margin_rad if clear else 0.0) - _TOLERANCE_RAD
            cause = f"steering cannot keep clear of {cone.label}"
            _require(np.arccos(cosines) >= least, times_s, cause)

    def _require_wheels(self, times_s: Array, knots: Array) -> None:
        envelope, rates = self._situation.envelope, _seen(knots, knots[:, 4:])
        outside_nm = np.zeros_like(rates)
        if bearing := envelope.bearing:
            gravity_nm = np.cross(bearing.com_offset_m, _seen(knots, bearing.weight_n))
            outside_nm = gravity_nm - bearing.drag_nm_s * rates
        gains = STEP_S * _seen(knots, outside_nm, to_reference)
        momenta = self.momentum_nms + np.cumsum(gains, axis=0) - gains
        self.momentum_nms, momenta = momenta[-1], _seen(knots, momenta)
        held_nms = np.abs((momenta - rates @ envelope.inertia_kg_m2) @ envelope.share.T)
        room = held_nms <= USABLE_SPEED * envelope.max_momentum_nms
        _require(room.all(axis=1), times_s, "a wheel would saturate")
        accels = _seen(knots[:-1], np.diff(knots[:, 4:], axis=0) / STEP_S)
        steady_nm = (np.cross(rates, momenta) - outside_nm)[:-1]
        torques_nm = (accels @ envelope.free_inertia_kg_m2 + steady_nm) @ envelope.normals.T
        # Momentum that builds up on the way may take half of the reserve.
        within = np.abs(torques_nm) <= (1.001 - 0.5 * envelope.reserve) * envelope.face_torque_nm
        _require(within.all(axis=1), times_s, "the wheels would run short of torque")


def _require(holds: Any, times_s: Array, cause: str) -> None:
    if not holds.all():
        raise NoSafePlanError(f"{cause}, {times_s[holds.argmin()]:.1f} s into the step")
