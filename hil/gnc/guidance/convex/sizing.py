"""From a step and its situation to the problem, and the trajectory to fall back on at its start."""

from __future__ import annotations

import math

import numpy as np

from hil.config.methods import MIN_PERIOD_S, ConvexSpec
from hil.config.pose import Pose
from hil.config.scenario import Partner
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.cones import Cone
from hil.geometry.quaternions import to_reference, turned
from hil.geometry.vectors import norm, scale
from hil.gnc.guidance.any_axis import limits_about_any_axis
from hil.gnc.guidance.authority import AskedLimits, Limits
from hil.gnc.guidance.convex.problem import CHECKS_PER_CONSTRAINT, Problem
from hil.gnc.guidance.convex.programme import BUFFER_RAD
from hil.gnc.guidance.convex.stepping import Progress, separations
from hil.gnc.guidance.convex.trajectory import roll_out
from hil.gnc.guidance.ends import require_clear_goal, require_clear_start
from hil.gnc.guidance.interface import Motion, Situation

_LOOK_RAD = math.radians(50)  # the horizon covers this at the rate limit, and then a stop
_SPACING_RAD = math.radians(5)  # between constrained samples, at most
_MOST_SAMPLES = 2000
_BUDGET_SHARE = 0.95  # the rest is for tracking error
_RESTING_RAD_S = 1e-5


def partner_limits(partner: Partner, reserve: float) -> Limits:
    """Gyroscopic torque may take up to half of what feedback leaves."""
    least, _, most = np.linalg.eigvalsh(partner.inertia_kg_m2)
    torque_nm, spread = (1 - reserve) * partner.max_torque_nm, max(0.5 * (most - least), 1e-30)
    rate = min(math.radians(partner.max_rate_deg_s), math.sqrt(0.5 * torque_nm / spread))
    return Limits(rate, float((torque_nm - spread * rate**2) / most))


def _bodies(step: SlewSpec, situation: Situation) -> list[tuple[Motion, Pose, Limits]]:
    asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    bodies = [(situation.start, step.to, limits_about_any_axis(situation, asked))]
    attitude, rate = start = situation.partner_start
    if situation.partner and (step.partner_to or norm(rate) > _RESTING_RAD_S):
        limits = partner_limits(situation.partner, situation.envelope.reserve)
        stop = turned(attitude, scale(rate, 0.5 * norm(rate) / limits.accel_rad_s2))
        bodies.append((start, step.partner_to or Pose(attitude_xyzw=stop), limits))
    return bodies


def _at_the_end(cone: Cone, partner_goal: Pose | None) -> Cone | None:
    """None if that depends on the time or on the partner's roll."""
    if cone.carried and partner_goal:
        direction = to_reference(partner_goal.attitude, cone.carried)
        return None if partner_goal.pointing else cone._replace(direction=direction)
    return None if cone.moves else cone


def _holds_goal(cone: Cone, step: SlewSpec) -> bool:
    final = _at_the_end(cone, step.partner_to)
    try:
        require_clear_goal(step.to, [final] if final else [])
    except NoSafePlanError:
        return True
    return False


def _period_s(bodies: list[tuple[Motion, Pose, Limits]], look_rad: float, steps: int) -> float:
    horizon_s = 0.0
    for start, goal, (rate, accel) in bodies:
        whole_s = look_rad / rate + rate / accel
        direct_s = (angle := goal.error_rad(start.attitude)) / rate + 2 * math.sqrt(angle / accel)
        braking_s = norm(start.rate_rad_s) / accel
        horizon_s = max(horizon_s, min(whole_s, max(1.5 * direct_s, whole_s / 2)), 1.5 * braking_s)
    return max(horizon_s / steps, MIN_PERIOD_S)


def _samples_per_node(cones: tuple[Cone, ...], rates_rad_s: list[float], period_s: float) -> int:
    """Enough that a chord between two constrained samples takes only half of the buffer."""
    needed = rates_rad_s[0] * period_s / _SPACING_RAD
    for cone in cones:
        speed = (sum(rates_rad_s) if cone.carried else rates_rad_s[0]) + norm(cone.spin_rad_s)
        chord_rad = math.sqrt(4 * BUFFER_RAD * math.tan(min(cone.outer_rad + BUFFER_RAD, 1.0)))
        needed = max(needed, speed * period_s / min(chord_rad, _SPACING_RAD))
    return CHECKS_PER_CONSTRAINT * max(2, math.ceil(needed))


def _exposed_rad(cone: Cone, start: Motion) -> float:
    """Half of the margin counts as exposure, unless the body rests there already."""
    if cone.budget_s is None:
        return 0.0
    clearance = cone.clearance_rad(start.attitude)
    return cone.half_angle_rad + 0.5 * min(
        cone.margin_rad, clearance if clearance > 0 else math.inf
    )


def size(step: SlewSpec, situation: Situation, spec: ConvexSpec) -> tuple[Problem, Progress]:
    """Raises NoSafePlanError, or BadKeyError with a key of the step."""
    cones, steps, bodies = situation.cones, spec.horizon_steps, _bodies(step, situation)
    hard = [cone for cone in cones if cone.budget_s is None]
    require_clear_start(situation.start.attitude, hard)
    finals = (_at_the_end(cone, step.partner_to) for cone in hard)
    require_clear_goal(step.to, [cone for cone in finals if cone])
    # To cross a soft cone, the horizon must reach its far side.
    spans = [2 * cone.outer_rad for cone in cones if cone.budget_s is not None]
    look_rad = max(_LOOK_RAD, 0.5 * _LOOK_RAD + min(max(spans, default=0.0), math.pi))
    period_s = spec.period_s or _period_s(bodies, look_rad, steps)
    # A body much faster than the other would otherwise plan whole turns ahead.
    ceiling = 2 * math.tau / (steps * period_s)
    limits = tuple(Limits(min(rate, ceiling), accel) for *_, (rate, accel) in bodies)
    first = np.array([start.rate_rad_s for start, *_ in bodies])
    speeds = np.linalg.norm(first, axis=1)
    fastest = np.maximum(speeds, [rate for rate, _ in limits]).tolist()
    per_node = _samples_per_node(cones, fastest, period_s)
    if per_node * steps > _MOST_SAMPLES:
        cone = max(cones, key=lambda cone: norm(cone.spin_rad_s) / cone.outer_rad + 1e-9)
        raise NoSafePlanError(
            f"{cone.label} is too small or moves too fast for a horizon of "
            f"{steps * period_s:.3g} s; shorten convex.period_s"
        )
    stops = np.maximum(speeds / [0.995 * accel * period_s for _, accel in limits], 1.0)
    if stops.max() > steps:
        cause = f"the horizon must cover the {stops.max() * period_s:.3g} s that it takes to stop"
        raise BadKeyError("convex.period_s", f"{cause}; raise this or horizon_steps")
    problem = Problem(
        limits,
        tuple(goal for _, goal, _ in bodies),
        cones,
        period_s,
        steps,
        per_node,
        np.array([_exposed_rad(cone, situation.start) for cone in cones]),
        tuple(cone.budget_s is not None and _holds_goal(cone, step) for cone in cones),
    )
    shares = np.maximum(1 - np.arange(steps + 1) / stops[:, None], 0.0)
    starts = [start.attitude for start, *_ in bodies]
    braking = roll_out(0, starts, shares[:, :, None] * first[:, None], period_s, per_node)
    allowed_rad = np.zeros(len(cones))
    for index, (cone, apart) in enumerate(zip(cones, separations(problem, braking), strict=True)):
        if apart[0] < cone.outer_rad:  # a body in a margin already cannot help going deeper
            allowed_rad[index] = min(cone.outer_rad - apart.min(), cone.margin_rad)
    left_s = np.array([_BUDGET_SHARE * max(cone.budget_s or 0.0, 0.0) for cone in cones])
    return problem, Progress(braking, left_s, allowed_rad)
