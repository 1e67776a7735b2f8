"""Hosted software's answers in the input log, so that a replay needs none of a lab's code."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from hil.software.link import Heard, Link


class LoggedLink:
    def __init__(self, link: Link, note: Callable[[Heard], None]) -> None:
        self._link, self._note, self.waits = link, note, link.waits
        self.open, self.send, self.hang_up = link.open, link.send, link.hang_up
        self.kill, self.close = link.kill, link.close

    def receive(self) -> Heard | None:
        if heard := self._link.receive():
            self._note(heard)
        return heard


class RecordedLink:
    """Answers come in the ticks in which they first did. With `live`, they are made afresh."""

    def __init__(self, live: Link | None, *, waits: bool) -> None:
        self._live, self.waits = live, waits
        self.due: deque[Heard] = deque()

    def open(self, config: bytes) -> None:
        if self._live:
            self._live.open(config)

    def send(self, inputs: bytes) -> None:
        if self._live:
            self._live.send(inputs)

    def hang_up(self) -> None:
        if self._live:
            self._live.hang_up()

    def receive(self) -> Heard | None:
        recorded = self.due.popleft() if self.due else None
        return self._live.receive() if recorded and self._live else recorded

    def kill(self) -> str:
        return self._live.kill() if self._live else ""

    def close(self) -> None:
        if self._live:
            self._live.close()
