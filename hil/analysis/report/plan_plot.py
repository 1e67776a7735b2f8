"""A scenario's plan as one picture."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hil.analysis.report.charts import Mark, draw_panel
from hil.analysis.report.drawing import MOST_MAPS
from hil.analysis.report.panels import Line, Panel
from hil.analysis.report.run_data import MOST_CONE_LINES
from hil.analysis.report.scene import Scene
from hil.analysis.report.sky import draw_sky
from hil.analysis.report.style import COLOURS, MUTED, STEP, label, styled
from hil.analysis.report.thinning import Floats, angles_apart_rad
from hil.analysis.report.wording import body_axis, duration, figure
from hil.config.setup import Setup
from hil.executive.steps.step import goals_of, steps_of
from hil.gnc.guidance.interface import Plan
from hil.gnc.guidance.preview import preview
from hil.runtime.job import describe_run
from hil.telemetry.setup_message import setup_fields

_MOST_ARCS, _FEWEST_ARCS, _ALL_ARCS = 1000, 32, 8000


def _planned_path(setup: Setup, plans: Sequence[Plan]) -> tuple[Floats, Floats]:
    """Times and attitudes, one plan after another."""
    times_s, attitudes, start_s = [0.0], [setup.scenario.initial.attitude], 0.0
    arcs = min(_MOST_ARCS, max(_FEWEST_ARCS, _ALL_ARCS // max(len(plans), 1)))
    for plan in plans:
        if plan.duration_s > 0:
            path = preview(plan, arcs=arcs)[1:]
            times_s += [start_s + plan.duration_s * (n + 1) / arcs for n in range(len(path))]
            attitudes += path
            start_s += plan.duration_s
    return np.array(times_s), np.array(attitudes)


def _scene(setup: Setup, times_s: Floats, attitudes: Floats) -> tuple[Scene, Floats]:
    """And the clearances. A plan does not tell where a partner that moves will be."""
    fields: dict[str, Any] = setup_fields(setup, describe_run(setup, "sim", realtime=False))
    known = np.array([not (_partner_moves(setup) and cone.carried) for cone in setup.cones], bool)
    for key in [key for key in fields if key.startswith("cone_") and len(known)]:
        fields[key] = np.reshape(np.array(fields[key], object), (len(known), -1))[known]
        fields[key] = fields[key].ravel().tolist()
    cones = [cone for cone, kept in zip(setup.cones, known, strict=True) if kept]
    scene, directions = Scene(fields), None
    if any(cone.moves for cone in cones):
        rows = [[cone.after(t_s).direction for cone in cones] for t_s in times_s.tolist()]
        directions = np.array(rows) * [[cone.side] for cone in cones]
    return scene, scene.add(times_s, attitudes, directions)


def _partner_moves(setup: Setup) -> bool:
    return goals_of(setup.scenario)[-1].partner is not None


def _clearance_panel(scene: Scene, times_s: Floats, clearances_deg: Floats) -> Panel:
    nearest = np.argsort(scene.least_deg, kind="stable")[:MOST_CONE_LINES]
    lines = [
        Line(zone.name + " (soft)" * zone.soft, colour, times_s, clearances_deg[:, index], 0)
        for index, colour in zip(nearest, COLOURS, strict=False)
        for zone in [scene.zones[index]]
    ]
    return Panel("Clearance", "deg", lines, f"least {figure(scene.least_deg.min())}")


def plot_plan(setup: Setup, plans: Sequence[Plan], path: Path, kind: str) -> None:
    """`plans` has one for each step; `kind` is the format's name."""
    steps, notes = steps_of(setup.scenario), []
    if (torque := next((i for i, s in enumerate(steps) if s.open_loop), None)) is not None:
        plans = plans[:torque]
        notes.append(f"It ends before step {torque}, which is open loop.")
    if _partner_moves(setup) and any(cone.carried for cone in setup.cones):
        notes.append("Cones that the partner carries are not drawn, since it moves.")
    times_s, attitudes = _planned_path(setup, plans)
    scene, clearances_deg = _scene(setup, times_s, attitudes)
    turns_deg = np.degrees(angles_apart_rad(attitudes[:-1], attitudes[1:]))
    rates = np.r_[math.nan, turns_deg / np.diff(times_s)]
    rate = Line("", COLOURS[0], times_s, rates, setup.bench.body.max_rate_deg_s)
    turn = Line("", COLOURS[0], times_s, np.degrees(angles_apart_rad(attitudes[0], attitudes)))
    panels = [
        _clearance_panel(scene, times_s, clearances_deg)
        if scene.zones
        else Panel("Angle from the start", "deg", [turn]),
        Panel("Body rate", "deg/s", [rate], f"peak {figure(rate.peak)}"),
    ]
    starts_s = np.cumsum([plan.duration_s for plan in plans])[:-1]
    marks = [Mark(start_s, STEP) for start_s in starts_s] if len(plans) <= 40 else []
    methods = dict.fromkeys(s.guidance for s in steps if hasattr(s, "guidance"))
    facts = [f"{setup.name} on {setup.bench_source.path.stem}", duration(times_s[-1]), *methods]
    if len(boresights := scene.boresights()) > MOST_MAPS:
        notes.append(f"The {MOST_MAPS} boresights with the least clearance are drawn.")
    with styled():
        picture = _layout(scene, boresights[:MOST_MAPS], panels, times_s[-1], marks)
        title = label(setup.scenario.name or setup.name, 90)
        picture.text(0.02, 0.955, title, size=15, weight="bold", va="center")
        picture.text(0.02, 0.91, label("  ·  ".join(facts + notes), 160), color=MUTED, va="center")
        picture.savefig(path, dpi=120, format=kind)


def _layout(
    scene: Scene,
    boresights: Sequence[tuple[float, ...]],
    panels: Sequence[Panel],
    end_s: float,
    marks: Sequence[Mark],
) -> Figure:
    columns = math.ceil(len(boresights) / 2)
    rows, maps_in = math.ceil(len(boresights) / columns), 6.6 if columns == 1 else 4.4 * columns
    picture, share = Figure(figsize=(maps_in + 5.4, 6.4)), maps_in / (maps_in + 5.4)
    upright = {"top": 0.82, "bottom": 0.06}
    grid = picture.add_gridspec(rows, columns, left=0.02, right=share, wspace=0.04, **upright)
    for place, boresight in zip(grid, boresights, strict=False):  # type: ignore[call-overload]
        axes = picture.add_subplot(place)
        draw_sky(axes, [scene], boresight)
        words = f"{'Boresight' if scene.zones else 'Body axis'} {body_axis(boresight)}"
        axes.set_title(words, loc="left", size=11)
    grid = picture.add_gridspec(2, 1, left=share + 0.06, right=0.975, hspace=0.35, **upright)
    for row, panel in enumerate(panels):
        axes = picture.add_subplot(grid[row])
        draw_panel(axes, panel, (0.0, end_s), marks)
        axes.set_title(f"{panel.title}, {panel.unit}", loc="left", size=11)
        axes.set_title(panel.note, loc="right", size=10, color=MUTED)
        if names := [label(line.name) for line in panel.lines if line.name]:
            axes.legend(axes.lines[-len(names) :], names, fontsize=9, edgecolor="none")
    return picture
