"""The tick. A simulation, a rig and a replay all run this one function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from hil.executive.executive import Executive


class Devices(Protocol):
    def read(self) -> float:
        """Put the new samples in the executive's inputs, and return the time."""

    def write(self, now_s: float) -> None:
        """Give the wheels their order and their torques."""


def tick(
    devices: Devices, executive: Executive, judge: Callable[[], None], publish: Callable[[], None]
) -> None:
    """Between the read and the write there is no clock and no I/O, so a run can be replayed."""
    now_s = devices.read()
    executive.estimate(now_s)
    executive.detect_faults()
    executive.run_flight_software()
    executive.guard()
    devices.write(now_s)
    judge()
    publish()


def skip() -> None:
    """In place of judging or publishing."""
