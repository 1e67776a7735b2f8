"""Setting up what a run's checks measure in each tick."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hil.config import criteria
from hil.config.criteria import Criterion, criteria_of
from hil.config.scenario import Hold, Slew, Step, Sway, Track
from hil.geometry.vectors import unit
from hil.gnc.guidance.steer_around.course import course_of, direction_at
from hil.jit import Array, bind, cells, layout, new
from hil.safety.vehicle import Craft
from hil.state import Truth
from hil.telemetry.stream import state_views
from hil.verdict import score, tally
from hil.verdict.status import Board

_KINDS = {
    criteria.FINAL: tally.FINAL,
    criteria.TRACKING: tally.TRACKING,
    criteria.POINTING: tally.POINTING,
    criteria.JITTER: tally.JITTER,
    criteria.SETTLING: tally.SETTLING,
    criteria.OVERSHOOT: tally.OVERSHOOT,
    criteria.CLEARANCE: tally.CLEARANCE,
    criteria.WHEEL_SPEED: tally.LARGEST,
    criteria.ESTIMATOR: tally.ESTIMATOR,
    criteria.MISSED: tally.MISSED,
}


def scorer(craft: Craft, board: Board, truth: Truth | None) -> Callable[[float], None]:
    """What to call after each tick, with its time. With no criteria, that is the bare kernel."""
    setup, core = craft.setup, craft.core
    board.score.by_truth = truth is not None
    note = bind(score.note, board, core, new(Truth) if truth is None else truth)
    if not (asked := criteria_of(setup.scenario, setup.bench)):
        return note
    scalars, lists = state_views(core, board, truth)
    views = scalars | {name: cells(array) for name, array in lists.items()}
    views[criteria.WHEEL_SPEED] = cells((core.state if truth is None else truth).wheel_speed_rad_s)
    probes, sources = _probes(asked, views)
    goals, courses = _goals(setup.scenario.steps)
    samples = np.zeros(len(sources))
    board.tallies.at_s[: len(probes)] = math.nan
    gather, into = bind(tally.gather, board, core, probes, goals, courses, samples), cells(samples)

    def note_and_gather(t_s: float) -> None:
        note(t_s)
        for place, view, element in sources:
            into[place] = view[element]
        gather(craft.now_s - craft.plan_began_s)

    return note_and_gather


def _probes(
    asked: Sequence[Criterion], views: dict[str, Any]
) -> tuple[Any, list[tuple[int, Any, int]]]:
    """One for each span, in order; and for each sample its place, its view and its index there."""
    pairs = [(each, span) for each in asked for span in each.spans]
    probes: Any = np.zeros(len(pairs), layout(tally.Probe))
    sources: list[tuple[int, Any, int]] = []
    places: dict[tuple[str, range], int] = {}
    for probe, (each, span) in zip(probes, pairs, strict=True):
        side = tally.HIGHEST if each.bound == "max" else tally.LOWEST
        probe.kind, (probe.first_step, probe.last_step) = _KINDS.get(each.measure, side), span
        probe.after_s, probe.band_deg, probe.began_s = each.steady_after_s, each.band_deg, math.nan
        probe.peak = -1.0
        if (name := each.field or each.measure) in views:  # the truth's fields may not be
            if (name, each.elements) not in places:
                places[name, each.elements] = first = len(sources)
                sources += [(first + n, views[name], at) for n, at in enumerate(each.elements)]
            probe.first_sample, probe.sample_count = places[name, each.elements], len(each.elements)
    return probes, sources


def _goals(steps: Sequence[Step]) -> tuple[Any, Array]:
    """One for each step, and the arcs of every track step's target."""
    goals: Any = np.zeros(len(steps), layout(tally.Goal))
    courses, arcs = [np.zeros((0, 9))], 0
    for index, step in enumerate(steps):
        if isinstance(step, Hold | Sway) and index:
            goals[index] = goals[index - 1]
        goal = goals[index]
        if isinstance(step, Hold | Sway) and goal.kind == tally.COURSE:
            goal.kind = tally.DIRECTION
        elif isinstance(step, Track):
            courses.append(course := course_of(step))
            goal.kind, goal.first_arc, goal.end_arc = tally.COURSE, arcs, arcs + len(course)
            goal.boresight[:], arcs = unit(step.boresight), goal.end_arc
            goal.direction[:] = direction_at(course, step.duration_s)  # for the holds after it
        elif isinstance(step, Slew) and step.to.pointing:
            goal.kind, (goal.boresight[:], goal.direction[:]) = tally.DIRECTION, step.to.pointing
        elif isinstance(step, Slew):
            goal.kind, goal.attitude[:] = tally.ATTITUDE, step.to.attitude
    return goals, np.concatenate(courses)
