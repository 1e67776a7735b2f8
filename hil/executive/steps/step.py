"""What a kind of step says of itself, so that the rest of the harness need not know it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

from hil.config.pose import Pose
from hil.config.scenario import Scenario
from hil.config.steps import StepSpec
from hil.executive.follower import Follower
from hil.gnc.guidance.authority import require_holdable
from hil.gnc.guidance.buildup import momentum_after
from hil.gnc.guidance.interface import Motion, Plan, Situation
from hil.gnc.guidance.legs import LegPlan
from hil.jit import Array
from hil.safety.vehicle import Activity


class Goal(NamedTuple):
    """As the file gives it, so that a plan which ends elsewhere cannot pass."""

    pose: Pose | None = None  # with none, the step is judged against its reference
    path: Array | None = None  # of a moving target, which ends at the pose's direction
    partner: Pose | None = None


class Step(StepSpec, frozen=True):
    """A subclass has the tag that `do` names, its table's keys as fields, and at least `plan`."""

    keeps_goal: ClassVar[bool] = False  # that of the step before
    regains_goal: ClassVar[bool] = False  # if it is run again, from wherever the body is
    needs_wheels: ClassVar[bool] = (
        False  # its plan counts on them all, and is remade if one is lost
    )
    open_loop: ClassVar[bool] = False  # so where it ends is not known

    def plan(self, situation: Situation) -> Plan:
        """Runs beside the loop. Raises NoSafePlanError, or BadKeyError with a key of the table."""
        raise NotImplementedError

    def leaves(self, plan: Plan, situation: Situation) -> Situation:
        """The situation with what the plan uses up or builds up. Raises NoSafePlanError."""
        require_holdable(situation.envelope, plan.end.attitude)
        if isinstance(plan, LegPlan):
            return situation._replace(momentum_nms=momentum_after(plan, situation))
        return situation

    def run(self, follower: Follower, start: Motion | None) -> Activity[Motion | None]:
        """Runs in the loop. Returns where it ends, or None if the next step must brake first."""
        if self.own_guidance:
            vehicle = follower.vehicle
            plan = self.plan(vehicle.situation(start or vehicle.present_motion()))
            follower.plan_began_s = vehicle.now_s
        else:
            plan = yield from follower.get_plan(start, backdated=self.is_hold)
        follower.announce(self.describe(plan))
        return (yield from follower.follow(plan))

    def goal(self, before: Goal) -> Goal:
        return before._replace(path=None) if self.keeps_goal else Goal(partner=before.partner)

    def describe(self, plan: Plan) -> str:
        return f"{self.kind()} for {plan.duration_s:g} s"

    def figures(self, plan: Plan) -> tuple[dict[str, Any], str] | None:
        """What `hil plan` shows, as JSON and in words. With None, it leaves the step out."""
        return None


def steps_of(scenario: Scenario) -> Sequence[Step]:
    return cast(Sequence[Step], scenario.steps)


def goals_of(scenario: Scenario) -> list[Goal]:
    goals = [Goal()]
    for step in steps_of(scenario):
        goals.append(step.goal(goals[-1]))
    return goals[1:]
