"""The loop's timing, kept as histograms so that a long run takes no more memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from hil.jit import Ints, Record, jitable, kernel

_SHORTEST_S = 1e-7
_BIN_RATIO = 1.01
_BINS = 2100  # up to two minutes


class Histogram(Record):
    last_s: float
    most_s: float
    total_s: float
    counts: Annotated[Ints, _BINS]


class Timing(Record):
    missed: int
    compute: Histogram
    lateness: Histogram


@jitable
def _add(histogram: Histogram, time_s: float) -> None:
    histogram.last_s = time_s
    histogram.most_s = max(histogram.most_s, time_s)
    histogram.total_s += time_s
    place = math.log(max(time_s, _SHORTEST_S) / _SHORTEST_S) / math.log(_BIN_RATIO)
    histogram.counts[min(int(place), _BINS - 1)] += 1


@kernel
def count(timings: Sequence[Timing], compute_s: float, late_s: float, missed: float) -> None:
    _add(timings[0].compute, compute_s)
    _add(timings[0].lateness, late_s)
    timings[0].missed += int(missed)


def statistics_us(histogram: Histogram) -> dict[str, float]:
    """Percentiles are their bin's upper edge, so at most 1% high. Empty if nothing was counted."""
    totals = np.cumsum(histogram.counts)
    if not totals[-1]:
        return {}
    figures = {"mean": histogram.total_s / totals[-1]}
    for name, share in (("p50", 0.5), ("p99", 0.99)):
        edge_s = _SHORTEST_S * _BIN_RATIO ** (np.searchsorted(totals, share * totals[-1]) + 1)
        figures[name] = min(edge_s, histogram.most_s)
    figures["max"] = histogram.most_s
    return {name: round(float(time_s) * 1e6, 1) for name, time_s in figures.items()}
