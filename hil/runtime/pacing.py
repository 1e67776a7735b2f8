"""Absolute deadlines, and the privileges that help to meet them."""

from __future__ import annotations

import ctypes
import gc
import math
import os
import resource
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from hil.ports import Clock

CONTROL_PRIORITY = 49  # just under the kernel's interrupt threads, which carry the links
LOADING_PRIORITY = 47  # until arming: loading takes seconds, in which another run must go on
_SLICE_S = 0.002  # arrival times are only as good as this
_MOST_WARMING = 0.3  # of the period
_WAKING_S, _COLD = 120e-6, 4  # how late a sleep ends, and how many warm ticks a cold one takes
_MCL_CURRENT, _MCL_FUTURE = 1, 2


class Warming(Protocol):
    """Work to do just before each deadline, which is then waited for without sleeping."""

    cost_s: float  # at best

    def tick(self) -> None: ...


class Pacer:
    def __init__(
        self,
        period_s: float,
        clock: Clock,
        sleep: Callable[[float], None],
        warming: Warming | None = None,
    ) -> None:
        """Warming is left out where it would take much of the period."""
        self._period_s, self._clock, self._sleep = period_s, clock, sleep
        most_s = _MOST_WARMING * period_s
        self._warming = warming if warming and _COLD * warming.cost_s < most_s else None
        self._lead_s = (
            min(_WAKING_S + _COLD * self._warming.cost_s, most_s) if self._warming else 0.0
        )
        self._epoch_s, self._slot = clock(), 0

    def wait(self, meanwhile: Callable[[], None] | None = None) -> tuple[float, int]:
        """Returns how late it woke, and how many deadlines were skipped for being past."""
        last, lead_s = self._slot, self._lead_s
        slot = max(last, self._slot_at(self._clock())) + 1
        deadline_s = self._epoch_s + slot * self._period_s
        while (left_s := deadline_s - self._clock()) > lead_s:
            if meanwhile and left_s > 1.5 * _SLICE_S:
                self._sleep(_SLICE_S)
                meanwhile()
            else:
                self._sleep(left_s - lead_s)
        if self._warming and left_s > -lead_s:
            self._warming.tick()
        while (left_s := deadline_s - self._clock()) > 0:
            pass
        # A tick that begins over half a period late stands for the next too: no two come close.
        self._slot = max(slot, self._slot_at(deadline_s - left_s + 0.5 * self._period_s))
        return -left_s, self._slot - last - 1

    def _slot_at(self, time_s: float) -> int:
        return math.floor((time_s - self._epoch_s) / self._period_s)


@contextmanager
def priority(level: int) -> Iterator[int]:
    """Yields the calling thread's first-in, first-out priority; 0 if it was refused.

    It is given back, or Python's slow exit would starve another run's loop.
    """
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(level))
    except (OSError, AttributeError):
        level = 0
    try:
        yield level
    finally:
        if level:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def change_priority(level: int) -> None:
    """Within `priority`, and to no more than that granted."""
    with suppress(OSError, AttributeError):  # it was refused
        os.sched_setparam(0, os.sched_param(level))


def _pin() -> int | None:
    """To an isolated processor if there is one, or else to the last."""
    try:
        isolated = Path("/sys/devices/system/cpu/isolated").read_text().strip()
    except OSError:
        isolated = ""
    try:
        last = isolated.replace("-", ",").split(",")[-1]
        cpu = int(last) if last else max(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cpu})
    except (OSError, AttributeError):
        return None
    return cpu


def _lock_memory() -> bool:
    # Under a limit, locking future pages would turn a later allocation into a crash.
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
    return bool(ctypes.CDLL(None).mlockall(_MCL_CURRENT | (_MCL_FUTURE if unlimited else 0)) == 0)


@contextmanager
def real_time() -> Iterator[dict[str, Any]]:
    """Asks for all that helps a loop to keep time, and yields what was granted."""
    gc.collect()
    gc.disable()  # a tick makes no cycles, and a collection takes milliseconds
    locked = _lock_memory()
    try:
        with priority(CONTROL_PRIORITY) as level:
            yield {"priority": level, "cpu": _pin(), "memory_locked": locked}
    finally:
        gc.enable()
