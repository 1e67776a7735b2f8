"""`hil plan`: each slew's legs and each track step's figures, as a table or as JSON."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

from rich.text import Text

from hil.cli import terminal
from hil.cli.lines import say_error
from hil.config.setup import Setup
from hil.errors import HilError, InputError
from hil.executive.briefing import Implied, implied_by
from hil.executive.planning import initial_situation, plan_steps
from hil.executive.scenario_file import load_setup
from hil.executive.steps.step import steps_of
from hil.files import replacing
from hil.gnc.control.envelope import envelope_of
from hil.gnc.guidance.interface import Plan, offline_loop
from hil.jit import cells
from hil.safety.core import gains_for


def _samples(plan: Plan, period_s: float) -> dict[str, Any]:
    """Evenly spaced, up to the first tick at which the step is done."""
    loop = offline_loop(period_s)
    guide, attitude = plan.guide(loop), cells(loop.reference.attitude)
    times_s: list[float] = []
    attitudes, done = [], False
    while not done:
        times_s.append(round(len(times_s) * period_s, 12))
        done = guide(times_s[-1])
        attitudes.append(attitude.tolist())
    return {"t_s": times_s, "attitude_xyzw": attitudes}


class _Move(NamedTuple):
    kind: str
    figures: dict[str, Any]
    words: str


def _planned(setup: Setup, *, samples: bool, plot: Path | None) -> list[_Move]:
    plans, made, moves = plan_steps(setup, initial_situation(setup)), [], []
    for index, step in enumerate(steps_of(setup.scenario)):
        began_s, plan = time.process_time(), next(plans)
        cpu_s = time.process_time() - began_s
        made.append(plan)
        if shown := step.figures(plan):
            figures = {"step": index, "duration_s": plan.duration_s, "planning_cpu_s": cpu_s}
            figures |= shown[0] | (_samples(plan, setup.period_s) if samples else {})
            moves.append(_Move(step.kind(), figures, shown[1]))
    if plot:
        from hil.analysis.report.plan_plot import plot_plan  # slow to import

        with replacing(plot) as draft:
            plot_plan(setup, made, draft, plot.suffix[1:].lower())
    return moves


def _by_kind(moves: list[_Move]) -> dict[str, list[dict[str, Any]]]:
    by_kind: dict[str, list[dict[str, Any]]] = {"slews": []}
    for move in moves:
        by_kind.setdefault(f"{move.kind}s", []).append(move.figures)
    return by_kind


def _show_bench(name: str, setup: Setup, implied: Implied) -> None:
    console = terminal.console()
    console.print(f"{name}, on {setup.bench_source.path.name}", style="bold")
    headings = "wheel", "momentum, N m s", "torque, N m", "spin-up time, s"
    wheels = terminal.table(*headings, numbers=(1, 2, 3))
    for wheel, *numbers in implied.wheels:
        wheels.add_row(Text(wheel), *(f"{number:.4g}" for number in numbers))
    console.print(wheels)
    console.print(implied.body_in_words, implied.gains_in_words, "", sep="\n", soft_wrap=True)


def _show(name: str, moves: list[_Move]) -> None:
    console = terminal.console()
    if not moves:
        console.print(f"{name}: no step is a slew or a track")
    for _, figures, words in moves:
        console.print(
            f"{name}, step {figures['step']}: {figures['duration_s']:.2f} s", style="bold"
        )
        if words:
            console.print(f"{words}\n")
        if figures.get("legs"):
            headings = "leg", "angle, deg", "time, s", "peak rate, deg/s", "accel, deg/s^2"
            legs = terminal.table(*headings, numbers=(1, 2, 3, 4))
            for purpose, *numbers in (leg.values() for leg in figures["legs"]):
                legs.add_row(purpose, *(f"{number:.2f}" for number in numbers))
            console.print(legs, "")


def show_plans(
    names: list[str], bench: str | None, *, as_json: bool, samples: bool, plot: Path | None = None
) -> int:
    """Returns the worst exit status. One bad scenario does not stop the others."""
    if plot and len(names) > 1:
        raise InputError("--plot draws one scenario at a time")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {plot} must end in .png, .svg or .pdf")
    terminal.say_when_compiling()
    status = 0
    for name in names:
        found: dict[str, Any] = {}
        try:
            setup = load_setup(name, bench)
            if warnings := setup.warnings:
                found["warnings"] = warnings
            for text in warnings:
                terminal.console(stderr=True).print(f"warning: {text}", soft_wrap=True)
            gains = gains_for(setup, envelope_of(setup.bench, setup.control.reserve))
            if not as_json:
                _show_bench(name, setup, implied_by(setup.bench, gains))
            planned = _planned(setup, samples=samples, plot=plot)
        except HilError as error:
            status = max(status, error.exit_status)
            say_error(error)
            found["error"] = str(error)
        else:
            found |= _by_kind(planned)
            if not as_json:
                _show(name, planned)
        if as_json:
            print(json.dumps(found), flush=True)
    return status
