"""Pointing constraints, and their exact clearance along a turn about a fixed axis."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.geometry.quaternions import Quat, from_rotvec, to_body, to_reference
from hil.geometry.vectors import ZERO, Vec3, angle_between, cross, dot, scale
from hil.jit import jitable


class Cone(NamedTuple):
    """Directions that a boresight must avoid.

    A keep-in cone is held as the keep-out cone around the opposite direction.
    """

    name: str
    boresight: Vec3  # unit, body axes
    direction: Vec3  # unit, reference axes
    half_angle_rad: float
    margin_rad: float
    kind: str = "keep-out"
    spin_rad_s: Vec3 = ZERO  # its direction turns so, in reference axes
    budget_s: float | None = None  # a soft cone may be entered for this long in all
    carried: Vec3 | None = None  # its direction in the axes of the partner, which carries it

    @property
    def moves(self) -> bool:
        """By itself; a carried cone moves only when guidance moves the partner."""
        return any(self.spin_rad_s)

    @property
    def side(self) -> int:
        """-1 for a keep-in cone: times `direction`, it gives the axis that the file has."""
        return -1 if self.kind == "keep-in" else 1

    @property
    def stated_half_angle_rad(self) -> float:
        return self.side * self.half_angle_rad % math.pi

    @property
    def outer_rad(self) -> float:
        """From its axis to the outer edge of its margin."""
        return self.half_angle_rad + self.margin_rad

    def after(self, time_s: float) -> Cone:
        if not self.moves:
            return self
        return self._replace(direction=spun(self.direction, self.spin_rad_s, time_s))

    @property
    def label(self) -> str:
        return f"{self.kind} cone '{self.name}'"

    def clearance_rad(self, attitude: Quat) -> float:
        """The angle from the boresight to the cone's edge; negative in violation."""
        seen = to_body(attitude, self.direction)
        return angle_between(self.boresight, seen) - self.half_angle_rad

    def least_clearance_rad(self, attitude: Quat, axis: Vec3, low: float, high: float) -> float:
        """The least clearance over turns of `low` to `high` radians about a body axis."""
        seen = to_body(attitude, self.direction)
        return closest_approach_rad(self.boresight, seen, axis, low, high) - self.half_angle_rad


@jitable
def spun(direction: Vec3, spin_rad_s: Vec3, time_s: float) -> Vec3:
    return to_reference(from_rotvec(scale(spin_rad_s, time_s)), direction)


@jitable
def largest_dot(moving: Vec3, fixed: Vec3, axis: Vec3, low: float, high: float) -> float:
    """The largest dot product with `fixed` as `moving` turns from `low` to `high` about `axis`."""
    offset = dot(moving, axis) * dot(fixed, axis)
    cosine = dot(moving, fixed) - offset
    sine = dot(cross(axis, moving), fixed)
    if (math.atan2(sine, cosine) - low) % math.tau <= high - low:
        return offset + math.hypot(cosine, sine)
    at_low = cosine * math.cos(low) + sine * math.sin(low)
    return offset + max(at_low, cosine * math.cos(high) + sine * math.sin(high))


@jitable
def closest_approach_rad(moving: Vec3, fixed: Vec3, axis: Vec3, low: float, high: float) -> float:
    """The least angle between two unit vectors over the same turn."""
    return math.acos(min(1.0, max(-1.0, largest_dot(moving, fixed, axis, low, high))))


def hard(cones: tuple[Cone, ...]) -> tuple[Cone, ...]:
    """Those with no exposure budget."""
    return tuple(cone for cone in cones if cone.budget_s is None)
