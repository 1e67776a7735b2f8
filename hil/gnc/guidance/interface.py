"""What every guidance method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from hil.config.scenario import Partner
from hil.geometry.cones import Cone
from hil.geometry.quaternions import IDENTITY, Quat
from hil.geometry.vectors import ZERO, Vec3
from hil.gnc.control.envelope import Envelope
from hil.jit import new
from hil.state import Reference, State

Guide = Callable[[float], bool]
"""Sets the reference for a time since the plan's start, and says whether the plan is done.

It is called once a tick, though a tick may be missed. It raises NoSafePlanError if it cannot go on.
"""


class Motion(NamedTuple):
    attitude: Quat
    rate_rad_s: Vec3 = ZERO  # body axes


class Situation(NamedTuple):
    """Everything that a plan starts from and must respect."""

    start: Motion
    momentum_nms: Vec3  # of the body and wheels together, in reference axes
    cones: tuple[Cone, ...]  # where they are at the start, with what is left of their budgets
    envelope: Envelope
    lenient: bool = False  # a step's limits may be lowered to what the wheels give, not refused
    partner: Partner | None = None
    partner_start: Motion = Motion(IDENTITY)
    time_s: float | None = None  # by the loop's `State.time_s`, if it comes from a loop


class LegSummary(NamedTuple):
    purpose: str
    angle_rad: float  # never negative: the axis gives the direction
    duration_s: float
    axis: Vec3  # body axes
    peak_rate_rad_s: float
    accel_rad_s2: float


class Background(Protocol):
    """Work that is done beside the loop, one piece at a time."""

    def submit(self, work: Callable[[], Any]) -> None:
        """`work` and its result must pickle. The result of any earlier piece is dropped."""

    def collect(self) -> Any:
        """The result, once; None until it has come, which is in the next tick at the soonest."""


class AtOnce:
    """Background work for where there is no loop to hold up."""

    def __init__(self) -> None:
        self._result: Any = None

    def submit(self, work: Callable[[], Any]) -> None:
        self._result = work()

    def collect(self) -> Any:
        result, self._result = self._result, None
        return result


class ControlLoop(NamedTuple):
    """What a guide reads and writes."""

    state: State
    reference: Reference
    lead_s: float  # the feed-forward covers the period that begins this much later
    period_s: float
    background: Background | None = None


def offline_loop(period_s: float, lead_s: float = 0.0) -> ControlLoop:
    """For stepping through a plan with no vehicle."""
    return ControlLoop(new(State), new(Reference), lead_s, period_s)


class Plan(Protocol):
    """Made beside the loop and sent to it, so it must pickle."""

    @property
    def duration_s(self) -> float: ...

    @property
    def end(self) -> Motion: ...

    @property
    def legs(self) -> tuple[LegSummary, ...]: ...

    def guide(self, loop: ControlLoop) -> Guide:
        """Binding changes nothing, so it can be done once before arming to compile the guide."""
