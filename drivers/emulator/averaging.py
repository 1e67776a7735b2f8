"""A gyro that sends the mean of its rate over a window, stamped with the window's end."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from hil.ports import GyroSample

from ..sim.schedule import INSTANT_S


class Averaging:
    """A simulated sample stands for the mean of the window that it is the middle of.

    That is exact while the rate changes steadily. A mean of neighbouring samples would smooth the
    bench's noise, which is already that of a mean.
    """

    def __init__(self) -> None:
        self._held: deque[GyroSample] = deque()

    def finished(
        self, samples: Iterable[GyroSample], half_window_s: float, now_s: float
    ) -> Iterator[GyroSample]:
        self._held.extend(replace(s, time_s=s.time_s + half_window_s) for s in samples)
        while self._held and self._held[0].time_s <= now_s + INSTANT_S:
            yield self._held.popleft()
