"""Fitting the balance of momentum, which needs no motor torque and no derivative of the gyro.

In body axes, with H = J w + h, the change in H is the integral of H x w + r x W - c w + the rest.
Given the gyro's bias, that is linear in the inertia J, the offset r and the drag c.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from hil.analysis.identify.body_motion import (
    BodyMotion,
    bias_against,
    filled_in,
    in_gaps,
    integral,
    means_of,
    turns_of,
)
from hil.analysis.identify.differences import Solution, solve
from hil.analysis.identify.fit import Panel, UndeterminedError
from hil.config.bench import Bench
from hil.jit import Array

_BLOCK_S = 0.5
_PASSES = 3
_MOST_LAG_S = 0.1
_KNOCK_SIGMAS, _KNOCK_SHARE, _MOST_KNOCKS = 8.0, 0.2, 0.1


class Unknowns(NamedTuple):
    """What is fitted beside the drag, the gyro's bias and its lag behind the other readings."""

    inertias: Array  # a 3 by 3 matrix for each, whose multiple is added to `known_kg_m2`
    known_kg_m2: Array
    weights: Array  # rows in reference axes; an offset is fitted for each
    torque_axes: Array  # rows in body axes; a steady torque is fitted about each


class MomentumFit(NamedTuple):
    """The unknowns are in the order: inertias, offsets, drag, and then the rest."""

    inertia_kg_m2: Array
    solution: Solution
    times_s: Array
    rates_rad_s: Array  # the mean of each block, as is the next
    wheels_nms: Array
    residuals_nms: Array  # of the changes between blocks, about the free axes
    knocks: int  # how many changes were left out

    def panels(self, bench: Bench) -> list[Panel]:
        names, free = ["the table's axis"] if bench.table_axis else "xyz", bench.free_axes
        return [
            Panel(title, self.times_s, dict(zip(names, values.T, strict=True)))
            for title, values in (
                ("Body rate, deg/s", np.degrees(self.rates_rad_s @ free.T)),
                ("The wheels' momentum, mN m s", 1e3 * self.wheels_nms @ free.T),
                ("Residual change of momentum, mN m s", 1e3 * self.residuals_nms),
            )
        ]

    @property
    def notes(self) -> list[str]:
        share = f"{self.knocks} of {len(self.times_s)} moments"
        words = f"{share} fit far worse than the rest and were left out: was the table touched?"
        return [words] * bool(self.knocks)


def symmetric_basis() -> Array:
    basis = np.zeros((6, 3, 3))
    for matrix, (row, column) in zip(
        basis, itertools.combinations_with_replacement(range(3), 2), strict=True
    ):
        matrix[row, column] = matrix[column, row] = 1.0
    return basis


class _Equations:
    """For one guess at the inertia and the lag, which only fill in and shift the samples."""

    def __init__(
        self, motion: BodyMotion, bench: Bench, unknowns: Unknowns, inertia: Array, lag_s: float
    ) -> None:
        # Straight lines would smooth the wheels' momentum, and so shrink the inertia.
        wheels = CubicSpline(motion.times_s + lag_s, motion.wheels_nms)
        shifted = wheels(motion.times_s)
        self._free, self._unknowns = bench.free_axes, unknowns
        self._count = max(1, round(_BLOCK_S / motion.spacing_s))
        self.motion, self._parts = filled_in(motion._replace(wheels_nms=shifted), inertia, bench)
        times_s, self._turns, self.bias_rad_s = self.motion.times_s, None, np.zeros(3)
        self._wheels_nm = wheels(times_s, 1)
        if motion.attitude:
            attitudes = motion.attitude(np.clip(times_s - lag_s, *motion.attitude.times[[0, -1]]))
            self._turns = attitudes.as_matrix()
            self.bias_rad_s = bias_against(self.motion, attitudes, self._parts)
        self.times_s, reach_s = self.blocks(times_s), 0.5 * self._count * motion.spacing_s
        reach_s -= 0.5 * motion.spacing_s
        self.gaps = in_gaps(motion, self.times_s[:-1] - reach_s, self.times_s[1:] + reach_s)

    def blocks(self, values: Array) -> Array:
        return means_of(values[:: self._parts], self._count)

    def at(self, bias_rad_s: Array) -> tuple[Array, Array]:
        """The columns, with the lag's last, and what they must add up to."""
        times_s, wheels, unknowns = self.motion.times_s, self.motion.wheels_nms, self._unknowns
        rate = (self.motion.gyro_rad_s - bias_rad_s) @ self._free.T @ self._free
        turns = turns_of(times_s, rate) if self._turns is None else self._turns

        def gained(momenta: Array) -> Array:
            return momenta - integral(times_s, np.cross(momenta, rate[..., None], axis=1))

        torques = [
            *(np.cross(arm, weight @ turns) for weight in unknowns.weights for arm in np.eye(3)),
            -rate,
            *(np.broadcast_to(axis, rate.shape) for axis in unknowns.torque_axes),
        ]
        parts = [
            gained(np.einsum("kij,nj->nik", unknowns.inertias, rate)),
            -integral(times_s, np.stack(torques, axis=2)),
            gained(-self._wheels_nm[..., None]),
            gained(-(wheels + rate @ unknowns.known_kg_m2)[..., None]),
        ]
        changes = self._free @ np.diff(self.blocks(np.concatenate(parts, axis=2)), axis=0)
        return changes[..., :-1], changes[..., -1]


def fit_momentum(motion: BodyMotion, bench: Bench, unknowns: Unknowns) -> MomentumFit:
    """Raises UndeterminedError."""
    inertia, lag_s, bias = np.array(bench.body.inertia_kg_m2), 0.0, None
    for _ in range(_PASSES):
        equations = _Equations(motion, bench, unknowns, inertia, lag_s)
        columns, wanted = equations.at(equations.bias_rad_s if bias is None else bias)
        lag_place = columns.shape[2] - 1
        if wanted[~equations.gaps].size < 2 * lag_place:
            raise UndeterminedError("it is too short: log a minute of motion or more, with no gaps")
        rows = _without_knocks(columns, wanted, np.flatnonzero(~equations.gaps))
        if not motion.attitude:
            bias, columns, wanted = _with_bias(equations, rows, bias, bench)
        solution = solve(columns[rows], wanted[rows], rows.astype(float), None)
        found = unknowns.known_kg_m2 + np.tensordot(
            solution.values[: len(unknowns.inertias)], unknowns.inertias, 1
        )
        if np.linalg.eigvalsh(found)[0] > bench.wheel_inertias_kg_m2.sum():
            inertia = found
        if solution.plus_minus[lag_place] < 0.1 * _MOST_LAG_S:
            lag_s = np.clip(lag_s + solution.values[lag_place], -_MOST_LAG_S, _MOST_LAG_S)
    residuals = np.full_like(wanted, np.nan)
    residuals[rows] = wanted[rows] - columns[rows] @ solution.values
    used = equations.motion
    rates, wheels = (equations.blocks(values)[1:] for values in (used.gyro_rad_s, used.wheels_nms))
    knocks = int((~equations.gaps).sum()) - len(rows)
    return MomentumFit(found, solution, equations.times_s[1:], rates, wheels, residuals, knocks)


def _without_knocks(columns: Array, wanted: Array, rows: np.ndarray) -> np.ndarray:
    """A hand or a hard stop gives a torque that the model does not have."""
    kept, signals = rows, np.linalg.norm(wanted[rows], axis=1)
    for _ in range(5):
        values = solve(columns[kept], wanted[kept], kept.astype(float), 0.0).values
        misses = np.linalg.norm(wanted[rows] - columns[rows] @ values, axis=1)
        usual = max(_KNOCK_SIGMAS * np.median(misses), np.quantile(misses, 1 - _MOST_KNOCKS))
        before, kept = kept, rows[misses <= np.maximum(usual, _KNOCK_SHARE * signals)]
        if len(kept) == len(before):
            break
    return kept


def _with_bias(
    equations: _Equations, rows: np.ndarray, guess: Array | None, bench: Bench
) -> tuple[Array, Array, Array]:
    """With no attitude, the bias that fits best; and the equations there, with columns for it."""
    step, usual = 1e-6, np.radians(max(1.0, bench.imu.turn_on_bias_deg_s))

    def solved(bias: Array, correlation: float | None) -> Solution:
        columns, wanted = equations.at(bias)
        return solve(columns[rows], wanted[rows], rows.astype(float), correlation)

    if guess is None:  # a body that ends where it began has a mean rate of about nothing
        guesses = np.zeros(3), equations.motion.gyro_rad_s.mean(axis=0)
        guess = min(guesses, key=lambda bias: np.std(solved(bias, 0.0).whitened))
    first = solved(guess, None)
    noise = np.std(first.whitened) + 1e-30

    def misses(share: Array) -> Array:
        """The last three keep a bias that makes no difference from wandering off."""
        return np.append(solved(share * usual, first.correlation).whitened / noise, share)

    bias = usual * least_squares(misses, guess / usual, ftol=1e-3, max_nfev=8).x
    (columns, wanted), values = equations.at(bias), solved(bias, first.correlation).values
    moved = [equations.at(bias + step * axis) for axis in bench.free_axes]
    slopes = np.stack([(c - columns) @ values - (w - wanted) for c, w in moved], axis=2) / step
    return bias, np.concatenate([columns, slopes], axis=2), wanted
