"""The law's constants, from the bench's limits and the cones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hil.config.methods import PotentialSpec
from hil.config.pose import Pose
from hil.geometry.cones import Cone
from hil.gnc.guidance.authority import Limits
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.potential.descent import Descent
from hil.jit import Array, new

# A Gaussian turns the descent away from all of its edge if its width is under half the radius.
_WIDTH_SHARES = (0.25, 0.08, 0.45)
_LINEAR_RAD = math.radians(1)  # the attraction alone gives the full acceleration here
_CRAWL_RAD = math.radians(0.25)  # at the rate limit, the least that one time constant covers
_MOST_FREQUENCY_RAD_S = 2.0  # a loop at 10 Hz can still follow this
_DAMPING_RATIO = 0.5
_STEP_SHARE = 0.04  # of the time constant


class Sizing(NamedTuple):
    goal: Pose
    cones: tuple[Cone, ...]
    widths_rad: tuple[float, ...]
    inertia_kg_m2: Array
    stiffness_nm_rad: float
    damping_nm_s: float
    limits: Limits
    step_s: float
    sidestep: float = 0.0

    @property
    def time_constant_s(self) -> float:
        """The slowest of the motion near the goal."""
        swing_s = math.sqrt(_largest_moment(self.inertia_kg_m2) / self.stiffness_nm_rad)
        return max(swing_s, self.damping_nm_s / self.stiffness_nm_rad)

    def descent(self, start: Motion, lead_s: float = 0.0, period_s: float = 0.0) -> Descent:
        made = new(Descent)
        field = made.field
        field.stiffness_nm_rad, field.count = self.stiffness_nm_rad, len(self.cones)
        if self.goal.pointing:
            field.free_roll = 1
            field.goal_boresight[:], field.goal_direction[:] = self.goal.pointing
        else:
            field.goal[:] = self.goal.attitude
        if self.cones:
            field.boresight[: field.count] = [cone.boresight for cone in self.cones]
            field.direction[: field.count] = [cone.direction for cone in self.cones]
            field.edge_rad[: field.count] = [cone.outer_rad for cone in self.cones]
            field.width_rad[: field.count] = self.widths_rad
        made.inertia_kg_m2[:], made.damping_nm_s = self.inertia_kg_m2, self.damping_nm_s
        made.max_rate_rad_s, made.max_accel_rad_s2 = self.limits
        made.sidestep, made.step_s = self.sidestep, self.step_s
        made.lead_s, made.period_s = lead_s, period_s
        for model in (made.now, made.early, made.late):
            model.attitude[:], model.rate_rad_s[:] = start
            model.arrived_s = math.inf
        return made


def _largest_moment(inertia_kg_m2: Array) -> float:
    return float(np.linalg.eigvalsh(inertia_kg_m2)[-1])


def sizings(
    spec: PotentialSpec, goal: Pose, cones: tuple[Cone, ...], inertia_kg_m2: Array, limits: Limits
) -> Iterator[Sizing]:
    """In the order in which to try them."""
    frequency = min(
        math.sqrt(limits.accel_rad_s2 / _LINEAR_RAD),
        limits.rate_rad_s / _CRAWL_RAD,
        _MOST_FREQUENCY_RAD_S,
    )
    moment = _largest_moment(inertia_kg_m2)
    stiffness = spec.stiffness_nm_rad or moment * frequency**2
    damping = spec.damping_nm_s or 2 * _DAMPING_RATIO * math.sqrt(stiffness * moment)
    # Of the cone, or of what it leaves if that is smaller.
    radii = [min(cone.outer_rad, math.pi - cone.outer_rad) for cone in cones]
    choices = [tuple(share * radius for radius in radii) for share in _WIDTH_SHARES]
    if spec.width_deg:
        choices = [(math.radians(spec.width_deg),) * len(cones)]
    for widths in dict.fromkeys(choices):
        step_s = _STEP_SHARE / frequency
        yield Sizing(goal, cones, widths, inertia_kg_m2, stiffness, damping, limits, step_s)
