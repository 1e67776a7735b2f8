"""The fastest way along a curve, by a backward and a forward pass.

The rate changes evenly over each arc, as it does in the plan, so the limits hold between samples.
"""

from __future__ import annotations

import math

from hil.geometry.quaternions import quat, to_body
from hil.geometry.vectors import ZERO, add, add_scaled, cross, dot, put, scale, sub, vec3
from hil.gnc.control.bearing import external_torque
from hil.gnc.guidance.authority import GYROSCOPIC_SHARE
from hil.gnc.guidance.min_time.problem import Problem, Trace
from hil.jit import jitable

_CRAWL = 1e-6  # of the top speed, where the wheels have nothing to give


@jitable
def _most_by_momentum(problem: Problem, trace: Trace, row: int) -> float:
    wheels, most = problem.wheels, problem.max_rate_rad_s
    momentum = to_body(quat(trace.attitude[row]), vec3(wheels.momentum_nms))
    for wheel in range(wheels.count):
        held = dot(vec3(wheels.shares[wheel]), momentum)
        taken = dot(vec3(wheels.takes_kg_m2[wheel]), vec3(trace.tangent[row]))
        room = wheels.room_nms[wheel] + (held if taken > 0.0 else -held)
        if abs(held) > wheels.room_nms[wheel]:
            return 0.0
        most = min(most, room / (abs(taken) + 1e-300))
    return most


@jitable
def _most_by_torque(problem: Problem, trace: Trace, arc: int) -> float:
    """The speed that can be kept up round the arc. It fills in the arc's torques."""
    wheels, most = problem.wheels, math.inf
    first, last = vec3(trace.tangent[arc]), vec3(trace.tangent[arc + 1])
    ahead, inward = scale(add(first, last), 0.5), scale(sub(last, first), 1 / trace.length_rad[arc])
    a, b = quat(trace.attitude[arc]), quat(trace.attitude[arc + 1])
    stored = vec3(wheels.momentum_nms)
    gyroscopic = cross(ahead, scale(add(to_body(a, stored), to_body(b, stored)), 0.5))
    gyroscopic = add_scaled(gyroscopic, ahead, wheels.bearing.drag_nm_s)
    gravity = external_torque(wheels.bearing, a, ZERO)
    for face in range(wheels.face_count):
        load, normal = vec3(wheels.loads_kg_m2[face]), vec3(wheels.normals[face])
        bending, steady, held = dot(load, inward), dot(normal, gyroscopic), -dot(normal, gravity)
        put(trace.torques[arc, face], (dot(load, ahead), bending, steady, held))
        spare = max(0.0, trace.share[arc] * wheels.torque_nm[face] - abs(held))
        steady = abs(steady) + 1e-300
        root = math.sqrt(steady * steady + 4.0 * abs(bending) * spare)
        most = min(most, 2.0 * spare / (steady + root), GYROSCOPIC_SHARE * spare / steady)
    return most


@jitable
def _reach(problem: Problem, trace: Trace, arc: int, speed2: float, way: float) -> float:
    """The most speed2 at one end of an arc, given it at the other. `way` is -1 going back."""
    along, across = 0.25 / trace.length_rad[arc] ** 2, 0.25 * trace.bend[arc]
    accel = trace.share[arc] * problem.max_accel_rad_s2
    # The larger root of along (y - speed2)^2 + across (y + speed2)^2 = accel^2.
    under = (along + across) * accel * accel - 4.0 * along * across * speed2 * speed2
    most = ((along - across) * speed2 + math.sqrt(max(under, 0.0))) / (along + across)
    for face in range(problem.wheels.face_count):
        torques = trace.torques[arc, face]
        push, bending = 0.5 * way * torques[0] / trace.length_rad[arc], 0.5 * torques[1]
        rest = (bending - push) * speed2 + torques[2] * math.sqrt(speed2) + torques[3]
        room = (
            trace.share[arc] * problem.wheels.torque_nm[face]
            - math.copysign(1.0, push + bending) * rest
        )
        most = min(most, room / (abs(push + bending) + 1e-300))
    return max(most, speed2)


@jitable
def time_trace(problem: Problem, trace: Trace) -> float:
    """Fills in the speeds and times. Returns the most speed2 that the start could have."""
    arcs, speed2, first = trace.arcs, trace.speed2, vec3(problem.first_rate_rad_s)
    top = problem.max_rate_rad_s
    for row in range(arcs + 1):
        most = trace.share[row] * (
            _most_by_momentum(problem, trace, row) if problem.wheels.count else top
        )
        # A start that is faster than the limits slows down to them.
        slowing = 1.1 * dot(first, first) if row == 0 else dot(first, first)
        speed2[row] = max(most * most, slowing - problem.least_accel_rad_s2 * trace.along_rad[row])
    for arc in range(arcs):
        most = trace.share[arc] * problem.max_accel_rad_s2 / math.sqrt(trace.bend[arc] + 1e-300)
        if problem.wheels.face_count:
            most = min(most, _most_by_torque(problem, trace, arc) ** 2)
        speed2[arc], speed2[arc + 1] = min(speed2[arc], most), min(speed2[arc + 1], most)
    speed2[arcs] = 0.0
    for arc in range(arcs - 1, -1, -1):
        if speed2[arc] > speed2[arc + 1]:
            speed2[arc] = min(speed2[arc], _reach(problem, trace, arc, speed2[arc + 1], -1.0))
    possible, speed2[0] = speed2[0], dot(first, first)
    for arc in range(arcs):
        if speed2[arc + 1] > speed2[arc]:
            speed2[arc + 1] = min(speed2[arc + 1], _reach(problem, trace, arc, speed2[arc], 1.0))
    before = math.sqrt(speed2[0])
    for arc in range(arcs):
        after = math.sqrt(speed2[arc + 1])
        mean = max(0.5 * (before + after), _CRAWL * top)
        trace.time_s[arc + 1], before = trace.time_s[arc] + trace.length_rad[arc] / mean, after
    return float(possible)
