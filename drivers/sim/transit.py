"""What becomes of messages on their way: samples on the sim backend, bytes on the emulated one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from numpy.random import Generator

from .schedule import INSTANT_S, Troubles

T = TypeVar("T")
_CORRUPT_SHARE, _LOSS_SHARE, _DELAY_S = 0.2, 0.3, 0.3


def is_lost(troubles: Troubles) -> bool:
    return troubles.cut_off or any(each.strikes(_LOSS_SHARE) for each in troubles.of("loss"))


class Transit(Generic[T]):
    """From one device to the host, in order."""

    def __init__(self, troubles: Troubles, damage: Callable[[T, Generator], T]) -> None:
        self._troubles, self._damage = troubles, damage
        self._held: deque[tuple[float, T]] = deque()

    def send(self, message: T, now_s: float) -> None:
        if self._troubles.has("silent") or is_lost(self._troubles):
            return
        for each in self._troubles.of("corrupt"):
            if each.strikes(_CORRUPT_SHARE):
                message = self._damage(message, each.random)
        self._held.append((now_s, message))

    def arrivals(self, now_s: float) -> list[T]:
        """When a delay ends, all that it held arrives at once."""
        delay_s = sum(each.fault.delay_s or _DELAY_S for each in self._troubles.of("delay"))
        arrived = []
        while self._held and self._held[0][0] + delay_s <= now_s + INSTANT_S:
            arrived.append(self._held.popleft()[1])
        return [] if self._troubles.cut_off or self._troubles.has("silent") else arrived
