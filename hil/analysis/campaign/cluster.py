"""Simulating runs on a Dask cluster."""

from __future__ import annotations

import contextlib
import logging
import math
import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hil.analysis.campaign.inputs import CampaignInputs
from hil.analysis.campaign.processes import WorkerProcesses
from hil.analysis.campaign.row import Row
from hil.errors import AbortError, HilError, InputError
from hil.log import logged

_CONNECT_S = 10
_RECOUNT_S = 2.0
_IDLE_S = 10.0
_FETCHERS = 8


class _SharedWorkers:
    """A campaign's processes on one Dask worker. They end when idle: the client may be killed."""

    def __init__(self, inputs: CampaignInputs) -> None:
        self.processes, self.busy, self.used_s = WorkerProcesses(inputs), 0, time.monotonic()


_by_campaign: dict[str, _SharedWorkers] = {}
_lock = threading.Lock()


def _close_when_idle(campaign: str, shared: _SharedWorkers) -> None:
    while True:
        time.sleep(_IDLE_S / 10)
        with _lock:
            if not shared.busy and time.monotonic() > shared.used_s + _IDLE_S:
                del _by_campaign[campaign]
                break
    shared.processes.close()


def _identity(inputs: CampaignInputs) -> CampaignInputs:
    return inputs


def _simulate(campaign: str, inputs: CampaignInputs, run: int) -> Row | HilError:
    """An error is returned, or each worker would log a traceback for it."""
    with _lock:
        if (shared := _by_campaign.get(campaign)) is None:
            shared = _by_campaign[campaign] = _SharedWorkers(inputs)
            threading.Thread(target=_close_when_idle, args=(campaign, shared), daemon=True).start()
        shared.busy += 1
    try:
        return shared.processes.simulate(run)
    except HilError as error:
        return error
    finally:
        with _lock:
            shared.busy, shared.used_s = shared.busy - 1, time.monotonic()


@contextlib.contextmanager
def _as_abort_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Dask passes on whatever a worker raised
        cause = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
        raise AbortError(
            f"the cluster failed ({cause}); check that its scheduler is up, and that it and "
            "every worker have this version of gyrostat-hil"
        ) from None


def _fetch(future: Any) -> Row:
    """With no timeout, which would cancel a slow transfer each time."""
    with _as_abort_error():
        answer: Row | HilError = future.result()
    if isinstance(answer, HilError):
        raise answer
    return answer


class ClusterPool:
    def __init__(self, inputs: CampaignInputs, address: str) -> None:
        """Raises InputError."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask: pip install 'gyrostat-hil[cluster]'"
            ) from None
        if not address.strip():  # Dask would start a cluster of its own
            raise InputError("--scheduler: is empty; give an address such as tcp://host:8786")
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # its tracebacks
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"--scheduler: cannot reach {address}: {error}") from None
        self._fetchers = ThreadPoolExecutor(_FETCHERS)
        self._name = secrets.token_hex(8)
        # A task's result, unlike scattered data, is made again if its worker dies.
        self._inputs = self._client.submit(_identity, inputs, key=f"inputs-{self._name}")
        self._workers, self._counted_s = 0, -math.inf

    @property
    def workers(self) -> int:
        if time.monotonic() > self._counted_s + _RECOUNT_S:
            with _as_abort_error():
                self._workers = sum(self._client.nthreads().values())
            self._counted_s = time.monotonic()
        return self._workers

    def submit(self, run: int) -> Future[Row]:
        key = f"run-{self._name}", run
        with _as_abort_error():
            future = self._client.submit(_simulate, self._name, self._inputs, run, key=key)
        return self._fetchers.submit(_fetch, future)

    def close(self) -> None:
        self._fetchers.shutdown(wait=False, cancel_futures=True)
        with logged("closing the Dask client"):
            self._client.close()
