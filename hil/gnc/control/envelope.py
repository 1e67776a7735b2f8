"""What a set of wheels can deliver together.

Their torques fill a solid whose faces are each parallel to two wheel axes, so the normals to
those pairs turn every question about the set into a few inequalities. On a single-axis table
only the torque about its axis counts, and that axis is the one normal.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hil.config.bench import AirBearing, Bench, can_steer, free_inertia
from hil.geometry.vectors import Vec3, cross, norm, vec3
from hil.jit import Array

DEFAULT_RESERVE = 0.2


@dataclass(frozen=True)
class Envelope:
    inertia_kg_m2: Array  # with the wheels locked
    free_inertia_kg_m2: Array
    axes: Array
    spin_kg_m2: Array
    max_torque_nm: Array
    max_speed_rad_s: Array
    normals: Array
    face_torque_nm: Array  # the most torque along each normal, after friction
    share: Array  # from a torque or momentum on the wheels to each wheel's even share of it
    max_rate_rad_s: float
    reserve: float  # the part that plans leave to feedback
    bearing: AirBearing | None = None
    tracked_rate_rad_s: float = math.inf  # above it, some tracker loses its lock

    @property
    def max_momentum_nms(self) -> Array:
        return self.spin_kg_m2 * self.max_speed_rad_s

    @property
    def table_axis(self) -> Vec3 | None:
        return self.bearing.table_axis if self.bearing else None

    @property
    def least_accel_rad_s2(self) -> float:
        """The acceleration that is available about every axis that the body turns about."""
        loads = self.normals @ self.free_inertia_kg_m2
        load = loads @ self.table_axis if self.table_axis else np.linalg.norm(loads, axis=1)
        return float(np.min(self.face_torque_nm / load))


def face_normals(axes: Array) -> Array:
    normals: list[Array] = []
    for first, second in itertools.combinations(axes, 2):
        normal = np.array(cross(first, second))
        if (size := np.linalg.norm(normal)) > 1e-9:
            normal /= size
            if all(norm(cross(vec3(normal), vec3(known))) > 1e-9 for known in normals):
                normals.append(normal)
    return np.array(normals).reshape(-1, 3)


def can_spare(bench: Bench, lost: Collection[int]) -> bool:
    """Whether the other wheels can still turn the body every way that it moves."""
    return can_steer(bench, np.delete(bench.wheel_axes, list(lost), axis=0))


def envelope_of(bench: Bench, reserve: float | None = None, lost: Collection[int] = ()) -> Envelope:
    """Lost wheels keep their places, with no torque and no share."""
    working = np.array([index not in lost for index in range(len(bench.wheels))])
    axes, spins = bench.wheel_axes, bench.wheel_inertias_kg_m2
    max_torque = working * np.array([wheel.usable_torque_nm for wheel in bench.wheels])
    max_speed = np.array([wheel.max_speed_rad_s for wheel in bench.wheels])
    friction = working * np.array([wheel.worst_friction_nm for wheel in bench.wheels])
    free, capacity = bench.free_axes, working * spins * max_speed
    normals = free if bench.table_axis else face_normals(axes[working])
    return Envelope(
        inertia_kg_m2=np.array(bench.body.inertia_kg_m2),
        free_inertia_kg_m2=free_inertia(bench.body.inertia_kg_m2, axes, spins),
        axes=axes,
        spin_kg_m2=spins,
        max_torque_nm=max_torque,
        max_speed_rad_s=max_speed,
        normals=normals,
        face_torque_nm=np.abs(normals @ axes.T) @ (max_torque - friction),
        # Even as a fraction of each wheel's capacity, so that a small wheel is not filled first.
        share=capacity[:, None] * np.linalg.pinv(free @ axes.T * capacity) @ free,
        max_rate_rad_s=math.radians(bench.body.max_rate_deg_s),
        reserve=DEFAULT_RESERVE if reserve is None else reserve,
        bearing=bench.air_bearing,
        tracked_rate_rad_s=math.radians(
            min((tracker.max_rate_deg_s for tracker in bench.trackers), default=math.inf)
        ),
    )
