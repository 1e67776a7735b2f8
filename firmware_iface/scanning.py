"""Finding messages in a stream with no escapes, where only a message's check confirms its start."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
WAIT, NOISE = (0, None), (1, None)


class Parser(Generic[T]):
    """Given the buffer and a start, `decode` returns a size and a message, or WAIT or NOISE."""

    def __init__(self, start: bytes, decode: Callable[[bytes, int], tuple[int, T | None]]) -> None:
        self._start, self._decode, self._pending = re.compile(start), decode, b""
        self.bad_frames = 0

    def feed(self, data: bytes) -> list[T]:
        buffer, position, messages = self._pending + data, 0, []
        self._pending = b""
        while start := self._start.search(buffer, position):
            used, message = self._decode(buffer, at := start.start())
            if not used:
                self._pending = buffer[at:]
                break
            if message is None:
                self.bad_frames += 1
            else:
                messages.append(message)
            position = at + used
        return messages
