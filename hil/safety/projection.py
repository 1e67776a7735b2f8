"""The point nearest to another within some half-spaces, in a bounded number of steps."""

from __future__ import annotations

from typing import Annotated

from hil.geometry.vectors import Vec3, add_scaled, dot, norm, put, scale, vec3
from hil.jit import Array, Record, jitable

MAX_PLANES = 96
_SWEEPS = 100


class Planes(Record):
    """Each asks that normal . point >= level."""

    count: int
    normal: Annotated[Array, MAX_PLANES, 3]
    level: Annotated[Array, MAX_PLANES]
    strength: Annotated[Array, MAX_PLANES]  # where planes conflict, the weaker gives way
    push: Annotated[Array, MAX_PLANES]


@jitable
def require(planes: Planes, slope: Vec3, at: Vec3, gain: float, strength: float) -> None:
    """Ask that a function with this slope be `gain` higher than it is `at`, if there is room."""
    size, row = norm(slope), planes.count
    if size > 1e-12 and row < MAX_PLANES:
        normal = scale(slope, 1.0 / size)
        put(planes.normal[row], normal)
        planes.level[row] = dot(normal, at) + gain / size
        planes.strength[row] = strength
        planes.count = row + 1


@jitable
def nearest(planes: Planes, point: Vec3, tolerance: float) -> Vec3:
    """By Hildreth's method. If it does not converge, the first planes are the best kept."""
    for row in range(planes.count):
        planes.push[row] = 0.0
    for _ in range(_SWEEPS):
        moved = 0.0
        for row in range(planes.count - 1, -1, -1):
            normal, before = vec3(planes.normal[row]), planes.push[row]
            push = before + planes.level[row] - dot(normal, point)
            planes.push[row] = push = min(max(push, 0.0), planes.strength[row])
            point = add_scaled(point, normal, push - before)
            moved += abs(push - before)
        if moved < tolerance:
            break
    return point
