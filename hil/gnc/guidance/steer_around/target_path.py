"""Where a target is at a time since its step's start."""

from __future__ import annotations

import math

import numpy as np

from hil.config.steps import TrackSpec
from hil.config.target import TabledTarget
from hil.geometry.cones import spun
from hil.geometry.vectors import ZERO, Vec3, unit, vec3
from hil.gnc.guidance.legs import phase_at
from hil.gnc.guidance.profile import angle_after
from hil.jit import Array, jitable


def target_path_of(step: TrackSpec) -> Array:
    """Arcs, as rows of start time, direction, axis, rate and acceleration. The last is endless."""
    target = step.target
    if isinstance(target, TabledTarget):
        return _arcs_between(target.times_s, target.directions, step.duration_s)
    assert target.direction, "a target's file is read with its scenario"
    first, last = map(math.radians, target.end_rates_deg_s)
    axis = unit(target.axis) if target.axis else ZERO
    return np.array([[0, *unit(target.direction), *axis, first, (last - first) / step.duration_s]])


def _arcs_between(times_s: Array, directions: Array, duration_s: float) -> Array:
    used = int(np.searchsorted(times_s, duration_s, side="right")) + 1
    times_s, directions = times_s[:used], directions[:used]
    normals = np.cross(directions[:-1], directions[1:])
    sines = np.linalg.norm(normals, axis=1)
    arcs = np.zeros((len(times_s), 9))
    arcs[:, 0], arcs[:, 1:4] = times_s, directions
    arcs[:-1, 4:7] = normals / np.maximum(sines, 1e-300)[:, None]
    arcs[:-1, 7] = np.arctan2(sines, (directions[:-1] * directions[1:]).sum(1)) / np.diff(times_s)
    return arcs


@jitable
def direction_at(path: Array, time_s: float) -> Vec3:
    arc = phase_at(path, time_s)
    angle = angle_after(arc[7], arc[8], max(time_s - arc[0], 0.0))
    return spun(vec3(arc[1:]), vec3(arc[4:]), angle)
