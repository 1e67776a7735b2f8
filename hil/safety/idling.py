"""Telling wheels to idle until they confirm it: in a stop, in the failsafe and in a check."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from typing import TypeVar

from hil.ports import Clock, Wheel

K = TypeVar("K")
STILL_ARMED = "it is still armed"
_STALE_S = 0.5


def idle_and_confirm(
    attempts: Mapping[K, Callable[[], str]],
    clock: Clock,
    patience_s: float,
    earliest_s: float = 0.0,
) -> Generator[None, None, dict[K, str]]:
    """Yields between rounds. Returns the wheels that have not confirmed, each with the reason.

    An attempt gives that reason, or "" for an idle wheel. No wheel is believed before `earliest_s`,
    as its word may date from before a request to arm.
    """
    began_s = clock()
    while True:
        left = {wheel: reason for wheel, attempt in attempts.items() if (reason := attempt())}
        waited_s = clock() - began_s
        if waited_s >= patience_s or (not left and waited_s >= earliest_s):
            return left
        yield


def wait_for(
    rounds: Generator[None, None, dict[K, str]], pause: Callable[[], object]
) -> dict[K, str]:
    """Run `idle_and_confirm` to its end, where there is no tick to do so."""
    while True:
        try:
            next(rounds)
        except StopIteration as end:
            return dict(end.value)
        pause()


def ask_to_idle(wheel: Wheel, pump: Callable[[], None], clock: Clock) -> str:
    """One attempt, through a driver. Its failure is only a reason, so the other wheels go on."""
    try:
        wheel.idle()
        pump()
        sample = wheel.read()
    except Exception as error:
        return str(error) or repr(error)
    if not sample.valid or clock() - sample.time_s >= _STALE_S:
        return "no answer"
    return STILL_ARMED if sample.armed else ""
