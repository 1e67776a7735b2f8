"""A whole recording in memory."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.telemetry.columns import Arrays, Columns
from hil.telemetry.recording import Recording


@dataclass(frozen=True)
class Recorded:
    """`state`, `health` and `cones` have an array for each field, with a row for each message."""

    setup: dict[str, Any]
    state: Arrays
    health: Arrays
    cones: Arrays
    plans: list[dict[str, Any]]
    events: list[dict[str, Any]]
    result: dict[str, Any] | None  # as in result.json; None if the run was killed
    complete: bool  # False if the file is cut short or damaged
    damage: list[str]  # a sentence for each place


def load_recording(path: str | os.PathLike[str]) -> Recorded:
    """From a file or a run's folder. Raises InputError."""
    recording = Recording(Path(path))
    tables = {topic: Columns() for topic in ("state", "health", "cones")}
    plans: list[dict[str, Any]] = []
    events = []
    for topic, message in recording.messages(*tables, "plan", "event"):
        if topic in tables:
            tables[topic].add(message)
        elif topic == "event":
            events.append(message)
        elif not plans or message["path_xyzw"] != plans[-1]["path_xyzw"]:  # else it is a repeat
            plans.append(message)
    state, health, cones = (table.arrays() for table in tables.values())
    ending = recording.result, recording.complete, recording.damage
    return Recorded(recording.setup, state, health, cones, plans, events, *ending)
