"""The words in which a run is told: its modes, its events and how it ended."""

from __future__ import annotations

from typing import NamedTuple

MODES = ("disarmed", "armed", "stopping", "faulted")
DISARMED, ARMED, STOPPING, FAULTED = range(len(MODES))
VERDICTS = ("pass", "fail", "error", "aborted")  # by exit status


class Event(NamedTuple):
    t_s: float
    kind: str
    text: str
    source: str = ""  # the device or link, if it is about one


class Ending(NamedTuple):
    """Why a run did not complete its steps and stop as it should."""

    exit_status: int
    reason: str
