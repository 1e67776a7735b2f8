"""What the executive tells the world beside it, and what it is told."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from hil.config.steps import SlewSpec
from hil.errors import HilError
from hil.gnc.guidance.interface import Plan, Situation
from hil.outcome import Event

COMPILING = Event(0.0, "compile", "compiling, which takes a while; later starts will be quick")
FROM_TEST = -1  # the ticket of a test's commands, which are answered among the events


class Reply(NamedTuple):
    ticket: int
    accepted: bool
    text: str


class PlanRequest(NamedTuple):
    number: int
    situation: Situation
    step: int | SlewSpec  # one of the scenario's, or the operator's own
    whole: bool = False  # a rehearsal of that step and all after it


class PlanAnswer(NamedTuple):
    number: int
    plan: Plan | None = None
    duration_s: float = 0.0
    error: HilError | None = None
    samples: tuple[Plan, ...] = ()  # from a rehearsal: one of each kind


class Preview(NamedTuple):
    """For displays alone, so it follows its plan and never holds that up."""

    number: int
    duration_s: float
    path_xyzw: list[float]


class Work(NamedTuple):
    number: int
    do: Callable[[], Any]


class Done(NamedTuple):
    number: int
    result: Any = None
    error: HilError | None = None


Outgoing = Event | PlanRequest | Work | Reply
