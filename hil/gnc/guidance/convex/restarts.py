"""Attitudes to aim at first, when the way straight to the goal ends in a stall."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from hil.config.pose import Pose
from hil.geometry.quaternions import quat
from hil.gnc.guidance.convex.problem import Problem, separations_rad, turns_to
from hil.jit import Array

_DRAWS = 400
_SAMPLES = 12  # on each of the two turns
_DEPTH_WEIGHT = 12.0  # a degree into a cone counts as this many of path
_APART_RAD = math.radians(45)


def _along(starts: Rotation, turns: Array) -> Array:
    shares = np.linspace(0, 1, _SAMPLES)
    return np.stack([(Rotation.from_rotvec(turns * s) * starts).as_quat() for s in shares], axis=1)


def vias(problem: Problem, starts: Array) -> Iterator[tuple[Pose, ...]]:
    """Seeded draws for each body; first those whose two turns are short and nearly clear."""
    random, drawn, paths = np.random.default_rng(0), [], []
    lengths, durations_s = np.zeros((2, _DRAWS))
    for start, goal, limits in zip(starts, problem.goals, problem.limits, strict=True):
        first = Rotation.from_quat(start)
        middle = Rotation.from_rotvec(0.5 * turns_to(goal, start[None])[0]) * first
        offsets = random.normal(size=(_DRAWS, 3))
        offsets *= (random.uniform(0, math.pi, _DRAWS) / np.linalg.norm(offsets, axis=1))[:, None]
        via = Rotation.from_rotvec(offsets) * middle
        out, back = (via * first.inv()).as_rotvec(), turns_to(goal, via.as_quat())
        length = np.linalg.norm(out, axis=1) + np.linalg.norm(back, axis=1)
        lengths, durations_s = lengths + length, np.maximum(durations_s, length / limits.rate_rad_s)
        drawn.append(via)
        paths.append(np.hstack([_along(first, out), _along(via, back)]).reshape(-1, 4))
    times_s = np.outer(durations_s, np.linspace(0, 1, 2 * _SAMPLES)).ravel()
    apart = separations_rad(problem.cones, np.array(paths), times_s)
    for cone, angles in zip(problem.cones, apart, strict=True):
        depths = cone.outer_rad - angles.reshape(_DRAWS, -1).min(axis=1)
        lengths += _DEPTH_WEIGHT * np.maximum(depths, 0.0)
    while lengths[best := int(np.argmin(lengths))] < math.inf:
        yield tuple(Pose(attitude_xyzw=quat(via[best].as_quat().tolist())) for via in drawn)
        lengths[(drawn[0] * drawn[0][best].inv()).magnitude() < _APART_RAD] = math.inf
