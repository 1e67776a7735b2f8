"""Setting up what a run's checks measure in each tick."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from hil.config import checks as keys
from hil.config.criteria import Criterion, criteria_of
from hil.config.scenario import Scenario
from hil.config.setup import Setup
from hil.executive.follower import Follower
from hil.executive.steps.step import goals_of
from hil.jit import Array, bind, cells, layout, new
from hil.safety.core import Core
from hil.safety.vehicle import Vehicle
from hil.software.hosted import Hosted
from hil.state import Truth
from hil.verdict import score, tally
from hil.verdict.software_score import SoftwareScore
from hil.verdict.status import Status, state_views

_KINDS = {
    keys.FINAL: tally.FINAL,
    keys.TRACKING: tally.TRACKING,
    keys.POINTING: tally.POINTING,
    keys.JITTER: tally.JITTER,
    keys.SETTLING: tally.SETTLING,
    keys.OVERSHOOT: tally.OVERSHOOT,
    keys.CLEARANCE: tally.CLEARANCE,
    keys.WHEEL_SPEED: tally.LARGEST,
    keys.ESTIMATOR: tally.ESTIMATOR,
    keys.MISSED: tally.MISSED,
    keys.GUARD: tally.GUARD,
}


class Judged(Protocol):
    """The executive, or what stands in its place in a run that the harness only watches."""

    setup: Setup
    core: Core
    vehicle: Vehicle
    follower: Follower
    hosted: Hosted | None


def scorer(executive: Judged, status: Status, truth: Truth | None) -> Callable[[], None]:
    """The tick's judging stage, which begins once the filter has an attitude."""
    setup, core, vehicle = executive.setup, executive.core, executive.vehicle
    status.score.by_truth = truth is not None
    note = bind(score.note, status, core, new(Truth) if truth is None else truth)

    def judge() -> None:
        if vehicle.started_s is not None:
            note(vehicle.now_s - vehicle.started_s)

    if not (asked := criteria_of(setup.scenario, setup.bench)):
        return judge
    scalars, lists = state_views(core, status, truth)
    views = scalars | {name: cells(array) for name, array in lists.items()}
    views[keys.WHEEL_SPEED] = cells((core.state if truth is None else truth).wheel_speed_rad_s)
    hosted = executive.hosted
    software = hosted and SoftwareScore(hosted, status.score, (each.field for each in asked))
    probes, sources = _probes(asked, views | (software.views if software else {}))
    goals, courses = _goals(setup.scenario)
    samples = np.zeros(len(sources))
    status.tallies.at_s[: len(probes)] = math.nan
    gather, into = bind(tally.gather, status, core, probes, goals, courses, samples), cells(samples)

    def judge_and_gather() -> None:
        if vehicle.started_s is not None:
            note(vehicle.now_s - vehicle.started_s)
            if software:
                software.note()
            for place, view, element in sources:
                into[place] = view[element]
            gather(vehicle.now_s - executive.follower.plan_began_s)

    return judge_and_gather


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
        probe.peak, probe.optional = -1.0, each.of_software
        if (name := each.field or each.measure) in views:  # the truth's fields may not be
            if (name, each.elements) not in places:
                places[name, each.elements] = first = len(sources)
                sources += [(first + n, views[name], at) for n, at in enumerate(each.elements)]
            probe.first_sample, probe.sample_count = places[name, each.elements], len(each.elements)
    return probes, sources


def _goals(scenario: Scenario) -> tuple[Any, Array]:
    """One for each step, and the arcs of every moving target."""
    goals: Any = np.zeros(len(scenario.steps), layout(tally.Goal))
    paths, arcs = [np.zeros((0, 9))], 0
    for index, (goal, (pose, path, _)) in enumerate(zip(goals, goals_of(scenario), strict=True)):
        goal.unplanned = scenario.is_unplanned(index)
        if pose and pose.pointing:
            goal.kind, (goal.boresight[:], goal.direction[:]) = tally.DIRECTION, pose.pointing
        elif pose:
            goal.kind, goal.attitude[:] = tally.ATTITUDE, pose.attitude
        if path is not None:
            paths.append(path)
            goal.kind, goal.first_arc, goal.end_arc = tally.COURSE, arcs, arcs + len(path)
            arcs = goal.end_arc
    return goals, np.concatenate(paths)
