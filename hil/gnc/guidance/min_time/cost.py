"""What the search minimises: the logarithm of a curve's time, and penalties for what it breaks."""

from __future__ import annotations

import math

from hil.geometry.cones import spun
from hil.geometry.quaternions import quat, to_body
from hil.geometry.vectors import Vec3, dot, sub, vec3
from hil.gnc.guidance.min_time.curve import sample
from hil.gnc.guidance.min_time.problem import Problem, Trace
from hil.gnc.guidance.min_time.timing import time_trace
from hil.jit import Array, jitable

_SPEED_WEIGHT = 0.02


@jitable
def _seen(problem: Problem, trace: Trace, cone: int, row: int) -> Vec3:
    direction = vec3(problem.direction[cone])
    if problem.moves[cone]:
        direction = spun(direction, vec3(problem.spin_rad_s[cone]), trace.time_s[row])
    return to_body(quat(trace.attitude[row]), direction)


@jitable
def _intrusion(problem: Problem, trace: Trace, cone: int) -> float:
    """The sum over the arcs of each one's squared depth, in about radians."""
    boresight, edge = vec3(problem.boresight[cone]), problem.edge_cos[cone]
    per_cos, whole = 1.0 / problem.edge_sin[cone], trace.along_rad[trace.arcs]
    before = _seen(problem, trace, cone, 0)
    first = (edge - dot(boresight, before)) * per_cos
    last = max(0.0, (edge - dot(boresight, _seen(problem, trace, cone, trace.arcs))) * per_cos)
    total, was = 0.0, min(problem.buffer_rad[cone], first, last + problem.slope * whole) - first
    for row in range(1, trace.arcs + 1):
        seen, along = _seen(problem, trace, cone, row), trace.along_rad[row]
        # The buffer tapers off towards an end that is on the edge, or within it.
        wanted = min(first + problem.slope * along, last + problem.slope * (whole - along))
        cosine, chord = dot(boresight, seen), sub(seen, before)
        now = (cosine - edge) * per_cos + min(wanted, problem.buffer_rad[cone])
        # Between its ends an arc dips as a great circle does, or it could step over a cone.
        deepest, sag = max(was, now), 0.5 * cosine * dot(chord, chord) * per_cos
        if abs(now - was) < sag:
            deepest = 0.5 * (was + now) + 0.25 * sag + 0.25 * (now - was) ** 2 / sag
        total += max(deepest, 0.0) ** 2
        before, was = seen, now
    return total


@jitable
def cost(problem: Problem, trace: Trace, points: Array, table: Array) -> float:
    sample(trace, points, table)
    possible, broken = time_trace(problem, trace), 0.0
    for cone in range(problem.cone_count):
        broken += _intrusion(problem, trace, cone)
    broken /= problem.size_rad**2
    if problem.spare_speed2 * trace.speed2[0] > possible:
        broken += (
            _SPEED_WEIGHT
            * math.log(problem.spare_speed2 * trace.speed2[0] / (possible + 1e-300)) ** 2
        )
    return math.log(trace.time_s[trace.arcs]) + problem.stiffness * broken
