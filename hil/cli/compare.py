"""`hil compare`: a table and a plot of the guidance methods on one scenario."""

from __future__ import annotations

from pathlib import Path

import msgspec

from hil.analysis import comparison
from hil.analysis.comparison import Figures
from hil.analysis.comparison_plot import plot
from hil.cli import terminal
from hil.cli.lines import say
from hil.config.setup import Setup
from hil.files import claim_folder, replacing

_TABLE, _PLOT = "compare.json", "compare.png"
_ROWS = (  # a heading, its field, and the scale and format of its figures
    ("time to settle, s", "settle_s", 1, ".1f"),
    ("least clearance, deg", "least_clearance_deg", 1, ".2f"),
    ("peak wheel torque, mN m", "peak_torque_nm", 1e3, ".3g"),
    ("peak wheel momentum, mN m s", "peak_momentum_nms", 1e3, ".3g"),
    ("effort, mN m s", "effort_nms", 1e3, ".0f"),
    ("guard acted, s", "guard_s", 1, ".2f"),
    ("planning and solving, ms", "planning_cpu_s", 1e3, ".0f"),
    ("median tick, us", "tick_us", 1, ".0f"),
)


def _show(results: list[Figures]) -> None:
    numbers = tuple(range(1, 1 + len(results)))
    table = terminal.table("", *(figures.method for figures in results), numbers=numbers)
    table.add_row("verdict", *(figures.verdict for figures in results))
    for heading, field, scale, form in _ROWS:
        values = (getattr(figures, field) for figures in results)
        table.add_row(heading, *("-" if v is None else format(v * scale, form) for v in values))
    console = terminal.console()
    console.print(table)
    for figures in results:
        if figures.verdict != "pass":
            console.print(f"{figures.method}: {figures.reason}", soft_wrap=True)


def compare_methods(setup: Setup, out: Path | None) -> int:
    """Returns 0 if any method passes."""
    variants = list(comparison.variants(setup))
    folder = claim_folder(out, f"compare-{setup.name}", (_TABLE, _PLOT), b"")
    terminal.say_when_compiling()
    results = []
    traces: dict[str, comparison.Trace] = {}
    for method, variant in variants:
        say(f"running {method}", stderr=True)
        figures, trace = comparison.simulate(method, variant)
        results.append(figures)
        traces |= {method: trace} if trace else {}
    with replacing(folder / _TABLE) as draft:
        draft.write_bytes(
            msgspec.json.format(msgspec.json.encode({"format": 1, "methods": results}))
        )
    if traces:
        with replacing(folder / _PLOT) as draft:
            plot(setup.scenario.name or setup.name, traces, draft)
    _show(results)
    say(f"The figures{' and a plot' if traces else ''} are in {folder}")
    return 0 if any(figures.verdict == "pass" for figures in results) else 1
