"""A worker process. It reads a campaign's inputs and then run numbers, and writes their rows."""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import queue
import re
import sys
import threading
from pathlib import Path
from typing import Any, BinaryIO

from msgspec import structs

from hil.analysis.campaign.inputs import BENCH, CampaignInputs, modules_from, versions
from hil.analysis.campaign.row import Row
from hil.config.setup import Setup, Source, combine
from hil.errors import HilError, InputError
from hil.executive.scenario_file import parse_scenario
from hil.outcome import VERDICTS
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep
from hil.scratch import scratch_folder
from hil.software.identity import hashes_of
from hil.software.law_runner import make_law
from hil.verdict.result import Result

_BATCH = 10_000
_FOLDER_IN_TRACE = re.compile(r"(?<= at )(?:(?! at ).)*[/\\](?=[^/\\]+\.py:\d+)")


class Simulator:
    """Simulates a campaign's runs in a folder of its own."""

    def __init__(self, inputs: CampaignInputs, folder: Path, stopping: threading.Event) -> None:
        """Raises InputError if the runs would not be what they are on the user's machine."""
        if versions() != inputs.versions:
            raise InputError(f"it has {versions()}, but the campaign needs {inputs.versions}")
        try:
            for name, content in inputs.files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
        self._folder, self._stopping = folder, stopping
        self._bench, self._draws = inputs.bench, inputs.draws
        self._source = Source(folder / "scenario.toml", "")
        self._bench_source = Source(folder / BENCH, "")
        self._software, self._nominal = inputs.software, self._setup(inputs.scenario)
        make_law(self._nominal)
        self._require_same_software()

    def _require_same_software(self) -> None:
        if self._software and hashes_of(self._nominal) != self._software:
            raise InputError("the flight software is not what the campaign began with")

    def _setup(self, data: dict[str, Any]) -> Setup:
        return combine(parse_scenario(data), self._source, self._bench, self._bench_source)

    def _result(self, data: dict[str, Any]) -> Result:
        setup = self._setup(data)
        if setup.scenario.law:  # what a law's modules keep must not reach the next run
            for name in modules_from(self._folder):
                del sys.modules[name]
        job = Job(setup, describe_run(setup, "sim", realtime=False))
        run = Lockstep(job, [])
        with contextlib.closing(run.loop), run.executive.law_timed():
            while not run.executive.done:
                if self._stopping.is_set():
                    raise SystemExit
                run.advance(_BATCH)
        return run.verdict()

    def _without_paths(self, text: str) -> str:
        """So that a reason reads the same on every machine."""
        text = text.replace(f"{self._source.path}: ", "").replace(f"{self._folder}{os.sep}", "")
        return _FOLDER_IN_TRACE.sub("", text).encode(errors="backslashreplace").decode()

    def simulate(self, run: int) -> Row:
        try:
            self._require_same_software()
        except InputError:
            raise SystemExit from None  # the worker that takes its place says why
        try:
            result = self._result(self._draws(run).data)
        except HilError as error:
            return Row(run, VERDICTS[error.exit_status], self._without_paths(str(error)))
        except (MemoryError, OSError):  # the machine's trouble, so the run is tried again
            raise
        except Exception as error:
            return Row(run, "error", self._without_paths(f"the simulation raised {error!r}"))
        checks = [structs.replace(check, note="") for check in result.checks]
        return Row(run, result.verdict, self._without_paths(result.reason), checks)


def _serve(requests: BinaryIO, answers: BinaryIO) -> None:
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    stopping = threading.Event()

    def listen() -> None:
        """The pipe closes however the campaign ends, so no worker outlives it."""
        try:
            with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    inbox.put(pickle.load(requests))
        finally:
            stopping.set()
            inbox.put(None)

    def answer(message: object) -> None:
        answers.write(pickle.dumps(message))
        answers.flush()

    threading.Thread(target=listen, daemon=True).start()
    if (inputs := inbox.get()) is None:
        return
    with contextlib.ExitStack() as stack:
        try:
            simulator = Simulator(inputs, stack.enter_context(scratch_folder()).resolve(), stopping)
        except HilError as error:
            answer(str(error))
            return
        answer("")
        while (run := inbox.get()) is not None:
            answer(simulator.simulate(run))
            # A run leaves reference cycles, and dozens would pile up between collections.
            gc.collect()
            if not gc.get_freeze_count():
                gc.freeze()  # the libraries and kernels, so that later collections cost nothing


def main() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):  # a law may print
        os.dup2(nowhere, descriptor)
    with contextlib.suppress(BrokenPipeError), answers:
        _serve(requests, answers)


if __name__ == "__main__":
    main()
