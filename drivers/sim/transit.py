"""What becomes of messages on their way: samples on the sim backend, bytes on the emulated one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from numpy.random import Generator

from .schedule import INSTANT_S, ActiveFaults

T = TypeVar("T")
_CORRUPT_SHARE, _LOSS_SHARE, _DELAY_S = 0.2, 0.3, 0.3


def is_lost(faults: ActiveFaults) -> bool:
    return faults.cut_off or any(each.affects_next(_LOSS_SHARE) for each in faults.of("loss"))


class Transit(Generic[T]):
    """From one device to the host, in order."""

    def __init__(self, faults: ActiveFaults, damage: Callable[[T, Generator], T]) -> None:
        self._faults, self._damage = faults, damage
        self._held: deque[tuple[float, T]] = deque()

    def send(self, message: T, now_s: float) -> None:
        if self._faults.has("silent") or is_lost(self._faults):
            return
        for each in self._faults.of("corrupt"):
            if each.affects_next(_CORRUPT_SHARE):
                message = self._damage(message, each.random)
        self._held.append((now_s, message))

    def arrivals(self, now_s: float) -> list[T]:
        """When a delay ends, all that it held arrives at once."""
        delay_s = sum(each.fault.delay_s or _DELAY_S for each in self._faults.of("delay"))
        arrived = []
        while self._held and self._held[0][0] + delay_s <= now_s + INSTANT_S:
            arrived.append(self._held.popleft()[1])
        return [] if self._faults.cut_off or self._faults.has("silent") else arrived
