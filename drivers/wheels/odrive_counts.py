"""A wheel's speed from an ODrive's encoder counts, for while firmware 0.5.6 hides its estimate."""

from __future__ import annotations

import math
from collections import deque

_SPAN_S = 0.2  # long enough that the replies' jitter does little harm


class CountedSpeed:
    """The drive does not give its counts per turn, so the highest count within a turn stands in.

    That can only overstate the speed. Until the count has wrapped it says nothing of the turn, and
    a wheel that is slower than `least_rad_s` may then read as zero.
    """

    def __init__(self, least_rad_s: float) -> None:
        self._watch_s = max(_SPAN_S, math.tau / least_rad_s)
        self._totals: deque[tuple[float, int]] = deque()
        self.clear()

    def clear(self) -> None:
        self._totals.clear()
        self._first_s, self._first_offset = math.nan, 0
        self._per_turn, self._wrapped = 1, False
        self.speed_rad_s: float | None = None

    def add(self, time_s: float, total: int, within_turn: int) -> None:
        totals, offset = self._totals, total - within_turn
        if not totals:
            self._first_s, self._first_offset = time_s, offset
        self._per_turn = max(self._per_turn, within_turn + 1)
        self._wrapped |= abs(_int32(offset - self._first_offset)) >= self._per_turn
        totals.append((time_s, total))
        while len(totals) > 2 and time_s - totals[1][0] >= _SPAN_S:
            totals.popleft()
        then_s, then = totals[0]
        if self._wrapped and time_s - then_s >= _SPAN_S:
            self.speed_rad_s = math.tau * _int32(total - then) / self._per_turn / (time_s - then_s)
        elif time_s - self._first_s >= self._watch_s:
            self.speed_rad_s = 0.0


def _int32(difference: int) -> int:
    return (difference + 2**31) % 2**32 - 2**31
