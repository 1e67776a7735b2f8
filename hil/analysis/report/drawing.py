"""The pictures of one run, or of two laid over each other."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from hil.analysis.report import panels
from hil.analysis.report.charts import Mark, PanelPlotter, histogram_svg
from hil.analysis.report.page import Card, Key, Pictures, Run, as_html
from hil.analysis.report.panels import RUN_NAMES, Panel
from hil.analysis.report.run_data import RunData
from hil.analysis.report.sky import draw_sky
from hil.analysis.report.style import AMBER, COLOURS, PLANNED, RED, STEP, inline_svg, styled
from hil.analysis.report.wording import body_axis, figure

MOST_MAPS = 6
_MOST_MARKS = 40  # of a kind; more would hide the lines
_MARKS = {"step": STEP, "stop": STEP, "warning": AMBER, "degraded": AMBER, "fault": RED}


def _shifts_s(datasets: Sequence[RunData]) -> list[float]:
    """Devices take their own time to come up, so runs are lined up at their first steps."""
    starts_s = [d.first_step_s for d in datasets if d.first_step_s is not None]
    if len(starts_s) < len(datasets):
        return [0.0] * len(datasets)
    return [starts_s[0] - start_s for start_s in starts_s]


def _marks(runs: Sequence[Run], shifts_s: Sequence[float]) -> list[Mark]:
    marks = [
        Mark(event["t_s"] + shift_s, colour)
        for run, shift_s in zip(runs, shifts_s, strict=True)
        for event in run.events
        if (colour := _MARKS.get(event["kind"])) and (run is runs[0] or colour != STEP)
    ]
    steps, *troubles = ([m for m in marks if m.colour == c] for c in (STEP, AMBER, RED))
    kept = steps if len(steps) <= _MOST_MARKS else []
    return kept + [mark for group in troubles for mark in group[:_MOST_MARKS]]


def _maps(datasets: Sequence[RunData]) -> tuple[list[Card], int]:
    """And how many boresights are left out."""
    scenes = [data.scene for data in datasets]
    with_cones = [scene for scene in scenes if scene.zones]
    boresights = list(dict.fromkeys(b for scene in with_cones for b in scene.boresights()))
    boresights = boresights or [b for scene in scenes for b in scene.boresights()][:1]
    cards: list[Card] = []
    for boresight in boresights[:MOST_MAPS]:
        picture = Figure(figsize=(6.4, 4.1) if not cards else (5.2, 5.5))
        draw_sky(picture.add_axes((0, 0, 1, 1)), scenes, boresight)
        zones = [zone for scene in scenes for zone in scene.zones if zone.boresight == boresight]
        names = RUN_NAMES if len(scenes) > 1 else ["actual"]
        keys = [Key(name, colour) for name, colour in zip(names, COLOURS, strict=False)]
        if len(scenes) == 1 and scenes[0].plans:
            keys.append(Key("planned", PLANNED, "wide"))
        if any(not zone.soft for zone in zones):
            keys.append(Key("barred", RED, "band"))
        if any(zone.soft for zone in zones):
            keys.append(Key("soft", AMBER, "band"))
        if any(zone.margin_rad for zone in zones):
            keys.append(Key("margin", RED, "dashed"))
        moving = any(
            zone.boresight == boresight and scene.moves(index)
            for scene in scenes
            for index, zone in enumerate(scene.zones)
        )
        note = "a moving cone is drawn at its closest" if moving else ""
        title = f"{'Boresight' if zones else 'Body axis'} {body_axis(boresight)}"
        cards.append(Card(title, "", note, keys, inline_svg(picture)))
    return cards, max(0, len(boresights) - MOST_MAPS)


def _cards(plotter: PanelPlotter, shown: Iterable[Panel]) -> list[Card]:
    cards = []
    for panel in shown:
        keys = [
            Key(line.name, line.colour, "band" if line.bound else "")
            for line in panel.lines
            if line.name
        ]
        cards.append(Card(panel.title, panel.unit, panel.note, keys, plotter.svg(panel)))
    return cards


def _timing(datasets: Sequence[RunData]) -> Iterable[Card]:
    period_s = min(1 / data.setup["rate_hz"] for data in datasets)
    for title, field, summary in (
        ("Computing time", "compute_s", "compute_us"),
        ("Lateness", "late_s", "lateness_us"),
    ):
        counts = [d.timing[field] * (d.info.realtime or field != "late_s") for d in datasets]
        keys, notes = [], []
        for data, ticks, name, colour in zip(datasets, counts, RUN_NAMES, COLOURS, strict=False):
            if ticks.any() and len(datasets) > 1:
                keys.append(Key(name, colour))
            if ticks.any() and data.result and (times := data.result.timing.get(summary)):
                notes.append(f"{name * (len(datasets) > 1)} p99 {figure(times['p99'])} µs")
        if any(ticks.any() for ticks in counts):
            yield Card(title, "ticks", " · ".join(notes), keys, histogram_svg(counts, period_s))


def _cautions(data: RunData) -> Iterable[str]:
    for words in data.damage:
        yield f"{words[0].upper()}{words[1:]}."
    if not data.ticks:
        yield "The recording holds no ticks, so there are no time histories."
    if data.missing_ticks:
        yield f"Ticks missing from the recording: {data.missing_ticks:,}."
    if data.non_finite_ticks:
        yield f"Ticks with NaN or infinity, which is not drawn: {data.non_finite_ticks:,}."


def _run(data: RunData) -> Run:
    result = data.result
    events = result.events if result and result.events else list(data.events)
    return Run(
        data.info,
        result,
        data.header,
        data.setup.get("title", ""),
        events,
        (result and result.ticks) or data.ticks,
        (result and result.duration_s) or data.duration_s,
        list(_cautions(data)),
    )


def report_html(datasets: Sequence[RunData]) -> bytes:
    """Of one run, or of two."""
    runs, shifts_s = [_run(data) for data in datasets], _shifts_s(datasets)
    motion = [list(panels.motion_panels(data)) for data in datasets]
    estimator = [list(panels.estimator_panels(data)) for data in datasets]
    software = [list(panels.software_panels(data)) for data in datasets]
    if any(data.ticks and "miss" not in data.series for data in datasets):
        for shown, data in zip(estimator, datasets, strict=True):
            shown += panels.bound_panels(data)
    if len(datasets) > 1:
        for each in (motion, software, estimator):
            each[0] = panels.overlaid(each, shifts_s)
    ends_s = [data.duration_s + shift_s for data, shift_s in zip(datasets, shifts_s, strict=True)]
    with styled():
        plotter = PanelPlotter((min(shifts_s), max(ends_s)), _marks(runs, shifts_s))
        pictures = Pictures(
            *_maps(datasets),
            _cards(plotter, motion[0]),
            _cards(plotter, software[0]),
            _cards(plotter, estimator[0]),
            list(_timing(datasets)),
            shifts_s[-1],
        )
    return as_html(runs, pictures)
