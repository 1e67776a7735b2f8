"""The torques that an air bearing puts on its table, and the ways that it lets it turn."""

from __future__ import annotations

from typing import Annotated

from hil.config.bench import AirBearing
from hil.geometry.quaternions import Quat, to_body
from hil.geometry.vectors import ZERO, Vec3, add_scaled, cross, dot, scale, vec3
from hil.jit import Array, Record, jitable


class Bearing(Record):
    """All zeros for a body in free fall."""

    weight_n: Annotated[Array, 3]  # reference axes
    com_offset_m: Annotated[Array, 3]
    drag_nm_s: float
    table_axis: Annotated[Array, 3]  # zero unless the body turns about this axis alone


def configure(bearing: Bearing, spec: AirBearing | None) -> None:
    if spec is not None:
        bearing.weight_n[:] = spec.weight_n
        bearing.com_offset_m[:] = spec.com_offset_m
        bearing.drag_nm_s = spec.drag_nm_s
        bearing.table_axis[:] = spec.table_axis or ZERO


@jitable
def external_torque(bearing: Bearing, attitude: Quat, rate_rad_s: Vec3) -> Vec3:
    """Gravity and drag, in body axes."""
    gravity = cross(vec3(bearing.com_offset_m), to_body(attitude, vec3(bearing.weight_n)))
    return add_scaled(gravity, rate_rad_s, -bearing.drag_nm_s)


@jitable
def free_part(bearing: Bearing, vector: Vec3) -> Vec3:
    """The part of a turn, rate or torque that is about axes that the body can turn about."""
    axis = vec3(bearing.table_axis)
    return scale(axis, dot(axis, vector)) if dot(axis, axis) > 0.0 else vector
