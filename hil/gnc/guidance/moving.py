"""Moving cones and exposure budgets, for methods that know only fixed, hard cones."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone, closest_approach_rad
from hil.geometry.quaternions import Quat, to_reference
from hil.geometry.vectors import ZERO, cross, dot, norm, signed_angle, unit
from hil.gnc.guidance.clearance import require_proven
from hil.gnc.guidance.ends import TOLERANCE_RAD, require_clear_start
from hil.gnc.guidance.interface import Plan, Situation
from hil.gnc.guidance.legs import LegPlan

P = TypeVar("P", bound=Plan)
SWEEP_TRIES = 8
SPARE_TIME = 1.05


def _speed_rad_s(cone: Cone) -> float:
    return norm(cross(cone.spin_rad_s, cone.direction))


def swept(cone: Cone, duration_s: float) -> Cone:
    """A fixed cone that covers all that the moving one does in this time."""
    reach_rad = 0.5 * duration_s * _speed_rad_s(cone)
    if cone.outer_rad + reach_rad >= math.pi:
        raise NoSafePlanError(f"{cone.label} moves too fast for this method; try convex guidance")
    middle = cone.after(0.5 * duration_s)
    return middle._replace(half_angle_rad=cone.half_angle_rad + reach_rad, spin_rad_s=ZERO)


def with_swept_cones(situation: Situation, plan: Callable[[Situation], P]) -> P:
    """Plan round all that the cones sweep during the plan. Raises NoSafePlanError."""
    made = plan(situation)
    movers = " and ".join(cone.label for cone in situation.cones if cone.moves)
    for _ in range(SWEEP_TRIES if movers else 0):
        covered_s = SPARE_TIME * made.duration_s
        cones = tuple(swept(cone, covered_s) if cone.moves else cone for cone in situation.cones)
        try:
            made = plan(situation._replace(cones=cones))
        except NoSafePlanError as error:
            widened = f"this method avoids all that {movers} sweeps in {covered_s:.0f} s"
            raise NoSafePlanError(f"{error} ({widened}; try convex guidance)") from None
        if made.duration_s <= covered_s:
            return made
    if movers:
        raise NoSafePlanError(f"{movers} moves too fast for this method; try convex guidance")
    return made


def past_moving_cones(situation: Situation, plan: Callable[[Situation], LegPlan]) -> LegPlan:
    """The plan that ignores the moving cones if it misses them, or else `with_swept_cones`.

    Either is proven clear. Raises NoSafePlanError.
    """
    fixed = tuple(cone for cone in situation.cones if not cone.moves)
    if len(fixed) < len(situation.cones):
        require_clear_start(situation.start.attitude, situation.cones)
        simple = plan(situation._replace(cones=fixed))
        with contextlib.suppress(NoSafePlanError):
            return require_proven(simple, situation.cones)
    return require_proven(with_swept_cones(situation, plan), situation.cones)


def resting_exposure_s(attitude: Quat, cone: Cone, duration_s: float) -> float:
    """The time that a body at rest spends inside a cone."""
    if not cone.moves:
        return duration_s if cone.clearance_rad(attitude) < 0 else 0.0
    boresight, axis = to_reference(attitude, cone.boresight), unit(cone.spin_rad_s)
    short = math.cos(cone.half_angle_rad) - dot(boresight, axis) * dot(cone.direction, axis)
    swing = norm(cross(boresight, axis)) * norm(cross(cone.direction, axis))
    if abs(short) >= swing:
        return duration_s if short < 0 else 0.0
    half_rad, spin = math.acos(short / swing), norm(cone.spin_rad_s)
    entry_rad = signed_angle(cone.direction, boresight, axis) - half_rad

    def inside_rad(phase_rad: float) -> float:
        turns, rest_rad = divmod(phase_rad - entry_rad, math.tau)
        return turns * 2 * half_rad + min(rest_rad, 2 * half_rad)

    return (inside_rad(spin * duration_s) - inside_rad(0.0)) / spin


def after_hold(attitude: Quat, cones: tuple[Cone, ...], duration_s: float) -> tuple[Cone, ...]:
    """The cones where they began, less the budget that resting here spends."""
    return tuple(
        cone
        if cone.budget_s is None
        else cone._replace(budget_s=cone.budget_s - resting_exposure_s(attitude, cone, duration_s))
        for cone in cones
    )


def require_clear_hold(attitude: Quat, cones: tuple[Cone, ...], duration_s: float) -> None:
    """Raises NoSafePlanError if a cone comes over a resting body, or its budget runs out."""
    for cone in cones:
        spin = norm(cone.spin_rad_s)
        if cone.budget_s is not None:
            exposure_s = resting_exposure_s(attitude, cone, duration_s)
            if exposure_s > max(cone.budget_s, 0.0):
                spent = f"the hold would spend {exposure_s:.3g} s in {cone.label}"
                raise NoSafePlanError(f"{spent}, whose budget has {cone.budget_s:.3g} s left")
        elif spin:
            boresight = to_reference(attitude, cone.boresight)
            least = closest_approach_rad(
                cone.direction, boresight, unit(cone.spin_rad_s), 0.0, spin * duration_s
            )
            if least - cone.half_angle_rad < -TOLERANCE_RAD:
                raise NoSafePlanError(f"{cone.label} moves over the boresight during the hold")
