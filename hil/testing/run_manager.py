"""A test's runs, from its options to their verdicts. However it ends, they are stopped."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import pytest
import tomlkit

from hil.analysis.report import of_run
from hil.config.reading import parse_toml
from hil.config.setup import Setup, Source, blaming, bundled, setup_for
from hil.errors import AbortError, HilError, InputError
from hil.escaping import escaped, escaped_lines
from hil.executive.input_log import Cue, Stop
from hil.executive.scenario_file import load_scenario, parse_scenario
from hil.log import logged
from hil.runtime.job import Job
from hil.runtime.running import prepare
from hil.runtime.watching.terms import has_firmware
from hil.testing.runners import LockstepRunner, RealTimeRunner, Runner
from hil.testing.script import Run, plain
from hil.testing.session_lock import SessionLock
from hil.testing.verdicts import broken_cones, describe
from hil.verdict.expectation import TEST_FAILED
from hil.verdict.result import Result

__tracebackhide__ = True
_LONGEST_NAME, _LONGEST_CAUSE = 100, 200
_INTERRUPTED = "the test was interrupted"
_NO_FAILURE = pytest.skip.Exception, pytest.xfail.Exception


def _changed(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge, None removes a key, and anything else replaces it."""
    merged = dict(table)
    for key, value in changes.items():
        old = merged.pop(key, None)
        if isinstance(value, dict):
            merged[key] = _changed(old if isinstance(old, dict) else {}, value)
        elif value is not None:
            merged[key] = value
    return merged


def _load(config: pytest.Config, name: str, changes: dict[str, Any]) -> Setup:
    """Raises InputError."""
    path = config.rootpath / name
    scenario, source = load_scenario(
        name if name in bundled("scenario") and not path.is_file() else str(path)
    )
    if changes:  # the recording keeps the text, which must be that of what was run
        data = _changed(parse_toml(source.text, source.path), plain(changes))
        with blaming(f"{source.path}, as the test changes it"):
            scenario = parse_scenario(data)
        source = Source(source.path, tomlkit.dumps(data))
    bench, seed = config.option.hil_bench, config.option.hil_seed
    if bench and (path := config.invocation_params.dir / bench).is_file():
        bench = str(path)
    return setup_for(scenario, source, bench, None if "seed" in changes else seed)


def _new_folder(session: Path, test: pytest.Item) -> Path:
    """Raises InputError."""
    named = test.name if test.path.suffix == ".toml" else f"{test.path.stem}-{test.name}"
    stem = re.sub(r"[^\w.-]+", "-", named).strip("-.")[:_LONGEST_NAME]
    for number in itertools.count(1):
        folder = session / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    return folder


class _ManagedRun:
    def __init__(self, job: Job, runner: Runner, lock: SessionLock | None, test: str) -> None:
        assert job.folder
        self.job, self.runner, self.folder = job, runner, job.folder
        self._lock, self._test, self._cause = lock, test, ""
        self.result: Result | None = None
        self.over = self.reported = False

    def finish(self, cause: str = "") -> None:
        """With a `cause`, the run is aborted, so that its own files do not say that it passed."""
        if self.over:
            return
        self.over, self._cause = True, cause
        try:
            with self.runner.handling_signals():
                self.runner.send(Stop(cause) if cause else Cue("finish"))
                self.result = self.runner.finish()
        finally:
            if self._lock:
                problem = self.trouble() if self.result else "the run never ended"
                problem = problem or (cause if cause == _INTERRUPTED else "")
                self._lock.release(problem and f"{self._test} was aborted: {problem}")

    def trouble(self) -> str:
        """What aborted the run or its stop, if that was more than the test's end."""
        if not (self.result and self.result.verdict == "aborted"):
            return ""
        if self.result.reason != self._cause:
            return self.result.reason
        return next((e["text"] for e in self.result.events if e["kind"] == "fault"), "")

    def draw(self) -> None:
        if self.result and self.result.ticks:
            of_run.add_plots(self.folder, self.result, [])

    def report(self, *, plots: bool = True) -> str:
        self.reported = True
        if plots:
            self.draw()
        return describe(self.result, self.folder) if self.result else f"see {self.folder}"


class RunManager:
    """It is a plug-in too, for as long as its test lasts."""

    def __init__(self, test: pytest.Item, session: Path) -> None:
        self._test, self._session, self._config = test, session, test.config
        self._runs: list[_ManagedRun] = []
        self.error: BaseException | None = KeyboardInterrupt()  # until pytest says otherwise

    def run_scenario(self, path: Path) -> None:
        self._judge(self._start(str(path), {}, scripted=False))

    def script(self, scenario: str | os.PathLike[str], /, **changes: Any) -> Run:
        run = self._start(os.fspath(scenario), changes, scripted=True)
        try:
            return Run(run.job, run.runner, lambda: self._judge(run))
        except AbortError as error:
            cause = str(error)
        run.finish(cause)
        passed = run.result and run.result.verdict == "pass"
        first = "the run stopped before its steps were done, so it cannot be scripted\n"
        pytest.fail((first if passed else "") + run.report(), pytrace=False)

    def _start(self, name: str, changes: dict[str, Any], *, scripted: bool) -> _ManagedRun:
        self.conclude()  # there is one rig
        try:
            run = self._launch(_load(self._config, name, changes), scripted)
        except HilError as error:
            cause = str(error)
        else:
            self._runs.append(run)
            self._test.user_properties.append(("hil_report", str(run.folder / "report.html")))
            return run
        pytest.fail(escaped_lines(cause), pytrace=False)

    def _launch(self, setup: Setup, scripted: bool) -> _ManagedRun:
        option, test = self._config.option, self._test.nodeid
        on_rig, lockstep = option.hil_backend == "hardware", option.hil_backend == "sim"
        if on_rig and setup.scenario.faults:
            pytest.skip(f"the hardware backend injects no faults, and {setup.name} has some")
        if lockstep and has_firmware(setup):
            pytest.skip(f"{setup.name} is flown by firmware, which needs --hil-backend emulated")
        job = prepare(
            setup,
            backend=option.hil_backend,
            arm=option.hil_arm,
            out=_new_folder(self._session, self._test),
            telemetry=option.hil_telemetry or (None if lockstep else "tcp://127.0.0.1:*"),
            report=of_run.verdict_page,
            debugging=option.hil_no_timeouts,
        )
        for text in job.cautions:
            warnings.warn(escaped(text), stacklevel=1)
        exclusive = on_rig or option.hil_telemetry
        lock = SessionLock(self._session, test, on_rig=on_rig) if exclusive else None
        try:
            runner = (
                LockstepRunner(job, scripted)
                if lockstep
                else RealTimeRunner(job, scripted, self._say)
            )
        except BaseException:
            if lock:
                lock.release()
            raise
        return _ManagedRun(job, runner, lock, test)

    def _say(self, words: str) -> None:
        """At once, to whoever is at the rig."""
        capture = self._config.pluginmanager.getplugin("capturemanager")
        with (
            logged("showing a message to the operator"),
            capture.global_and_fixture_disabled() if capture else contextlib.nullcontext(),
        ):
            of_run.say_unbuffered(f"\n{self._test.nodeid}: {words}")

    def _judge(self, run: _ManagedRun) -> Result:
        run.finish()
        if not run.result or run.result.verdict != "pass":
            pytest.fail(run.report(), pytrace=False)
        if names := ", ".join(run.result.skipped):
            watched = run.job.info.watched
            why = "the harness only watches" if watched else "they need the simulated truth"
            warnings.warn(f"not judged, as {why}: {escaped(names)}", stacklevel=1)
        for text in run.result.warnings:
            if text not in run.job.cautions:  # those were given before it armed
                warnings.warn(escaped(text), stacklevel=1)
        return run.result

    def conclude(self, error: BaseException | None = None) -> None:
        """Finish the runs, and fail for them unless `error` already fails the test."""
        interrupted = error is not None and not isinstance(error, Exception | pytest.fail.Exception)
        while self._runs:
            run = self._runs.pop()
            if error is None and not run.reported:
                self._judge(run)
            elif isinstance(error, _NO_FAILURE):
                run.finish("the test was skipped")
                setup, result = run.job.setup, run.result
                if run.trouble() or (result and broken_cones(setup, result)):
                    pytest.fail(run.report(), pytrace=False)
            elif error and not run.reported:
                run.finish(_INTERRUPTED if interrupted else _failure_of(error))
                _add_note(error, run.report(plots=not interrupted))
            if self._config.option.hil_plots and not run.reported:
                run.draw()

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_call(self) -> Generator[None, None, None]:
        """Before teardown, so that a failed check is a failure, and the rig still has its power."""
        try:
            yield
        except BaseException as error:
            self.conclude(error)
            raise
        self.conclude()

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Generator[None, Any, Any]:
        if call.excinfo or call.when == "call":
            self.error = call.excinfo and call.excinfo.value
        return (yield)


def _failure_of(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE]
    return f"{TEST_FAILED}: {type(error).__name__}" + f": {first_line}" * bool(first_line)


def _add_note(error: BaseException, note: str) -> None:
    if isinstance(error, pytest.fail.Exception):  # pytest may show nothing but its message
        error.msg = f"{error.msg}\n{note}"
    else:
        error.add_note(note)


@contextlib.contextmanager
def run_manager_for(test: pytest.Item, session: Path) -> Iterator[RunManager]:
    manager, plugins = RunManager(test, session), test.config.pluginmanager
    plugins.register(manager)
    try:
        yield manager
    finally:
        plugins.unregister(manager)
        manager.conclude(manager.error)  # those that another fixture began
