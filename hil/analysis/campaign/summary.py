"""A campaign's pass rate, the spread of each check, and what drives it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy import stats

from hil.analysis.campaign.draws import Draws
from hil.analysis.campaign.row import Row
from hil.analysis.report.thinning import Floats
from hil.outcome import VERDICTS
from hil.verdict.result import Check

FORMAT = 1
CONFIDENCE = 0.95
SAMPLE_RUNS = 10_000  # percentiles, influences and plots use the first, so memory is bounded
_PERCENTILES = (1, 5, 50, 95, 99)
_FALSE_POSITIVE_RATE = 0.01  # the chance that any dispersion is named for a check that none affects


class Influence(Struct):
    dispersion: str
    share: float  # of the variance of the ranks
    p_value: float


class Spread(Struct):
    name: str
    limit: float
    bound: str
    measured: int = 0
    failed: int = 0
    mean: float | None = None
    min: float | None = None
    max: float | None = None
    worst_run: int | None = None
    percentiles: dict[str, float] = {}
    influences: list[Influence] = []

    def add(self, run: int, check: Check) -> None:
        self.failed += not check.passed
        if (value := check.value) is None:
            return
        self.measured += 1
        if self.mean is None or self.min is None or self.max is None:
            self.mean = self.min = self.max = value
            self.worst_run = run
            return
        if value > self.max if self.bound == "max" else value < self.min:
            self.worst_run = run
        self.mean += (value - self.mean) / self.measured
        self.min, self.max = min(self.min, value), max(self.max, value)


class Summary(Struct, kw_only=True):
    format: int = FORMAT
    scenario: str
    seed: int
    versions: str
    runs: int
    verdicts: dict[str, int]
    pass_rate: float
    pass_rate_at_least: float
    confidence: float = CONFIDENCE
    sampled_runs: int
    failure_influences: list[Influence]
    checks: list[Spread]

    @property
    def in_words(self) -> str:
        least = math.floor(1e4 * self.pass_rate_at_least) / 100  # a bound is never rounded up
        return (
            f"{self.verdicts['pass']} of {self.runs} runs passed; the pass rate is at least "
            f"{least:.2f}%, with {self.confidence:.0%} confidence"
        )


class Sample(NamedTuple):
    """A figure for each of the first runs; NaN where a run has none."""

    checks: dict[str, Floats]
    failed: Floats  # 1 or 0


def least_pass_rate(passed: int, runs: int) -> float:
    """The exact one-sided bound of Clopper and Pearson."""
    test = stats.binomtest(passed, runs, alternative="greater")
    return float(test.proportion_ci(CONFIDENCE).low)


def _ranks(values: Floats) -> Floats:
    """About zero, in each column."""
    return (stats.rankdata(values, axis=0) - (len(values) + 1) / 2) / len(values)


def influences(outcome: Floats, drawn: dict[str, Floats]) -> list[Influence]:
    """The dispersions that explain more than chance would, the strongest first.

    Each is fitted alone, on ranks, with squares for a setting that does harm in both directions.
    """
    known, found = np.isfinite(outcome), []
    if len(np.unique(outcome[known])) < 2:
        return []
    ranks = _ranks(outcome[known])
    for name, values in drawn.items():
        terms = _ranks(values[known])
        terms = np.hstack([terms, terms**2 - (terms**2).mean(axis=0)])
        weights, _, used, _ = np.linalg.lstsq(terms, ranks, rcond=1e-9)
        if not used or (spare := len(ranks) - used - 1) < 1:
            continue
        left = max(float(np.var(ranks - terms @ weights) / np.var(ranks)), 1e-12)
        p_value = float(stats.f.sf((1 - left) / used / (left / spare), used, spare))
        if p_value < _FALSE_POSITIVE_RATE / len(drawn):
            found.append(Influence(name, float(1 - left * (len(ranks) - 1) / spare), p_value))
    return sorted(found, key=lambda influence: -influence.share)


def summarise(
    rows: Iterable[Row], draws: Draws, scenario: str, seed: int, versions: str
) -> tuple[Summary, Sample]:
    """Of one row or more, from run 0 on."""
    verdicts = dict.fromkeys(VERDICTS, 0)
    spreads: dict[str, Spread] = {}
    values: dict[str, Floats] = {}
    failed, drawn = array("d"), array("d")
    for row in rows:
        verdicts[row.verdict] += 1
        if sampled := row.run < SAMPLE_RUNS:
            failed.append(not row.passed)
            drawn.extend(draws(row.run).values)
        for name, check in row.named_checks.items():
            if name not in spreads:
                spreads[name] = Spread(name, check.limit, check.bound)
                values[name] = np.full(SAMPLE_RUNS, math.nan)
            spreads[name].add(row.run, check)
            if sampled and check.value is not None:
                values[name][row.run] = check.value
    runs, count = sum(verdicts.values()), len(failed)
    sample = Sample({name: column[:count] for name, column in values.items()}, np.array(failed))
    table = np.array(drawn).reshape(count, len(draws.names))
    groups = {
        key: table[:, [draws.names.index(name) for name in names]]
        for key, names in draws.groups.items()
    }
    for name, column in sample.checks.items():
        if np.isfinite(column).any():
            levels = np.nanpercentile(column, _PERCENTILES).tolist()
            spreads[name].percentiles = dict(zip(map(str, _PERCENTILES), levels, strict=True))
        spreads[name].influences = influences(column, groups)
    return Summary(
        scenario=scenario,
        seed=seed,
        versions=versions,
        runs=runs,
        verdicts=verdicts,
        pass_rate=verdicts["pass"] / runs,
        pass_rate_at_least=least_pass_rate(verdicts["pass"], runs),
        sampled_runs=count,
        failure_influences=influences(sample.failed, groups),
        checks=list(spreads.values()),
    ), sample
