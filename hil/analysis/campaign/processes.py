"""The worker processes of one machine.

Runs are simulated in these even on a Dask worker, whose own threads could neither run side by side,
nor interrupt a law that hangs, nor outlive one that crashes.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from typing import Any

from hil.analysis.campaign.inputs import CampaignInputs
from hil.analysis.campaign.row import Row
from hil.errors import AbortError, InputError

TRIES = 3
_EXIT_TIMEOUT_S = 2.0


class _Worker:
    def __init__(self) -> None:
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        self.ready = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "hil.analysis.campaign.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the command alone
            env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout

    def ask(self, message: object) -> Any:
        """None if it has died."""
        try:
            self._requests.write(pickle.dumps(message))
            self._requests.flush()
            return pickle.load(self._answers)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return None

    def ask_to_exit(self) -> None:
        with contextlib.suppress(OSError):  # it has died already
            self._requests.close()

    def end(self) -> None:
        self.ask_to_exit()
        try:
            self._process.wait(_EXIT_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._answers.close()


class WorkerProcesses:
    """Starts a worker for each concurrent call of `simulate`, and keeps it for later calls."""

    def __init__(self, inputs: CampaignInputs) -> None:
        self._inputs, self._lock, self._closed = inputs, threading.Lock(), False
        self._all: set[_Worker] = set()
        self._idle: list[_Worker] = []

    def _take(self, *, fresh: bool) -> _Worker:
        with self._lock:
            if self._closed:
                raise AbortError("the workers have been stopped")
            if self._idle and not fresh:
                return self._idle.pop()
            try:
                self._all.add(worker := _Worker())
            except OSError as error:
                raise AbortError(f"cannot start a worker: {error.strerror}") from None
            return worker

    def _drop(self, worker: _Worker) -> None:
        worker.end()
        with self._lock:
            self._all.discard(worker)

    def simulate(self, run: int) -> Row:
        """Raises HilError if no worker can start."""
        began = 0
        for tried in range(TRIES):
            worker = self._take(fresh=tried > 0)  # the idle ones may have been killed too
            if not worker.ready:
                if refusal := worker.ask(self._inputs):
                    self._drop(worker)
                    raise InputError(f"a worker cannot run this campaign: {refusal}")
                worker.ready = refusal is not None
            began += worker.ready
            row: Row | None = worker.ask(run)
            if row:
                with self._lock:
                    self._idle.append(worker)
                return row
            self._drop(worker)
        if began < TRIES or self._closed:  # then the run is not to blame
            raise AbortError(f"{TRIES} workers in a row died, at least one before its run began")
        return Row(run, "error", f"its worker died in each of {TRIES} tries")

    def close(self) -> None:
        with self._lock:
            self._closed, workers = True, list(self._all)
        for worker in workers:
            worker.ask_to_exit()
        for worker in workers:
            worker.end()
