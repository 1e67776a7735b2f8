"""Proving a plan clear of its cones at every instant, and not only at samples.

It shares no code with any planner, nor with the geometry that they use: it reads a plan's phases,
and turns them with SciPy. The cosine from a boresight to a cone's axis has a second derivative of
at most a + w^2, where a and w bound the acceleration and the rate between the two. So over a time
h it is at most (a + w^2) h^2 / 8 above the larger of its ends.
Spans are split until that settles it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

if TYPE_CHECKING:
    from hil.geometry.cones import Cone

Array = NDArray[np.float64]
Ints = NDArray[np.intp]

TOLERANCE_RAD = 1e-6  # so that a plan may end on an edge, or ride it
_EXACT_RAD = 1e-9
_SPLIT = np.linspace(0, 1, 7)
_MOST_SAMPLES = 2_000_000


class _Motion:
    """A phase is its start time, attitude, rate and acceleration. The last has no end."""

    def __init__(self, phases: Array, duration_s: float) -> None:
        self.starts_s, self.rates, self.accels = phases[:, 0], phases[:, 5:8], phases[:, 8:11]
        self.lengths_s = np.diff(self.starts_s, append=max(duration_s, self.starts_s[-1]))
        self._quats, self.twists = phases[:, 1:5], np.cross(self.rates, self.accels)

    def attitudes(self, phase: Ints, since_s: Array) -> Rotation:
        t = since_s[:, None]
        turns = t * (self.rates[phase] + t * (self.accels[phase] / 2 + t * self.twists[phase] / 12))
        return Rotation.from_quat(self._quats[phase]) * Rotation.from_rotvec(turns)

    def bends(self, spins: Array, boresights: Array, seen: Array) -> Array:
        """A bound on each cosine's second derivative, for each phase and cone."""
        h, twists = self.lengths_s[:, None], norm(self.twists, axis=1, keepdims=True)
        ends = norm([self.rates, self.rates + h * self.accels], axis=2)
        rates = ends.max(axis=0)[:, None] + twists * h**2 / 4
        accels = norm(self.accels, axis=1, keepdims=True) + twists * h / 2
        bends: Array = accels + (rates + norm(spins, axis=1)) ** 2
        # About a fixed axis, only what is at right angles to it moves: SAS rides an edge that way.
        turns = np.array([self.rates * h, self.accels * h**2])
        axes = turns[norm(turns, axis=2).argmax(axis=0), np.arange(len(h))]
        axes /= np.maximum(norm(axes, axis=1, keepdims=True), 1e-300)
        fixed = np.flatnonzero(norm(np.cross(turns, axes), axis=2).max(axis=0) < 1e-3 * _EXACT_RAD)
        levers = [norm(np.cross(axes[fixed, None], v), axis=2) for v in (boresights, seen[fixed])]
        bends[fixed] *= np.where(spins.any(axis=1), 1.0, levers[0] * levers[1])
        return bends


def shortfalls_rad(
    phases: Array, duration_s: float, cones: Sequence[Cone], floors_rad: Sequence[float]
) -> Array:
    """0 for each cone whose clearance is proven to stay above its floor.

    Otherwise it is the most that a sample fell short by, or infinity if nothing can be proven.
    """
    if not cones:
        return np.zeros(0)
    unproven = np.full(len(cones), np.inf)
    if not (np.isfinite(phases).all() and np.isfinite(duration_s)):
        return unproven
    motion, every = _Motion(phases, duration_s), np.arange(len(phases))
    firsts, lasts = (motion.attitudes(every, part * motion.lengths_s) for part in (0, 1))
    jumps = (firsts.inv()[np.roll(every, -1)] * lasts).magnitude()[:-1]
    if (motion.lengths_s < 0).any() or (jumps > _EXACT_RAD).any():
        return unproven

    boresights, directions, spins = (
        np.array([getattr(cone, name) for cone in cones], float)
        for name in ("boresight", "direction", "spin_rad_s")
    )
    edges = np.array([cone.half_angle_rad for cone in cones]) + floors_rad
    most = np.cos(np.maximum(edges - TOLERANCE_RAD, 0))

    def cosines(phase: Ints, cone: Ints, since_s: Array, attitudes: Array) -> Array:
        axes = directions[cone]
        if spins.any():
            times_s = motion.starts_s[phase] + since_s
            axes = Rotation.from_rotvec(spins[cone] * times_s[:, None]).apply(axes)
        found: Array = np.einsum("ni,nij,nj->n", axes, attitudes, boresights[cone])
        return found

    # Each span is a phase, a cone, and a time and a cosine at both its ends.
    phase, cone = (index.ravel() for index in np.indices((len(phases), len(cones))))
    times_s = np.outer(motion.lengths_s[phase], [0, 1])
    matrices = firsts.as_matrix(), lasts.as_matrix()
    values = np.transpose([cosines(phase, cone, times_s[:, k], matrices[k][phase]) for k in (0, 1)])
    bends = motion.bends(spins, boresights, directions @ matrices[0])
    worst, count = np.full(len(cones), -1.0), 0
    while True:
        highs = np.maximum(values[:, 0], values[:, 1])
        np.maximum.at(worst, cone, highs)
        bounds = highs + bends[phase, cone] * (times_s[:, 1] - times_s[:, 0]) ** 2 / 8
        # Of a cone that is entered, all that is left to find is by about how much.
        levels = np.where(worst > most, 1.25 * worst - 0.25 * most + _EXACT_RAD, most)
        unsure = np.minimum(bounds, 1.0) > levels[cone]
        if not unsure.any():
            return np.where(worst > most, edges - np.arccos(np.minimum(worst, 1.0)), 0.0)
        if (count := count + len(_SPLIT) * int(unsure.sum())) > _MOST_SAMPLES:
            return unproven
        phase, cone, (low_s, high_s) = phase[unsure], cone[unsure], times_s[unsure].T
        grid_s = low_s[:, None] + np.outer(high_s - low_s, _SPLIT)
        at = phase.repeat(len(_SPLIT)), cone.repeat(len(_SPLIT)), grid_s.ravel()
        grid = cosines(*at, motion.attitudes(at[0], at[2]).as_matrix()).reshape(grid_s.shape)
        times_s, values = (
            np.stack([g[:, :-1].ravel(), g[:, 1:].ravel()], 1) for g in (grid_s, grid)
        )
        phase, cone = phase.repeat(len(_SPLIT) - 1), cone.repeat(len(_SPLIT) - 1)
