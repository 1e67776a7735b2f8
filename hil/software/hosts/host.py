"""What every host offers. Messages are maps with the fields of `hil.software.interface`."""

from __future__ import annotations

from typing import Any, Protocol

Fields = dict[str, Any]


class SoftwareError(Exception):
    """The software reported a failure, such as "hil_step returned 2". `detail` is for the log."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(cause)
        self.detail = detail


class Host(Protocol):
    """Making one, or `start`, raises BadKeyError for a mistake in the `[software]` table."""

    def start(self, config: Fields) -> None: ...

    def step(self, inputs: Fields) -> Fields:
        """The harness checks the outputs, so a host passes on whatever it is given."""

    def stop(self) -> None: ...
