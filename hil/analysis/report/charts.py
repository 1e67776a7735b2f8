"""Drawing time histories and histograms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator, ScalarFormatter

from hil.analysis.report.panels import Line, Panel
from hil.analysis.report.run_data import TIMING_EDGES_S
from hil.analysis.report.style import COLOURS, RED, inline_svg
from hil.analysis.report.thinning import Floats
from hil.analysis.report.wording import time_unit

_FAR_LIMIT = 4.0  # times the peak; showing one farther off would flatten the lines
_HUGE = 1e30  # matplotlib overflows near the largest float
_LEFT, _RIGHT, _LETTER_WIDTH = 0.115, 0.97, 0.02  # as shares of a picture's width
_DASHED = (0, (4, 2.5))


class Mark(NamedTuple):
    """A moment that is shown across every time history."""

    t_s: float
    colour: str


def _view(panel: Panel) -> tuple[float, float]:
    lines = [line for line in panel.lines if not line.bound]
    values = np.concatenate([line.values for line in lines]).clip(-_HUGE, _HUGE)
    ends = [0.0, *values[np.isfinite(values)].tolist()]
    low, high = min(ends), max(ends)
    for line in panel.lines:
        if line.bound and len(bounds := line.values[np.isfinite(line.values)]):
            # A filter's first bounds can be far wider than all that follows.
            high = max(high, -low, min(bounds.max(), 1.3 * float(np.quantile(bounds, 0.95)), _HUGE))
            low = -high
        elif line.limit and line.limit <= _FAR_LIMIT * line.peak:
            high = max(high, line.limit)
            low = min(low, -line.limit) if panel.signed else low
    room = 0.07 * (high - low) or 1.0
    return low - room * (panel.signed or panel.is_clearance or low < 0), high + room


def _draw_limits(axes: Axes, panel: Panel) -> None:
    limits = {line.limit for line in panel.lines if line.limit is not None}
    for limit in limits:
        owners = [line for line in panel.lines if line.limit == limit]
        colour = owners[0].colour if len(limits) > 1 and len(owners) == 1 else RED
        for level in {limit, -limit if panel.signed else limit}:
            axes.axhline(level, color=colour, linewidth=1, linestyle=_DASHED)
    if panel.is_clearance:
        axes.axhspan(axes.get_ylim()[0], 0, color=RED, alpha=0.1, linewidth=0)


def _draw_line(axes: Axes, line: Line, unit_s: float, panel: Panel) -> None:
    times, values = line.times_s / unit_s, line.values.clip(-_HUGE, _HUGE)
    if line.bound:
        axes.fill_between(times, -values, values, color=line.colour, alpha=0.16, linewidth=0)
    else:
        busy = np.nansum(np.abs(np.diff(values))) > 30 * np.ptp(axes.get_ylim())
        style: dict[str, Any] = {
            "linewidth": 0.7 if busy else 2.4 if line.under else 1.4,
            "alpha": 0.85 if len(panel.lines) > 1 else 1,
        }
        joins = "steps-post" if panel.levels else "default"
        axes.plot(times, values, color=line.colour, drawstyle=joins, **style)


def draw_panel(axes: Axes, panel: Panel, span_s: Sequence[float], marks: Sequence[Mark]) -> None:
    unit_s, unit = time_unit(span_s[1] - span_s[0])
    axes.set_xlim(span_s[0] / unit_s, max(span_s[1], span_s[0] + 0.01) / unit_s)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda time, _: f"{time:g} {unit}".replace("-", "\u2212"))
    axes.xaxis.grid(False)
    if panel.levels:
        axes.set_ylim(-0.2, len(panel.levels) - 0.8)
        axes.set_yticks(range(len(panel.levels)), panel.levels, fontsize=9)
    else:
        axes.set_ylim(*_view(panel))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for colour in dict.fromkeys(mark.colour for mark in marks):
        times = [mark.t_s / unit_s for mark in marks if mark.colour == colour]
        across = axes.get_xaxis_transform()
        x, y = np.repeat(times, 3), [0, 1, math.nan] * len(times)
        axes.plot(x, y, color=colour, linewidth=0.9, transform=across, zorder=1)
    _draw_limits(axes, panel)
    for line in panel.lines:
        _draw_line(axes, line, unit_s, panel)


def _fit_labels(axes: Axes) -> None:
    """Or a long one would lose its minus sign, and a shared power of ten would not show at all."""
    ticks, formatter = axes.get_yticks().tolist(), ScalarFormatter(useOffset=False)
    plain = 1e-4 < max(map(abs, ticks)) < 1e6
    axes.yaxis.set_major_formatter(
        formatter if plain else lambda y, _: Formatter.fix_minus(f"{y:g}")
    )
    letters = max(map(len, axes.yaxis.get_major_formatter().format_ticks(ticks)))
    left = max(_LEFT, _LETTER_WIDTH * (letters + 1))
    axes.set_position((left, 0.1, _RIGHT - left, 0.85))


def _blank() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.2, 2.3))
    return figure, figure.add_axes((_LEFT, 0.1, _RIGHT - _LEFT, 0.85))


class PanelPlotter:
    """Draws each panel on the same axes, since making their ticks takes longer than the lines."""

    def __init__(self, span_s: Sequence[float], marks: Sequence[Mark]) -> None:
        self._span_s, self._marks, self._plain = span_s, marks, _blank()

    def svg(self, panel: Panel) -> str:
        figure, axes = _blank() if panel.levels else self._plain
        for artist in (*axes.lines, *axes.collections, *axes.patches):
            artist.remove()
        draw_panel(axes, panel, self._span_s, self._marks)
        if not panel.levels:
            _fit_labels(axes)
        return inline_svg(figure)


def _in_words(time_s: float) -> str:
    scale, unit = (1, "s") if time_s >= 1 else (1e3, "ms") if time_s >= 1e-3 else (1e6, "µs")
    return f"{time_s * scale:.3g} {unit}"


def histogram_svg(counts_by_run: Sequence[Floats], period_s: float) -> str:
    """Both axes are logarithmic, so that a single slow tick shows."""
    figure, axes = _blank()
    edges, period = np.log10(TIMING_EDGES_S), math.log10(period_s)
    for counts, colour in zip(counts_by_run, COLOURS, strict=False):
        heights = np.log10(np.maximum(counts, 0.4))
        fill = (colour, 0.45 if len(counts_by_run) > 1 else 0.8)
        axes.stairs(heights, edges, baseline=math.log10(0.4), fill=True, color=fill)
    used = edges[:-1][np.sum(counts_by_run, axis=0) > 0].tolist()
    low, high = min(*used, period - 1) - 0.3, max(*used, period) + 0.4
    most = math.log10(max(np.max(counts_by_run), 10))
    decades = range(math.ceil(low), math.ceil(high), 1 + int(high - low > 7))
    axes.set_xticks(decades, [_in_words(10.0**power) for power in decades])
    decades = range(int(most + 1.3))
    axes.set_yticks(decades, [f"{10**n:,}" if n < 5 else f"1e{n}" for n in decades])
    axes.set(xlim=(low, high), ylim=(math.log10(0.4), most + 0.3))
    axes.axvline(period, color=RED, linewidth=1, linestyle=_DASHED)
    axes.text(period - 0.05, most + 0.2, "period", color=RED, ha="right", va="top")
    return inline_svg(figure)
