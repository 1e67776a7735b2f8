"""A reaction wheel."""

from __future__ import annotations

import math
from typing import Annotated, Literal

from msgspec import Meta

from hil.devices.kinds import SENSOR_FAULTS, DeviceSpec
from hil.errors import BadKeyError
from hil.geometry.vectors import Vec3
from hil.ports import WheelSample
from hil.schema import Name, NonNegative, Positive, require_direction
from hil.units import RPM


class WheelSpec(DeviceSpec, frozen=True):
    role, Sample, reading, reading_size = "wheel", WheelSample, "speed_rad_s", 1
    fault_kinds, size_key = (*SENSOR_FAULTS, "deaf", "seized"), "size_rpm"

    name: Name
    axis: Vec3  # Positive torque speeds the wheel up about it, and turns the body the other way.
    inertia_kg_m2: Positive  # The wheel's inertia about that axis.
    # Neither the command nor the torque given passes it. It must exceed the friction at any speed.
    max_torque_nm: Positive
    max_speed_rpm: Positive  # The top speed relative to the body, in either direction.
    coulomb_friction_nm: NonNegative = 0.0  # Friction that does not depend on speed.
    viscous_friction_nm_s: NonNegative = 0.0  # Friction in proportion to speed.
    stribeck_friction_nm: NonNegative = 0.0  # Added to the Coulomb friction at rest.
    stribeck_speed_rpm: Positive = 30.0  # The speed at which that addition has fallen to 1/e.
    # The torque given over the torque commanded. Commands are divided by it. It cannot be used with
    # `command = "speed"`.
    torque_scale: Annotated[float, Meta(ge=0.1, le=10)] = 1.0
    torque_lag_s: Annotated[float, Meta(ge=0, le=1)] = 0.0  # The time constant of the torque.
    speed_resolution_rpm: NonNegative = 0.0  # The step of the simulated speed reading.
    # For a wheel with no torque mode, `"speed"` integrates each torque into a speed command.
    command: Literal["torque", "speed"] = "torque"

    @property
    def max_speed_rad_s(self) -> float:
        return self.max_speed_rpm * RPM

    @property
    def usable_torque_nm(self) -> float:
        """The most that it gives, with neither that nor the command past the limit."""
        return self.max_torque_nm * min(1.0, self.torque_scale)

    @property
    def worst_friction_nm(self) -> float:
        running_nm = self.viscous_friction_nm_s * self.max_speed_rad_s
        return self.coulomb_friction_nm + max(running_nm, self.stribeck_friction_nm)

    def require(self) -> None:
        require_direction(self.axis, "axis")
        if self.command == "speed" and self.torque_scale != 1:
            raise BadKeyError("torque_scale", "has no meaning for a wheel that takes speeds")
        if self.worst_friction_nm >= self.usable_torque_nm:
            scaled = "times torque_scale, " * (self.torque_scale < 1)
            cause = f"{scaled}must exceed the friction, {self.worst_friction_nm:.3g} N m"
            raise BadKeyError("max_torque_nm", cause)

    def default_sizes(self) -> dict[str, float]:
        return {"outlier": 0.5 * self.max_speed_rpm, "bias": 0.2 * self.max_speed_rpm}

    def shifted(self, reading: float, direction: Vec3, size: float) -> float:
        return reading + math.copysign(1, direction[0]) * size * RPM
