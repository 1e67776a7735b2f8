"""The sequencer: which step or operator's slew comes next, and where it starts from."""

from __future__ import annotations

from typing import cast

from hil.config.steps import SlewSpec
from hil.errors import NoSafePlanError
from hil.executive.briefing import brief
from hil.executive.follower import Follower
from hil.executive.steps.step import Goal, Step, goals_of, steps_of
from hil.geometry.quaternions import Quat, quat
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.legs import carry_on
from hil.gnc.guidance.unplanned import on_path
from hil.safety.vehicle import Activity

HOLDING, GAVE_UP = "holding until the next command", "; holding instead"


class Sequencer:
    def __init__(self, follower: Follower) -> None:
        self._follower, self._vehicle = follower, follower.vehicle
        self._steps = steps_of(self._vehicle.setup.scenario)
        self._goals, self._goal = goals_of(self._vehicle.setup.scenario), Goal()
        self.index = 0  # of the step that is being run, or is next
        self.start: Motion | None = None  # of what begins next; None to brake first
        self.slew: SlewSpec | None = None  # the operator's
        self.scripted = self.awaits_test = False  # a test commands it; and has yet to finish
        brief(self._vehicle)  # every run has one sequencer, whoever drives the wheels

    def run_steps(self) -> Activity[None]:
        follower, start = self._follower, self.start
        while self.index < len(self._steps):
            self._vehicle.core.step, self._goal = self.index, self._goals[self.index]
            follower.begin(self.index)
            start = yield from self._steps[self.index].run(follower, start)
            self.index += 1

    def serve_operator(self) -> Activity[None]:
        """Run the slew, if there is one, and hold until the mode changes."""
        follower, vehicle = self._follower, self._vehicle
        vehicle.core.step, start = -1, self.start
        if self.slew is not None:
            self._goal = Goal(self.slew.to)
            follower.begin(self.slew)
            try:
                start = yield from cast(Step, self.slew).run(follower, start)
            except NoSafePlanError as error:
                vehicle.tell("warning", f"{error}{GAVE_UP}")
                start, self._goal, follower.plan = None, Goal(), None
        elif start is None:
            self._goal, follower.plan = Goal(), None
        guide = vehicle.guide(carry_on(start or (yield from follower.halt())))
        vehicle.tell("operator", HOLDING)
        while True:
            guide(0.0)
            if self.scripted:  # an operator may be holding to get away from the law
                follower.apply_law()
            yield

    @property
    def operator_holds(self) -> bool:
        """While serving the operator: it is a hold, and not a slew or a test's."""
        return self.slew is None and not self.scripted

    def goal_xyzw(self) -> Quat:
        """Where the roll is free, it is the plan's, or else the nearest to the reference."""
        pose, path, _ = self._goal
        follower = self._follower
        if pose and not pose.pointing:
            return pose.attitude
        if path is None and follower.plan:
            return follower.plan.end.attitude
        if pose and path is not None:
            pose = on_path(pose, path, max(0.0, self._vehicle.now_s - follower.plan_began_s))
        reference = quat(self._vehicle.core.reference.attitude)
        return pose.nearest(reference) if pose else reference

    def hand_over_to_test(self) -> bool:
        """At the end of the steps. Returns whether a test is waiting to command the run."""
        end = self._vehicle.present_motion()
        self.slew, self.start = None, None if any(end.rate_rad_s) else end
        return self.awaits_test

    def rewind(self) -> None:
        """Prepare to go on after a break. A body that has left a slew's goal goes back to it."""
        index = self.index = min(self.index, len(self._steps) - 1)
        while index and self._steps[index].keeps_goal:
            index -= 1
        if self._steps[index].regains_goal:
            self.index = index
        self.start = None

    def plan_again(self, *, manual: bool) -> bool:
        """After a wheel is lost. Returns whether what is being run has to start over."""
        step = self._steps[self.index] if not manual and self.index < len(self._steps) else None
        if manual and (self.slew or not self.scripted):
            self.start = None
        elif step and step.needs_wheels and not step.own_guidance:
            self.rewind()
        else:
            return False
        return True
