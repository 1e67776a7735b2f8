"""A run's own report: its verdict at once, and then its plots."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from hil.errors import HilError
from hil.escaping import escaped_lines
from hil.runtime.job import Job
from hil.verdict.result import Result

_SLOW_REPORT_TICKS = 100_000


def verdict_page(job: Job, result: Result) -> bytes:
    from hil.analysis.report.page import verdict_html  # slow to import

    return verdict_html(result, job.recording_header, job.setup.scenario.name or "")


def say_unbuffered(words: str) -> None:
    """A newline at its start ends whatever line the terminal is on."""
    words = "\n" * words.startswith("\n") + escaped_lines(words.removeprefix("\n"))
    with contextlib.suppress(OSError):  # unbuffered, or a lost terminal would fail the exit too
        os.write(2, f"{words}\n".encode(errors="backslashreplace"))


def add_plots(folder: Path, result: Result, heard: list[str]) -> None:
    """To the run's report. The verdict is out already, and nothing here may change it."""
    try:
        from hil.analysis.report.writing import write_report  # slow to import

        if result.ticks > _SLOW_REPORT_TICKS:
            say_unbuffered("drawing the report; Ctrl-C skips its plots")
        write_report([folder], None, heard)
    except Exception as error:
        cause = error if isinstance(error, HilError) else repr(error)
        say_unbuffered(f"warning: the report has no plots ({cause}); try `hil report {folder}`")
