"""What each pulse did, as fitted to the samples. Drift, bias and gravity are fitted out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from hil.commissioning.pulses import Pulse
from hil.config.bench import Bench
from hil.devices.tracker import TrackerSpec
from hil.devices.wheel import WheelSpec
from hil.jit import Array
from hil.ports import AttitudeSample
from hil.units import ARCSEC

Samples = Mapping[str, Sequence[Any]]  # by device

_MOST_DEGREE = 7
_FIX_SPACING_S = 0.09  # closer fixes add more noise than motion
_SHIFTS_S = np.arange(-200, 201) * 0.005


class Trial(NamedTuple):
    pulse: Pulse
    commands: Array  # rows of time and torque

    def covers(self, times_s: Array) -> Any:
        return (times_s >= self.commands[0, 0]) & (times_s <= self.commands[-1, 0])

    def impulse_nms(self, times_s: Array) -> Array:
        at_s, torques_nm = self.commands.T
        totals_nms = np.cumsum(np.r_[0, torques_nm[:-1] * np.diff(at_s)])
        return np.asarray(np.interp(times_s, at_s, totals_nms))


class Series(NamedTuple):
    times_s: Array
    values: Array  # a row for each time

    def at(self, times_s: Array) -> Array:
        return np.column_stack([np.interp(times_s, self.times_s, row) for row in self.values.T])

    def during(self, trial: Trial) -> Series:
        inside = trial.covers(self.times_s)
        return Series(self.times_s[inside], self.values[inside])

    def integral(self) -> Series:
        return Series(
            self.times_s, cumulative_trapezoid(self.values, self.times_s, axis=0, initial=0)
        )


class TrackerResponse(NamedTuple):
    """The same motions as the gyro and a tracker saw them: a row for each pulse, in body axes."""

    gyro: Array
    plain: Array
    conjugated: Array  # had the tracker's quaternion been read the other way round
    error_rad: Array  # in direction, one sigma
    latency_s: float

    def only(self, rows: Any) -> TrackerResponse:
        picked = self.gyro[rows], self.plain[rows], self.conjugated[rows], self.error_rad[rows]
        return TrackerResponse(*picked, self.latency_s)


def body_attitude(spec: TrackerSpec, sample: AttitudeSample) -> Rotation:
    return Rotation.from_quat(sample.attitude_xyzw) * Rotation.from_quat(spec.mounting_xyzw).inv()


def speeds_of(wheel: WheelSpec, samples: Samples) -> Series:
    rows = np.array([(s.time_s, s.speed_rad_s) for s in samples[wheel.name]])
    return Series(rows[:, 0], rows[:, 1:])


def rates_of(bench: Bench, samples: Samples) -> Series:
    rows = np.array([(s.time_s, *s.rate_rad_s) for s in samples[bench.imu.name] if s.valid])
    return Series(rows[:, 0], Rotation.from_quat(bench.imu.mounting_xyzw).apply(rows[:, 1:]))


def _without(columns: Array, values: Array) -> Array:
    left: Array = values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]
    return left


def wheel_gain(wheel: WheelSpec, trial: Trial, speeds: Series) -> float:
    """Its acceleration for a torque, over the bench's. Dry friction is fitted out."""
    times_s, values = speeds.during(trial)
    dragged = Series(times_s, np.sign(values)).integral().values
    others = np.column_stack([np.ones(len(times_s)), dragged])
    planned = _without(others, trial.impulse_nms(times_s) / wheel.inertia_kg_m2)
    return float(planned @ values[:, 0] / (planned @ planned))


def body_response(rates: Series, trial: Trial, speeds: Series) -> tuple[Array, float]:
    """The body's rate for a unit of the wheel's speed, and its error at one sigma.

    All else that moves the table is smooth, and is taken as a polynomial of the least degree that
    the samples allow (by the Bayesian information criterion).
    """
    times_s, values = rates.during(trial)
    speed, count = speeds.at(times_s)[:, 0], len(times_s)
    span = 2 * (times_s - times_s[0]) / np.ptp(times_s) - 1
    fits = []
    for degree in range(1, _MOST_DEGREE + 1):
        smooth = np.polynomial.legendre.legvander(span, degree)
        cause, effect = _without(smooth, speed), _without(smooth, values)
        power = max(float(cause @ cause), 1e-30)
        response = cause @ effect / power
        variance = float(np.mean((effect - np.outer(cause, response)) ** 2)) + 1e-30
        score = count * math.log(variance) + degree * math.log(count)
        fits.append((score, response, math.sqrt(variance / power)))
    return min(fits, key=lambda fit: fit[0])[1:]


def tracker_response(
    bench: Bench, spec: TrackerSpec, samples: Samples, pulsed: Sequence[tuple[Trial, Series]]
) -> TrackerResponse | None:
    """Compares turns from fix to fix, so the table's own motion does no harm. None if too few."""
    fixes: list[Any] = []
    rates = rates_of(bench, samples)
    for fix in samples[spec.name]:
        spaced = not fixes or fix.time_s - fixes[-1].time_s > _FIX_SPACING_S
        if fix.valid and spaced and fix.time_s > pulsed[0][0].commands[0, 0]:
            fixes.append(fix)
    if len(fixes) < 6:
        return None
    times_s = np.array([fix.time_s for fix in fixes])
    read = Rotation.from_quat([fix.attitude_xyzw for fix in fixes])
    mounting = Rotation.from_quat(spec.mounting_xyzw)
    turns = [mounting.apply((q[:-1].inv() * q[1:]).as_rotvec()) for q in (read, read.inv())]
    angles = rates.integral()
    late_s = _lateness_s(times_s, turns, angles)
    times_s, gaps_s = times_s - late_s, np.diff(times_s)
    seen = np.hstack([np.diff(angles.at(times_s), axis=0), *turns])
    rows, errors = [], []
    for trial, speeds in pulsed:
        middles_s = times_s[:-1] + gaps_s / 2
        inside = trial.covers(middles_s)
        if inside.sum() < 4:
            continue
        gaps, middles = gaps_s[inside], middles_s[inside] - middles_s[inside].mean()
        moved = np.diff(speeds.integral().at(times_s)[:, 0])[inside]
        weights = _without(np.column_stack([gaps, gaps * middles]), moved)
        rows.append(weights @ seen[inside] / (size := max(float(np.linalg.norm(weights)), 1e-30)))
        fix_rad = math.hypot(
            ARCSEC * math.hypot(*spec.noise_arcsec) / math.sqrt(3),
            spec.time_jitter_s * trial.pulse.rate_rad_s,
        )
        noise_rad = math.hypot(
            fix_rad * float(np.linalg.norm(np.diff(np.r_[0, weights, 0]))) / size,
            bench.imu.angle_walk_rad_rt_s * math.sqrt(gaps.mean()),
        )
        signal_rad = max(math.hypot(*rows[-1][:3]), math.hypot(*rows[-1][3:6]), 1e-30)
        errors.append(noise_rad / signal_rad)
    if not rows:
        return None
    gyro, plain, conjugated = np.hsplit(np.array(rows), 3)
    return TrackerResponse(gyro, plain, conjugated, np.array(errors), spec.latency_s + late_s)


def _lateness_s(times_s: Array, turns: Sequence[Array], angles: Series) -> float:
    """The shift at which some linear map best turns the gyro's motion into the tracker's."""

    def misfit(shift_s: float) -> float:
        columns = np.column_stack([np.diff(angles.at(times_s - shift_s), axis=0), np.diff(times_s)])
        left = _without(columns, np.hstack(turns)) ** 2
        return float(min(left[:, :3].sum(), left[:, 3:].sum()))

    best_s = float(min(_SHIFTS_S, key=misfit))
    return best_s if misfit(best_s) < 0.5 * misfit(0.0) else 0.0  # else it is only noise
