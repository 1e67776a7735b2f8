"""What a check has to say."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import NamedTuple


class Level(enum.IntEnum):
    """From PROBLEM on, the value is the exit status."""

    FACT = -1
    WARNING = 0
    PROBLEM = 1
    UNREACHABLE = 2
    STOPPED = 3


class Finding(NamedTuple):
    level: Level
    subject: str
    text: str


def fact(subject: str, text: str) -> Finding:
    return Finding(Level.FACT, subject, text)


def warning(subject: str, text: str) -> Finding:
    return Finding(Level.WARNING, subject, text)


def problem(subject: str, text: str) -> Finding:
    return Finding(Level.PROBLEM, subject, text)


def exit_status(findings: Iterable[Finding]) -> int:
    return int(max([Level.WARNING, *(finding.level for finding in findings)]))


def as_toml(values: Iterable[float]) -> str:
    """As a bench file would have them."""
    return "[" + ", ".join(f"{round(float(value), 4) + 0.0:g}" for value in values) + "]"
