"""What a flight tells the world beside it, and what it is told."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hil.config.scenario import Hold, Slew
from hil.config.setup import Setup
from hil.errors import HilError, InputError
from hil.executive.planning import plan_step, plan_steps
from hil.gnc.guidance.interface import Plan, Situation
from hil.gnc.guidance.preview import preview
from hil.outcome import Event

COMPILING = Event(0.0, "compile", "compiling, which takes a while; later starts will be quick")
SCRIPT = -1  # the ticket of a test's commands, which are answered among the events


class Command(NamedTuple):
    ticket: int
    verb: str
    slew: Slew | None = None
    expires_s: float = math.inf  # on the loop's clock


class Reply(NamedTuple):
    ticket: int
    accepted: bool
    text: str


class PlanRequest(NamedTuple):
    number: int
    situation: Situation
    step: int | Slew  # one of the scenario's, or the operator's own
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


def answer(setup: Setup, request: PlanRequest | Work) -> PlanAnswer | Done:
    """Runs beside the loop, however long it takes."""
    if isinstance(request, PlanRequest):
        return _plan(setup, request)
    try:
        return Done(request.number, request.do())
    except HilError as error:
        return Done(request.number, error=error)


def preview_of(setup: Setup, request: PlanRequest | Work, reply: object) -> Preview | None:
    if not (isinstance(request, PlanRequest) and isinstance(reply, PlanAnswer) and reply.plan):
        return None
    if isinstance(request.step, int) and isinstance(setup.scenario.steps[request.step], Hold):
        return None
    attitudes = preview(reply.plan, request.situation.time_s)
    path = [round(float(x), 5) for attitude in attitudes for x in attitude]
    return Preview(request.number, float(reply.duration_s), path)


def require_commandable(setup: Setup, step: Slew) -> None:
    """Raises InputError."""
    if step.final_rate_deg_s:
        raise InputError("a commanded slew must end at rest")
    used = {other.guidance for other in setup.scenario.steps if isinstance(other, Slew)}
    if step.guidance not in {"sas", "min-time", *used}:  # its code would stall the loop
        raise InputError(
            f"{step.guidance} is not ready: only sas, min-time and the scenario's own are"
        )


def _plan(setup: Setup, request: PlanRequest) -> PlanAnswer:
    number, situation, step, whole = request
    try:
        if isinstance(step, Slew):
            require_commandable(setup, step)
            plan = plan_step(step, situation)
        elif whole:
            total_s, samples = 0.0, {}
            for plan in plan_steps(setup, situation, step):
                total_s, samples[type(plan)] = total_s + plan.duration_s, plan
            return PlanAnswer(number, duration_s=total_s, samples=tuple(samples.values()))
        else:
            plan = next(plan_steps(setup, situation, step))
    except HilError as error:
        return PlanAnswer(number, error=error)
    return PlanAnswer(number, plan, plan.duration_s)
