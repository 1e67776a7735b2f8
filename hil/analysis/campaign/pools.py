"""Where runs are simulated, and getting their rows back in order."""

from __future__ import annotations

import contextlib
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from hil.analysis.campaign.inputs import CampaignInputs
from hil.analysis.campaign.processes import WorkerProcesses
from hil.analysis.campaign.row import Row

_AHEAD = 16  # runs for each worker, so that one slow run does not leave the others idle
_POLL_S = 0.25


class Pool(Protocol):
    @property
    def workers(self) -> int: ...

    def submit(self, run: int) -> Future[Row]:
        """Its result raises HilError if the campaign cannot go on."""

    def close(self) -> None: ...


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalPool:
    def __init__(self, inputs: CampaignInputs, workers: int) -> None:
        self.workers = workers
        self._processes, self._threads = WorkerProcesses(inputs), ThreadPoolExecutor(workers)

    def submit(self, run: int) -> Future[Row]:
        return self._threads.submit(self._processes.simulate, run)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._processes.close()
        self._threads.shutdown()


def rows_in_order(pool: Pool, runs: range) -> Iterator[Row | None]:
    """Yields None a few times a second while it waits."""
    waiting: deque[Future[Row]] = deque()
    while runs or waiting:
        room = max(0, _AHEAD * max(pool.workers, 1) - len(waiting))
        waiting.extend(map(pool.submit, runs[:room]))
        runs, row = runs[room:], None
        with contextlib.suppress(TimeoutError):
            row = waiting[0].result(_POLL_S)
            waiting.popleft()
        yield row
