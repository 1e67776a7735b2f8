"""`hil campaign`: progress while it runs, and the figures when it has finished."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from rich.console import Group
from rich.progress import BarColumn, Progress, TextColumn
from rich.text import Text

from hil.analysis.campaign.cluster import ClusterPool
from hil.analysis.campaign.folder import PLOT, REPEAT, SUMMARY, Folder, repeat_command
from hil.analysis.campaign.inputs import TIMED_FIELD, CampaignInputs, pack
from hil.analysis.campaign.pools import LocalPool, Pool, processors, rows_in_order
from hil.analysis.report.wording import printable
from hil.cli import terminal
from hil.cli.lines import say
from hil.config.setup import Setup
from hil.errors import AbortError, InputError
from hil.escaping import escaped
from hil.files import replacing
from hil.runtime import signals

if TYPE_CHECKING:
    from hil.analysis.campaign.summary import Influence, Summary

_LOG_EVERY_S = 10.0  # where there is no terminal to draw a bar on
_SHOWN_FAILURES = 5


@contextlib.contextmanager
def _progress(folder: Folder, runs: int) -> Iterator[Callable[[int], None]]:
    """Yields what to call, with the number of workers, whenever there may be news."""
    console, done_before = terminal.console(stderr=True), folder.checkpoint.count
    columns = BarColumn(24), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=console, transient=True, refresh_per_second=2)
    task, log_due_s, first_s = bar.add_task("", total=runs), 0.0, 0.0

    def show(workers: int) -> None:
        nonlocal log_due_s, first_s
        done, now_s = folder.checkpoint.count, time.monotonic()
        words = f"{done} of {runs} runs, {folder.failures} failed, {workers} worker"
        words += "s" * (workers != 1)
        if not workers:
            words += "; waiting for one to join"
        elif done <= done_before + 1:
            first_s = now_s
            words += "; the workers are starting, and may need to compile"
        else:
            left_s = (now_s - first_s) / (done - done_before - 1) * (runs - done)
            words += f"; {timedelta(seconds=round(left_s))} to go"
        if console.is_terminal:
            bar.update(task, completed=done, description=words)
        elif now_s >= log_due_s:
            log_due_s = now_s + _LOG_EVERY_S
            console.print(words)

    with bar if console.is_terminal else contextlib.nullcontext():
        yield show


def _run_remaining(folder: Folder, pool: Pool, runs: int) -> None:
    try:
        with signals.caught() as heard, _progress(folder, runs) as show:
            for row in rows_in_order(pool, range(folder.checkpoint.count, runs)):
                if heard:
                    raise AbortError(f"interrupted by {heard[0]}")
                if row:
                    folder.add(row)
                show(pool.workers)
    except (AbortError, OSError) as error:
        cause = error
        if isinstance(error, OSError):
            cause = AbortError(f"cannot write in {folder.path}: {error.strerror}")
        kept = f"{folder.checkpoint.count} of {runs} runs are kept, and the same command resumes"
        raise AbortError(f"{cause}; {kept}") from None


def _conclude(folder: Folder, setup: Setup, inputs: CampaignInputs) -> Summary:
    from hil.analysis.campaign.plot import plot  # both are slow to import
    from hil.analysis.campaign.summary import summarise

    name, seed = printable(setup.name), setup.scenario.seed
    summary, sample = summarise(folder.checkpoint.rows(), folder.draws, name, seed, inputs.versions)
    with replacing(folder.path / SUMMARY) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(summary)) + b"\n")
    with replacing(folder.path / PLOT) as draft:
        plot(setup.scenario.name or name, summary, sample, draft)
    return summary


def _influences(found: list[Influence]) -> list[str]:
    return [f"{one.share:4.0%} {escaped(one.dispersion)}" for one in found[:3]]


def _show(summary: Summary, folder: Folder) -> None:
    console = terminal.console()
    headings = "check", "limit", "median", "worst", "failed", "explained by"
    table = terminal.table(*headings, numbers=(2, 3, 4))
    for spread in summary.checks:
        least = spread.bound == "min"
        figures = spread.percentiles.get("50"), spread.min if least else spread.max
        table.add_row(
            spread.name,
            f"{'>=' if least else '<='} {spread.limit:g}",
            *("no data" if value is None else f"{value:.4g}" for value in figures),
            str(spread.failed),
            Group(*_influences(spread.influences)),
        )
    if summary.checks:
        console.print(table)
    lines = []
    if summary.failure_influences:
        lines += ["Failures are explained by", *_influences(summary.failure_influences)]
    failures = (row for row in folder.checkpoint.rows() if not row.passed)
    for row in itertools.islice(failures, min(folder.failures, _SHOWN_FAILURES)):
        lines.append(f"run {row.run}, {row.verdict}: {escaped(row.reason)}")
        lines.append(f"  {repeat_command(folder.path, row.run)}")
    if folder.failures > _SHOWN_FAILURES:
        lines.append(f"{folder.path / REPEAT} has the commands for all {folder.failures}")
    word, style = ("FAIL", "bold red") if folder.failures else ("PASS", "bold green")
    verdict = Text.assemble((word, style), f": {summary.in_words}")
    console.print(*lines, verdict, f"Results are in {folder.path}", sep="\n", soft_wrap=True)


def run_campaign(
    setup: Setup, runs: int, workers: int | None, scheduler: str | None, out: Path
) -> int:
    """Returns 0 if every run passes."""
    if workers and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both: a cluster uses all its workers")
    inputs = pack(setup)
    pool: Pool = (
        LocalPool(inputs, min(workers or processors(), runs))
        if scheduler is None
        else ClusterPool(inputs, scheduler)
    )
    with contextlib.ExitStack() as stack:
        with contextlib.closing(pool):
            try:
                folder = stack.enter_context(contextlib.closing(Folder(out, inputs)))
                folder.resume(runs)
            except OSError as error:
                raise InputError(f"cannot write in {out}: {error.strerror}") from None
            if folder.checkpoint.count:
                say(f"resuming after {folder.checkpoint.count} runs", stderr=True)
            if not setup.scenario.dispersions:
                say("the scenario has no dispersions, so only the seed varies", stderr=True)
            if inputs.untimed:
                say(f"{TIMED_FIELD} depends on the machine and is not checked", stderr=True)
            _run_remaining(folder, pool, runs)
        _show(_conclude(folder, setup, inputs), folder)
    return 1 if folder.failures else 0
