"""A fit's residuals as a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, BinaryIO

from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter

from hil.analysis.identify.fit import Panel
from hil.analysis.report.style import COLOURS, label, styled

_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}


def _plain_ticks(limits: tuple[float, float]) -> Formatter:
    """Between powers of ten, if too few of those are in view."""
    ratio = limits[1] / limits[0]
    digits = "123456789" if ratio < 10 else "25" if ratio < 100 else ""
    return FuncFormatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in digits else "")


def plot_panels(title: str, panels: Sequence[Panel], file: BinaryIO) -> None:
    with styled():
        figure = Figure(figsize=(10, 0.6 + 2.6 * len(panels)), layout="constrained")
        for index, panel in enumerate(panels, 1):
            axes = figure.add_subplot(len(panels), 1, index)
            axes.set_prop_cycle(color=COLOURS)
            lines = [
                axes.plot(panel.x, values, linewidth=0.9)[0] for values in panel.lines.values()
            ]
            if panel.logarithmic:
                axes.set(xscale="log", yscale="log")
                for axis in (axes.xaxis, axes.yaxis):  # the style shows no mathematical text
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter(_plain_ticks(axis.get_view_interval()))
            axes.set_title(label(panel.title, 80), loc="left")
            axes.set_xlabel(panel.x_title)
            if len(lines) > 1:
                axes.legend(lines, map(label, panel.lines), ncols=4, frameon=False, **_ABOVE)
        figure.suptitle(label(title, 120), x=0.01, ha="left")
        figure.savefig(file, dpi=110, format="png")
