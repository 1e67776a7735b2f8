"""The body's motion in a log, on a grid that is fine enough to integrate on and no finer."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline, make_interp_spline
from scipy.spatial.transform import Rotation, Slerp

from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.identify.log import Log
from hil.config.bench import Bench, free_inertia
from hil.errors import InputError
from hil.jit import Array

_NODE_S = 0.04
_FINE_NODE_S = 0.02  # between samples that are far apart
_LEAST_SAMPLES, _MOST_SPACING_S = 20, 2.0
_GAP = 2.5  # times the usual spacing
_BIAS_TERM_S, _MOST_BIAS_TERMS = 30.0, 20


class BodyMotion(NamedTuple):
    times_s: Array
    gyro_rad_s: Array
    wheels_nms: Array  # their momentum relative to the body, in its axes
    gaps_s: Array  # rows of the first and last time of each
    attitude: Slerp | None

    @property
    def spacing_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))


def read_motion(log: Log, bench: Bench, *, wheels: bool = True, attitude: bool) -> BodyMotion:
    """Of the rows in a scenario's steps, since someone may hold the table before and after."""
    times_s, gyro, *speeds = log.read("gyro_rad_s", *["wheel_speed_rad_s"] * wheels)
    wheels_nms = np.zeros_like(gyro)
    if wheels:
        wheels_nms = (speeds[0] * bench.wheel_inertias_kg_m2) @ bench.wheel_axes
    (first_s, last_s), attitudes = _steps_span_s(log), None
    if attitude:
        seen_s, xyzw = log.read("estimate_xyzw")
        if len(bad := np.flatnonzero(np.abs(np.linalg.norm(xyzw, axis=1) - 1) > 0.01)):
            raise InputError(f"{log.path}: at {seen_s[bad[0]]:g} s, estimate_q* is not of length 1")
        attitudes = Slerp(seen_s, Rotation.from_quat(xyzw))
        first_s, last_s = max(first_s, seen_s[0]), min(last_s, seen_s[-1])
    used = (first_s <= times_s) & (times_s <= last_s)
    return motion_of(times_s[used], gyro[used], wheels_nms[used], attitudes)


def _steps_span_s(log: Log) -> tuple[float, float]:
    if log.is_recording or log.has_column("step"):
        times_s, steps = log.read("step") if log.is_recording else log.columns(["step"])
        if len(in_steps_s := times_s[(steps.ravel() >= 0) & np.isfinite(times_s)]):
            return in_steps_s[0], in_steps_s[-1]
    return -math.inf, math.inf


def motion_of(times_s: Array, gyro: Array, wheels_nms: Array, attitude: Slerp | None) -> BodyMotion:
    """Samples that are close together are averaged. Raises UndeterminedError."""
    too_short = UndeterminedError("it is too short: log a minute of motion or more")
    if len(times_s) < _LEAST_SAMPLES:
        raise too_short
    spacing_s = float(np.median(np.diff(times_s)))
    if spacing_s > _MOST_SPACING_S:
        raise UndeterminedError(
            f"its rows are {spacing_s:g} s apart, too far to follow the motion; is t_s in seconds?"
        )
    count = max(1, round(_NODE_S / spacing_s))
    if len(times_s) < _LEAST_SAMPLES * count:
        raise too_short
    before = np.flatnonzero(np.diff(times_s) > _GAP * max(spacing_s, _NODE_S))
    gaps_s = np.column_stack([times_s[before], times_s[before + 1]])
    times_s, gyro, wheels_nms = (means_of(values, count) for values in (times_s, gyro, wheels_nms))
    return BodyMotion(times_s, gyro, wheels_nms, gaps_s, attitude)


def means_of(values: Array, count: int) -> Array:
    """Of each `count` rows in turn."""
    whole = len(values) // count
    means: Array = values[: whole * count].reshape(whole, count, *values.shape[1:]).mean(axis=1)
    return means


def filled_in(motion: BodyMotion, inertia_kg_m2: Array, bench: Bench) -> tuple[BodyMotion, int]:
    """With nodes added between samples that are far apart; and how many there are to a sample.

    The rate has a corner wherever a motor's torque changes, so no smooth curve follows it. The
    total momentum is smooth and has a known slope, and a wheel's own momentum is a straight line.
    """
    times_s, rate = motion.times_s, motion.gyro_rad_s
    if motion.spacing_s < 2 * _NODE_S:
        return motion, 1
    parts = math.ceil(motion.spacing_s / _FINE_NODE_S)
    places = np.arange((len(times_s) - 1) * parts + 1) / parts
    fine_s = np.interp(places, np.arange(len(times_s)), times_s)
    total = rate @ inertia_kg_m2 + motion.wheels_nms
    curved = CubicHermiteSpline(times_s, total, np.cross(total, rate))(fine_s)
    free = free_inertia(inertia_kg_m2, bench.wheel_axes, bench.wheel_inertias_kg_m2)
    bend = (curved - _between(times_s, total, fine_s)) @ np.linalg.inv(free)
    bend *= not bench.table_axis  # whose bearing takes the gyroscopic torque
    wheels_nms = _between(times_s, motion.wheels_nms, fine_s) - bend @ (inertia_kg_m2 - free)
    fine_rate = _between(times_s, rate, fine_s) + bend
    return motion._replace(times_s=fine_s, gyro_rad_s=fine_rate, wheels_nms=wheels_nms), parts


def _between(times_s: Array, values: Array, wanted_s: Array) -> Array:
    """By straight lines, which go on past the ends."""
    found: Array = make_interp_spline(times_s, values, k=1)(wanted_s)
    return found


def integral(times_s: Array, values: Array) -> Array:
    summed: Array = cumulative_trapezoid(values, times_s, axis=0, initial=0)
    return summed


def turns_of(times_s: Array, rate_rad_s: Array) -> Array:
    """Matrices from the body's axes at each time to those at the first."""
    steps = Rotation.from_rotvec(np.diff(integral(times_s, rate_rad_s), axis=0)).as_matrix()
    turns: Array = np.concatenate([np.eye(3)[None], steps])
    for power in range(len(turns).bit_length()):  # a running product, by doubling
        turns[2**power :] = turns[: -(2**power)] @ turns[2**power :]
    return turns


def bias_against(motion: BodyMotion, attitudes: Rotation, parts: int) -> Array:
    """What the gyro reads beyond the attitude's rate, as a slow curve; Earth's rate is in it."""
    times_s = motion.times_s[::parts]
    by_gyro = Rotation.from_matrix(turns_of(motion.times_s, motion.gyro_rad_s)[::parts])
    seen = attitudes[::parts]
    excess = ((seen[:-1].inv() * seen[1:]).inv() * by_gyro[:-1].inv() * by_gyro[1:]).as_rotvec()
    excess[in_gaps(motion, times_s[:-1], times_s[1:])] = np.median(excess, axis=0)
    terms = min(_MOST_BIAS_TERMS, math.ceil(np.ptp(times_s) / _BIAS_TERM_S))
    curves = (np.polynomial.Chebyshev.fit(times_s[1:], a, terms) for a in excess.cumsum(axis=0).T)
    return np.column_stack([curve.deriv()(motion.times_s) for curve in curves])


def in_gaps(motion: BodyMotion, first_s: Array, last_s: Array) -> np.ndarray:
    """Whether each of these spans overlaps a gap."""
    begun = np.searchsorted(motion.gaps_s[:, 0], last_s)
    return np.asarray(begun > np.searchsorted(motion.gaps_s[:, 1], first_s, side="right"))
