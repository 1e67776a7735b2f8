"""McInnes's law, T = -κ ω - grad U, on a model of the body, in steps of its own.

The damping κ is the least that keeps the limits. Unbounded, it is a straight stop, and no step is
taken from which such a stop would climb U or enter a margin: so there is always a safe one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

from hil.geometry.cones import closest_approach_rad
from hil.geometry.quaternions import Quat, quat, to_body, turned
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add_matrix,
    add_scaled,
    angle_between,
    apply,
    clip_norm,
    dot,
    inverse,
    mat3,
    norm,
    put,
    scale,
    sub,
    vec3,
)
from hil.gnc.guidance.ends import TOLERANCE_RAD
from hil.gnc.guidance.potential.field import Field, evaluate, turn_to_goal
from hil.jit import Array, Record, jitable, kernel
from hil.state import TRACK, Reference

ARRIVED_RAD = 1e-6
_BRAKING_SHARE = 0.8  # of the acceleration; the rest steers
_HALVINGS = 20  # fewer would leave steps in the rate that show in the torque


class Model(Record):
    """The state as a step begins, and its acceleration through that step."""

    steps: int  # that have been chosen
    attitude: Annotated[Array, 4]
    rate_rad_s: Annotated[Array, 3]
    accel_rad_s2: Annotated[Array, 3]
    arrived_s: float  # infinite until it is known
    path_rad: float
    peak_rate_rad_s: float


class Descent(Record):
    field: Field
    inertia_kg_m2: Annotated[Array, 3, 3]
    damping_nm_s: float  # the least
    sidestep: float  # a torque across the rate, against the damping's; its sign picks the side
    max_rate_rad_s: float
    max_accel_rad_s2: float
    step_s: float
    lead_s: float
    period_s: float  # 0 in a rehearsal, which needs no feed-forward
    now: Model
    early: Model  # the same motion, at the two ends of the feed-forward's period
    late: Model


@jitable
def _after(model: Model, accel: Vec3, time_s: float) -> tuple[Quat, Vec3]:
    rate = vec3(model.rate_rad_s)
    turn = scale(add_scaled(rate, accel, 0.5 * time_s), time_s)
    return turned(quat(model.attitude), turn), add_scaled(rate, accel, time_s)


@jitable
def _kinetic(descent: Descent, rate: Vec3) -> float:
    return 0.5 * dot(rate, apply(mat3(descent.inertia_kg_m2), rate))


@jitable
def _allowed(descent: Descent, model: Model, accel: Vec3, lyapunov: float) -> bool:
    field = descent.field
    attitude, rate = _after(model, accel, descent.step_s)
    speed = norm(rate)
    if not 0.0 < speed <= descent.max_rate_rad_s:
        return False
    axis = scale(rate, 1.0 / speed)
    stop_rad = 0.5 * speed * (speed / (_BRAKING_SHARE * descent.max_accel_rad_s2) + descent.step_s)
    for index in range(field.count):
        boresight, direction = vec3(field.boresight[index]), vec3(field.direction[index])
        # A body that starts in a margin may go no deeper.
        before = angle_between(boresight, to_body(quat(model.attitude), direction))
        least = min(field.edge_rad[index] - 0.5 * TOLERANCE_RAD, before - 1e-12)
        if before - stop_rad - descent.max_rate_rad_s * descent.step_s < least:
            seen = to_body(attitude, direction)
            if closest_approach_rad(boresight, seen, axis, 0.0, stop_rad) < least:
                return False
    potential, torque, _ = evaluate(field, attitude)
    if potential + _kinetic(descent, rate) > lyapunov or dot(torque, axis) < 0.0:
        return False
    at_rest, torque, _ = evaluate(field, turned(attitude, scale(axis, stop_rad)))
    return at_rest <= potential and dot(torque, axis) >= 0.0


@jitable
def _law(descent: Descent, rate: Vec3, torque: Vec3, side: Vec3, damping: float) -> Vec3:
    """The acceleration. Damping acts on the rate at the step's end, so any amount is stable."""
    inertia, step_s = mat3(descent.inertia_kg_m2), descent.step_s
    x, y, z = scale(side, descent.sidestep)
    drag = (1.0, -z, y), (z, 1.0, -x), (-y, x, 1.0)  # its skew part does no work
    momentum = add_scaled(apply(inertia, rate), torque, step_s)
    following = apply(inverse(add_matrix(inertia, drag, damping * step_s)), momentum)
    return clip_norm(scale(sub(following, rate), 1.0 / step_s), descent.max_accel_rad_s2)


@jitable
def _choose(descent: Descent, model: Model) -> Vec3:
    attitude, rate = quat(model.attitude), vec3(model.rate_rad_s)
    best = clip_norm(scale(rate, -1.0 / descent.step_s), descent.max_accel_rad_s2)
    if (
        norm(turn_to_goal(descent.field, attitude)) + norm(rate) * descent.step_s < ARRIVED_RAD
        and norm(rate) <= descent.max_accel_rad_s2 * descent.step_s
    ):
        model.arrived_s = (model.steps + (1 if norm(rate) > 0.0 else 0)) * descent.step_s
        return best
    potential, torque, side = evaluate(descent.field, attitude)
    lyapunov = potential + _kinetic(descent, rate)
    least = max(descent.damping_nm_s, norm(torque) / descent.max_rate_rad_s)
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_HALVINGS):
        accel = _law(descent, rate, torque, side, least / share)
        if _allowed(descent, model, accel, lyapunov):
            low, best = share, accel
        else:
            high = share
        if low == high:
            break
        share = 0.5 * (low + high)
    return best


@jitable
def _motion_at(descent: Descent, model: Model, time_s: float) -> tuple[Quat, Vec3]:
    """Times must not go back."""
    step_s = descent.step_s
    while model.steps * step_s <= time_s and model.arrived_s == math.inf:
        if model.steps:
            attitude, rate = _after(model, vec3(model.accel_rad_s2), step_s)
            put(model.attitude, attitude)
            put(model.rate_rad_s, rate)
            model.path_rad += norm(rate) * step_s
            model.peak_rate_rad_s = max(model.peak_rate_rad_s, norm(rate))
        put(model.accel_rad_s2, _choose(descent, model))
        model.steps += 1
    since_s = min(time_s, model.arrived_s) - (model.steps - 1) * step_s
    attitude, rate = _after(model, vec3(model.accel_rad_s2), since_s)
    return attitude, ZERO if time_s >= model.arrived_s else rate


@kernel
def follow(references: Sequence[Reference], descents: Sequence[Descent], time_s: float) -> bool:
    reference, descent = references[0], descents[0]
    attitude, rate = _motion_at(descent, descent.now, time_s)
    reference.kind = TRACK
    put(reference.attitude, attitude)
    put(reference.rate_rad_s, rate)
    reference.potential = evaluate(descent.field, attitude)[0] + _kinetic(descent, rate)
    if descent.period_s > 0.0:
        first = _motion_at(descent, descent.early, time_s + descent.lead_s)[1]
        last = _motion_at(descent, descent.late, time_s + descent.lead_s + descent.period_s)[1]
        put(reference.accel_rad_s2, scale(sub(last, first), 1.0 / descent.period_s))
    return time_s >= descent.now.arrived_s
