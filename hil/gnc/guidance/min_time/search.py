"""Finding the fastest curve: many first guesses, the best few refined, and the winner proven."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hil.config.steps import SlewSpec
from hil.geometry.quaternions import (
    Quat,
    multiply,
    quat,
    swing,
    to_reference,
    turn_between,
)
from hil.geometry.vectors import norm, unit
from hil.gnc.guidance.clearance import covered_goal, shortfalls_rad
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.legs import LegPlan
from hil.gnc.guidance.min_time.curve import refinement, sampling, stations
from hil.gnc.guidance.min_time.descent import descend
from hil.gnc.guidance.min_time.problem import MOST_ARCS, Trace, problem_of
from hil.gnc.guidance.min_time.to_plan import plan_of_trace
from hil.jit import Array, box, new

_POINTS, _GUESSES = 5, 192
_ROUNDS = (  # how many curves go into each, with its arcs, steps and stiffness
    (12, 16, 8, 10.0),
    (4, 24, 20, 100.0),
)
_ALIKE = 0.25  # of their size, between the inner points of two curves
_FINE_ARCS_A_POINT, _FINE_STEPS, _FINE_STIFFNESS = 8, 30, 1000.0
_ATTEMPTS = 5
_SPARE_SPEED2 = 1.06
_BUFFER, _SLOPE = 4e-4, 0.02  # the first is a share of the curve's size
_LEAST_SIZE_RAD = 1e-6
_ROLLS = 360


class Guess(NamedTuple):
    cost: float
    size_rad: float
    points: Array


@functools.cache
def _scatter() -> tuple[Array, Array]:
    """Each guess's roll, and its inner points' offsets for a curve of size 1."""
    random = np.random.default_rng(0)
    bow = random.normal(size=(_GUESSES, 1, 3)) * np.array([[0.7], [1.0], [0.7]])
    offsets = bow + 0.4 * random.normal(size=(_GUESSES, _POINTS - 2, 3))
    return random.uniform(-1, 1, _GUESSES), offsets * random.uniform(0.02, 0.5, (_GUESSES, 1, 1))


def _product(a: Array, b: Array) -> Array:
    first, second = (tuple(np.moveaxis(q, -1, 0)) for q in (a, b))
    return np.stack(multiply(first, second), axis=-1)


def _turns(rotvecs_rad: Array) -> Array:
    angles = np.linalg.norm(rotvecs_rad, axis=-1, keepdims=True)
    return np.concatenate([rotvecs_rad * np.sinc(angles / math.tau) / 2, np.cos(angles / 2)], -1)


class Search:
    def __init__(self, step: SlewSpec, situation: Situation) -> None:
        self._situation, self.problem = situation, problem_of(step, situation)
        self._trace, self._start = new(Trace), situation.start.attitude
        self._trace.share[:] = 1.0
        self._boxes = box(self.problem), box(self._trace)
        goal: Quat = step.to.attitude
        if step.to.pointing:  # the nearest
            boresight, direction = step.to.pointing
            goal = multiply(swing(to_reference(self._start, boresight), direction), self._start)
        self._goal = np.array(goal) * math.copysign(1, np.dot(goal, self._start))
        speed = norm(situation.start.rate_rad_s)
        self._stop_rad = 0.5 * speed**2 / self.problem.least_accel_rad_s2

    def goals(self) -> Array:
        rolls = np.linspace(0, math.tau, _ROLLS if self.problem.roll_axis.any() else 1, False)
        return _product(self._goal, _turns(np.outer(rolls, self.problem.roll_axis)))

    def _descend(self, guess: Guess, arcs: int, steps: int, stiffness: float) -> Guess:
        self.problem.size_rad, self.problem.stiffness = guess.size_rad, stiffness
        points = guess.points.copy()
        cost = descend(*self._boxes, points, sampling(len(points), arcs), steps)
        return Guess(cost if math.isfinite(cost) else math.inf, guess.size_rad, points)

    def _setting_off(self, points: Array, sizes_rad: Array) -> None:
        """Put each curve's second point along the first rate, if there is one."""
        if self._stop_rad:
            reach = stations(points.shape[1])[1] * np.maximum(sizes_rad, 4 * self._stop_rad)
            x, y, z = unit(self._situation.start.rate_rad_s)
            ahead = np.array(multiply(self._start, (x, y, z, 0.0)))
            points[:, 1] = self._start + np.outer(reach / 2, ahead)

    def _first_guesses(self) -> list[Guess]:
        """Bowed at random, both ways round, and to any roll that the goal allows."""
        rolls, offsets = _scatter()
        direct = np.array(turn_between(self._start, quat(self._goal)))
        angle = max(float(np.linalg.norm(direct)), _LEAST_SIZE_RAD)
        index = np.arange(_GUESSES)
        far = index % 3 == 2
        widest_roll = np.where(far, math.tau, np.where(index % 3, math.pi, min(angle, 1.5)))
        goals = _product(self._goal, _turns(np.outer(rolls * widest_roll, self.problem.roll_axis)))
        if not self.problem.roll_axis.any():
            goals[far] *= -1
        between = _product(np.array([-1, -1, -1, 1]) * self._start, goals)
        sines = np.maximum(np.linalg.norm(between[:, :3], axis=1), 1e-300)
        angles = 2 * np.arctan2(sines, between[:, 3])
        sizes = np.maximum(angles + self._stop_rad, _LEAST_SIZE_RAD)
        along = stations(_POINTS)[:, None] * (between[:, :3].T * angles / sines).T[:, None]
        points = _product(np.array(self._start), _turns(along))
        points[:, -1] = goals
        spreads = np.minimum(sizes, math.pi)[:, None, None]
        points[:, 1:-1] = _product(points[:, 1:-1], _turns(offsets * spreads))
        self._setting_off(points, sizes)
        _, arcs, _, stiffness = _ROUNDS[0]
        return [
            self._descend(Guess(0.0, size, curve), arcs, 0, stiffness)
            for size, curve in zip(sizes.tolist(), points, strict=True)
        ]

    def _relax(self, buffer_rad: float) -> None:
        problem = self.problem
        problem.buffer_rad[:], problem.slope, problem.spare_speed2 = (
            buffer_rad,
            _SLOPE,
            _SPARE_SPEED2,
        )

    def candidates(self) -> list[Guess]:
        """Best first."""
        self._relax(0.0)
        guesses = self._first_guesses()
        for count, arcs, steps, stiffness in _ROUNDS:
            guesses = [
                self._descend(guess, arcs, steps, stiffness)
                for guess in _best_unlike(guesses, count)
            ]
        return list(_best_unlike(guesses, len(guesses)))

    def through(self, corners: Array, count: int) -> Guess:
        """A curve of `count` points that keeps near the straight turns between the corners."""
        chords = np.linalg.norm(np.diff(corners, axis=0), axis=1)
        marks = np.append(0, np.cumsum(chords))
        points = np.transpose([np.interp(stations(count) * marks[-1], marks, c) for c in corners.T])
        points = np.ascontiguousarray(points / np.linalg.norm(points, axis=1, keepdims=True))
        size_rad = max(2 * float(marks[-1]), _LEAST_SIZE_RAD)
        self._setting_off(points[None], np.array([size_rad]))
        return Guess(0.0, size_rad, points)

    def finish(self, guess: Guess) -> LegPlan | None:
        """Refine it, and widen its clearance of any cone until the plan is proven clear."""
        problem, cones, stiffness = self.problem, self._situation.cones, _FINE_STIFFNESS
        if len(guess.points) == _POINTS:
            guess = guess._replace(points=refinement(_POINTS) @ guess.points)
        guess.points[0] = self._start
        self._relax(_BUFFER * guess.size_rad)
        for _ in range(_ATTEMPTS):
            guess = self._descend(
                guess, _FINE_ARCS_A_POINT * len(guess.points), _FINE_STEPS, stiffness
            )
            if plan := self._timed(guess):
                shortfalls = shortfalls_rad(plan, cones)
                if not (shortfalls.any() or covered_goal(plan, cones)):
                    return plan
                if shortfalls.max() > 0.05 * guess.size_rad:
                    break
                problem.buffer_rad[: len(cones)] += 1.5 * shortfalls
            else:
                problem.spare_speed2 *= 1.25
            stiffness, problem.slope = 5 * stiffness, 1.5 * problem.slope
        return None

    def _timed(self, guess: Guess) -> LegPlan | None:
        count, self.problem.cone_count = self.problem.cone_count, 0  # the proof judges those
        plan = plan_of_trace(
            self.problem, self._trace, lambda: self._descend(guess, MOST_ARCS, 0, 0.0)
        )
        self.problem.cone_count = count
        return plan


def _best_unlike(guesses: list[Guess], count: int) -> Iterator[Guess]:
    """Two that are alike would end in the same place."""
    guesses = sorted(guesses, key=lambda guess: guess.cost)
    points, free = np.array([guess.points for guess in guesses]), np.ones(len(guesses), bool)
    for _ in range(count):
        if free.any():
            yield (best := guesses[free.argmax()])
            apart_rad = 2 * np.linalg.norm(points - best.points, axis=2).max(axis=1)
            free &= apart_rad > _ALIKE * min(best.size_rad, math.pi)
