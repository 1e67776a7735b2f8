"""Choosing a route, timing it within the wheels' means and proving it clear."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.cones import Cone
from hil.geometry.quaternions import Quat, to_body, turned
from hil.geometry.vectors import ZERO, Vec3, cross, dot, norm, scale, unit
from hil.gnc.guidance.authority import (
    AskedLimits,
    Limits,
    braking_accel,
    limits_for_turn,
    shortfall,
)
from hil.gnc.guidance.ends import TOLERANCE_RAD, require_clear_ends
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.legs import Leg, LegPlan, plan_of
from hil.gnc.guidance.profile import extent_rad, stopping_angle_rad
from hil.gnc.guidance.sas.routes import NO_TURN_RAD, Route, direct_turn, escape, follow, routes

_SAME_AXIS = 1e-9  # well inside the tolerance on a margin, since merging moves the path this much
# A measured rate is never exactly along an axis; feedback takes up a remainder this small.
_IGNORED_RATE_RAD_S = math.radians(0.1)
_UNTIMED = Limits(1, 1)  # from rest to rest, the path does not depend on the limits
_CONES_NAMED = 4


def plan_slew(step: SlewSpec, situation: Situation) -> LegPlan:
    """Raises NoSafePlanError, or BadKeyError for limits that the wheels cannot deliver."""
    start, cones = situation.start.attitude, situation.cones
    asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    require_clear_ends(start, step.to, cones)
    direct = direct_turn(start, step.to)
    final_rate = final_rate_of(step, direct.axis, direct.angle_rad)
    slew_axis = to_body(start, direct.axis) if direct.angle_rad > NO_TURN_RAD else None
    braking = plan_braking(situation, asked, slew_axis)
    rest = attitude_after(start, braking)
    leaving = escape(rest, cones, TOLERANCE_RAD)

    blockers: dict[Cone, None] = {}
    failure: NoSafePlanError | BadKeyError | None = None
    for every in (False, True):
        found = []
        for route in routes(follow(rest, leaving), step.to, cones, every=every):
            if cone := blocker(rest, leaving + route, cones):
                blockers[cone] = None
                continue
            try:
                found.append(timed_route(situation, braking, leaving + route, final_rate, asked))
            except (NoSafePlanError, BadKeyError) as error:
                failure = failure or error
        if found:
            return best_plan(situation, found, asked)
    names = " and ".join(cone.label for cone in list(blockers)[:_CONES_NAMED])
    raise failure or NoSafePlanError(
        f"every SAS route is blocked by {names}; try min-time guidance"
    )


def plan_braking(
    situation: Situation, asked: AskedLimits, slew_axis: Vec3 | None = None
) -> list[Leg]:
    """A stop about the axis of the initial rate, if there is one. Raises NoSafePlanError."""
    attitude, rate = situation.start
    if norm(rate) == 0:
        return []
    axis = unit(rate)
    if slew_axis and norm(cross(rate, slew_axis)) < min(_IGNORED_RATE_RAD_S, 0.1 * norm(rate)):
        axis = scale(slew_axis, math.copysign(1, dot(rate, slew_axis)))
    speed = dot(rate, axis)
    accel = braking_accel(situation, attitude, axis, speed, asked)
    angle = stopping_angle_rad(speed, accel)
    for cone in situation.cones:
        # A body that is in a margin already cannot help going deeper.
        inside = cone.clearance_rad(attitude) < cone.margin_rad - TOLERANCE_RAD
        allowed = (0.0 if inside else cone.margin_rad) - TOLERANCE_RAD
        if not cone.least_clearance_rad(attitude, axis, 0.0, angle) >= allowed:
            raise NoSafePlanError(f"the body is too fast to stop short of {cone.label}")
    return [Leg("brake", axis, angle, Limits(math.inf, accel), speed)]


def final_rate_of(step: SlewSpec, axis: Vec3, angle_rad: float) -> Vec3:
    """In reference axes."""
    if step.final_rate_deg_s == 0:
        return ZERO
    if angle_rad < NO_TURN_RAD:
        raise BadKeyError("final_rate_deg_s", "has no axis, because the slew starts at its goal")
    if angle_rad > math.pi - NO_TURN_RAD:
        raise BadKeyError("final_rate_deg_s", "has no direction, because the slew is half a turn")
    return scale(axis, math.radians(step.final_rate_deg_s))


def _run_up(goal: Quat, rate: Vec3) -> list[Leg]:
    """Back off from the goal and reach it again at the final rate."""
    if norm(rate) == 0:
        return []
    return [Leg("run-up", to_body(goal, unit(rate)), 0.0, _UNTIMED, 0.0, norm(rate))]


def attitude_after(attitude: Quat, legs: Iterable[Leg]) -> Quat:
    for leg in legs:
        attitude = turned(attitude, scale(leg.axis, leg.angle_rad))
    return attitude


def _untimed(attitude: Quat, route: Route) -> list[Leg]:
    legs = []
    for turn in route:
        if abs(turn.angle_rad) > NO_TURN_RAD:
            legs.append(Leg(turn.purpose, to_body(attitude, turn.axis), turn.angle_rad, _UNTIMED))
            attitude = turn.after(attitude)
    return legs


def blocker(rest: Quat, route: Route, cones: Sequence[Cone]) -> Cone | None:
    """The first cone in the way of a route from rest."""
    return _first_entered(rest, _untimed(rest, route), cones)


def timed_route(
    situation: Situation, braking: list[Leg], route: Route, final_rate: Vec3, asked: AskedLimits
) -> list[Leg]:
    """Time a clear route, without stopping first if the initial rate is about its first axis."""
    start = situation.start.attitude
    rest = attitude_after(start, braking)
    legs = _untimed(rest, route)
    legs += _run_up(attitude_after(rest, legs), final_rate)
    if braking and legs and _same_axis(braking[0], legs[0]):
        try:
            return _timed(situation, start, braking + legs, asked)
        except (NoSafePlanError, BadKeyError):
            pass  # the whole leg's limits can be lower than those of the stop alone
    return braking + _timed(situation, rest, legs, asked)


def _timed(situation: Situation, start: Quat, legs: list[Leg], asked: AskedLimits) -> list[Leg]:
    timed, attitude = [], start
    for leg in _merged(legs):
        rates = leg.first_rate_rad_s, leg.last_rate_rad_s
        limits = limits_for_turn(situation, attitude, leg.axis, leg.angle_rad, asked, *rates)
        timed.append(leg._replace(limits=limits))
        attitude = attitude_after(attitude, [leg])
    if cone := _first_entered(start, timed, situation.cones):
        what = "the run-up to the final rate" if timed[-1].last_rate_rad_s else "the route"
        raise NoSafePlanError(f"{what} is blocked by {cone.label}")
    return timed


def best_plan(situation: Situation, found: list[list[Leg]], asked: AskedLimits) -> LegPlan:
    """The fastest route on which the wheels deliver the step's limits."""
    found = sorted(found, key=lambda legs: round(sum(leg.duration_s for leg in legs), 9))
    errors = []
    for legs in found:
        error = shortfall(asked, [leg.limits for leg in legs], situation.envelope.reserve)
        if situation.lenient or not error:
            return plan_of(situation.start.attitude, legs)
        errors.append(error)
    raise errors[0]


def _same_axis(first: Leg, second: Leg) -> bool:
    return norm(cross(first.axis, second.axis)) <= _SAME_AXIS


def _merged(legs: Sequence[Leg]) -> list[Leg]:
    """Join neighbours about one axis, which gives the paper's profiles with end rates."""
    merged = list(legs[:1])
    for leg in legs[1:]:
        last = merged[-1]
        if not _same_axis(last, leg):
            merged.append(leg)
            continue
        sign = math.copysign(1, dot(last.axis, leg.axis))
        merged[-1] = last._replace(
            purpose=leg.purpose if last.purpose in ("brake", "escape") else last.purpose,
            angle_rad=last.angle_rad + sign * leg.angle_rad,
            last_rate_rad_s=sign * leg.last_rate_rad_s,
        )
    return merged


def _first_entered(attitude: Quat, legs: Sequence[Leg], cones: Sequence[Cone]) -> Cone | None:
    """The first cone whose margin the legs enter, or go deeper into than they began."""
    for leg in legs:
        low, high = extent_rad(leg.phases)
        for cone in cones:
            allowed = min(cone.margin_rad - TOLERANCE_RAD, cone.clearance_rad(attitude) - 1e-9)
            if not cone.least_clearance_rad(attitude, leg.axis, low, high) >= allowed:
                return cone
        attitude = attitude_after(attitude, [leg])
    return None
