"""What stays the same from solve to solve, and how attitudes stand against it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hil.config.pose import Pose
from hil.geometry.cones import Cone
from hil.geometry.vectors import perpendicular, vec3
from hil.gnc.guidance.authority import Limits
from hil.jit import Array

CHECKS_PER_CONSTRAINT = 2  # a solution is checked at twice as many samples as it is held at


class Problem(NamedTuple):
    limits: tuple[Limits, ...]  # for each body
    goals: tuple[Pose, ...]
    cones: tuple[Cone, ...]  # at the step's start
    period_s: float
    steps: int  # periods in the horizon
    per_node: int  # samples in a period
    exposed_rad: Array  # nearer than this to each cone's axis spends its budget
    holds_goal: tuple[bool, ...]  # a soft cone that the body must end in
    via: tuple[Pose, ...] = ()  # aimed at first, in a restart

    @property
    def sample_s(self) -> float:
        return self.period_s / self.per_node

    def times_s(self, node: int) -> Array:
        return node * self.period_s + np.arange(self.steps * self.per_node + 1) * self.sample_s

    def after(self, delay_s: float) -> Problem:
        return self._replace(cones=tuple(cone.after(delay_s) for cone in self.cones))


def matrices(attitudes: Array) -> Array:
    flat: Array = Rotation.from_quat(attitudes.reshape(-1, 4)).as_matrix()
    return flat.reshape(*attitudes.shape[:-1], 3, 3)


def sight_lines(cones: tuple[Cone, ...], frames: Array, times_s: Array) -> tuple[Array, Array]:
    """Each cone's boresight and axis at each sample, in reference axes, from `matrices`."""
    boresights, axes = np.empty((2, len(cones), len(times_s), 3))
    for index, cone in enumerate(cones):
        boresights[index], axes[index] = frames[0] @ cone.boresight, cone.direction
        if cone.carried and len(frames) > 1:
            axes[index] = frames[1] @ cone.carried
        elif cone.moves:
            spins = Rotation.from_rotvec(np.outer(times_s, cone.spin_rad_s))
            axes[index] = spins.apply(cone.direction)
    return boresights, axes


def angles_rad(a: Array, b: Array) -> Array:
    """Between unit vectors."""
    angles: Array = 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))
    return angles


def separations_rad(cones: tuple[Cone, ...], attitudes: Array, times_s: Array) -> Array:
    """From each cone's axis, at each sample."""
    return angles_rad(*sight_lines(cones, matrices(attitudes), times_s))


def units_across(vectors: Array, others: Array) -> Array:
    """Unit vectors that are at right angles to `others`; any such, for one of no length."""
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    units: Array = vectors / np.maximum(sizes, 1e-12)
    for index in np.flatnonzero(sizes < 1e-12):
        units[index] = perpendicular(vec3(others[index]))
    return units


def turns_to(goal: Pose, attitudes: Array) -> Array:
    """The shortest turn from each attitude to the goal, in reference axes."""
    present = Rotation.from_quat(attitudes)
    if goal.pointing is None:
        turns: Array = (Rotation.from_quat(goal.attitude) * present.inv()).as_rotvec()
        return turns
    seen, direction = present.apply(goal.pointing[0]), np.array(goal.pointing[1])
    return units_across(np.cross(seen, direction), seen) * angles_rad(seen, direction)[:, None]


def distances_rad(goals: tuple[Pose, ...], attitudes: Array) -> Array:
    """At each sample, summed over the bodies."""
    turns = [turns_to(goal, path) for goal, path in zip(goals, attitudes, strict=True)]
    total: Array = np.linalg.norm(turns, axis=-1).sum(axis=0)
    return total


def in_words(attitude: Array) -> str:
    parts = attitude * math.copysign(1, attitude[3])
    return "[" + ", ".join(f"{part:.3f}" for part in parts) + "]"
