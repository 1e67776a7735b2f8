"""`hil export`."""

from __future__ import annotations

from pathlib import Path

from hil.cli.lines import say
from hil.errors import InputError
from hil.files import replacing
from hil.telemetry.export import write_csv
from hil.telemetry.recording import Recording, is_recording


def export_csv(source: Path, target: Path) -> None:
    recording = Recording(source)
    if target.is_file() and is_recording(target):
        raise InputError(f"{target} is a recording, so it is not overwritten")
    with replacing(target) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        rows, missing = write_csv(recording, file)
    notes = [f"wrote {rows} rows to {target}", *recording.damage]
    if missing:
        notes.append(f"{missing} ticks are missing from it")
    say("; ".join(notes), stderr=True)
