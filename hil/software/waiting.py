"""Waiting for a socket, where the other process usually answers within microseconds."""

from __future__ import annotations

import select
import socket
import time

_POLL_S = 300e-6
_MOST_RESTS = 256


class Waiter:
    """A processor that sleeps wakes late and with cold caches, which doubles the cost of a tick.

    So this polls first. Whenever that does not pay, as on a busy machine, it tries less often.
    """

    def __init__(self, source: socket.socket) -> None:
        self._sources = [source]
        self._rests = self._rests_left = 0

    def is_readable(self, timeout_s: float | None) -> bool:
        if self._rests_left or timeout_s == 0:
            self._rests_left = max(0, self._rests_left - 1)
        elif self._poll():
            self._rests //= 2
            return True
        else:
            self._rests_left = self._rests = min(2 * self._rests + 1, _MOST_RESTS)
        return bool(select.select(self._sources, (), (), timeout_s)[0])

    def _poll(self) -> bool:
        until_s = time.perf_counter() + _POLL_S
        while not select.select(self._sources, (), (), 0)[0]:
            if time.perf_counter() > until_s:
                return False
        return True
