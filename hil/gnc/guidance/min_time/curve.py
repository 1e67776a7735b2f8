"""A path of attitudes: a cubic B-spline of quaternions, normalised."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.interpolate import BSpline

from hil.geometry.quaternions import Quat, conjugate, magnitude, multiply, quat
from hil.geometry.vectors import dot, norm, put, scale, sub, vec3
from hil.gnc.guidance.min_time.problem import Trace
from hil.jit import Array, jitable

_CROWDING = 0.8  # of the samples towards the ends, where the speed changes and an edge may be


@functools.cache
def _basis(points: int) -> BSpline[np.float64]:
    knots = np.pad(np.linspace(0, 1, points - 2), 3, mode="edge")
    return BSpline(knots, np.eye(points), 3)


@functools.cache
def sampling(points: int, arcs: int) -> Array:
    """For each sample: the first of four control points, their weights, and those of the slope."""
    even = np.linspace(0, 1, arcs + 1)
    places = np.clip(even - _CROWDING * np.sin(math.tau * even) / math.tau, 0, 1)
    first = np.minimum(places * (points - 3), points - 4).astype(int)[:, None]
    weights = (
        np.take_along_axis(_basis(points)(places, order), first + np.arange(4), 1)
        for order in (0, 1)
    )
    return np.hstack([first, *weights])


@functools.cache
def stations(points: int) -> Array:
    """The share of the way along a straight, even curve at which each control point lies."""
    return np.convolve(_basis(points).t[1:-1], np.ones(3) / 3, "valid")


@functools.cache
def refinement(points: int) -> Array:
    """The matrix that gives the same curve with twice the spans."""
    places = stations(2 * points - 3).clip(0, 1)
    return np.asarray(
        np.linalg.solve(_basis(2 * points - 3)(places), _basis(points)(places)), float
    )


@jitable
def _blend(points: Array, table: Array, row: int, column: int) -> Quat:
    x = y = z = w = 0.0
    for index in range(4):
        weight, at = table[row, column + index], int(table[row, 0]) + index
        x, y = x + weight * points[at, 0], y + weight * points[at, 1]
        z, w = z + weight * points[at, 2], w + weight * points[at, 3]
    return x, y, z, w


@jitable
def sample(trace: Trace, points: Array, table: Array) -> None:
    trace.arcs = len(table) - 1
    for row in range(len(table)):
        here = _blend(points, table, row, 1)
        turn = multiply(conjugate(here), _blend(points, table, row, 5))
        heading, k = (turn[0], turn[1], turn[2]), 1.0 / magnitude(here)
        put(trace.attitude[row], (k * here[0], k * here[1], k * here[2], k * here[3]))
        put(trace.tangent[row], scale(heading, 1.0 / (norm(heading) + 1e-300)))
    for arc in range(trace.arcs):
        a, b = quat(trace.attitude[arc]), quat(trace.attitude[arc + 1])
        chord = 2.0 * magnitude((b[0] - a[0], b[1] - a[1], b[2] - a[2], b[3] - a[3])) + 1e-14
        swing = sub(vec3(trace.tangent[arc + 1]), vec3(trace.tangent[arc]))
        length = chord * (1.0 + chord * chord / 96 + dot(swing, swing) / 24)
        trace.length_rad[arc], trace.bend[arc] = length, dot(swing, swing) / (length * length)
        trace.along_rad[arc + 1] = trace.along_rad[arc] + length
