"""What the `checks` tables ask for, each with its name and the steps that it is measured over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec import structs

from hil.config.bench import Bench
from hil.config.checks import (
    BOUND,
    CLEARANCE,
    ESTIMATOR,
    FINAL,
    GUARD,
    JITTER,
    MISSED,
    OVERSHOOT,
    POINTING,
    SETTLING,
    SOFTWARE_ESTIMATE,
    TRACKING,
    WHEEL_SPEED,
    Bound,
    StepChecks,
)
from hil.config.scenario import Scenario, tilt_cone
from hil.config.software import TELEMETRY_PREFIX
from hil.config.steps import StepSpec
from hil.errors import BadKeyError
from hil.fields import STATE
from hil.limits import MAX_CHECKS
from hil.schema import suggestion

_ON_ANY_STEP = (CLEARANCE, WHEEL_SPEED, ESTIMATOR, MISSED, GUARD, SOFTWARE_ESTIMATE)
_KEYS = (FINAL, TRACKING, POINTING, JITTER, SETTLING, OVERSHOOT, *_ON_ANY_STEP)
# Under [checks], these are taken for each step that may have them, and the worst counts.
_FOR_EACH_STEP = (POINTING, JITTER, OVERSHOOT, SETTLING)
_ALWAYS_SCORED = (FINAL, TRACKING, MISSED)  # of the whole run, so they need no criterion
_FIELDS = {field.name: field for field in STATE}
_OF_THE_MESSAGE = ("timestamp", "seq")


class Span(NamedTuple):
    """Steps, both included."""

    first: int
    last: int


WHOLE_RUN = Span(-1, -1)  # from the first step to the end of the stop sequence


class Criterion(NamedTuple):
    name: str  # in the result
    key: str  # in the file
    measure: str  # the key of a `checks` table
    limit: float
    bound: str  # "max" or "min"
    step: int | None  # whose table it is in
    spans: tuple[Span, ...]
    steady_after_s: float = 0.0
    band_deg: float = 0.0
    field: str = ""
    elements: range = range(1)
    labels: tuple[str, ...] = ()  # of the things among which the worst is found

    @property
    def needs_truth(self) -> bool:
        return self.measure in (ESTIMATOR, SOFTWARE_ESTIMATE) or self.field.startswith("truth_")

    @property
    def of_software(self) -> bool:
        """It measures an output that the software may leave out."""
        return self.measure == SOFTWARE_ESTIMATE or self.field.startswith(TELEMETRY_PREFIX)


def criteria_of(scenario: Scenario, bench: Bench) -> list[Criterion]:
    """Raises BadKeyError for a check that could never be measured, or a key with no effect."""
    found: dict[str, Criterion] = {}
    cones = {f"{cone.name}_clearance_deg" for cone in scenario.cones if cone.budget_s is None}
    whole = scenario.checks
    if scenario.hosted and whole.max_guard_s is None:
        whole = structs.replace(whole, max_guard_s=0.0)
    tables = [(None, whole), *enumerate(step.checks for step in scenario.steps)]
    tallies = 0
    for step, table in tables:
        for new in _Reader(scenario, bench, step, table).read() if table else ():
            if new.name in found:
                raise BadKeyError(new.key, f"repeats {found[new.name].key}")
            if new.name in cones:
                raise BadKeyError(new.key, "has the same name as a cone's check; rename the cone")
            found[new.name], tallies = new, tallies + len(new.spans)
            if tallies > MAX_CHECKS:
                raise BadKeyError(new.key, f"is past the limit of {MAX_CHECKS} checks")
    return list(found.values())


def skipped_without_truth(scenario: Scenario, bench: Bench) -> list[str]:
    """The names of the checks that a run with no truth leaves out."""
    if scenario.checks.without_truth != "skip":
        return []
    return [each.name for each in criteria_of(scenario, bench) if each.needs_truth]


def require_no_truth_needed(scenario: Scenario, bench: Bench) -> None:
    """Raises BadKeyError."""
    for each in criteria_of(scenario, bench):
        if each.needs_truth and scenario.checks.without_truth == "refuse":
            raise BadKeyError(
                each.key,
                "needs the true state, which the hardware backend does not have; to leave such "
                'checks out there, put without_truth = "skip" under [checks]',
            )


def with_holds(scenario: Scenario, first: int) -> Span:
    """A step, and the holds that directly follow it."""
    steps, last = scenario.steps, first
    while last + 1 < len(steps) and steps[last + 1].is_hold:
        last += 1
    return Span(first, last)


def settling_band_deg(scenario: Scenario, table: StepChecks) -> float | None:
    bands = table.settling_band_deg, table.max_final_error_deg, scenario.checks.max_final_error_deg
    return next((band for band in bands if band is not None), None)


def _in_words(kinds: Iterable[type[StepSpec]]) -> str:
    *others, last = (kind.kind() for kind in kinds)
    return f"a {', '.join(others)} or {last} step" if others else f"a {last} step"


class _Reader:
    """Of one table: a step's, or with no step the run's."""

    def __init__(self, scenario: Scenario, bench: Bench, step: int | None, table: StepChecks):
        self._scenario, self._bench, self._step, self._table = scenario, bench, step, table
        self._prefix = "" if step is None else f"steps[{step}]."
        self._wheels = tuple(wheel.name for wheel in bench.wheels)
        self._own = (WHOLE_RUN if step is None else Span(step, step),)

    def _error(self, key: str, cause: str) -> BadKeyError:
        return BadKeyError(f"{self._prefix}checks.{key}", cause)

    def read(self) -> Iterator[Criterion]:
        table = self._table
        given = [key for key in _KEYS if getattr(table, key) is not None]
        if table.steady_after_s is not None and not {POINTING, JITTER} & set(given):
            raise self._error("steady_after_s", f"has no effect without {POINTING} or {JITTER}")
        if table.settling_band_deg is not None and SETTLING not in given:
            raise self._error("settling_band_deg", f"has no effect without {SETTLING}")
        for key in given:
            if self._step is not None or key not in _ALWAYS_SCORED:
                yield self._named(key)
        for index, bound in enumerate(table.bounds):
            yield from self._bounded(bound, f"bounds[{index}]")

    def _named(self, key: str) -> Criterion:
        name, where = self._prefix + key, f"{self._prefix}checks.{key}"
        limit, spans = getattr(self._table, key), self._spans(key)
        plain = Criterion(name, where, key, limit, key[:3], self._step, spans)
        if key in (POINTING, JITTER):
            return plain._replace(steady_after_s=self._table.steady_after_s or 0.0)
        if key == SETTLING:
            return plain._replace(band_deg=self._band_deg())
        if key == CLEARANCE:
            return plain._replace(labels=self._cone_names(key))
        if key == SOFTWARE_ESTIMATE:
            self._require_hosted(key)
        if key == WHEEL_SPEED:
            return plain._replace(elements=range(len(self._wheels)), labels=self._wheels)
        return plain

    def _require_hosted(self, key: str) -> None:
        if not self._scenario.hosted:
            firmware = "; firmware sends the harness nothing" * bool(self._scenario.software)
            raise self._error(key, f"needs [software] that the harness runs{firmware}")

    def _spans(self, key: str) -> tuple[Span, ...]:
        steps = self._scenario.steps
        if key in _ON_ANY_STEP or (self._step is None and key not in _FOR_EACH_STEP):
            return self._own

        def takes(kind: type[StepSpec]) -> bool:
            counted_before = self._step is None and key == SETTLING and kind.is_hold
            return key in kind.own_checks and not counted_before

        among = range(len(steps)) if self._step is None else [self._step]
        if not (firsts := [index for index in among if takes(type(steps[index]))]):
            verb = "needs" if self._step is None else "belongs on"
            raise self._error(key, f"{verb} {_in_words(filter(takes, self._scenario.step_kinds))}")
        if key in (POINTING, JITTER) and (after_s := self._table.steady_after_s):
            firsts = [i for i in firsts if steps[i].stated_duration_s > after_s]
            if not firsts:
                raise self._error("steady_after_s", "leaves nothing of the step to measure")
        if key not in (SETTLING, OVERSHOOT):
            return tuple(Span(first, first) for first in firsts)
        return tuple(with_holds(self._scenario, first) for first in firsts)

    def _band_deg(self) -> float:
        if (band_deg := settling_band_deg(self._scenario, self._table)) is not None:
            return band_deg
        raise self._error(SETTLING, "needs settling_band_deg: how near the goal counts as settled")

    def _cone_names(self, key: str) -> tuple[str, ...]:
        cones = (*self._scenario.cones, *filter(None, [tilt_cone(self._bench)]))
        if all(cone.budget_s is not None for cone in cones):
            raise self._error(key, "needs a hard cone, which is one with no exposure_budget_s")
        return tuple(cone.name for cone in cones)

    def _bounded(self, bound: Bound, key: str) -> Iterator[Criterion]:
        labels = self._labels(bound.field, f"{key}.field")
        name, elements = self._prefix + bound.field, range(len(labels) or 1)
        if bound.element is not None:
            index = self._index(bound, labels, f"{key}.element")
            name, elements = f"{name}[{labels[index]}]", range(index, index + 1)
        if bound.min is None and bound.max is None:
            raise self._error(key, "give min, max or both")
        if bound.min is not None and bound.max is not None and bound.min > bound.max:
            raise self._error(f"{key}.min", "is above max")
        for side, limit in ("min", bound.min), ("max", bound.max):
            if limit is not None:
                where = f"{self._prefix}checks.{key}.{side}"
                plain = Criterion(
                    f"{name}.{side}", where, BOUND, limit, side, self._step, self._own
                )
                yield plain._replace(field=bound.field, elements=elements, labels=labels)

    def _labels(self, name: str, key: str) -> tuple[str, ...]:
        """Of a field's elements; none if it is one number."""
        if name.startswith(TELEMETRY_PREFIX):
            self._require_hosted(key)
            return ()
        if name in _OF_THE_MESSAGE:
            raise self._error(key, f"'{name}' describes the message, not the run; bound t_s")
        if name not in _FIELDS:
            hint = suggestion(name, (known for known in _FIELDS if known not in _OF_THE_MESSAGE))
            if (stem := name.replace(".", "[").partition("[")[0]) in _FIELDS:
                hint = f'write field = "{stem}", and choose one of a list with element'
            elif self._scenario.hosted:
                hint += f' For your software\'s own telemetry, write "{TELEMETRY_PREFIX}{name}"'
            raise self._error(key, f"the state telemetry has no field '{name}'; {hint}")
        if name == "clearance_deg":
            self._cone_names(key)
        if name == "partner_xyzw" and self._scenario.partner is None:
            raise self._error(key, "needs a [partner] table")
        size = _FIELDS[name].size
        return self._wheels if isinstance(size, str) else tuple("xyzw"[: size or 0])

    def _index(self, bound: Bound, labels: tuple[str, ...], key: str) -> int:
        element = bound.element
        if not labels:
            raise self._error(key, f"{bound.field} is one number, not a list")
        if isinstance(element, int):
            if element >= len(labels):
                raise self._error(key, f"{bound.field} has elements 0 to {len(labels) - 1}")
            return element
        if element not in labels:
            hint = suggestion(str(element), labels)
            raise self._error(key, f"{bound.field} has no element '{element}'; {hint}")
        return labels.index(element)
