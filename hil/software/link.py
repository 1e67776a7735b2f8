"""What hosted software is reached through: a process, or a recording of one."""

from __future__ import annotations

from typing import Protocol

from msgspec import Struct


class Heard(Struct, tag=True):
    """A line from the software, or why there will be none. Empty for a start or a clean end."""

    line: bytes = b""
    failure: str = ""
    printed: str = ""  # the last of it, with a failure
    key: str | None = None  # of `[software]`, if the failure is a mistake there


class Link(Protocol):
    """After each of `open`, `send` and `hang_up`, `receive` gives one `Heard`."""

    waits: bool  # in `receive`, which else gives None until there is something

    def open(self, config: bytes) -> None: ...

    def send(self, inputs: bytes) -> None: ...

    def hang_up(self) -> None: ...

    def receive(self) -> Heard | None: ...

    def kill(self) -> str:
        """Never waits. Returns the last that the software printed."""

    def close(self) -> None: ...
