"""Turning to and fro about each axis in turn, round the attitude that the body starts at."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from hil.config import checks as keys
from hil.errors import BadKeyError, NoSafePlanError
from hil.executive.steps.step import Step
from hil.geometry.cones import Cone
from hil.geometry.quaternions import turned
from hil.geometry.vectors import Vec3, scale, unit
from hil.gnc.guidance.authority import (
    DERIVED_RATE_SHARE,
    AskedLimits,
    Limits,
    limits_for_turn,
    shortfall,
)
from hil.gnc.guidance.clearance import floor_rad
from hil.gnc.guidance.ends import require_clear_start
from hil.gnc.guidance.interface import Plan, Situation
from hil.gnc.guidance.legs import Leg, LegPlan, joined, plan_of
from hil.gnc.guidance.moving import past_moving_cones
from hil.gnc.guidance.turning import plan_return
from hil.limits import MAX_DURATION_S
from hil.schema import Positive

_AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 1))
_TRACKED_SHARE = 0.7  # of a tracker's limit, since feedback overshoots the planned rate
_LEAST_ROOM = 0.1  # of the step's angle, on both sides together
_MOST_ROUNDS = 200


class _Swing(NamedTuple):
    axis: Vec3
    ahead_rad: float
    behind_rad: float
    limits: Limits

    def legs(self, share: float) -> list[Leg]:
        angles_rad = self.ahead_rad, -self.ahead_rad - self.behind_rad, self.behind_rad
        return [Leg("sway", self.axis, share * rad, self.limits) for rad in angles_rad if rad]


class Sway(Step, frozen=True, tag="sway"):
    own_checks = keys.FINAL, keys.TRACKING
    keeps_goal = needs_wheels = True

    duration_s: Annotated[float, Meta(ge=1, le=MAX_DURATION_S)]  # How long the step lasts.
    angle_deg: Annotated[float, Meta(ge=0.1, le=90)] = 5.0  # The largest turn to either side.
    # A limit on the rate's norm. By default it follows from the wheels, and is within 70% of every
    # tracker's limit.
    max_rate_deg_s: Positive | None = None
    # A limit on the acceleration's norm. By default, or if they are weaker, the wheels set it.
    max_accel_deg_s2: Positive | None = None

    def plan(self, situation: Situation) -> LegPlan:
        if not any(situation.start.rate_rad_s):
            return past_moving_cones(situation, lambda fixed: _plan(self, fixed))
        back = plan_return(situation)
        cones = tuple(cone.after(back.duration_s) for cone in situation.cones)
        return joined(back, self.plan(situation._replace(start=back.end, cones=cones)))

    def describe(self, plan: Plan) -> str:
        return f"sway for {plan.duration_s:.1f} s"

    def figures(self, plan: Plan) -> tuple[dict[str, Any], str]:
        span_deg = math.degrees(max(leg.angle_rad for leg in plan.legs))
        peak_deg_s = math.degrees(max(leg.peak_rate_rad_s for leg in plan.legs))
        words = f"sways through up to {span_deg:.2f} deg, at up to {peak_deg_s:.2f} deg/s"
        return {"span_deg": span_deg, "peak_rate_deg_s": peak_deg_s}, words


def _plan(step: Sway, situation: Situation) -> LegPlan:
    """Whole rounds of all the axes, made just small enough to fill the time."""
    require_clear_start(situation.start.attitude, situation.cones)
    envelope, asked = situation.envelope, AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    tracked_deg_s = math.degrees(_TRACKED_SHARE * envelope.tracked_rate_rad_s)
    usual_deg_s = math.degrees(DERIVED_RATE_SHARE * envelope.max_rate_rad_s)
    wanted = asked._replace(rate_deg_s=asked.rate_deg_s or min(tracked_deg_s, usual_deg_s))
    axes = [envelope.table_axis] if envelope.table_axis else map(unit, _AXES)
    swings = [_swing(situation, axis, math.radians(step.angle_deg), wanted) for axis in axes]
    # The acceleration is only a ceiling, so that one gentle scenario suits weak wheels too.
    needed = AskedLimits(asked.rate_deg_s, None)
    error = shortfall(needed, [swing.limits for swing in swings], envelope.reserve, "sway")
    if error and not situation.lenient:
        raise error

    def round_of(share: float) -> list[Leg]:
        return [leg for swing in swings for leg in swing.legs(share)]

    def round_s(share: float) -> float:
        return sum(leg.duration_s for leg in round_of(share))

    rounds = math.ceil(step.duration_s / round_s(1.0))
    if rounds > _MOST_ROUNDS:
        cause = f"takes {rounds} rounds of the axes, past the limit of {_MOST_ROUNDS}"
        raise BadKeyError("duration_s", f"{cause}; shorten it or widen angle_deg")
    share = _largest_share(lambda share: rounds * round_s(share) <= step.duration_s)
    return plan_of(situation.start.attitude, round_of(share) * rounds)


def _swing(situation: Situation, axis: Vec3, angle_rad: float, asked: AskedLimits) -> _Swing:
    sides = [_room(situation, scale(axis, sign), angle_rad) for sign in (1, -1)]
    (ahead_rad, _), (behind_rad, _) = sides
    if ahead_rad + behind_rad < _LEAST_ROOM * angle_rad:
        names = " and ".join(dict.fromkeys(cone.label for _, cone in sides if cone))
        about = ", ".join(f"{part:.2g}" for part in axis)
        cause = f"there is no room to sway about body axis [{about}], for {names}"
        raise NoSafePlanError(f"{cause}; start further off")
    start, span_rad = situation.start.attitude, ahead_rad + behind_rad
    rates, accels = zip(
        limits_for_turn(situation, turned(start, scale(axis, -behind_rad)), axis, span_rad, asked),
        limits_for_turn(situation, turned(start, scale(axis, ahead_rad)), axis, -span_rad, asked),
        strict=True,
    )
    return _Swing(axis, ahead_rad, behind_rad, Limits(min(rates), min(accels)))


def _room(situation: Situation, axis: Vec3, angle_rad: float) -> tuple[float, Cone | None]:
    """How far the body can turn one way, up to an angle, and the cone that stops it."""
    start, nearest = situation.start, None
    for cone in situation.cones:

        def clear(share: float, cone: Cone = cone, whole_rad: float = angle_rad) -> bool:
            least_rad = cone.least_clearance_rad(start.attitude, axis, 0.0, share * whole_rad)
            return least_rad >= floor_rad(cone, start) - 1e-12

        if (share := _largest_share(clear)) < 1:
            angle_rad, nearest = angle_rad * share * (share > 1e-3), cone
    return angle_rad, nearest


def _largest_share(fits: Callable[[float], bool]) -> float:
    """From 0 to 1, by bisection."""
    if fits(1.0):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
