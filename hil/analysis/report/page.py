"""The page itself. It needs no plotting library, so a verdict alone is quick to write."""

from __future__ import annotations

import base64
import functools
import shlex
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from hil.analysis.report import wording
from hil.analysis.report.differences import differences, terms
from hil.verdict.result import Check, Result, RunInfo

_SIGNATURE = b'<meta name="generator" content="gyrostat-hil report">'
_MOST_CHECKS_OPEN, _MOST_EVENTS, _MOST_LETTERS = 40, 400, 1 << 19
_TROUBLES = ("fault", "degraded", "warning")


class Key(NamedTuple):
    name: str
    colour: str
    shape: str = ""


class Card(NamedTuple):
    title: str
    unit: str
    note: str
    keys: Sequence[Key]
    svg: str


class Pictures(NamedTuple):
    maps: Sequence[Card]
    maps_left_out: int
    motion: Sequence[Card]
    software: Sequence[Card]
    estimator: Sequence[Card]
    timing: Sequence[Card]
    shift_s: float  # of the second run's times


class Run(NamedTuple):
    info: RunInfo
    result: Result | None
    header: dict[str, str]  # of its recording
    title: str
    events: list[dict[str, Any]]
    ticks: int
    duration_s: float
    cautions: Sequence[str] = ()

    @property
    def verdict(self) -> str:
        return self.result.verdict if self.result else "unknown"

    @property
    def reason(self) -> str:
        return self.result.reason if self.result else "the recording ends before its verdict"

    @property
    def timing(self) -> dict[str, Any]:
        return self.result.timing if self.result else {}

    @property
    def started(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(self.info.started))

    @property
    def shown_events(self) -> list[dict[str, Any]]:
        """Of too many, troubles are kept first, and then the earliest and the latest."""
        events, last = self.events, len(self.events) - 1
        ranked = sorted(
            range(len(events)), key=lambda i: (events[i]["kind"] not in _TROUBLES, min(i, last - i))
        )
        return [events[index] for index in sorted(ranked[:_MOST_EVENTS])]

    @property
    def files(self) -> list[tuple[str, str | None]]:
        """Names and texts; None for what is too long for a page."""
        files, room = list[tuple[str, str | None]](), _MOST_LETTERS
        targets = [key for key in self.header if key.startswith("target:")]
        for key in ("scenario", "bench", "true-bench", *targets):
            name = key.partition(":")[2] or f"{key}.toml"
            if (text := self.header.get(key)) is not None:
                files.append((name, text if len(text) <= room else None))
                room -= len(text) * (len(text) <= room)
        return files

    @property
    def command(self) -> str:
        info, words = self.info, ["hil", "run", "scenario.toml", "--bench", "bench.toml"]
        if "true-bench" in self.header:
            words += ["--true-bench", "true-bench.toml"]
        elif info.watched and info.backend == "emulated":  # its scenario may name no firmware
            words[1:3] = "emulate", "scenario.toml", "--write-bench", "served.toml", "--out", "out"
            return shlex.join([*words, "--seed", str(info.seed)])
        if info.backend != "sim":
            words += ["--backend", info.backend]
        if info.backend == "sim" and info.realtime:
            words.append("--realtime")
        if info.backend == "hardware" and self.header.get("arm") == "yes":
            words.append("--arm")
        return shlex.join([*words, "--seed", str(info.seed)])


def _check_rows(runs: Sequence[Run]) -> list[list[Check | None]]:
    """A row for each check, with a cell for each run. Failures come first."""
    rows: dict[tuple[str, int], list[Check | None]] = {}
    for place, run in enumerate(runs):
        seen = Counter[str]()
        for check in run.result.checks if run.result else []:
            seen[check.name] += 1
            rows.setdefault((check.name, seen[check.name]), [None] * len(runs))[place] = check
    crowded = len(rows) > _MOST_CHECKS_OPEN  # then the widest margins are the ones folded away

    def rank(row: list[Check | None]) -> tuple[bool, float]:
        checks = [check for check in row if check]
        least = min(check.margin or 0.0 for check in checks)
        return all(check.passed for check in checks), least if crowded else 0.0

    return sorted(rows.values(), key=rank)


@functools.cache
def _template() -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        "figure": wording.figure,
        "duration": wording.duration,
        "base64": lambda text: base64.b64encode(text.encode()).decode(),
    }
    return pages.get_template("page.html")


def as_html(runs: Sequence[Run], pictures: Pictures | None) -> bytes:
    rows, with_truth = _check_rows(runs), any("true-bench" in run.header for run in runs)
    given = [terms(run.info, run.header, with_truth=with_truth) for run in runs if runs[1:]]
    page = _template().render(
        runs=runs,
        pictures=pictures,
        changes=differences(*given) if given else [],
        checks=rows[:_MOST_CHECKS_OPEN],
        more_checks=rows[_MOST_CHECKS_OPEN:],
        css=Path(__file__).with_name("page.css").read_text(encoding="utf-8"),
    )
    return page.encode(errors="replace")


def verdict_html(result: Result, header: dict[str, str], title: str) -> bytes:
    """The page without its pictures."""
    run = Run(result.run, result, header, title, result.events, result.ticks, result.duration_s)
    return as_html([run], None)


def is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _SIGNATURE in file.read(512)
    except OSError:
        return False
