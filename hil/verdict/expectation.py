"""Judging a run's faults, against the one that its scenario expects; and its test."""

from __future__ import annotations

from collections.abc import Sequence

from hil.config.scenario import Scenario
from hil.outcome import Event
from hil.verdict.result import Check

TEST_FAILED = "the test failed"  # how the cause of a stop begins, if pytest asks for it


def expected_event(scenario: Scenario, events: Sequence[Event]) -> Event | None:
    """The run's first fault or loss, if that is the expected one and did not come too soon."""
    name = scenario.checks.expect_fault
    first = next((event for event in events if event.kind in ("fault", "degraded")), None)
    armed_s = next((event.t_s for event in events if event.kind == "arming"), None)
    if first is None or armed_s is None or first.source != name:
        return None
    injected_s = min((fault.at_s for fault in scenario.faults), default=0.0)
    tick_s = 1.001 / scenario.rate_hz  # a link that fails between ticks bears the last one's time
    return first if first.t_s >= armed_s + injected_s - tick_s else None


def fault_checks(scenario: Scenario, events: Sequence[Event], *, ended: bool) -> list[Check]:
    """`ended` says that something stopped the run, which its verdict then shows."""
    checks, expected = [], expected_event(scenario, events)
    if name := scenario.checks.expect_fault:
        note = expected.text if expected else f"the first fault must name {name}"
        checks.append(Check("expect_fault", int(bool(expected)), 1, bool(expected), "min", note))
    # Of each arming's faults, the first is the cause and the rest may follow from it.
    causes, fresh = [], True
    for event in events:
        if event.kind == "fault" and fresh:
            causes.append(event)
        fresh = event.kind == "arming" or (fresh and event.kind != "fault")
    unexpected = [event for event in causes if event is not expected]
    if unexpected and not ended:
        checks.append(Check("faults_reset", len(unexpected), 0, False, "max", unexpected[0].text))
    return checks


def pytest_checks(events: Sequence[Event]) -> list[Check]:
    """A failed one, if the test that scripts the run has failed."""
    causes = [e.text for e in events if e.kind == "stop" and e.text.startswith(TEST_FAILED)]
    return [Check("test_failures", 1, 0, False, "max", cause) for cause in causes[:1]]
