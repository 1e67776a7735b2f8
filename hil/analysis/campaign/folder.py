"""A campaign's folder. All else in it is made from the checkpoint file."""

from __future__ import annotations

import csv
import os
import shlex
from collections.abc import Iterable
from pathlib import Path

import tomlkit

from hil.analysis.campaign.checkpoint import Checkpoint
from hil.analysis.campaign.inputs import CampaignInputs
from hil.analysis.campaign.row import Row
from hil.analysis.report.wording import printable
from hil.errors import InputError
from hil.files import replacing
from hil.telemetry.export import as_text

CHECKPOINT, TABLE, SUMMARY, PLOT = "journal.jsonl", "runs.csv", "summary.json", "campaign.png"
FAILED, REPEAT = "failed", "repeat.txt"


def _cell(text: str) -> str:
    return as_text(printable(text))


def _write_once(path: Path, content: bytes) -> None:
    """What is there may have been edited to look into a failure."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(content)


def repeat_command(folder: Path, run: int) -> str:
    path = str(_scenario_path(folder, run))
    return shlex.join(["hil", "run", os.path.join(".", path) if path.startswith("-") else path])


def _scenario_path(folder: Path, run: int) -> Path:
    return folder / FAILED / f"run-{run}.toml"


class Folder:
    """Its methods raise OSError or InputError."""

    def __init__(self, path: Path, inputs: CampaignInputs) -> None:
        self.path, self._inputs, self.draws = path, inputs, inputs.draws
        self.failures = 0
        self._checks: dict[str, None] = {}  # in the order in which runs first had them
        path.mkdir(parents=True, exist_ok=True)
        if not (path / CHECKPOINT).exists():
            for name in (TABLE, SUMMARY, PLOT, FAILED, REPEAT):
                if (path / name).exists():
                    raise InputError(
                        f"{path} holds {name}, which is never overwritten, and no campaign to "
                        "resume; choose another --out"
                    )
        self.checkpoint = Checkpoint(path / CHECKPOINT, inputs.identity)

    def resume(self, runs: int) -> None:
        """Rebuild the files from the checkpoint, before going on to this many runs in all."""
        if (done := self.checkpoint.count) > runs:
            raise InputError(f"{self.path} holds {done} runs already; give --runs {done} or more")
        for name in (REPEAT, SUMMARY, PLOT):
            (self.path / name).unlink(missing_ok=True)
        for row in self.checkpoint.rows():
            self._note(row)
        self._write_table()

    def add(self, row: Row) -> None:
        columns = len(self._checks)
        self.checkpoint.add(row)
        self._note(row)
        if len(self._checks) > columns:
            self._write_table()
        else:
            self._append(self.path / TABLE, [self._cells(row)])

    def _note(self, row: Row) -> None:
        self._checks |= dict.fromkeys(row.named_checks)
        if row.passed:
            return
        if not self.failures:
            for name, content in self._inputs.files.items():
                _write_once(self.path / FAILED / name, content)
        self.failures += 1
        heading = f"# Run {row.run} of a campaign. {row.verdict}: {printable(row.reason)}\n"
        text = heading + tomlkit.dumps(self.draws(row.run).data)
        _write_once(_scenario_path(self.path, row.run), text.encode())
        with (self.path / REPEAT).open("ab") as file:
            file.write(os.fsencode(repeat_command(self.path.absolute(), row.run)) + b"\n")

    def _cells(self, row: Row) -> list[object]:
        draw, checks = self.draws(row.run), row.named_checks
        values = (checks[name].value if name in checks else None for name in self._checks)
        # Fewer digits than unlike processors agree on.
        figures = ("" if value is None else f"{value:.6g}" for value in values)
        return [row.run, draw.data["seed"], row.verdict, _cell(row.reason), *draw.values, *figures]

    def _write_table(self) -> None:
        names = ["run", "seed", "verdict", "reason", *self.draws.names, *self._checks]
        with replacing(self.path / TABLE) as draft:
            draft.write_bytes(b"")
            self._append(draft, [map(_cell, names)])
            self._append(draft, map(self._cells, self.checkpoint.rows()))

    @staticmethod
    def _append(path: Path, rows: Iterable[Iterable[object]]) -> None:
        with path.open("a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    def close(self) -> None:
        self.checkpoint.close()
