"""Flying the steps, and the operator's slews: each is planned beside the loop, then followed."""

from __future__ import annotations

import math

from hil.config.scenario import Hold, Slew, Step, Sway, Sweep, Torque, Track
from hil.errors import AbortError, NoSafePlanError
from hil.executive.messages import PlanAnswer, PlanRequest
from hil.executive.steps import sweep as sweeping
from hil.geometry.quaternions import IDENTITY, quat
from hil.geometry.vectors import ZERO, norm, vec3
from hil.gnc.guidance.interface import Guide, Motion, Plan
from hil.gnc.guidance.legs import carry_on
from hil.jit import cell, cells
from hil.safety import stop_sequence as stopping
from hil.safety.vehicle import Craft, Script
from hil.software.law_runner import LawRunner
from hil.state import LAW, TORQUE, TRACK

HOLDING, GAVE_UP = "holding until the next command", "; holding instead"
_PLAN_WAIT_S = 120.0
_MOVING_PLAN_WAIT_S = 0.3  # after this, a plan for a moving body starts too far in the past


class Pilot:
    def __init__(self, craft: Craft, law: LawRunner | None) -> None:
        self._craft, self._law = craft, law
        self._step, self._kind = cell(craft.core, "step"), cell(craft.core.reference, "kind")
        self.index = 0  # of the step that is being flown, or is next
        self.armed_s = 0.0
        self.scripted = False  # a test commands it after the steps
        self._asked = self._awaited = 0
        self._answer: PlanAnswer | None = None
        craft.guide(carry_on(Motion(IDENTITY)))  # compiled now, not when armed

    def measured_motion(self) -> Motion:
        state = self._craft.core.state
        rate = vec3(state.smooth_rate_rad_s)
        moving = norm(rate) > 2 * stopping.rest_rate_rad_s(self._craft.bench)
        return Motion(quat(state.attitude), rate if moving else ZERO)

    def present_motion(self) -> Motion:
        """The reference, if the body is following one."""
        reference = self._craft.core.reference
        if reference.kind not in (TRACK, LAW):
            return self.measured_motion()
        return Motion(quat(reference.attitude), vec3(reference.rate_rad_s))

    def ask(self, step: int | Slew, start: Motion, *, whole: bool = False) -> int:
        """Returns the number that the answer will carry."""
        self._asked += 1
        request = PlanRequest(self._asked, self._craft.situation(start), step, whole)
        self._craft.outbox.append(request)
        return self._asked

    def deliver(self, answer: PlanAnswer) -> None:
        if answer.number == self._awaited:
            self._answer = answer

    def _await(
        self, number: int, most_s: float, meanwhile: Guide | None
    ) -> Script[PlanAnswer | None]:
        craft, began_s = self._craft, self._craft.now_s
        self._awaited, self._answer = number, None
        while self._answer is None and craft.now_s - began_s <= most_s:
            if meanwhile:
                meanwhile(craft.now_s - began_s)
            yield
        if self._answer is None and most_s == _PLAN_WAIT_S:
            raise AbortError(f"no plan came within {_PLAN_WAIT_S:g} s")
        return self._answer

    def rehearse(self) -> Script[float]:
        """Plan the steps from here, so that a run which cannot finish never starts."""
        number = self.ask(self.index, self.measured_motion(), whole=True)
        answer = yield from self._await(number, _PLAN_WAIT_S, None)
        assert answer
        if answer.error:
            raise answer.error
        for plan in answer.samples:
            self._craft.guide(plan)
        return answer.duration_s

    def rewind(self) -> None:
        """A hold or a sway keeps to a slew's goal, so a body that has left it goes back first."""
        steps, index = self._craft.setup.scenario.steps, self.index
        while index and isinstance(steps[index], Hold | Sway):
            index -= 1
        if isinstance(steps[index], Slew):
            self.index = index

    def halt(self) -> Script[Motion]:
        yield from stopping.brake(self._craft)
        return Motion(quat(self._craft.core.state.attitude))

    def fly_steps(self, start: Motion | None) -> Script[None]:
        """With no `start`, from wherever the body can stop."""
        steps = self._craft.setup.scenario.steps
        while self.index < len(steps):
            step, self._step[0] = steps[self.index], self.index
            self._craft.plan_began_s = math.inf
            if isinstance(step, Torque):
                yield from self._push(step)
                start = None
            else:
                start = start or (yield from self.halt())
                start = yield from self._fly(self.index, step, start)
            self.index += 1

    def serve_operator(self, slew: Slew | None, start: Motion | None) -> Script[None]:
        """Fly the slew, if there is one, and hold until told otherwise."""
        self._step[0] = -1
        start = start or (yield from self.halt())
        if slew is not None:
            try:
                start = yield from self._fly(slew, slew, start)
            except NoSafePlanError as error:
                self._craft.tell("warning", f"{error}{GAVE_UP}")
                start = yield from self.halt()
        self._craft.tell("operator", HOLDING)
        guide = self._craft.guide(carry_on(start))
        while True:
            guide(0.0)
            if self.scripted:  # an operator may be holding to get away from the law
                self._follow_law()
            yield

    def _follow_law(self) -> None:
        if self._law:
            self._law.set_torque(self._craft.now_s - self.armed_s)
            self._kind[0] = LAW

    def _push(self, step: Torque) -> Script[None]:
        craft, torque_nm = self._craft, cells(self._craft.core.reference.torque_nm)
        craft.tell("step", f"step {self.index}: torque for {step.duration_s:g} s")
        until_s = craft.now_s + step.duration_s - 1e-9
        self._kind[0], (torque_nm[0], torque_nm[1], torque_nm[2]) = TORQUE, step.body_nm
        while craft.now_s < until_s:
            yield

    def _fly(self, which: int | Slew, step: Step, start: Motion) -> Script[Motion]:
        craft, name = self._craft, f"step {which}" if isinstance(which, int) else "commanded"
        while True:
            asked_s, moving = craft.now_s, any(start.rate_rad_s)
            craft.plan_began_s = asked_s if moving else math.inf
            most_s = _MOVING_PLAN_WAIT_S if moving else _PLAN_WAIT_S
            answer = yield from self._await(
                self.ask(which, start), most_s, craft.guide(carry_on(start))
            )
            if answer is not None:
                break
            craft.tell("step", f"{name}: its plan is late, so the body stops first")
            start = yield from self.halt()
        if answer.plan is None:
            raise NoSafePlanError(str(answer.error))
        plan, guide, law = answer.plan, craft.guide(answer.plan), self._law
        began_s = craft.now_s if not (moving or isinstance(step, Hold)) else asked_s
        craft.plan_began_s = began_s
        words, sweep = _in_words(step, plan), None
        if isinstance(step, Sweep):
            sweep = sweeping.sweeper(craft, step.duration_s)
            words += ", sweeping the wheels" if sweep else ", with no spare wheel to sweep against"
        craft.tell("step", f"{name}: {words}")
        while not guide(craft.now_s - began_s):
            if sweep:
                sweep(craft.now_s - began_s)
            if law:
                self._follow_law()
            yield
        return self.present_motion()


def _in_words(step: Step, plan: Plan) -> str:
    if isinstance(step, Track):
        return f"track for {plan.duration_s:g} s"
    if isinstance(step, Sway):
        return f"sway for {plan.duration_s:.1f} s"
    if not isinstance(step, Slew):
        return f"hold for {plan.duration_s:g} s"
    legs = ", ".join(f"{leg.purpose} {math.degrees(leg.angle_rad):.1f} deg" for leg in plan.legs)
    return f"slew of {plan.duration_s:.1f} s" + (f" ({legs})" if legs else "")
