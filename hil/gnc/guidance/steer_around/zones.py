"""The table of cones that the law steers round: a row each, with these columns."""

from __future__ import annotations

from hil.geometry.cones import spun
from hil.geometry.vectors import Vec3, vec3
from hil.jit import Array, jitable

DIRECTION, SPIN = 3, 6  # after the boresight
RADIUS = 9  # the half angle and the margin
STEERED = 10  # 1 if the offset goes round it; the rest are left to the limiter
K1, K2, K3, K4 = 11, 12, 13, 14
PASS_RATE = 15  # the fastest pass that a Gaussian of width K2 allows
HORIZON = 16  # a command that needs longer than this to reach the edge is not yet a threat
COLUMNS = 17


@jitable
def spin_of(zone: Array) -> Vec3:
    return zone[SPIN], zone[SPIN + 1], zone[SPIN + 2]


@jitable
def centre_at(zone: Array, time_s: float) -> Vec3:
    return spun(vec3(zone[DIRECTION:]), spin_of(zone), time_s)
