"""The mounting and delay that match a tracker's attitude increments to the gyro's."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import fftconvolve
from scipy.spatial.transform import Rotation
from scipy.stats import t as student

from hil.analysis.identify.samples import Rates, sample_period_s
from hil.geometry.quaternions import multiply
from hil.jit import Array
from hil.limits import MAX_LATENCY_S

LATENCY, SCALE, BIAS, MOUNTING = 0, 1, slice(2, 5), slice(5, None)  # among the unknowns
SMOOTHING_S = 0.05  # rates are taken over this long, to keep their noise out of the regressors
_SPAN_S = 0.5
_LONGEST_TURN_RAD = 1.0  # well short of half a turn, where a turn's direction is lost
_LONGEST_SPAN_S = 12.0
_GYRO_GAP_S = 0.05
_EARLIEST_S, _SEARCH_STEP_S, _SEARCH_PAIRS = -0.5, 0.02, 400
_OUTLIER_MEDIANS = 5.0
_CORRELATED_SPANS = 6.0


class Guess(NamedTuple):
    mounting: Rotation
    latency_s: float
    bias_rad_s: Array
    scale: float = 1.0  # the tracker's turn over the gyro's


class Pairs(NamedTuple):
    """Each fix with one a little later."""

    starts_s: Array
    ends_s: Array
    turns: Rotation  # sensor axes

    def only(self, kept: Any) -> Pairs:
        return Pairs(self.starts_s[kept], self.ends_s[kept], self.turns[kept])


class Match(NamedTuple):
    guess: Guess
    pairs: Pairs
    residuals_rad: Array  # body axes
    slopes: Array  # of each residual by each unknown
    weights: Array  # 0 for an outlier


def _product(a: Array, b: Array) -> Array:
    """Of rows of quaternions; many times quicker than SciPy's."""
    return np.transpose(multiply(cast(Any, a.T), cast(Any, b.T)))


class GyroPath:
    """The attitude by the gyro alone."""

    def __init__(self, rates: Rates, bias_rad_s: Array, scale: float = 1.0) -> None:
        self._times_s, values = rates.times_s, scale * (rates.body_rad_s - bias_rad_s)
        self._rates = np.vstack([(values[1:] + values[:-1]) / 2, values[-1]])
        steps = self._rates[:-1] * np.diff(self._times_s)[:, None]
        path = Rotation.from_rotvec(np.vstack([np.zeros(3), steps])).as_quat()
        for reach in 2 ** np.arange(math.ceil(math.log2(len(path)))):  # a running product
            path[reach:] = _product(path[:-reach], path[reach:])
        self._path = path

    def _at(self, times_s: Array) -> Array:
        last = np.maximum(np.searchsorted(self._times_s, times_s, "right") - 1, 0)
        since = self._rates[last] * (times_s - self._times_s[last])[:, None]
        return _product(self._path[last], Rotation.from_rotvec(since).as_quat())

    def turns(self, starts_s: Array, ends_s: Array) -> Rotation:
        return Rotation.from_quat(_product(self._at(starts_s) * [-1, -1, -1, 1], self._at(ends_s)))

    def rates_rad_s(self, times_s: Array) -> Array:
        turns = self.turns(times_s - SMOOTHING_S / 2, times_s + SMOOTHING_S / 2)
        return turns.as_rotvec() / SMOOTHING_S


def pair_up(rates: Rates, times_s: Array, xyzw: Array) -> Pairs:
    """None spans a loss of lock."""
    fastest = np.percentile(np.linalg.norm(rates.body_rad_s, axis=1), 99)
    span_s = _LONGEST_TURN_RAD / max(fastest, _LONGEST_TURN_RAD / _SPAN_S)
    longest_s = min(span_s + 2.5 * float(np.median(np.diff(times_s))), _LONGEST_SPAN_S)
    later = np.searchsorted(times_s, times_s + 0.99 * span_s)
    first = np.flatnonzero(later < len(times_s))
    first = first[times_s[later[first]] - times_s[first] <= longest_s]
    turns = _product(xyzw[first] * [-1, -1, -1, 1], xyzw[later[first]])
    return Pairs(times_s[first], times_s[later[first]], Rotation.from_quat(turns))


class Coverage:
    """Which pairs the gyro saw the whole of."""

    def __init__(self, times_s: Array) -> None:
        gaps = np.diff(times_s) > max(_GYRO_GAP_S, 2.5 * sample_period_s(times_s))
        self._times_s, self._stretch = times_s, np.r_[-1, np.cumsum(np.r_[0, gaps])]

    def __call__(self, pairs: Pairs, latency_s: float) -> Any:
        starts_s, ends_s = pairs.starts_s - latency_s, pairs.ends_s - latency_s
        first = np.searchsorted(self._times_s, starts_s - SMOOTHING_S)
        last = np.searchsorted(self._times_s, ends_s + SMOOTHING_S)
        whole = self._stretch[first] == self._stretch[np.minimum(last + 1, len(self._times_s))]
        return whole & (last < len(self._times_s))


def search(rates: Rates, pairs: Pairs, least_pairs: int) -> Guess | None:
    """Needs no first guess: each latency is tried with its best mounting and bias."""
    covered, middle = Coverage(rates.times_s), np.median(rates.body_rad_s, axis=0)
    path, best = GyroPath(rates, np.zeros(3)), (math.inf, cast(Guess | None, None))
    # The turns that tell most, however long the body rests between them.
    active = np.linalg.norm(path.rates_rad_s(pairs.starts_s) - middle, axis=1)
    chosen = np.flatnonzero(active >= 0.2 * np.percentile(active, 98))
    pairs = pairs.only(chosen[:: 1 + len(chosen) // _SEARCH_PAIRS])
    spans_s = (pairs.ends_s - pairs.starts_s)[:, None]
    all_seen = pairs.turns.as_rotvec() / spans_s
    for latency_s in np.arange(_EARLIEST_S, MAX_LATENCY_S + 0.1, _SEARCH_STEP_S).tolist():
        if (kept := covered(pairs, latency_s)).sum() < least_pairs:
            continue
        turns = path.turns(pairs.starts_s[kept] - latency_s, pairs.ends_s[kept] - latency_s)
        by_gyro, seen = turns.as_rotvec() / spans_s[kept], all_seen[kept]
        misses = np.abs(np.linalg.norm(by_gyro, axis=1) - np.linalg.norm(seen, axis=1))
        for _ in range(3):
            good = misses <= 2 * np.median(misses)
            gyro_mean, seen_mean = by_gyro[good].mean(axis=0), seen[good].mean(axis=0)
            left, _, right = np.linalg.svd((by_gyro[good] - gyro_mean).T @ (seen[good] - seen_mean))
            matrix = (left * [1, 1, np.linalg.det(left @ right)]) @ right
            bias = gyro_mean - matrix @ seen_mean
            misses = np.linalg.norm(by_gyro - bias - seen @ matrix.T, axis=1)
        # The mean of the better part: a median would miss a mismatch in a third of the log.
        cost = float(np.minimum(misses, np.percentile(misses, 60) * 3).mean())
        if cost < best[0]:
            best = cost, Guess(Rotation.from_matrix(matrix), latency_s, bias)
    return best[1]


def compare(rates: Rates, pairs: Pairs, guess: Guess, axes: Array) -> Match:
    """`axes` has a column for each body axis that the mounting may turn about."""
    path = GyroPath(rates, guess.bias_rad_s, guess.scale)
    starts_s, ends_s = pairs.starts_s - guess.latency_s, pairs.ends_s - guess.latency_s
    by_gyro = path.turns(starts_s, ends_s)
    seen = Rotation.from_rotvec(guess.mounting.apply(pairs.turns.as_rotvec()))
    undo = by_gyro.inv()
    residuals = Rotation.from_quat(_product(undo.as_quat(), seen.as_quat())).as_rotvec()
    before, after = path.rates_rad_s(starts_s), path.rates_rad_s(ends_s)
    halfway = Rotation.from_rotvec(undo.as_rotvec() / 2).as_matrix()
    columns = [
        (after - undo.apply(before))[..., None],
        undo.as_rotvec()[..., None] / guess.scale,
        halfway * (guess.scale * (ends_s - starts_s))[:, None, None],
        (undo.as_matrix() - np.eye(3)) @ axes,
    ]
    # Errors grow with the rate, so each is judged among those of turns about as fast.
    order = np.argsort(np.linalg.norm(before, axis=1) + np.linalg.norm(after, axis=1))
    sizes, usual = np.linalg.norm(residuals, axis=1), np.empty(len(order))
    usual[order] = median_filter(sizes[order], max(61, len(order) // 8) | 1, mode="mirror")
    usual = np.maximum(usual, 1e-9)
    weights = (np.maximum(1 - (sizes / (_OUTLIER_MEDIANS * usual)) ** 2, 0) / usual) ** 2
    return Match(guess, pairs, residuals, np.concatenate(columns, axis=2), weights)


def information(match: Match) -> Array:
    rows = (match.slopes * np.sqrt(match.weights)[:, None, None]).reshape(-1, match.slopes.shape[2])
    return rows.T @ rows


def _influences(match: Match) -> Array:
    """How far each pair moves each unknown."""
    scores = np.einsum("n,nij,ni->nj", match.weights, match.slopes, match.residuals_rad)
    influences: Array = -scores @ np.linalg.pinv(information(match), hermitian=True)
    return influences


def refine(rates: Rates, match: Match, axes: Array) -> Match:
    """Gauss-Newton, with the weights worked out afresh at each step."""
    for _ in range(25):
        step, (mounting, latency_s, bias_rad_s, scale) = _influences(match).sum(axis=0), match.guess
        guess = Guess(
            Rotation.from_rotvec(axes @ step[MOUNTING]) * mounting,
            latency_s + step[LATENCY],
            bias_rad_s + step[BIAS],
            max(scale + step[SCALE], 1e-3),
        )
        match = compare(rates, match.pairs, guess, axes)
        if np.abs(step).max() < 2e-6:
            break
    return match


def half_widths(match: Match, mix: Array) -> Array:
    """At 95%, of each row of `mix` times the unknowns.

    Pairs overlap and share fixes, so the scatter is that of influences summed over seconds.
    """
    starts_s, ends_s, _ = match.pairs
    span_s = float(np.median(ends_s - starts_s))
    steps = np.minimum(np.diff(starts_s, prepend=starts_s[0]) / span_s, _CORRELATED_SPANS)
    bins = (4 * np.cumsum(steps) + 0.5).astype(int)
    window = np.hanning(4 * 2 * round(_CORRELATED_SPANS) + 1)[:, None]

    def summed(values: Array, taper: Array) -> Array:
        binned = np.column_stack([np.bincount(bins, column) for column in values.T])
        return np.asarray(fftconvolve(binned, taper / np.sum(window**2) ** 0.5, axes=0))

    variances = np.sum(summed(_influences(match) @ mix.T, window) ** 2, axis=0)
    # An unknown that rests on a few seconds of the log has few degrees of freedom.
    reach = match.slopes @ (np.linalg.pinv(information(match), hermitian=True) @ mix.T)
    shares = summed(match.weights[:, None] * np.sum(reach**2, axis=1), window**2) + 1e-300
    shares /= shares.sum(axis=0)
    alike = np.sum(np.correlate(window[:, 0], window[:, 0], "full") ** 2) / np.sum(window**2) ** 2
    freedom = np.maximum(1 / (alike * np.sum(shares**2, axis=0)) - 1, 1)
    widths: Array = student.ppf(0.975, freedom) * np.sqrt(variances * (1 + 1 / freedom))
    return widths
