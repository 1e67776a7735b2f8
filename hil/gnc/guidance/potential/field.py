"""The potential on the rotation group: U = ½ λ θ² (1 + the sum of the cones' Gaussians).

θ is the angle to the goal. Since the Gaussians scale the attraction instead of adding to it, U is
zero at the goal and positive elsewhere, however near a cone is.
"""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.quaternions import Quat, quat, to_body, turn_between
from hil.geometry.vectors import (
    ZERO,
    Vec3,
    add_scaled,
    angle_between,
    cross,
    dot,
    norm,
    perpendicular,
    scale,
    vec3,
)
from hil.jit import Array, Record, jitable
from hil.limits import CONE_SLOTS

_MOST_EXPONENT = 100.0  # deep in a wide margin, a narrow Gaussian would overflow


class Field(Record):
    stiffness_nm_rad: float
    free_roll: int
    goal: Annotated[Array, 4]
    goal_boresight: Annotated[Array, 3]  # this and the next take its place if the roll is free
    goal_direction: Annotated[Array, 3]
    count: int
    boresight: Annotated[Array, CONE_SLOTS, 3]
    direction: Annotated[Array, CONE_SLOTS, 3]
    edge_rad: Annotated[Array, CONE_SLOTS]  # half angle and margin; the Gaussian is 1 there
    width_rad: Annotated[Array, CONE_SLOTS]  # at that edge it falls by e in this angle


@jitable
def turn_to_goal(field: Field, attitude: Quat) -> Vec3:
    if not field.free_roll:
        return turn_between(attitude, quat(field.goal))
    boresight, wanted = vec3(field.goal_boresight), to_body(attitude, vec3(field.goal_direction))
    axis = cross(boresight, wanted)
    if norm(axis) < 1e-12:
        axis = perpendicular(boresight)
    return scale(axis, angle_between(boresight, wanted) / norm(axis))


@jitable
def evaluate(field: Field, attitude: Quat) -> tuple[float, Vec3, Vec3]:
    """U, the torque that is minus its gradient, and the axis to sidestep about, in body axes.

    That axis is the boresight with the highest Gaussian, times the share of the attraction that
    the cones cancel: all of it at a saddle, and none at the goal.
    """
    total, highest, push, nearest = 1.0, 0.0, ZERO, ZERO
    for index in range(field.count):
        boresight = vec3(field.boresight[index])
        seen = to_body(attitude, vec3(field.direction[index]))
        angle, edge = angle_between(boresight, seen), field.edge_rad[index]
        sharpness = 0.5 / (edge * field.width_rad[index])
        height = math.exp(min(sharpness * (edge * edge - angle * angle), _MOST_EXPONENT))
        away = cross(seen, boresight)
        push = add_scaled(push, away, 2 * sharpness * angle * height / max(norm(away), 1e-12))
        total += height
        if height > highest:
            highest, nearest = height, boresight
    turn = turn_to_goal(field, attitude)
    attraction = 0.5 * field.stiffness_nm_rad * dot(turn, turn)
    pull = scale(turn, field.stiffness_nm_rad * total)
    torque = add_scaled(pull, push, attraction)
    cancelled = max(0.0, 1.0 - norm(torque) / max(norm(pull), 1e-300))
    return attraction * total, torque, scale(nearest, cancelled)
