"""From a timed curve to a plan whose rate changes evenly between its samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from hil.geometry.quaternions import quat, ramped, to_body, to_reference, turn_between
from hil.geometry.vectors import ZERO, add_scaled, norm, put, scale, sub, vec3
from hil.gnc.guidance.interface import LegSummary, Motion
from hil.gnc.guidance.legs import LegPlan
from hil.gnc.guidance.min_time.problem import Problem, Trace
from hil.jit import Array, box, long_kernel

_ON_GOAL_RAD = 1e-10
_ROUNDS, _RETIMINGS = 12, 8
_FIRST_SHARE = 0.999  # of each limit, as the trim adds a little
_FADE_IN = 0.2  # of the time, over which a correction begins, as the first rate is given


@long_kernel
def _integrate(traces: Sequence[Trace], phases: Array) -> float:
    """Those rates lead slightly off the curve, so they are trimmed until they reach its end.

    Returns what is left of the miss.
    """
    trace, trim, miss = traces[0], ZERO, ZERO
    arcs, times_s = trace.arcs, trace.time_s
    put(phases[0, 1:], quat(trace.attitude[0]))
    for _ in range(_ROUNDS):
        leverage, rate = 0.0, scale(vec3(trace.tangent[0]), math.sqrt(trace.speed2[0]))
        for row in range(1, arcs + 1):
            speed, span_s = math.sqrt(trace.speed2[row]), times_s[row] - times_s[row - 1]
            weight = speed * min(1.0, times_s[row] / (_FADE_IN * times_s[arcs]))
            leverage += 0.5 * weight * (times_s[min(row + 1, arcs)] - times_s[row - 1])
            after = scale(to_body(quat(trace.attitude[row]), trim), weight)
            after = add_scaled(after, vec3(trace.tangent[row]), speed)
            accel = scale(sub(after, rate), 1.0 / span_s)
            put(phases[row - 1, 5:], rate)
            put(phases[row - 1, 8:], accel)
            put(phases[row, 1:], ramped(quat(phases[row - 1, 1:]), rate, accel, span_s))
            phases[row, 0], rate = times_s[row], after
        end = quat(phases[arcs, 1:])
        miss = to_reference(end, turn_between(end, quat(trace.attitude[arcs])))
        if norm(miss) < _ON_GOAL_RAD:
            break
        trim = add_scaled(trim, miss, 1.0 / leverage)
    return norm(miss)


def plan_of_trace(problem: Problem, trace: Trace, retime: Callable[[], object]) -> LegPlan | None:
    """Slows it wherever it passes a limit. None if that does not help, or it misses its end."""
    try:
        trace.share[:] = _FIRST_SHARE
        for _ in range(_RETIMINGS):
            retime()
            phases = np.zeros((trace.arcs + 1, 11))
            if not _integrate(box(trace), phases) < _ON_GOAL_RAD:
                return None
            if (loads := _loads(problem, phases)).max() <= 1:
                return _as_plan(trace, phases)
            trace.share[:] /= np.clip(maximum_filter1d(loads, 5) / _FIRST_SHARE, 1, 1.2)
        return None
    finally:
        trace.share[:] = 1.0


def _as_plan(trace: Trace, phases: Array) -> LegPlan:
    start, end, duration_s = quat(phases[0, 1:]), quat(phases[-1, 1:]), float(phases[-1, 0])
    peaks = (float(np.linalg.norm(phases[:, k : k + 3], axis=1).max()) for k in (5, 8))
    turn = turn_between(start, end)
    axis = scale(turn, 1 / max(norm(turn), 1e-300))
    leg = LegSummary("curve", float(trace.along_rad[trace.arcs]), duration_s, axis, *peaks)
    return LegPlan(duration_s, Motion(end), (leg,), phases)


def _loads(problem: Problem, phases: Array) -> Array:
    """The greatest share of any limit that each phase uses."""
    rates, accels, wheels = phases[:, 5:8], phases[:, 8:11], problem.wheels
    speeds = np.linalg.norm(rates, axis=1)
    by_rate = [speeds / problem.max_rate_rad_s]
    by_accel = [np.linalg.norm(accels, axis=1) / problem.max_accel_rad_s2]
    if wheels.face_count:
        attitudes, faces, count = phases[:, 1:5].T, wheels.face_count, wheels.count
        momenta, weights = (
            np.transpose(to_body(tuple(attitudes), vec3(vector)))
            for vector in (wheels.momentum_nms, wheels.bearing.weight_n)
        )
        steady = np.cross(rates, momenta) - np.cross(wheels.bearing.com_offset_m, weights)
        steady += wheels.bearing.drag_nm_s * rates
        for side in (steady, np.vstack([steady[1:], steady[-1]])):  # each end of a phase
            torques = accels @ wheels.loads_kg_m2[:faces].T + side @ wheels.normals[:faces].T
            by_accel += list(np.abs(torques / wheels.torque_nm[:faces]).T)
        held = momenta @ wheels.shares[:count].T - rates @ wheels.takes_kg_m2[:count].T
        by_rate += list(np.abs(held / wheels.room_nms[:count]).T)
    # The first rate is not the plan's choice, and is over a limit only until it has been slowed.
    slowing = np.logical_and.accumulate(np.diff(speeds, prepend=np.inf) < 0)
    loads: Array = np.max([np.max(by_rate, axis=0) * ~slowing, *by_accel], axis=0)
    return loads
