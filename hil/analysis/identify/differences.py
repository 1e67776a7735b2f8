"""Least squares on the changes between neighbouring blocks of a log.

What a model leaves of a momentum is white noise, from the sensors, plus a random walk, from their
drift and from unknown torques. Its changes are then correlated with their neighbours alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from hil.jit import Array

_CORRELATIONS = -0.5 + 0.5 * np.geomspace(1e-5, 1, 12)  # from white noise alone to a walk alone
_LAGS = 6
_RIDGE = 1e-8  # so that what the data leave open gets a huge variance, not none
_LEAST_NOISE = 1e-7  # of the signal, for a log that has no noise


class Solution(NamedTuple):
    values: Array
    deviations: Array
    whitened: Array  # the residuals
    correlation: float

    @property
    def plus_minus(self) -> Array:
        """At 95%."""
        factor = stats.t.ppf(0.975, max(1, self.whitened.size - len(self.values)))
        return np.asarray(factor * self.deviations)


def solve(columns: Array, wanted: Array, blocks: Array, correlation: float | None) -> Solution:
    """`columns` is by row, axis and unknown; `blocks` numbers the rows, which may skip some.

    With no `correlation`, the one with the greatest restricted likelihood is taken.
    """
    both = np.concatenate([columns, wanted[..., None]], axis=2)
    tried = _CORRELATIONS if correlation is None else [correlation]
    sizes = np.linalg.norm(columns, axis=(0, 1))
    sizes[sizes < 1e-12] = 1.0
    both[..., :-1] /= sizes
    return min((_solve(both, blocks, float(c), sizes) for c in tried), key=lambda s: s[0])[1]


def _solve(both: Array, blocks: Array, correlation: float, sizes: Array) -> tuple[float, Solution]:
    rows, axes, unknowns = len(both), both.shape[1], len(sizes)
    bands = np.array([np.ones(rows), correlation * np.r_[np.diff(blocks) == 1, 0]])
    factor = linalg.cholesky_banded(bands, lower=True)
    white = linalg.solve_banded((1, 0), factor, both.reshape(rows, -1)).reshape(rows * axes, -1)
    left, singular, right = np.linalg.svd(white[:, :-1], full_matrices=False)
    softened = singular**2 + _RIDGE**2
    gains = (left * (singular / softened)) @ right  # of each row on each unknown
    values = white[:, -1] @ gains
    residuals, spare = white[:, -1] - white[:, :-1] @ values, max(1, rows * axes - unknowns)
    noise = residuals @ residuals / spare + _LEAST_NOISE**2 * np.mean(white[:, -1] ** 2) + 1e-60
    cost = spare * np.log(noise) + 2 * axes * np.log(factor[0]).sum() + np.log(softened).sum()

    # Newey and West's variance allows for noise that is uneven, or correlated in other ways.
    influences = (gains * residuals[:, None]).reshape(rows, axes, unknowns).sum(axis=1)
    robust = (influences**2).sum(axis=0)
    for lag in range(1, _LAGS + 1):
        robust += 2 * (1 - lag / (_LAGS + 1)) * (influences[lag:] * influences[:-lag]).sum(axis=0)
    variances = np.maximum(noise * (1 / softened) @ right**2, robust * rows * axes / spare)
    return cost, Solution(values / sizes, np.sqrt(variances) / sizes, residuals, correlation)
