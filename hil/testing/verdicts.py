"""A run's result in the words of a failing test."""

from __future__ import annotations

import re
from pathlib import Path

import pytest

from hil.config.setup import Setup
from hil.escaping import escaped, escaped_lines
from hil.verdict.result import Check, Result

_NOTABLE = ("injected", "warning", "degraded", "fault", "refused")
_MOST_EVENTS = 10
_COLOUR = re.compile(r"(\t|\x1b\[(?:0|[39][1-79])(?:;49;00|;01)?m)")


def broken_cones(setup: Setup, result: Result) -> list[Check]:
    names = {f"{c.name}_{what}" for c in setup.cones for what in ("clearance_deg", "exposure_s")}
    return [c for c in result.checks if result.ticks and c.name in names and not c.passed]


def _in_words(check: Check) -> str:
    words = f"{'ok    ' if check.passed else 'FAILED'} {check.name}: {check.value_text}"
    words += f", limit {check.limit_text}"
    if check.margin is not None:
        words += f", margin {check.margin + 0.0:+.4g}"
    return words + (f" ({check.note})" if check.note else "")


def describe(result: Result, folder: Path) -> str:
    """Its first line is all that pytest's summary shows."""
    checks = sorted(result.checks if result.ticks else [], key=lambda check: check.passed)
    events = [event for event in result.events if event["kind"] in _NOTABLE]
    failed = result.reason.removeprefix("failed: ")
    head = failed if result.verdict == "fail" else f"{result.verdict}: {result.reason}"
    lines = [
        f"{head} ({result.run.scenario} on {result.run.backend})",
        *(f"  {_in_words(check)}" for check in checks),
        *(f"  at {event['t_s']:.2f} s, {event['text']}" for event in events[:_MOST_EVENTS]),
        f"  judged by the {result.judged_by}, with seed {result.run.seed}" if result.ticks else "",
        f"  report: {folder / 'report.html'}",
    ]
    return "\n".join(map(escaped_lines, filter(None, lines)))


def escape_report(report: pytest.TestReport) -> None:
    """Any failure or skip may quote a name, and pytest prints it as it is."""
    if isinstance(shown := report.longrepr, tuple):
        report.longrepr = *shown[:2], escaped(shown[2])
        return
    for traceback, crash, _ in getattr(shown, "chain", ()):
        if crash:
            crash.message = escaped_lines(crash.message, "")
        for entry in traceback.reprentries:
            entry.lines = [_keeping_colour(line) for line in entry.lines]


def _keeping_colour(line: str) -> str:
    """pytest colours its own account of an assertion."""
    parts = _COLOUR.split(line)
    parts[::2] = (escaped_lines(part, "") for part in parts[::2])
    return "".join(parts)
