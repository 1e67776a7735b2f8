"""What the executive asks of flight software, whoever wrote it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from hil.safety.vehicle import Activity


class FlightSoftware(Protocol):
    def start(self) -> Activity[None]:
        """Before each arming. Raises HilError."""

    def step(self) -> None:
        """From the core's inputs, state and reference to its wanted torque. Raises FaultError."""

    def stop(self) -> Activity[None]:
        """Once the wheels are idle. Raises FaultError."""


class OurSoftware:
    """Our feedback. It also flies the stop sequence, whoever flew the steps."""

    def __init__(self, control: Callable[[], None]) -> None:
        self.step = control

    def start(self) -> Activity[None]:
        yield from ()

    stop = start
