"""A run's checks, from its score and its tallies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from hil.config import criteria
from hil.config.bench import RPM
from hil.config.criteria import Criterion, Span, criteria_of
from hil.config.scenario import Hold, Scenario, Slew, Sway, Track
from hil.config.setup import Setup
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import angle_between, unit
from hil.gnc.guidance.steer_around.course import course_of, direction_at
from hil.verdict.result import Check
from hil.verdict.score import Score
from hil.verdict.status import Board

_NO_STEP, _UNFINISHED = "no step was flown", "the steps were not flown to their end"
_WHEN = {
    criteria.FINAL: "at",
    criteria.SETTLING: "settled at",
    criteria.JITTER: "farthest from its mean at",
    criteria.MISSED: "most at",
}


def _check(name: str, value: float, limit: float, note: str, bound: str = "max") -> Check:
    if not math.isfinite(value):
        return Check(name, None, limit, False, bound, note)
    return Check(
        name, value, limit, value <= limit if bound == "max" else value >= limit, bound, note
    )


def _when(words: str, value: float, t_s: float) -> str:
    return f"{'not a number at' if math.isnan(value) else words} {t_s:.2f} s"


def _final_error_deg(scenario: Scenario, score: Score) -> float:
    """From the goal as the file gives it, so that a plan which ends elsewhere cannot pass."""
    moves = [step for step in scenario.steps if not isinstance(step, Hold | Sway)]
    last, attitude = moves[-1] if moves else None, quat(score.final_attitude)
    if isinstance(last, Slew):
        return math.degrees(last.to.error_rad(attitude))
    if not isinstance(last, Track):
        return float(score.final_error_deg)
    time_s = last.duration_s
    if last is scenario.steps[-1]:  # the last attitude is that of the tick before the end
        time_s = (math.ceil(time_s * scenario.rate_hz - 1e-6) - 1) / scenario.rate_hz
    target = direction_at(course_of(last), time_s)
    return math.degrees(angle_between(to_reference(attitude, unit(last.boresight)), target))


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


def _final_checks(scenario: Scenario, score: Score, limit: float, flown: bool) -> Iterator[Check]:
    errors = {criteria.FINAL: _final_error_deg(scenario, score) if flown else math.nan}
    if goals := [s.partner_to for s in scenario.steps if isinstance(s, Slew) and s.partner_to]:
        error = math.degrees(goals[-1].error_rad(quat(score.final_partner_attitude)))
        errors["partner_final_error_deg"] = error if flown else math.nan
    for name, error in errors.items():
        yield _check(
            name, error, limit, _when("at", error, score.final_t_s) if flown else _UNFINISHED
        )


class _Reading(NamedTuple):
    """Of one span. Higher is worse."""

    value: float
    note: str
    gap: str = ""  # why it is not of the whole span


def _read(each: Criterion, span: Span, board: Board, slot: int, completed: bool) -> _Reading:
    tallies = board.tallies
    value, at_s = float(tallies.value[slot]), float(tallies.at_s[slot])
    if not tallies.steps_begun:
        return _Reading(math.nan, _NO_STEP, _NO_STEP)
    gap = ""
    if not completed and 0 <= (latest := tallies.steps_begun - 1) <= span.last:
        gap = f"step {latest} was cut short"
        gap = gap if latest >= span.first else f"step {span.first} was never reached"
    if math.isnan(at_s) or (gap and each.measure in (criteria.FINAL, criteria.SETTLING)):
        return _Reading(math.nan, gap or f"too few ticks in step {span.first}", gap)
    note = _when(
        _WHEN.get(each.measure, "least at" if each.bound == "min" else "worst at"), value, at_s
    )
    if each.measure == criteria.SETTLING and value == math.inf:
        note = f"still outside {each.band_deg:g} deg at {at_s:.2f} s"
    elif each.measure in (criteria.MISSED, criteria.OVERSHOOT) and value == 0:
        note = "none"
    if each.measure == criteria.CLEARANCE or len(each.elements) > 1:
        note += f", for {each.labels[tallies.element[slot]]}"
    if each.step is None and span.first >= 0 and note != "none":
        note += f", for step {span.first}"
    return _Reading(value / RPM if each.measure == criteria.WHEEL_SPEED else value, note, gap)


def _judge(each: Criterion, readings: list[_Reading], excused: bool) -> Check:
    """What was flown of a span can fail it, but passes it only if the run was meant to end."""
    sign = 1 if each.bound == "max" else -1
    if excused and each.step is None:  # the run need not get through its steps
        readings = [one for one in readings if one.note != one.gap] or readings
    worst = max(readings, key=lambda one: (math.isnan(one.value), one.value))
    gap = next((one.gap for one in readings if one.gap), "")
    if gap and not excused and worst.value <= sign * each.limit:
        worst = _Reading(math.nan, gap)
    return _check(each.name, sign * worst.value, each.limit, worst.note, each.bound)


def _criteria_checks(setup: Setup, board: Board, completed: bool, excused: bool) -> Iterator[Check]:
    slot = 0
    for each in criteria_of(setup.scenario, setup.bench):
        spans = enumerate(each.spans, slot)
        readings = [_read(each, span, board, place, completed) for place, span in spans]
        slot += len(readings)
        if each.needs_truth and board.score.ticks and not board.score.by_truth:
            readings = [_Reading(math.nan, "this backend has no true state")]
        yield _judge(each, readings, excused)


def evaluate(setup: Setup, board: Board, *, completed: bool, excused: bool) -> list[Check]:
    """What was not measured is None, and fails; a run that is `excused` need not arrive."""
    scenario, asked, score = setup.scenario, setup.scenario.checks, board.score
    checks = list(_cone_checks(setup, score))
    if asked.max_final_error_deg is not None and (completed or not excused):
        checks += _final_checks(scenario, score, asked.max_final_error_deg, completed)
    if asked.max_tracking_error_deg is not None:
        error, note = math.nan, _NO_STEP
        if score.final_attitude.any():
            error = float(score.worst_error_deg)
            note = _when("worst at", error, score.worst_error_t_s)
        checks.append(_check(criteria.TRACKING, error, asked.max_tracking_error_deg, note))
    if asked.max_missed_deadlines is not None:
        missed = int(board.timing.missed) if score.ticks else math.nan
        at_s = score.most_missed_t_s if score.most_missed else score.t_s
        note = f"most at {at_s:.2f} s" if missed > 0 else "none" if score.ticks else _NO_STEP
        checks.append(_check(criteria.MISSED, missed, asked.max_missed_deadlines, note))
    return [*checks, *_criteria_checks(setup, board, completed, excused)]
