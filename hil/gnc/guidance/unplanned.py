"""A reference that is simply the goal, for software that finds its own way there."""

from __future__ import annotations

from dataclasses import dataclass

from hil.config.pose import Pose
from hil.geometry.quaternions import quat, turn_between
from hil.geometry.vectors import put, scale
from hil.gnc.guidance.interface import ControlLoop, Guide, LegSummary, Motion
from hil.gnc.guidance.legs import LegPlan, carry_on
from hil.gnc.guidance.steer_around.target_path import direction_at
from hil.jit import Array
from hil.state import TRACK

_END_STEPS = 200


def at_goal(goal: Pose, start: Motion, duration_s: float) -> LegPlan:
    return carry_on(Motion(goal.nearest(start.attitude)), duration_s)


def on_path(pose: Pose, path: Array, time_s: float) -> Pose:
    """With its boresight on a moving target."""
    return Pose(boresight=pose.boresight, direction=direction_at(path, time_s))


@dataclass(frozen=True)
class OnTarget:
    """The boresight is on a moving target from the first tick, with no roll about it."""

    start: Motion
    goal: Pose
    path: Array
    duration_s: float
    legs: tuple[LegSummary, ...] = ()

    def _pose(self, time_s: float) -> Pose:
        return on_path(self.goal, self.path, time_s)

    @property
    def end(self) -> Motion:
        attitude = self.start.attitude
        for step in range(_END_STEPS + 1):
            attitude = self._pose(self.duration_s * step / _END_STEPS).nearest(attitude)
        return Motion(attitude)

    def guide(self, loop: ControlLoop) -> Guide:
        reference, attitude = loop.reference, self.start.attitude

        def follow(time_s: float) -> bool:
            nonlocal attitude
            done = time_s >= self.duration_s - 1e-9
            attitude = self._pose(min(time_s, self.duration_s)).nearest(attitude)
            later = attitude if done else self._pose(time_s + loop.period_s).nearest(attitude)
            reference.kind, reference.accel_rad_s2[:] = TRACK, 0.0
            put(reference.attitude, quat(attitude))
            put(reference.rate_rad_s, scale(turn_between(attitude, later), 1 / loop.period_s))
            return done

        return follow
