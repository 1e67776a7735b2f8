"""The methods' runs, one above another."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hil.analysis.comparison import Trace

# These can be told apart with any colour vision.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_LEAST_ERROR_DEG = 1e-3


def plot(title: str, traces: Mapping[str, Trace], path: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    error, clearance, rate, momentum = panels = list(figure.subplots(2, 2, sharex=True).flat)
    for (name, trace), colour in zip(traces.items(), _COLOURS, strict=False):
        style = {"color": colour, "linewidth": 1.4}
        error.semilogy(
            trace.t_s, np.maximum(trace.error_deg, _LEAST_ERROR_DEG), label=name, **style
        )
        if trace.clearance_deg is not None:
            clearance.plot(trace.t_s, trace.clearance_deg, **style)
        rate.plot(trace.t_s, trace.rate_deg_s, **style)
        momentum.plot(trace.t_s, 1e3 * trace.momentum_nms, **style)
    clearance.axhline(0, color="#b3261e", linewidth=0.8)
    titles = "Error from the goal, deg", "Clearance, deg", "Rate, deg/s", "Fullest wheel, mN m s"
    for panel, words in zip(panels, titles, strict=True):
        panel.set_title(words, loc="left", fontsize=10)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    for panel in (rate, momentum):
        panel.set_xlabel("Time from the first step, s")
    figure.suptitle(title, x=0.01, ha="left", parse_math=False)
    figure.legend(loc="outside lower center", ncols=len(traces), frameon=False)
    figure.savefig(path, dpi=110, format="png")
