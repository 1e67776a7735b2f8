"""A run's checks, from its score and its tallies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from hil.config import checks as keys
from hil.config.criteria import Criterion, Span, criteria_of
from hil.config.scenario import Scenario
from hil.config.setup import Setup
from hil.executive.steps.step import Goal, goals_of
from hil.geometry.quaternions import quat
from hil.gnc.guidance.unplanned import on_path
from hil.safety import guard
from hil.units import RPM
from hil.verdict import tally
from hil.verdict.arrival import arrival_checks
from hil.verdict.result import Check
from hil.verdict.status import Score, Status

_NO_STEP, _UNFINISHED = "no step was run", "the steps were not run to their end"
_NEVER_GIVEN = "the software never gave it"
_WHEN = {
    keys.FINAL: "at",
    keys.SETTLING: "settled at",
    keys.JITTER: "farthest from its mean at",
    keys.MISSED: "most at",
}


def _check(name: str, value: float, limit: float, note: str, bound: str = "max") -> Check:
    if not math.isfinite(value):
        return Check(name, None, limit, False, bound, note)
    return Check(
        name, value, limit, value <= limit if bound == "max" else value >= limit, bound, note
    )


def _when(words: str, value: float, t_s: float) -> str:
    return f"{'not a number at' if math.isnan(value) else words} {t_s:.2f} s"


def _final_error_deg(scenario: Scenario, goal: Goal, score: Score) -> float:
    if (pose := goal.pose) is None:
        return float(score.final_error_deg)
    if goal.path is not None:  # the last attitude is that of the tick before the end
        ticks = math.ceil(scenario.steps[-1].stated_duration_s * scenario.rate_hz - 1e-6) - 1
        pose = on_path(pose, goal.path, ticks / scenario.rate_hz)
    return math.degrees(pose.error_rad(quat(score.final_attitude)))


def _cone_checks(setup: Setup, score: Score) -> Iterator[Check]:
    for index, cone in enumerate(setup.cones):
        least = float(score.least_clearance_deg[index]) if score.ticks else math.nan
        words = "least at" if cone.budget_s is None else "deepest at" if least < 0 else "nearest at"
        when = _when(words, least, score.least_clearance_t_s[index]) if score.ticks else ""
        if cone.budget_s is None:
            yield _check(f"{cone.name}_clearance_deg", least, 0.0, when, "min")
        else:
            exposure_s = float(score.exposure_s[index]) if score.ticks else math.nan
            yield _check(f"{cone.name}_exposure_s", exposure_s, cone.budget_s, when)


def _final_checks(
    scenario: Scenario, score: Score, limit: float, completed: bool
) -> Iterator[Check]:
    goal = goals_of(scenario)[-1]
    errors = {keys.FINAL: _final_error_deg(scenario, goal, score) if completed else math.nan}
    if goal.partner:
        error = math.degrees(goal.partner.error_rad(quat(score.final_partner_attitude)))
        errors["partner_final_error_deg"] = error if completed else math.nan
    for name, error in errors.items():
        yield _check(
            name, error, limit, _when("at", error, score.final_t_s) if completed else _UNFINISHED
        )


class _Reading(NamedTuple):
    """Of one span. Higher is worse."""

    value: float
    note: str
    gap: str = ""  # why it is not of the whole span


def override_note(setup: Setup, cause: int, at_s: float) -> str:
    if cause == tally.OPERATOR:
        return f"an operator took over at {at_s:.2f} s"
    limits = {guard.RATE: "limit on the body's rate", guard.WHEEL_SPEED: "limit on a wheel's speed"}
    what = setup.cones[cause].label if cause >= 0 else limits.get(cause, "limits")
    return f"the guard first overrode the torque at {at_s:.2f} s, for the {what}"


def _read(
    each: Criterion, span: Span, setup: Setup, status: Status, slot: int, completed: bool
) -> _Reading:
    tallies = status.tallies
    value, at_s = float(tallies.value[slot]), float(tallies.at_s[slot])
    if not tallies.steps_begun:
        return _Reading(math.nan, _NO_STEP, _NO_STEP)
    gap = ""
    if not completed and 0 <= (latest := tallies.steps_begun - 1) <= span.last:
        gap = f"step {latest} was cut short"
        gap = gap if latest >= span.first else f"step {span.first} was never reached"
    if math.isnan(at_s) or (gap and each.measure in (keys.FINAL, keys.SETTLING)):
        lack = _NEVER_GIVEN if each.of_software else f"too few ticks in step {span.first}"
        return _Reading(math.nan, gap or lack, gap)
    note = _when(
        _WHEN.get(each.measure, "least at" if each.bound == "min" else "worst at"), value, at_s
    )
    if each.measure == keys.SETTLING and value == math.inf:
        note = f"still outside {each.band_deg:g} deg at {at_s:.2f} s"
    elif each.measure in (keys.MISSED, keys.OVERSHOOT, keys.GUARD) and value == 0:
        note = "none"
    elif each.measure == keys.GUARD:
        value, note = round(value, 9), override_note(setup, int(tallies.element[slot]), at_s)
    if each.measure == keys.CLEARANCE or len(each.elements) > 1:
        note += f", for {each.labels[tallies.element[slot]]}"
    if each.step is None and span.first >= 0 and note != "none":
        note += f", for step {span.first}"
    return _Reading(value / RPM if each.measure == keys.WHEEL_SPEED else value, note, gap)


def _judge(each: Criterion, readings: list[_Reading], excused: bool) -> Check:
    """What was run of a span can fail it, but passes it only if the run was meant to end."""
    sign = 1 if each.bound == "max" else -1
    if excused and each.step is None:  # the run need not get through its steps
        readings = [one for one in readings if one.note != one.gap] or readings
    worst = max(readings, key=lambda one: (math.isnan(one.value), one.value))
    gap = next((one.gap for one in readings if one.gap), "")
    if gap and not excused and worst.value <= sign * each.limit:
        worst = _Reading(math.nan, gap)
    return _check(each.name, sign * worst.value, each.limit, worst.note, each.bound)


def _criteria_checks(
    setup: Setup, status: Status, completed: bool, excused: bool
) -> Iterator[Check]:
    slot = 0
    for each in criteria_of(setup.scenario, setup.bench):
        spans = enumerate(each.spans, slot)
        readings = [_read(each, span, setup, status, place, completed) for place, span in spans]
        slot += len(readings)
        if each.needs_truth and status.score.ticks and not status.score.by_truth:
            readings = [_Reading(math.nan, "this backend has no true state")]
        yield _judge(each, readings, excused)


def evaluate(setup: Setup, status: Status, *, completed: bool, excused: bool) -> list[Check]:
    """What was not measured is None, and fails; a run that is `excused` need not arrive."""
    scenario, asked, score = setup.scenario, setup.scenario.checks, status.score
    checks = list(_cone_checks(setup, score))
    if asked.max_final_error_deg is not None and (completed or not excused):
        checks += _final_checks(scenario, score, asked.max_final_error_deg, completed)
    if asked.max_tracking_error_deg is not None:
        error, note = math.nan, _NO_STEP
        if score.final_attitude.any():
            error = float(score.worst_error_deg)
            note = _when("worst at", error, score.worst_error_t_s)
        checks.append(_check(keys.TRACKING, error, asked.max_tracking_error_deg, note))
    if asked.max_missed_deadlines is not None:
        missed = int(status.timing.missed) if score.ticks else math.nan
        at_s = score.most_missed_t_s if score.most_missed else score.t_s
        note = f"most at {at_s:.2f} s" if missed > 0 else "none" if score.ticks else _NO_STEP
        checks.append(_check(keys.MISSED, missed, asked.max_missed_deadlines, note))
    checks += arrival_checks(scenario, status.step_ends, completed=completed)
    return [*checks, *_criteria_checks(setup, status, completed, excused)]
