"""Getting plans from beside the loop, and following them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hil.config.steps import SlewSpec
from hil.errors import AbortError, NoSafePlanError
from hil.executive.messages import Done, Outgoing, PlanAnswer, PlanRequest, Work
from hil.geometry.quaternions import IDENTITY, quat
from hil.gnc.guidance.interface import Guide, Motion, Plan
from hil.gnc.guidance.legs import carry_on
from hil.jit import cell
from hil.safety import stop_sequence
from hil.safety.vehicle import Activity, Vehicle
from hil.state import LAW

_PLAN_WAIT_S = 120.0
_MOVING_PLAN_WAIT_S = 0.3  # after this, a plan for a moving body starts too far in the past


class BackgroundJobs:
    """A guide's work, sent out to where plans are made."""

    def __init__(self, outbox: list[Outgoing]) -> None:
        self._outbox, self._number = outbox, 0
        self._done: Done | None = None

    def submit(self, work: Callable[[], Any]) -> None:
        self._number, self._done = self._number + 1, None
        self._outbox.append(Work(self._number, work))

    def deliver(self, done: Done) -> None:
        if done.number == self._number:
            self._done = done

    def collect(self) -> Any:
        done, self._done = self._done, None
        if done and done.error:
            raise done.error
        return done and done.result


class Follower:
    def __init__(self, vehicle: Vehicle, outbox: list[Outgoing]) -> None:
        self.vehicle, self._outbox = vehicle, outbox
        self._has_law = vehicle.setup.scenario.law is not None
        self._background, self._kind = BackgroundJobs(outbox), cell(vehicle.core.reference, "kind")
        self.step: int | SlewSpec = 0  # what is being run: a step's index, or the operator's slew
        self.plan: Plan | None = None  # the present step's, once it has come
        self.plan_began_s = math.inf  # the present step's, once it has begun
        self._asked = self._awaited = 0
        self._answer: PlanAnswer | None = None
        vehicle.guide(carry_on(Motion(IDENTITY)))  # compiled now, not when armed

    def begin(self, step: int | SlewSpec) -> None:
        self.step, self.plan, self.plan_began_s = step, None, math.inf

    def announce(self, words: str) -> None:
        name = f"step {self.step}" if isinstance(self.step, int) else "commanded"
        self.vehicle.tell("step", f"{name}: {words}")

    def ask(self, step: int | SlewSpec, start: Motion, *, whole: bool = False) -> int:
        """Returns the number that the answer will carry."""
        self._asked += 1
        self._outbox.append(PlanRequest(self._asked, self.vehicle.situation(start), step, whole))
        return self._asked

    def deliver(self, answer: PlanAnswer | Done) -> None:
        if isinstance(answer, Done):
            self._background.deliver(answer)
        elif answer.number == self._awaited:
            self._answer = answer

    def _await(
        self, number: int, most_s: float, meanwhile: Guide | None
    ) -> Activity[PlanAnswer | None]:
        vehicle, began_s = self.vehicle, self.vehicle.now_s
        self._awaited, self._answer = number, None
        while self._answer is None and vehicle.now_s - began_s <= most_s:
            if meanwhile:
                meanwhile(vehicle.now_s - began_s)
            yield
        if self._answer is None and most_s == _PLAN_WAIT_S:
            raise AbortError(f"no plan came within {_PLAN_WAIT_S:g} s")
        return self._answer

    def rehearse(self, first: int) -> Activity[float]:
        """Plan the steps from here, so that a run which cannot finish never starts."""
        number = self.ask(first, self.vehicle.measured_motion(), whole=True)
        answer = yield from self._await(number, _PLAN_WAIT_S, None)
        assert answer
        if answer.error:
            raise answer.error
        for plan in answer.samples:
            self.vehicle.guide(plan, self._background)
        return answer.duration_s

    def halt(self) -> Activity[Motion]:
        yield from stop_sequence.brake(self.vehicle)
        return Motion(quat(self.vehicle.core.state.attitude))

    def get_plan(self, start: Motion | None, *, backdated: bool = False) -> Activity[Plan]:
        """With no `start`, from wherever the body can stop. Raises NoSafePlanError.

        The plan's time counts from its request if it is `backdated` or the body moves.
        """
        vehicle = self.vehicle
        while True:
            start = start or (yield from self.halt())
            asked_s, moving = vehicle.now_s, any(start.rate_rad_s)
            self.plan_began_s = asked_s if moving else math.inf
            most_s = _MOVING_PLAN_WAIT_S if moving else _PLAN_WAIT_S
            number = self.ask(self.step, start)
            if answer := (yield from self._await(number, most_s, vehicle.guide(carry_on(start)))):
                break
            self.announce("its plan is late, so the body stops first")
            start = None
        if answer.plan is None:
            raise NoSafePlanError(str(answer.error))
        self.plan_began_s = asked_s if moving or backdated else vehicle.now_s
        return answer.plan

    def follow(self, plan: Plan, also: Callable[[float], None] | None = None) -> Activity[Motion]:
        """`also` is called in each tick, with the time along the plan."""
        vehicle, began_s, law = self.vehicle, self.plan_began_s, self._has_law
        self.plan, guide = plan, vehicle.guide(plan, self._background)
        while not guide(vehicle.now_s - began_s):
            if also:
                also(vehicle.now_s - began_s)
            if law:
                self.apply_law()
            yield
        return vehicle.present_motion()

    def apply_law(self) -> None:
        """Leave this tick's reference to the scenario's law, if it has one."""
        if self._has_law:
            self._kind[0] = LAW
