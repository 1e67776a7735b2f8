"""Bending a curve downhill, by BFGS on differences.

It is written out because SciPy's takes longer over each step than the whole of the step does here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hil.geometry.quaternions import from_rotvec, multiply, quat
from hil.geometry.vectors import norm, put, scale, vec3
from hil.gnc.guidance.min_time.cost import cost
from hil.gnc.guidance.min_time.problem import Problem, Trace
from hil.jit import Array, jitable, long_kernel

_NUDGE = 1e-6
_LONGEST_STEP = 0.15  # of the curve's size
_HALVINGS = 12
_SETTLED, _PATIENCE = 2e-5, 3  # a gain in the cost, and for how many steps it must be that small


@jitable
def _displace(problem: Problem, base: Array, offsets: Array, points: Array) -> None:
    """There are three offsets for each inner point, and one for the goal's roll."""
    first, last, size = vec3(problem.first_rate_rad_s), len(base) - 1, problem.size_rad
    put(points[0], quat(base[0]))
    for index in range(1, last):
        x, y, z = scale(vec3(offsets[3 * index - 3 :]), 0.5 * size)
        put(points[index], multiply(quat(base[index]), (x, y, z, 1.0)))
    if norm(first) > 0.0:  # the curve must set off along the rate, so this point can only slide
        for part in range(4):
            points[1, part] = base[0, part] + math.exp(3 * offsets[0]) * (
                base[1, part] - base[0, part]
            )
    roll = from_rotvec(scale(vec3(problem.roll_axis), size * offsets[-1]))
    put(points[last], multiply(quat(base[last]), roll))


@jitable
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@jitable
def _learn(inverse: Array, step: Array, change: Array, work: Array) -> None:
    curvature = _inner(step, change)
    if curvature > 1e-14:
        for row in range(len(step)):
            work[row] = _inner(inverse[row], change)
        gain = (1.0 + _inner(change, work) / curvature) / curvature
        for i in range(len(step)):
            for j in range(len(step)):
                mixed = (work[i] * step[j] + step[i] * work[j]) / curvature
                inverse[i, j] += gain * step[i] * step[j] - mixed


@long_kernel
def descend(
    problems: Sequence[Problem], traces: Sequence[Trace], points: Array, table: Array, steps: int
) -> float:
    """Moves the points, and returns their cost. The trace is left as theirs."""
    problem, trace, base, count = problems[0], traces[0], points.copy(), 3 * len(points) - 5
    scratch, inverse = np.zeros((6, count)), np.zeros((count, count))
    offsets, trial, slope, change = scratch[0], scratch[1], scratch[2], scratch[3]
    step, work, idle = scratch[4], scratch[5], 0
    for index in range(count):
        inverse[index, index] = 0.3
    lowest = cost(problem, trace, points, table)
    for _ in range(steps):
        for index in range(count):
            offsets[index] += _NUDGE
            _displace(problem, base, offsets, points)
            offsets[index] -= _NUDGE
            now = (cost(problem, trace, points, table) - lowest) / _NUDGE
            slope[index], change[index] = now, now - slope[index]
        _learn(inverse, step, change, work)
        for index in range(count):
            step[index] = -_inner(inverse[index], slope)
        part, gain = min(1.0, _LONGEST_STEP / math.sqrt(_inner(step, step) + 1e-300)), 0.0
        for _ in range(_HALVINGS):
            for index in range(count):
                step[index] *= part
                trial[index] = offsets[index] + step[index]
            _displace(problem, base, trial, points)
            gain, part = lowest - cost(problem, trace, points, table), 0.4
            if gain > 0.0:
                break
        if not gain > 0.0:
            break
        offsets, trial, lowest = trial, offsets, lowest - gain
        idle = idle + 1 if gain < _SETTLED else 0
        if idle == _PATIENCE:
            break
    _displace(problem, base, offsets, points)
    return cost(problem, trace, points, table)
