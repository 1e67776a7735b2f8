"""A slew as the search's kernels see it."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.vectors import norm
from hil.gnc.control import bearing
from hil.gnc.control.allocation import MAX_FACES
from hil.gnc.control.bearing import Bearing
from hil.gnc.guidance.any_axis import limits_about_any_axis
from hil.gnc.guidance.authority import DERIVED_RATE_SHARE, AskedLimits
from hil.gnc.guidance.clearance import floor_rad
from hil.gnc.guidance.interface import Situation
from hil.jit import Array, Ints, Record, new
from hil.limits import CONE_SLOTS, MAX_WHEELS

MOST_ARCS = 384
_UNBOUNDED_RAD_S2 = 1e6


class Wheels(Record):
    """What plans may use of them. With no faces, the step's own limits are all that bind."""

    face_count: int
    normals: Annotated[Array, MAX_FACES, 3]
    loads_kg_m2: Annotated[Array, MAX_FACES, 3]  # from an acceleration to a face's torque
    torque_nm: Annotated[Array, MAX_FACES]
    count: int
    shares: Annotated[Array, MAX_WHEELS, 3]
    takes_kg_m2: Annotated[Array, MAX_WHEELS, 3]  # from a rate to a wheel's momentum
    room_nms: Annotated[Array, MAX_WHEELS]
    momentum_nms: Annotated[Array, 3]  # in all, in reference axes
    bearing: Bearing


class Problem(Record):
    first_rate_rad_s: Annotated[Array, 3]
    roll_axis: Annotated[Array, 3]  # zero unless the goal's roll is free
    max_rate_rad_s: float
    max_accel_rad_s2: float
    least_accel_rad_s2: float  # about any axis
    wheels: Wheels
    cone_count: int
    boresight: Annotated[Array, CONE_SLOTS, 3]
    direction: Annotated[Array, CONE_SLOTS, 3]
    spin_rad_s: Annotated[Array, CONE_SLOTS, 3]
    moves: Annotated[Ints, CONE_SLOTS]
    edge_cos: Annotated[Array, CONE_SLOTS]  # of the margin's edge
    edge_sin: Annotated[Array, CONE_SLOTS]
    floor_cos: Annotated[Array, CONE_SLOTS]  # of the nearest that the proof allows
    # How the search is set, for one curve.
    size_rad: float  # about the curve's length, which scales its steps and its penalties
    stiffness: float
    spare_speed2: float  # the start must allow this many times its own, as finer timing differs
    slope: float  # at which it must leave an edge that it starts or ends on
    buffer_rad: Annotated[Array, CONE_SLOTS]  # beyond the margin


class Trace(Record):
    """A curve at the ends of its arcs, and how fast it can be followed."""

    arcs: int
    share: Annotated[Array, MOST_ARCS + 1]  # of each limit that may be used there; an input
    attitude: Annotated[Array, MOST_ARCS + 1, 4]
    tangent: Annotated[Array, MOST_ARCS + 1, 3]  # unit, in body axes
    along_rad: Annotated[Array, MOST_ARCS + 1]
    speed2: Annotated[Array, MOST_ARCS + 1]  # the rate's square
    time_s: Annotated[Array, MOST_ARCS + 1]
    length_rad: Annotated[Array, MOST_ARCS]
    bend: Annotated[Array, MOST_ARCS]  # the curvature's square
    # A face's torque for each unit of acceleration along the arc, speed2 and speed; and at rest.
    torques: Annotated[Array, MOST_ARCS, MAX_FACES, 4]


def problem_of(step: SlewSpec, situation: Situation) -> Problem:
    problem, envelope = new(Problem), situation.envelope
    problem.first_rate_rad_s[:] = situation.start.rate_rad_s
    if step.to.pointing:
        problem.roll_axis[:] = step.to.pointing[0]
    problem.max_rate_rad_s = (
        min(math.radians(step.max_rate_deg_s), envelope.max_rate_rad_s)
        if step.max_rate_deg_s
        else DERIVED_RATE_SHARE * envelope.max_rate_rad_s
    )
    asked_rad_s2 = math.radians(step.max_accel_deg_s2 or math.inf)
    problem.max_accel_rad_s2 = min(asked_rad_s2, _UNBOUNDED_RAD_S2)
    problem.least_accel_rad_s2 = min(
        asked_rad_s2, (1 - envelope.reserve) * envelope.least_accel_rad_s2
    )
    if not _always_delivered(step, situation):
        _configure(problem.wheels, situation)
    cones = situation.cones
    problem.cone_count = count = len(cones)
    for name in ("boresight", "direction", "spin_rad_s") if cones else ():
        getattr(problem, name)[:count] = [getattr(cone, name) for cone in cones]
    problem.moves[:count] = [cone.moves for cone in cones]
    edges_rad = [cone.outer_rad for cone in cones]
    problem.edge_cos[:count] = np.cos(edges_rad)
    problem.edge_sin[:count] = np.maximum(np.sin(edges_rad), 1e-3)
    rest = situation.start._replace(rate_rad_s=(0.0, 0.0, 0.0))
    problem.floor_cos[:count] = np.cos([c.half_angle_rad + floor_rad(c, rest) for c in cones])
    return problem


def _always_delivered(step: SlewSpec, situation: Situation) -> bool:
    if not (step.max_rate_deg_s and step.max_accel_deg_s2):
        return False
    try:
        asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
        limits = limits_about_any_axis(situation._replace(lenient=False), asked)
    except (BadKeyError, NoSafePlanError):
        return False
    return norm(situation.start.rate_rad_s) <= limits.rate_rad_s * (1 + 1e-9)


def _configure(wheels: Wheels, situation: Situation) -> None:
    envelope = situation.envelope
    wheels.face_count, wheels.count = faces, count = len(envelope.normals), len(envelope.share)
    wheels.normals[:faces], wheels.shares[:count] = envelope.normals, envelope.share
    wheels.loads_kg_m2[:faces] = envelope.normals @ envelope.free_inertia_kg_m2
    wheels.torque_nm[:faces] = (1 - envelope.reserve) * envelope.face_torque_nm
    wheels.takes_kg_m2[:count] = envelope.share @ envelope.inertia_kg_m2
    wheels.room_nms[:count] = (1 - envelope.reserve) * envelope.max_momentum_nms
    wheels.momentum_nms[:] = situation.momentum_nms
    bearing.configure(wheels.bearing, envelope.bearing)
