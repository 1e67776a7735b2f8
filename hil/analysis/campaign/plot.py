"""A campaign's picture: how each check is spread, beside the dispersions that drive it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.analysis.campaign.summary import Influence, Sample, Spread, Summary
from hil.analysis.report.style import COLOURS, MUTED, RED, label, styled
from hil.analysis.report.thinning import Floats

_MOST_CHECKS = 48
_MOST_BARS = 4
_BINS = 40
_REACH = 4  # a limit further off than this many spans would squash the bars


def _say(panel: Axes, words: str) -> None:
    panel.text(0.5, 0.5, words, color=MUTED, ha="center", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def _histogram(panel: Axes, spread: Spread, values: Floats) -> None:
    values = values[np.isfinite(values)]
    panel.set_title(label(spread.name, 36), loc="left", fontsize=10.5, fontweight="bold")
    words = f"{'at most' if spread.bound == 'max' else 'at least'} {spread.limit:g}"
    words += f"; {spread.failed} failed" if spread.failed else ""
    panel.set_title(words, loc="right", fontsize=9.5, color=RED if spread.failed else MUTED)
    if not len(values):
        _say(panel, "no run measured it")
        return
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(high):
        pad = 0.05 * (abs(high - spread.limit) or abs(high) or 1)
        edges = np.array([low - pad, high + pad])
    else:
        edges = np.linspace(low, high, min(_BINS, 5 + len(values) // 5) + 1)
        if low < spread.limit < high:  # no bar straddles the limit
            width = edges[1] - edges[0]
            edges = np.append(low - width, edges) + (spread.limit - low) % width
    past = values > spread.limit if spread.bound == "max" else values < spread.limit
    panel.hist([values[~past], values[past]], edges.tolist(), stacked=True, color=[COLOURS[0], RED])
    span = edges[-1] - edges[0]
    if len(edges) == 2 or low - _REACH * span <= spread.limit <= high + _REACH * span:
        panel.axvline(spread.limit, color=RED, linestyle="--", linewidth=1)
    panel.set_ylabel("runs")
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    panel.xaxis.set_major_locator(MaxNLocator(6))


def _verdicts(panel: Axes, summary: Summary) -> None:
    names, counts = list(summary.verdicts), list(summary.verdicts.values())
    panel.bar_label(panel.barh(names, counts, color=[COLOURS[0], RED, RED, RED]), padding=3)
    panel.set_title("verdicts", loc="left", fontsize=10.5, fontweight="bold")
    panel.set(xticks=[], xlim=(0, 1.15 * max(counts)))
    panel.invert_yaxis()
    panel.grid(False)


def _influences(panel: Axes, found: list[Influence]) -> None:
    panel.grid(False)
    if not (found := found[:_MOST_BARS]):
        _say(panel, "no dispersion stands out")
        return
    panel.barh(range(len(found)), [one.share for one in found], 0.3, color=COLOURS[1])
    for place, one in enumerate(found):
        panel.text(0, place - 0.25, f"{label(one.dispersion, 44)}  {one.share:.0%}", fontsize=9)
    panel.set(xlim=(0, 1), ylim=(_MOST_BARS - 0.6, -0.8), yticks=[])
    panel.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])


def plot(title: str, summary: Summary, sample: Sample, path: Path) -> None:
    checks = sorted(summary.checks, key=lambda spread: not spread.failed)[:_MOST_CHECKS]
    count = len(checks) + (with_verdicts := summary.pass_rate < 1 or not checks)
    heading = f"{label(title, 90)}\n{summary.in_words}"
    if len(checks) < len(summary.checks) or summary.sampled_runs < summary.runs:
        heading += f"\nDrawn: {len(checks)} of {len(summary.checks)} checks, "
        heading += f"over the first {summary.sampled_runs} runs"
    with styled():
        figure = Figure(figsize=(10, 0.9 + 2.1 * count), layout="constrained")
        rows = list(figure.subplots(count, 2, squeeze=False, width_ratios=(3, 2)))
        rows[0][1].set_title("share of the variation explained", loc="left", fontsize=9.5)
        if with_verdicts:
            _verdicts(rows[0][0], summary)
            _influences(rows.pop(0)[1], summary.failure_influences)
        for (left, right), spread in zip(rows, checks, strict=True):
            _histogram(left, spread, sample.checks[spread.name])
            _influences(right, spread.influences)
        figure.suptitle(heading, x=0.01, ha="left", fontsize=11.5)
        figure.savefig(path, dpi=110, format="png")
