"""An attitude as a file gives it."""

from __future__ import annotations

from hil.errors import BadKeyError
from hil.geometry.quaternions import (
    IDENTITY,
    Quat,
    multiply,
    normalized,
    swing,
    to_reference,
    turn_between,
)
from hil.geometry.vectors import Vec3, angle_between, norm, unit
from hil.schema import Table, require_direction, require_quaternion


class Pose(Table, frozen=True):
    """A whole attitude, or a direction for one boresight with the roll about it left free."""

    attitude_xyzw: Quat | None = None  # A whole attitude.
    boresight: Vec3 | None = None  # A body axis to point, in place of `attitude_xyzw`.
    direction: Vec3 | None = None  # Where `boresight` points, in reference axes.

    @property
    def pointing(self) -> tuple[Vec3, Vec3] | None:
        """The unit boresight and direction, if the pose is given that way."""
        if self.boresight is None or self.direction is None:
            return None
        return unit(self.boresight), unit(self.direction)

    @property
    def attitude(self) -> Quat:
        """With the roll free, the attitude nearest to the reference axes."""
        if self.pointing:
            return swing(*self.pointing)
        return normalized(self.attitude_xyzw or IDENTITY)

    def nearest(self, attitude: Quat) -> Quat:
        """The attitude with this pose that takes the least turn from another."""
        if self.pointing:
            boresight, direction = self.pointing
            turn = swing(to_reference(attitude, boresight), direction)
            return normalized(multiply(turn, attitude))
        return self.attitude

    def error_rad(self, attitude: Quat) -> float:
        if self.pointing:
            boresight, direction = self.pointing
            return angle_between(to_reference(attitude, boresight), direction)
        return norm(turn_between(self.attitude, attitude))


def require_pose(pose: Pose, key: str, *, optional: bool = False) -> None:
    given = [value is not None for value in (pose.attitude_xyzw, pose.boresight, pose.direction)]
    left_out = optional and not any(given)
    if not left_out and given not in ([True, False, False], [False, True, True]):
        raise BadKeyError(key, "give either attitude_xyzw, or both boresight and direction")
    require_quaternion(pose.attitude_xyzw, f"{key}.attitude_xyzw")
    require_direction(pose.boresight, f"{key}.boresight")
    require_direction(pose.direction, f"{key}.direction")
