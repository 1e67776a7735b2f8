"""A run's terms, its folder, and the verdict that it leaves there."""

from __future__ import annotations

import bisect
import platform
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import msgspec
from msgspec import structs

from hil import __version__
from hil.config.bench import LinkSpec
from hil.config.checks import GUARD
from hil.config.criteria import skipped_without_truth
from hil.config.setup import Setup
from hil.errors import AbortError, HilError, InputError
from hil.files import claim_folder, replacing
from hil.log import logged, logger
from hil.outcome import VERDICTS, Ending, Event
from hil.runtime.watching.terms import unmeasured_checks
from hil.telemetry.setup_message import setup_fields
from hil.verdict.checks import evaluate
from hil.verdict.expectation import expected_event, fault_checks, pytest_checks
from hil.verdict.hindsight import driven_wheels, fault_warnings, limit_warnings
from hil.verdict.result import NO_TRUTH, Check, Result, RunInfo, as_json, as_junit
from hil.verdict.status import Score, Status
from hil.verdict.timing import statistics_us

_FILES = ("result.json", "junit.xml", "run.mcap", "report.html", "run.log")


class Watcher(Protocol):
    """Shows a run to its user. Neither method may wait."""

    def event(self, event: Event) -> None: ...

    def progress(self, score: Score, planned_s: float) -> None: ...


@dataclass(frozen=True)
class Job:
    setup: Setup
    info: RunInfo
    folder: Path | None = None
    record: bool = False
    telemetry: str | None = None
    arm: bool = True
    commands: str | None = None
    command_keys: Path | None = None
    report: Callable[[Job, Result], bytes] | None = None  # the page that stands until it has plots
    debugging: bool = False  # a lab's software has no timeouts
    ports: dict[str, LinkSpec] = field(default_factory=dict)  # real ones, for emulated links
    served_bench: Path | None = None  # for firmware; by default it is in the folder
    cautions: tuple[str, ...] = ()  # warnings that are known before it starts

    @property
    def skipped_checks(self) -> dict[str, str]:
        """Their names, each with the reason."""
        setup, on_rig = self.setup, self.info.backend == "hardware"
        skipped = skipped_without_truth(setup.scenario, setup.bench) if on_rig else []
        unmeasured = unmeasured_checks(setup, on_rig=on_rig) if self.info.watched else {}
        return dict.fromkeys(skipped, NO_TRUTH) | unmeasured

    @property
    def recording_header(self) -> dict[str, str]:
        true = self.setup.true_bench_source
        return {
            "run": msgspec.json.encode(self.info).decode(),
            "setup": msgspec.json.encode(setup_fields(self.setup, self.info)).decode(),
            "arm": "yes" if self.arm else "no",
            "scenario": self.setup.scenario_source.text,
            "bench": self.setup.bench_source.text,
            **({"true-bench": true.text} if true else {}),
            **{f"target:{name}": text for name, text in self.setup.target_texts.items()},
        }


@dataclass
class History:
    """What is known of a run beside its shared status."""

    events: list[Event] = field(default_factory=list)
    ending: Ending | None = None  # the executive's own
    trouble: Ending | None = None  # the first that came from outside it
    granted: dict[str, Any] = field(default_factory=dict)  # real-time privileges
    completed: bool = False  # every step, to its end
    limit_checks: list[Check] = field(default_factory=list)  # where no guard keeps the limits

    def note_trouble(self, error: HilError, t_s: float) -> Event | None:
        """Returns the new event, or None if this is known already."""
        self.trouble = self.trouble or Ending(error.exit_status, str(error))
        if any(event.text == str(error) for event in self.events):
            return None
        self.events.append(Event(float(t_s), "fault", str(error)))
        return self.events[-1]


def describe_run(setup: Setup, backend: str, *, realtime: bool) -> RunInfo:
    return RunInfo(
        id=secrets.token_hex(6),
        scenario=setup.name,
        bench=setup.bench_source.path.stem,
        backend=backend,
        realtime=realtime,
        seed=setup.scenario.seed,
        started=time.time(),
        version=__version__,
        host=f"{platform.platform(terse=True)}, Python {platform.python_version()}",
    )


def claim_run_folder(asked: Path | None, info: RunInfo) -> Path:
    """Leaves in it the result that stands if the run is killed."""
    reason = "the run has not finished, or was killed"
    return claim_folder(
        asked, info.scenario, _FILES, as_json(Result(verdict="aborted", reason=reason, run=info))
    )


def _warnings(job: Job, score: Score, events: Sequence[Event]) -> Iterator[Event]:
    """Those that the run's own events do not give."""
    yield from (Event(0.0, "warning", text) for text in job.cautions)
    yield from limit_warnings(job.setup, score)
    if job.info.backend != "hardware":
        yield from fault_warnings(job.setup, score, events, lockstep=not job.info.realtime)


def judge(job: Job, status: Status, history: History) -> Result:
    score, timing, scenario = status.score, status.timing, job.setup.scenario
    skipped = job.skipped_checks
    if "expect_fault" in skipped:
        asked = structs.replace(scenario.checks, expect_fault=None)
        scenario = structs.replace(scenario, checks=asked)
    ending, expected = history.ending, expected_event(scenario, history.events)
    as_expected = bool(ending and expected and ending.reason == expected.text)
    failed_test = pytest_checks(history.events)
    # A failed test is the verdict, unless the stop that followed went wrong too.
    for_test = failed_test and ending and ending.reason == failed_test[0].note
    for_test = for_test and not any(event.kind == "fault" for event in history.events)
    ending = (None if as_expected or for_test else ending) or history.trouble
    events = history.events.copy()
    for warning in _warnings(job, score, history.events):
        bisect.insort(events, warning, key=lambda event: event.t_s)
    if not (ending or job.info.watched) and (left := driven_wheels(job.setup, score, events)):
        ending = Ending(AbortError.exit_status, left)
    checks = evaluate(job.setup, status, completed=history.completed, excused=as_expected)
    checks = [check for check in checks if check.name not in skipped] + history.limit_checks
    checks += fault_checks(scenario, history.events, ended=bool(ending)) + failed_test
    failed = [check.name for check in checks if not check.passed]
    # The guard's own name says nothing of what the software did wrong.
    why = next((f"; {c.note}" for c in checks if c.name in failed and c.name.endswith(GUARD)), "")
    passed = "every check passed" + (f"; skipped: {', '.join(skipped)}" if skipped else "")
    exit_status, reason = ending or (1 if failed else 0, "")
    return Result(
        verdict=VERDICTS[exit_status],
        reason=reason or (f"failed: {', '.join(failed)}{why}" if failed else passed),
        run=job.info,
        judged_by="truth" if score.by_truth else "estimate",
        ticks=int(score.ticks),
        duration_s=float(score.t_s),
        checks=checks,
        skipped=list(skipped),
        skip_reasons=skipped,
        timing={
            "rate_hz": scenario.rate_hz,
            "missed_deadlines": int(timing.missed),
            "compute_us": statistics_us(timing.compute),
            "lateness_us": statistics_us(timing.lateness),
            **history.granted,
        },
        events=[event._asdict() for event in events],
        warnings=[event.text for event in events if event.kind == "warning"],
    )


def write_result(job: Job, result: Result) -> None:
    """Raises AbortError. `result.json` follows `junit.xml`, so a pass is never left without it."""
    logger.info("%s: %s; timing %s", result.verdict, result.reason, result.timing)
    if job.folder is None:
        return
    files = {"junit.xml": as_junit(result), "result.json": as_json(result)}
    try:
        for name, content in files.items():
            with replacing(job.folder / name) as draft:
                draft.write_bytes(content)
    except InputError as error:
        raise AbortError(f"{error}; the verdict was {result.verdict}: {result.reason}") from None
    if job.record and job.report:  # nothing that goes wrong here may touch the verdict
        with logged("writing the report"), replacing(job.folder / "report.html") as draft:
            draft.write_bytes(job.report(job, result))
