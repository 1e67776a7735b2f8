"""`hil run`: progress while it runs, and the checks when it has finished."""

from __future__ import annotations

import contextlib
import os
import queue
import sys
import threading
import time

from rich.progress import BarColumn, Progress, TextColumn
from rich.text import Text

from hil.analysis.report import of_run
from hil.cli import terminal
from hil.executive.messages import COMPILING
from hil.outcome import MODES, Event
from hil.runtime import signals
from hil.runtime.job import Job
from hil.runtime.running import run
from hil.verdict.result import Result
from hil.verdict.status import Score

_STYLES = {"fault": "red", "degraded": "yellow", "warning": "yellow", "operator": "bold"}
_LOG_EVERY_S = 10.0  # where there is no terminal to draw a bar on


class View:
    """Prints on a thread of its own, so that a stuck terminal cannot hold up the run."""

    def __init__(
        self, waiting: str = "waiting for the devices", *, debugging: bool = False
    ) -> None:
        """While `debugging` it shows only events, as progress would overwrite the prompt."""
        self._waiting, self._debugging = waiting, debugging
        self._events: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        self._status: tuple[float, float, str] | None = None
        self._said_compiling = False
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def event(self, event: Event) -> None:
        if not (event == COMPILING and self._said_compiling):
            self._said_compiling |= event == COMPILING
            self._events.put(event)

    def progress(self, score: Score, planned_s: float) -> None:
        if self._debugging:
            return
        words = self._waiting
        if score.ticks:
            words = f"{MODES[score.mode]}, error {score.error_deg:.3f} deg"
            if score.clearance_deg <= 180:
                words += f", clearance {score.clearance_deg:.1f} deg"
        self._status = float(score.t_s), planned_s, words

    def close(self) -> None:
        self._events.put(None)
        self._thread.join(2.0)

    def _show(self) -> None:
        console = terminal.console(stderr=True)
        columns = (
            TextColumn("{task.completed:7.1f} s"),
            BarColumn(24),
            TextColumn("{task.description}", markup=False),
        )
        bar = Progress(
            *columns,
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        task, log_due_s = bar.add_task("starting", total=None), time.monotonic() + _LOG_EVERY_S
        with (
            contextlib.suppress(OSError, SystemExit),  # the terminal may have hung up
            bar if console.is_terminal and not self._debugging else contextlib.nullcontext(),
        ):
            while True:
                with contextlib.suppress(queue.Empty):
                    if (event := self._events.get(timeout=0.1)) is None:
                        return
                    style = _STYLES.get(event.kind, "")
                    console.print(f"{event.t_s:7.1f} s  {event.text}", style=style, soft_wrap=True)
                if self._status is None or not self._events.empty():
                    continue
                t_s, planned_s, words = self._status
                if console.is_terminal:
                    bar.update(
                        task,
                        completed=t_s,
                        total=planned_s or None,
                        description=words,
                        refresh=True,
                    )
                elif time.monotonic() > log_due_s:
                    log_due_s = time.monotonic() + _LOG_EVERY_S
                    console.print(f"{t_s:7.1f} s  {words}")


def _timing_in_words(result: Result) -> str:
    timing = result.timing
    words = f"{result.ticks} ticks at {timing['rate_hz']:g} Hz, "
    words += f"p99 computing time {timing['compute_us']['p99']:.0f} us"
    if "priority" in timing:
        got = {
            "real-time priority": timing["priority"],
            "pinning": timing["cpu"] is not None,
            "locked memory": timing["memory_locked"],
        }
        words += f", {timing['missed_deadlines']} deadlines missed; "
        words += ", ".join(name if granted else f"no {name}" for name, granted in got.items())
    return words


def _counts(result: Result) -> str:
    checks, warnings = len(result.checks) if result.ticks else 0, len(result.warnings)
    return (
        f" ({checks} check{'s' * (checks != 1)} judged, {warnings} warning{'s' * (warnings != 1)})"
    )


def show_result(result: Result, job: Job) -> None:
    console = terminal.console()
    if result.ticks and result.checks:
        checks = terminal.table(
            f"check, by the {result.judged_by}", "value", "limit", "", numbers=(1,)
        )
        for check in result.checks:
            verdict = Text("ok", "green") if check.passed else Text("FAILED", "bold red")
            checks.add_row(Text(check.name), check.value_text, check.limit_text, verdict)
        console.print(checks)
        for check in result.checks:
            if check.note and not check.passed:
                console.print(Text(f"{check.name}: {check.note}"), soft_wrap=True)
        for name, reason in result.skip_reasons.items():
            console.print(Text(f"{name} is skipped: {reason}"), soft_wrap=True)
    if result.ticks and not result.run.watched:
        console.print(_timing_in_words(result), soft_wrap=True)
    for warning in result.warnings:
        console.print(Text(f"warning: {warning}", _STYLES["warning"]), soft_wrap=True)
    console.print(f"Results are in {job.folder}", soft_wrap=True)
    style = "bold red" if result.exit_status else "bold green"
    line = Text.assemble((result.verdict.upper(), style), f": {result.reason}", _counts(result))
    console.print(line, soft_wrap=True)


def run_and_show(job: Job, kind: type[View] = View) -> int:
    """Returns the exit status."""
    terminal.say_when_compiling()
    for_firmware = job.info.watched and job.info.backend != "hardware"
    waiting = f"waiting for {'the firmware to arm a wheel' if for_firmware else 'the devices'}"
    with contextlib.ExitStack() as stack:
        with contextlib.closing(kind(waiting, debugging=job.debugging)) as view:
            result = run(job, view)
            heard = stack.enter_context(signals.caught())  # from here, none changes the status
        try:
            show_result(result, job)
        except (OSError, SystemExit):  # the terminal is gone, which must not change the status
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if job.record and job.folder:
            of_run.add_plots(job.folder, result, heard)
    return result.exit_status
