"""The second-order cone programme of one step, linearised about a nominal trajectory.

Its unknowns are the changes to the nominal rates at the horizon's inner nodes, as shares of the
rate limits; then a bound on each node's distance from the goal; then a slack for each cone row.
"""

from __future__ import annotations

import math

import clarabel
import numpy as np
from scipy import sparse

from hil.config.pose import Pose
from hil.geometry.vectors import norm
from hil.gnc.guidance.convex.problem import (
    CHECKS_PER_CONSTRAINT,
    Problem,
    angles_rad,
    distances_rad,
    matrices,
    sight_lines,
    turns_to,
    units_across,
)
from hil.gnc.guidance.convex.trajectory import Trajectory
from hil.jit import Array

BUFFER_RAD = math.radians(0.3)  # beyond the margin, for the path between samples
_BUFFER_SLOPE = 0.1  # it tapers to nothing at the goal, which may lie on a margin
_LAST_WEIGHT = 20.0  # of the first node's; with even weights the body overshoots
_SLACK_WEIGHT = 100.0  # the paper's M
_SMOOTHING = 1e-3  # picks the gentlest of equally good solutions


def cone_terms(boresights: Array, axes: Array) -> tuple[Array, Array]:
    """The paper's Eq. 20 with the least mu, after a small turn `d` in reference axes.

    Its matrix then has rank two, and it reads |offsets + gains d| <= cos(angle / 2).
    """
    half = 0.5 * angles_rad(boresights, axes)
    closing = units_across(np.cross(boresights, axes), boresights)
    between = np.cross(closing, boresights) * np.sin(half)[:, None]
    between += boresights * np.cos(half)[:, None]
    offsets = np.stack([np.cos(half), np.zeros_like(half)], axis=1)
    return offsets, 0.5 * np.stack([closing * np.sin(half)[:, None], between], axis=1)


class _Rows:
    """Constraints of the form |offsets + gains x| <= bound + lift * (a new unknown)."""

    def __init__(self, width: int) -> None:
        self._width, self._count = width, 0
        self._gains: list[Array] = []
        self._offsets: list[Array] = []
        self._cones: list[object] = []
        self._lifted: list[tuple[int, float, float]] = []  # row, lift and cost

    def add(
        self,
        offsets: Array,
        gains: Array,
        bounds: Array | float,
        costs: Array | None = None,
        lift: float = 1.0,
    ) -> None:
        count, size = len(offsets), offsets.shape[1] + 1
        block, constants = np.zeros((count, size, self._width)), np.empty((count, size))
        block[:, 1:], constants[:, 0], constants[:, 1:] = gains, bounds, offsets
        self._gains.append(block.reshape(-1, self._width))
        self._offsets.append(constants.ravel())
        self._cones += [clarabel.SecondOrderConeT(size)] * count
        if costs is not None:
            self._lifted += [(self._count + size * i, lift, c) for i, c in enumerate(costs)]
        self._count += count * size

    def solve(self, quadratic: Array, linear: Array) -> Array | None:
        rows, lifts, costs = zip(*self._lifted, strict=True)
        extra = len(rows)
        # Each new unknown appears in its own cone, and in a last row that keeps it positive.
        places = np.column_stack([rows, self._count + np.arange(extra)]).ravel()
        values = -np.column_stack([lifts, np.ones(extra)]).ravel()
        lifted = sparse.csc_matrix((values, places, 2 * np.arange(extra + 1)))
        gains = sparse.csc_matrix(-np.vstack([*self._gains, np.zeros((extra, self._width))]))
        curvature = sparse.csc_matrix(np.pad(np.triu(quadratic), (0, extra)))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "qdldl"  # one thread; repeatable
        settings.iterative_refinement_enable = False  # halves the time; every answer is checked
        solution = clarabel.DefaultSolver(
            curvature,
            np.concatenate([linear, costs]),
            sparse.hstack([gains, lifted], format="csc"),
            np.concatenate([*self._offsets, np.zeros(extra)]),
            [*self._cones, clarabel.NonnegativeConeT(extra)],
            settings,
        ).solve()
        solved = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        return np.array(solution.x[: self._width]) if solution.status in solved else None


def rate_bounds_rad_s(problem: Problem, trajectory: Trajectory) -> Array:
    """By body and node. A body that starts above its limit brakes down to it."""
    times_s = problem.period_s * np.arange(problem.steps + 1)
    return np.array(
        [
            np.maximum(rate, norm(rates[0]) - 0.99 * accel * times_s)
            for (rate, accel), rates in zip(problem.limits, trajectory.rates_rad_s, strict=True)
        ]
    )


def _rate_gains(problem: Problem) -> Array:
    """Each body's rate at each node, for a unit of each unknown."""
    bodies, inner = len(problem.limits), problem.steps - 1
    gains = np.zeros((bodies, inner + 2, 3, bodies * inner * 3))
    gains[:, 1:-1] = np.eye(bodies * inner * 3).reshape(bodies, inner, 3, -1)
    gains *= np.array([limits.rate_rad_s for limits in problem.limits])[:, None, None, None]
    return gains


def _turn_gains(problem: Problem, frames: Array, rate_gains: Array) -> Array:
    """The same for the turn away from the nominal at each sample, in reference axes."""
    places = (np.arange(frames.shape[1] - 1) + 0.5) / problem.per_node
    before, share = places.astype(int), (places % 1)[:, None, None]
    rates = rate_gains[:, before] * (1 - share) + rate_gains[:, before + 1] * share
    gains = np.zeros((*frames.shape[:3], rate_gains.shape[-1]))
    middles = (frames[:, 1:] + frames[:, :-1]) * (0.5 * problem.sample_s)
    np.cumsum(middles @ rates, axis=1, out=gains[:, 1:])
    return gains


def _add_cones(
    rows: _Rows,
    problem: Problem,
    nominal: Trajectory,
    frames: Array,
    turns: Array,
    trust_rad: float,
    open_s: Array,
) -> None:
    held = slice(CHECKS_PER_CONSTRAINT, None, CHECKS_PER_CONSTRAINT)
    lines = sight_lines(problem.cones, frames[:, held], problem.times_s(nominal.node)[held])
    to_go = distances_rad(problem.goals, nominal.attitudes[:, held])
    buffers = np.minimum(BUFFER_RAD, _BUFFER_SLOPE * to_go)
    for cone, boresights, axes, free_s in zip(problem.cones, *lines, open_s, strict=True):
        relative, reach_rad = turns[0, held], trust_rad
        if cone.carried and len(turns) > 1:
            relative, reach_rad = relative - turns[1, held], 2 * trust_rad
        angles = angles_rad(boresights, axes)
        near = angles < cone.outer_rad + reach_rad
        # A budget frees as many of the nearest samples as it pays for, but not the one at rest.
        freed = free_s / (CHECKS_PER_CONSTRAINT * problem.sample_s) - 1
        near[np.argsort(angles[:-1], kind="stable")[: int(np.clip(freed, 0, len(near)))]] = False
        if near.any() and free_s < math.inf:
            offsets, gains = cone_terms(boresights[near], axes[near])
            bounds = np.cos(0.5 * np.minimum(cone.outer_rad + buffers[near], math.pi))
            costs, lift = np.full(len(bounds), _SLACK_WEIGHT), 0.5 * math.sin(0.5 * cone.outer_rad)
            rows.add(offsets, gains @ relative[near], bounds, costs, lift)


def solve(
    problem: Problem, nominal: Trajectory, aims: tuple[Pose, ...], trust_rad: float, open_s: Array
) -> Array | None:
    """New rates for the trajectory, or None if the solver finds none.

    No node turns further than `trust_rad` from the nominal. Each cone may be entered for its
    `open_s`, and is left out if that is infinite.
    """
    frames, rate_gains = matrices(nominal.attitudes), _rate_gains(problem)
    turns, width = _turn_gains(problem, frames, rate_gains), rate_gains.shape[-1]
    rows, quadratic, linear = _Rows(width), np.zeros((width, width)), np.zeros(width)
    nodes = slice(problem.per_node, None, problem.per_node)
    weights = np.geomspace(1, _LAST_WEIGHT, problem.steps)
    bounds = rate_bounds_rad_s(problem, nominal)
    for body, ((most_rate, most_accel), aim) in enumerate(zip(problem.limits, aims, strict=True)):
        rates, gains = nominal.rates_rad_s[body] / most_rate, rate_gains[body] / most_rate
        rows.add(rates[1:-1], gains[1:-1], bounds[body, 1:-1] / most_rate)
        changes, change_gains = np.diff(rates, axis=0), np.diff(gains, axis=0)
        rows.add(changes, change_gains, most_accel * problem.period_s / most_rate)
        flat = np.vstack([change_gains.reshape(-1, width), gains.reshape(-1, width)])
        smoothing = _SMOOTHING * most_rate * problem.period_s
        quadratic += smoothing * flat.T @ flat
        linear += smoothing * flat.T @ np.concatenate([changes.ravel(), rates.ravel()])
        useful = turns[body, nodes]
        if trust_rad < math.inf:
            rows.add(np.zeros((len(useful[::-2]), 3)), useful[::-2], trust_rad)
        if aim.pointing:  # roll about the boresight costs nothing
            seen = frames[body, nodes] @ aim.pointing[0]
            useful = useful - seen[:, :, None] * (seen[:, None] @ useful)
        to_go = turns_to(aim, nominal.attitudes[body, nodes])
        rows.add(to_go, -useful, 0.0, weights / weights.sum())
    _add_cones(rows, problem, nominal, frames, turns, trust_rad, open_s)
    change = rows.solve(quadratic, linear)
    return None if change is None else nominal.rates_rad_s + rate_gains @ change
