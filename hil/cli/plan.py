"""`hil plan`: each slew's legs and each track step's figures, as a table or as JSON."""

from __future__ import annotations

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

from hil.cli import terminal
from hil.config.scenario import Slew, Sway, Track
from hil.config.setup import Setup, load_setup
from hil.errors import HilError, InputError
from hil.executive.planning import initial_situation, plan_steps
from hil.files import replacing
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import angle_between, norm, unit, vec3
from hil.gnc.guidance.interface import Plan
from hil.gnc.guidance.steer_around.course import course_of, direction_at
from hil.jit import cells, new
from hil.state import Reference, State

_ON_TARGET_DEG = 0.2
_SURVEY_S, _MOST_SURVEYED = 0.05, 20_000


def _samples(plan: Plan, period_s: float) -> dict[str, Any]:
    """Evenly spaced, up to the first tick at which the step is done."""
    reference = new(Reference)
    guide, attitude = plan.guide(new(State), reference, 0.0, period_s), cells(reference.attitude)
    times_s: list[float] = []
    attitudes, done = [], False
    while not done:
        times_s.append(round(len(times_s) * period_s, 12))
        done = guide(times_s[-1])
        attitudes.append(attitude.tolist())
    return {"t_s": times_s, "attitude_xyzw": attitudes}


def _survey(step: Track, plan: Plan) -> dict[str, float]:
    count = min(math.ceil(plan.duration_s / _SURVEY_S), _MOST_SURVEYED)
    reference, course, period_s = new(Reference), course_of(step), plan.duration_s / count
    guide = plan.guide(new(State), reference, 0.0, _SURVEY_S)
    errors_deg, peak_rate = [], 0.0
    for index in range(1, count + 1):
        guide(index * period_s)
        boresight = to_reference(quat(reference.attitude), unit(step.boresight))
        target = direction_at(course, index * period_s)
        errors_deg.append(math.degrees(angle_between(boresight, target)))
        peak_rate = max(peak_rate, norm(vec3(reference.rate_rad_s)))
    return {
        "off_target_s": period_s * sum(error > _ON_TARGET_DEG for error in errors_deg),
        "final_error_deg": errors_deg[-1],
        "peak_rate_deg_s": math.degrees(peak_rate),
    }


def _planned(setup: Setup, *, samples: bool, plot: Path | None) -> dict[str, list[dict[str, Any]]]:
    slews, tracks, plans = [], [], plan_steps(setup, initial_situation(setup))
    made, sways = [], []
    for index, step in enumerate(setup.scenario.steps):
        began_s, plan = time.process_time(), next(plans)
        cpu_s = time.process_time() - began_s
        made.append(plan)
        if isinstance(step, Slew):
            legs = [
                {
                    "purpose": leg.purpose,
                    "angle_deg": math.degrees(leg.angle_rad),
                    "duration_s": leg.duration_s,
                    "peak_rate_deg_s": math.degrees(leg.peak_rate_rad_s),
                    "accel_deg_s2": math.degrees(leg.accel_rad_s2),
                }
                for leg in plan.legs
            ]
            slew = {
                "step": index,
                "duration_s": plan.duration_s,
                "planning_cpu_s": cpu_s,
                "legs": legs,
            }
            slews.append(slew | (_samples(plan, setup.period_s) if samples else {}))
        elif isinstance(step, Track):
            track = {"step": index, "duration_s": plan.duration_s, "planning_cpu_s": cpu_s}
            track |= _survey(step, plan)
            tracks.append(track | (_samples(plan, setup.period_s) if samples else {}))
        elif isinstance(step, Sway):
            sway = {"step": index, "duration_s": plan.duration_s, "planning_cpu_s": cpu_s}
            sway |= {
                "span_deg": math.degrees(max(leg.angle_rad for leg in plan.legs)),
                "peak_rate_deg_s": math.degrees(max(leg.peak_rate_rad_s for leg in plan.legs)),
            }
            sways.append(sway | (_samples(plan, setup.period_s) if samples else {}))
    if plot:
        from hil.analysis.report.plan_plot import plot_plan  # slow to import

        with replacing(plot) as draft:
            plot_plan(setup, made, draft, plot.suffix[1:].lower())
    others = {"tracks": tracks, "sways": sways}
    return {"slews": slews} | {kind: moves for kind, moves in others.items() if moves}


def _show(name: str, planned: dict[str, list[dict[str, Any]]]) -> None:
    console = terminal.console()
    moves = sorted(
        (move for kind in planned.values() for move in kind), key=lambda move: move["step"]
    )
    if not moves:
        console.print(f"{name}: no step is a slew or a track")
    for move in moves:
        console.print(f"{name}, step {move['step']}: {move['duration_s']:.2f} s", style="bold")
        if "span_deg" in move:
            console.print(
                f"sways through up to {move['span_deg']:.2f} deg, "
                f"at up to {move['peak_rate_deg_s']:.2f} deg/s\n"
            )
            continue
        if "legs" not in move:
            console.print(
                f"tracks at up to {move['peak_rate_deg_s']:.2f} deg/s; off the target for "
                f"{move['off_target_s']:.1f} s; ends {move['final_error_deg']:.2f} deg from it\n"
            )
            continue
        if not move["legs"]:
            continue
        headings = "leg", "angle, deg", "time, s", "peak rate, deg/s", "accel, deg/s^2"
        legs = terminal.table(*headings, numbers=(1, 2, 3, 4))
        for leg in move["legs"]:
            purpose, *figures = leg.values()
            legs.add_row(purpose, *(f"{figure:.2f}" for figure in figures))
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
        try:
            planned = _planned(load_setup(name, bench), samples=samples, plot=plot)
        except HilError as error:
            status = max(status, error.exit_status)
            print(f"error: {error}", file=sys.stderr)
            if as_json:
                print(json.dumps({"error": str(error)}), flush=True)
        else:
            print(json.dumps(planned), flush=True) if as_json else _show(name, planned)
    return status
