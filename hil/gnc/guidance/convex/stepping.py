"""One step of the method: solve, check the answer exactly, and tell arrival from a stall."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.config.pose import Pose
from hil.geometry.vectors import cross, norm
from hil.gnc.guidance.convex import programme
from hil.gnc.guidance.convex.problem import (
    Problem,
    distances_rad,
    in_words,
    separations_rad,
)
from hil.gnc.guidance.convex.trajectory import Trajectory, roll_out
from hil.jit import Array

# An answer that fails its check is linearised about in turn. Each row begins at the last safe one.
_TRUSTS_RAD = [[math.radians(deg) for deg in row] for row in ((30, 15, 8, 4), (4, 2, 1, 0.5))]
_ARRIVED_RAD = 2e-5
_VIA_RAD = math.radians(15)
_NEAR_RAD = math.radians(1)  # of a margin, to be what blocks the way
_ROUNDING = 1e-6
_PATIENCE = 4  # solves without progress
_LEAST_GAIN = 0.02  # of a period's turn at the rate limit
_MOST_WAITS = 100  # solves, for a moving cone to pass


class Progress(NamedTuple):
    """All that one solve hands to the next."""

    trajectory: Trajectory  # the last safe one
    left_s: Array  # of each cone's budget, at the trajectory's start; 0 for a hard cone
    allowed_rad: Array  # depth into each margin, for a body that began there
    past_via: bool = False
    best_rad: float = math.inf  # the least distance to go from a trajectory's end
    idle: int = 0
    waits: int = 0
    arrives: bool = False  # the trajectory ends at the goal, so no more solves are needed
    stall: str = ""


def separations(problem: Problem, trajectory: Trajectory) -> Array:
    return separations_rad(problem.cones, trajectory.attitudes, problem.times_s(trajectory.node))


def _depths_rad(problem: Problem, apart: Array) -> Array:
    """Into each margin, at each sample."""
    depths: Array = np.array([cone.outer_rad for cone in problem.cones])[:, None] - apart
    return depths


def _exposures_s(problem: Problem, apart: Array, nodes: int) -> Array:
    """Over a trajectory's first periods, rounded up to whole samples; 0 for a hard cone."""
    inside = apart < problem.exposed_rad[:, None]
    samples = nodes * problem.per_node
    within = (inside[:, 1:] | inside[:, :-1])[:, :samples].sum(axis=1)
    beyond = inside[:, -1] * max(samples - apart.shape[1] + 1, 0)
    exposures: Array = (within + beyond) * problem.sample_s
    return exposures


def left_at(problem: Problem, progress: Progress, node: int) -> Array:
    if not problem.exposed_rad.any():
        return progress.left_s
    apart = separations(problem, progress.trajectory)
    return progress.left_s - _exposures_s(problem, apart, node - progress.trajectory.node)


def _broken(problem: Problem, progress: Progress, trajectory: Trajectory) -> list[int]:
    """The cones that the trajectory does not respect."""
    apart = separations(problem, trajectory)
    depths, spent_s = _depths_rad(problem, apart), _exposures_s(problem, apart, problem.steps)
    broken = []
    for index, cone in enumerate(problem.cones):
        if cone.budget_s is None:
            safe = depths[index].max() <= progress.allowed_rad[index] + _ROUNDING
        elif problem.holds_goal[index]:
            safe = progress.left_s[index] >= 0
        else:
            safe = spent_s[index] <= max(progress.left_s[index], 0.0)
            safe &= apart[index, -1] >= problem.exposed_rad[index]
        if not safe:
            broken.append(index)
    return broken


def _rolled(problem: Problem, nominal: Trajectory, rates: Array) -> Trajectory:
    starts = nominal.attitudes[:, 0]
    return roll_out(nominal.node, starts, rates, problem.period_s, problem.per_node)


def _within_limits(problem: Problem, trajectory: Trajectory) -> bool:
    rates = trajectory.rates_rad_s
    changes = np.array([[limits.accel_rad_s2 * problem.period_s] for limits in problem.limits])
    bounds = programme.rate_bounds_rad_s(problem, trajectory)
    return bool(
        np.all(np.linalg.norm(rates, axis=2) <= bounds * (1 + _ROUNDING))
        and np.all(np.linalg.norm(np.diff(rates, axis=1), axis=2) <= changes * (1 + _ROUNDING))
    )


def _safe_trajectory(
    problem: Problem, progress: Progress, aims: tuple[Pose, ...]
) -> Trajectory | None:
    soft = np.array([cone.budget_s is not None for cone in problem.cones], bool)
    open_s = np.where(problem.holds_goal, math.inf, progress.left_s)
    tries = [(trusts_rad, open_s) for trusts_rad in _TRUSTS_RAD]
    if np.any(soft & (progress.left_s > 0)):
        # As in the paper, first as if the soft cones were not there.
        tries.insert(0, ([math.inf], np.where(soft, math.inf, open_s)))
        # Each entry and exit rounds the exposure up, so freed samples can cost more than is left.
        tries.append((_TRUSTS_RAD[0], 0.5 * open_s))
    for trusts_rad, free_s in tries:
        trajectory = progress.trajectory
        for trust_rad in trusts_rad:
            if (rates := programme.solve(problem, trajectory, aims, trust_rad, free_s)) is None:
                break
            trajectory = _rolled(problem, trajectory, rates)
            if _within_limits(problem, trajectory) and not _broken(problem, progress, trajectory):
                return trajectory
    return None


def _arrival(problem: Problem, progress: Progress) -> Trajectory | None:
    """The trajectory cut short at the goal, if it gets there with time to spare."""
    trajectory = progress.trajectory
    to_go = distances_rad(problem.goals, trajectory.attitudes[:, :: problem.per_node])
    turning = np.linalg.norm(trajectory.rates_rad_s, axis=2).sum(axis=0) * problem.period_s
    away = np.flatnonzero(np.maximum(to_go, turning) > _ARRIVED_RAD)
    node = away[-1] + 1 if len(away) else 0
    if node > problem.steps - (0 if progress.idle else 1):
        return None
    rates = trajectory.rates_rad_s.copy()
    rates[:, node:] = 0.0
    cut = _rolled(problem, trajectory, rates)
    return None if _broken(problem, progress, cut) else cut


def _blocking(problem: Problem, trajectory: Trajectory) -> list[int]:
    depths = _depths_rad(problem, separations(problem, trajectory))[:, -1]
    return [int(index) for index in np.flatnonzero(depths > -_NEAR_RAD)]


def _stalled(problem: Problem, progress: Progress, cones: list[int], cause: str) -> Progress:
    end = progress.trajectory.attitudes[:, -1:]
    to_go = math.degrees(distances_rad(problem.goals, end)[0])
    where = f"at attitude {in_words(end[0, 0])}, {to_go:.3g} deg from the goal"
    labels = " and ".join(problem.cones[index].label for index in cones)
    why = f"{cause} {labels}" if cones else "with no solution that makes progress"
    return progress._replace(stall=f"convex guidance stalls {where}, {why}")


def _passing(problem: Problem, blocking: list[int], waits: int) -> bool:
    """Whether a cone in the way may yet move off."""
    for cone in (problem.cones[index] for index in blocking):
        speed = norm(cross(cone.spin_rad_s, cone.direction)) * problem.period_s
        if speed * _MOST_WAITS > _NEAR_RAD and waits < _MOST_WAITS:
            return speed * waits < 4 * cone.outer_rad
    return False


def _judged(problem: Problem, progress: Progress, aims: tuple[Pose, ...]) -> Progress:
    to_go = float(distances_rad(aims, progress.trajectory.attitudes[:, -1:])[0])
    gain = _LEAST_GAIN * min(limits.rate_rad_s for limits in problem.limits) * problem.period_s
    if to_go < max(progress.best_rad - gain, 0.9 * min(progress.best_rad, 10 * gain)):
        progress = progress._replace(best_rad=max(to_go, 0.0), idle=0)
    elif _passing(problem, _blocking(problem, progress.trajectory), progress.waits):
        progress = progress._replace(best_rad=to_go, waits=progress.waits + 1)
    else:
        progress = progress._replace(idle=progress.idle + 1)
    if aims is problem.via:
        if to_go < _VIA_RAD or progress.idle:
            return progress._replace(past_via=True, best_rad=math.inf, idle=0)
    elif to_go <= _ARRIVED_RAD and (cut := _arrival(problem, progress)):
        return progress._replace(trajectory=cut, arrives=True)
    if progress.idle >= _PATIENCE and (to_go > _NEAR_RAD or progress.idle > 2 * problem.steps):
        return _stalled(problem, progress, _blocking(problem, progress.trajectory), "blocked by")
    return progress


def advance(problem: Problem, progress: Progress, node: int) -> Progress:
    """Solve from where the last trajectory is at this node. With no safe answer, it stays."""
    nominal = progress.trajectory.from_node(node)
    allowed_rad = progress.allowed_rad
    if allowed_rad.any():
        depths = _depths_rad(problem, separations(problem, nominal)).max(axis=1)
        allowed_rad = np.clip(depths, 0.0, allowed_rad)
    moved = progress._replace(
        trajectory=nominal, left_s=left_at(problem, progress, node), allowed_rad=allowed_rad
    )
    aims = problem.via if problem.via and not progress.past_via else problem.goals
    if trajectory := _safe_trajectory(problem, moved, aims):
        return _judged(problem, moved._replace(trajectory=trajectory), aims)
    if broken := _broken(problem, moved, nominal):
        if node == 0 or node + 1 >= progress.trajectory.node + problem.steps:
            return _stalled(
                problem, progress, broken, "and cannot keep within the margin or budget of"
            )
    elif node >= progress.trajectory.rest_node + _PATIENCE:
        return _stalled(problem, progress, _blocking(problem, nominal), "blocked by")
    return progress
