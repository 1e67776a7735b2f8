"""Which time histories a report shows, with their limits and their headline figures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hil.analysis.report.run_data import RunData
from hil.analysis.report.style import COLOURS, INK
from hil.analysis.report.thinning import Floats
from hil.analysis.report.wording import figure
from hil.config.checks import SOFTWARE_ESTIMATE
from hil.units import RPM

CONDITIONS = ("good", "doubtful", "failing", "dropped")
RUN_NAMES = "AB"


class Line(NamedTuple):
    name: str
    colour: str
    times_s: Floats
    values: Floats
    limit: float | None = None
    bound: bool = False  # drawn as a band from minus it to plus it
    under: bool = False  # drawn wider, to show where another run's agrees with it

    @property
    def peak(self) -> float:
        return float(np.fmax.reduce(np.abs(self.values)))


@dataclass
class Panel:
    title: str
    unit: str
    lines: list[Line]
    note: str = ""
    signed: bool = False  # its limits hold both ways
    levels: Sequence[str] = ()  # names for the values 0, 1 and so on
    parts: list[Panel] = field(default_factory=list)  # what stands for it in an overlay

    @property
    def is_clearance(self) -> bool:
        return self.title.startswith("Clearance")


def _lines(
    data: RunData, key: str, names: Sequence[str], limits: Sequence[float | None] = ()
) -> list[Line]:
    peaks, limits = data.series[key], limits or [None] * len(names)
    return [
        Line(name, COLOURS[i % len(COLOURS)], peaks.times_s[:, i], peaks.values[:, i], limits[i])
        for i, name in enumerate(names)
    ]


def _peak_note(lines: Sequence[Line]) -> str:
    """Of the line that comes nearest to its limit."""
    line = max(lines, key=lambda line: np.nan_to_num(line.peak / (line.limit or 1), nan=-1))
    if np.isnan(line.peak):
        return "no data"
    words = f"peak {figure(line.peak)}"
    if line.limit:
        words += f", {line.peak / line.limit:.0%} of {figure(line.limit)}"
    return words


def _least_note(lines: Sequence[Line]) -> str:
    leasts = np.array([np.fmin.reduce(line.values) for line in lines])
    nearest = int(np.nan_to_num(leasts, nan=np.inf).argmin())
    return f"least {figure(leasts[nearest])}" + f", {lines[nearest].name}" * (len(lines) > 1)


def _panel(title: str, unit: str, lines: list[Line], *, signed: bool = False) -> Panel:
    note = _least_note if title == "Clearance" else _peak_note
    parts = [
        Panel(f"{title}, {line.name}", unit, [line], note([line]), signed and line.name != "norm")
        for line in lines
        if line.name
    ]
    return Panel(title, unit, lines, note(lines), signed, parts=parts)


def motion_panels(data: RunData) -> Iterator[Panel]:
    if not data.ticks:
        return
    setup, series, checks = data.setup, data.series, data.result and data.result.checks
    tracking = next((c.limit for c in checks or [] if c.name == "max_tracking_error_deg"), None)
    yield _panel("Pointing error", "deg", _lines(data, "error", [""], [tracking]))
    if "clearance" in series:
        names = [zone.name + " (soft)" * zone.soft for zone in data.scene.zones]
        yield _panel("Clearance", "deg", _lines(data, "clearance", names, [0] * len(names)))
    elif "nearest" in series:
        yield _panel("Clearance", "deg", _lines(data, "nearest", ["nearest hard cone"], [0]))
    limit = np.degrees(setup["max_rate_rad_s"]) if "max_rate_rad_s" in setup else None
    *axes, size = _lines(data, "rate", [*"xyz", "norm"], [limit] * 4)
    yield _panel("Body rate", "deg/s", [size._replace(colour=INK), *axes], signed=True)
    wheels = setup["wheel_names"]
    limits = [speed / RPM for speed in setup["wheel_max_speed_rad_s"]]
    if "speed" in series:
        yield _panel("Wheel speed", "rpm", _lines(data, "speed", wheels, limits), signed=True)
    limits = [1e3 * torque for torque in setup["wheel_max_torque_nm"]]
    if "torque" in series:
        yield _panel("Wheel torque", "mN m", _lines(data, "torque", wheels, limits), signed=True)
    if "turn" in series:
        yield _panel("Angle from the start", "deg", _lines(data, "turn", [""]))
    if "guard" in series and (guard := _lines(data, "guard", [""]))[0].peak > 0:
        yield _panel("Guard's correction", "mN m", guard)
    if "health" in series:
        lines = [line for line in _lines(data, "health", setup["device_names"]) if line.peak > 0]
        if lines:
            yield Panel("Device health", "", lines, "all others good", levels=CONDITIONS)


def estimator_panels(data: RunData) -> Iterator[Panel]:
    if "bound" not in data.series:
        return
    bounds = _lines(data, "bound", "xyz")
    if "miss" in data.series:
        shares = data.within_3_sigma / data.ticks
        for miss, bound, share in zip(_lines(data, "miss", "xyz"), bounds, shares, strict=True):
            lines = [bound._replace(name="±3σ", bound=True), miss._replace(name="error")]
            note = f"{np.floor(1000 * share) / 10:g}% within 3σ"
            yield Panel(f"Estimate's error about {miss.name}", "arcsec", lines, note, signed=True)
    else:
        yield Panel("Estimate's 3σ", "arcsec", bounds, parts=_panel("3σ", "arcsec", bounds).parts)
    yield _panel("Bias estimate", "deg/h", _lines(data, "bias", "xyz"), signed=True)


def software_panels(data: RunData) -> Iterator[Panel]:
    if "software_miss" in data.series:
        checks = data.result.checks if data.result else []
        limit = next((check.limit for check in checks if check.name == SOFTWARE_ESTIMATE), None)
        yield _panel("Its estimate's error", "deg", _lines(data, "software_miss", [""], [limit]))
    for name, peaks in data.software.items():
        line = Line("", COLOURS[0], peaks.times_s[:, 0], peaks.values[:, 0])
        yield Panel(name, "", [line], _peak_note([line]))


def bound_panels(data: RunData) -> Iterator[Panel]:
    """For comparing a run that has a truth with one that has none."""
    if data.ticks and "miss" in data.series:
        yield from _panel("3σ", "arcsec", _lines(data, "bound", "xyz")).parts


def overlaid(panels_by_run: Sequence[Sequence[Panel]], shifts_s: Sequence[float]) -> list[Panel]:
    """A panel for each quantity, with a colour for each run."""
    merged: dict[tuple[str, int], Panel] = {}
    for name, colour, panels, shift_s in zip(
        RUN_NAMES, COLOURS, panels_by_run, shifts_s, strict=False
    ):
        titles: list[str] = []  # two cones may share a name
        for part in (part for panel in panels for part in panel.parts or [panel]):
            key = part.title, titles.count(part.title)
            titles.append(part.title)
            both = merged.setdefault(key, replace(part, lines=[], note=""))
            for line in part.lines:
                words = f"{name} {line.name}" if line.bound or part.levels else name
                both.lines.append(
                    line._replace(
                        name=words,
                        colour=colour,
                        times_s=line.times_s + shift_s,
                        under=name == RUN_NAMES[0],
                    )
                )
            both.note += f"{' · ' * bool(both.note)}{name} {part.note.partition(', ')[0]}"
    return list(merged.values())
