"""What moves around the testbed in each tick: the cones, and the partner that may carry some."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.config.setup import Setup
from hil.geometry.cones import Cone, spun
from hil.geometry.quaternions import quat, to_body, to_reference, turned
from hil.geometry.vectors import (
    add,
    add_scaled,
    angle_between,
    apply,
    clip_norm,
    cross,
    mat3,
    norm,
    put,
    scale,
    sub,
    vec3,
)
from hil.jit import Array, Ints, Record, jitable
from hil.limits import CONE_SLOTS
from hil.state import Cones, Reference, State

_SIGMAS, _MOST_DOUBT = 3.0, 0.25  # the second is a share of the margin


class Surroundings(Record):
    changing: int  # without it, nothing here has anything to do
    running: int  # the wheels have been armed, which starts the cones' clock
    time_s: float
    first_direction: Annotated[Array, CONE_SLOTS, 3]  # for a carried cone, in the partner's axes
    carried: Annotated[Ints, CONE_SLOTS]
    partnered: int
    inertia_kg_m2: Annotated[Array, 3, 3]
    inverse_inertia: Annotated[Array, 3, 3]
    max_torque_nm: float


def configure(around: Surroundings, cones: Cones, state: State, setup: Setup) -> None:
    cones.count = len(setup.cones)
    for index, cone in enumerate(setup.cones):
        cones.boresight[index], cones.direction[index] = cone.boresight, cone.direction
        cones.half_angle_rad[index], cones.margin_rad[index] = cone.half_angle_rad, cone.margin_rad
        cones.spin_rad_s[index] = cone.spin_rad_s
        cones.soft[index], cones.budget_s[index] = cone.budget_s is not None, cone.budget_s or 0.0
        around.first_direction[index] = cone.carried or cone.direction
        around.carried[index] = cone.carried is not None
        around.changing |= cone.moves or cone.budget_s is not None
    if partner := setup.scenario.partner:
        around.changing = around.partnered = 1
        around.inertia_kg_m2[:] = partner.inertia_kg_m2
        around.inverse_inertia[:] = np.linalg.inv(partner.inertia_kg_m2)
        around.max_torque_nm = partner.max_torque_nm
        state.partner_attitude[:] = partner.attitude


def present_cones(setup: Setup, cones: Cones) -> tuple[Cone, ...]:
    """The setup's cones where they are now, with what is left of their budgets."""
    return tuple(
        cone._replace(
            direction=vec3(cones.direction[index]),
            budget_s=None if cone.budget_s is None else float(cones.budget_s[index]),
        )
        if cone.moves or cone.carried or cone.budget_s is not None
        else cone
        for index, cone in enumerate(setup.cones)
    )


@jitable
def advance(around: Surroundings, cones: Cones, state: State, reference: Reference) -> None:
    if not (around.changing and around.running):
        return
    around.time_s += state.dt_s
    if around.partnered:
        _move_partner(around, state, reference)
    partner = quat(state.partner_attitude)
    for index in range(cones.count):
        first = vec3(around.first_direction[index])
        if around.carried[index]:
            put(cones.direction[index], to_reference(partner, first))
            put(cones.spin_rad_s[index], to_reference(partner, vec3(state.partner_rate_rad_s)))
        else:
            put(cones.direction[index], spun(first, vec3(cones.spin_rad_s[index]), around.time_s))
        seen = to_body(quat(state.attitude), vec3(cones.direction[index]))
        angle = angle_between(vec3(cones.boresight[index]), seen)
        # On the edge, the true boresight may be inside while the estimate is not.
        doubt = min(_SIGMAS * norm(vec3(state.sigma_rad)), _MOST_DOUBT * cones.margin_rad[index])
        if cones.soft[index] and angle < cones.half_angle_rad[index] + doubt:
            cones.budget_s[index] -= state.dt_s


@jitable
def _move_partner(around: Surroundings, state: State, reference: Reference) -> None:
    """Euler's equations by the midpoint rule. In a tick with no command, it brakes."""
    inertia, inverse = mat3(around.inertia_kg_m2), mat3(around.inverse_inertia)
    rate, dt_s = vec3(state.partner_rate_rad_s), state.dt_s
    torque = vec3(reference.partner_torque_nm)
    if math.isnan(torque[0]):
        momentum = apply(inertia, rate)
        torque = add_scaled(cross(rate, momentum), momentum, -1.0 / max(dt_s, 1e-9))
    torque, middle = clip_norm(torque, around.max_torque_nm), rate
    for _ in range(2):
        accel = apply(inverse, sub(torque, cross(middle, apply(inertia, middle))))
        middle = add_scaled(rate, accel, 0.5 * dt_s)
    put(state.partner_attitude, turned(quat(state.partner_attitude), scale(middle, dt_s)))
    put(state.partner_rate_rad_s, add(middle, sub(middle, rate)))
    reference.partner_torque_nm[0] = math.nan
