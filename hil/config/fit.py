"""Whether a scenario fits a bench."""

from __future__ import annotations

from hil.config.bench import Bench, require_physical
from hil.config.dispersions import require_dispersions
from hil.config.faults import kinds_for, require_injectable
from hil.config.scenario import TILT, Scenario, tilt_cone
from hil.errors import BadKeyError, Mistakes
from hil.geometry.vectors import cross, norm
from hil.schema import suggestion

OTHER_FAULT_SOURCES = ("body", "estimate", "law", "loop", "software")
_OFF_AXIS_SHARE = 1e-3  # of a rate, for the rounding of figures in a file


def _require_expected_fault(scenario: Scenario, bench: Bench) -> None:
    expected, sources = scenario.checks.expect_fault, [*kinds_for(bench), *OTHER_FAULT_SOURCES]
    if expected is not None and expected not in sources:
        known = suggestion(expected, sources)
        raise BadKeyError("checks.expect_fault", f"nothing is named '{expected}'; {known}")
    hosted = scenario.hosted
    if hosted and hosted.own_fault_handling and expected in (*kinds_for(bench), "estimate"):
        cause = "with software.own_fault_handling, the harness only warns of a failing device"
        raise BadKeyError("checks.expect_fault", cause)


def _require_true_inertia(scenario: Scenario, bench: Bench) -> None:
    given = "inertia_kg_m2" if scenario.truth.inertia_kg_m2 else "inertia_scale"
    require_physical(scenario.truth.inertia(bench), bench, f"truth.{given}")


def _require_bearing(scenario: Scenario, bench: Bench) -> None:
    scenario.truth.bearing(bench)
    if tilt_cone(bench) and (taken := {c.name: key for key, c in scenario.cone_specs()}.get(TILT)):
        raise BadKeyError(f"{taken}.name", f"'{TILT}' is the name of the bench's tilt limit")


def _require_initial_rate(scenario: Scenario, bench: Bench) -> None:
    rate_deg_s, axis = scenario.initial.rate_deg_s, bench.table_axis
    if axis and norm(cross(rate_deg_s, axis)) > _OFF_AXIS_SHARE * norm(rate_deg_s):
        cause = "must be about air_bearing.body_up, the only axis that the table turns about"
        raise BadKeyError("initial.rate_deg_s", cause)
    if scenario.truth.clamped and any(rate_deg_s):
        raise BadKeyError("initial.rate_deg_s", "must be zero, as truth.clamped holds the body")
    if norm(rate_deg_s) > bench.body.max_rate_deg_s:
        raise BadKeyError("initial.rate_deg_s", "is above the bench's body.max_rate_deg_s")


def _require_initial_speeds(scenario: Scenario, bench: Bench) -> None:
    speeds_rpm = scenario.initial.wheel_speeds_rpm
    if speeds_rpm is None:
        return
    if len(speeds_rpm) != len(bench.wheels):
        raise BadKeyError("initial.wheel_speeds_rpm", f"needs {len(bench.wheels)} speeds")
    for speed_rpm, wheel in zip(speeds_rpm, bench.wheels, strict=True):
        if abs(speed_rpm) > wheel.max_speed_rpm:
            raise BadKeyError("initial.wheel_speeds_rpm", f"is above {wheel.name}'s max_speed_rpm")


def check_fit(scenario: Scenario, bench: Bench, mistakes: Mistakes) -> None:
    """Check the scenario's keys that only make sense against a bench."""
    if not mistakes.found:  # or a dispersion could be blamed for the key that it names
        mistakes.sift(scenario, require_dispersions, bench)
    with mistakes.noting():
        for index, fault in enumerate(scenario.faults):
            with mistakes.noting(f"faults[{index}]"):
                require_injectable(fault, bench)
    for require in (
        _require_true_inertia,
        _require_expected_fault,
        _require_bearing,
        _require_initial_rate,
        _require_initial_speeds,
    ):
        mistakes.sift(scenario, require, bench)


def require_fit(scenario: Scenario, bench: Bench) -> None:
    """Raises BadKeyError."""
    with Mistakes() as mistakes:
        check_fit(scenario, bench, mistakes)
