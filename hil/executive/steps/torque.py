"""A constant torque on the body, in open loop but under the guard."""

from __future__ import annotations

from hil.config.steps import Duration
from hil.executive.follower import Follower
from hil.executive.steps.step import Step
from hil.geometry.cones import hard
from hil.geometry.vectors import Vec3
from hil.gnc.guidance.ends import require_clear_start
from hil.gnc.guidance.interface import Motion, Plan, Situation
from hil.gnc.guidance.legs import carry_on
from hil.safety.vehicle import Activity
from hil.state import TORQUE


class Torque(Step, frozen=True, tag="torque"):
    open_loop = drives_wheels = True

    body_nm: Vec3  # The torque on the body.
    duration_s: Duration  # How long the step lasts.

    def plan(self, situation: Situation) -> Plan:
        """Only for the rehearsal, which plans the steps after it from where it starts."""
        require_clear_start(situation.start.attitude, hard(situation.cones))
        return carry_on(Motion(situation.start.attitude), self.duration_s)

    def leaves(self, plan: Plan, situation: Situation) -> Situation:
        return situation

    def run(self, follower: Follower, start: Motion | None) -> Activity[None]:
        vehicle, reference = follower.vehicle, follower.vehicle.core.reference
        follower.announce(f"torque for {self.duration_s:g} s")
        until_s = vehicle.now_s + self.duration_s - 1e-9
        reference.kind, reference.torque_nm[:] = TORQUE, self.body_nm
        while vehicle.now_s < until_s:
            yield
