"""A rate gyro, which may also give an attitude of its own."""

from __future__ import annotations

import math
from typing import Annotated

from msgspec import Meta

from hil.devices.kinds import SensorSpec
from hil.geometry.quaternions import IDENTITY, Quat
from hil.geometry.vectors import Vec3, add_scaled
from hil.limits import MAX_IMU_RATE_HZ, MAX_LATENCY_S
from hil.ports import GyroSample
from hil.schema import Name, NonNegative, Positive, Table, require_quaternion
from hil.units import ARCSEC

BIAS_WANDER_TIME_S = 100.0  # the bias walks by its instability in this time


class OwnAttitude(Table, frozen=True):
    """The IMU's own attitude solution, as a tracker."""

    # One sigma about each of the sensor's three axes.
    noise_arcsec: tuple[NonNegative, NonNegative, NonNegative]
    # How far the attitude lags its timestamp.
    latency_s: Annotated[float, Meta(ge=0, le=MAX_LATENCY_S)] = 0.0


class ImuSpec(SensorSpec, frozen=True, kw_only=True):
    role, Sample, reading, reading_size = "imu", GyroSample, "rate_rad_s", 3
    size_key = "size_deg_s"

    name: Name = "imu"
    rate_hz: Annotated[float, Meta(ge=10, le=MAX_IMU_RATE_HZ)]
    angle_random_walk_deg_rt_h: NonNegative  # The white noise of the rate.
    bias_instability_deg_h: NonNegative  # Modelled as a random walk of this size in 100 s.
    turn_on_bias_deg_s: NonNegative = 0.1  # One sigma of the bias at the start.
    max_rate_deg_s: Positive = 2000.0  # Where it saturates. It must exceed the body's limit.
    mounting_xyzw: Quat = IDENTITY  # The rotation from the sensor's axes to the body's.
    attitude: OwnAttitude | None = None  # Use its own attitude in place of a tracker.

    @property
    def angle_walk_rad_rt_s(self) -> float:
        return math.radians(self.angle_random_walk_deg_rt_h) / 60

    @property
    def sample_noise_rad_s(self) -> float:
        return self.angle_walk_rad_rt_s * math.sqrt(self.rate_hz)

    @property
    def bias_walk_rad_s_rt_s(self) -> float:
        return self.bias_instability_deg_h * ARCSEC / math.sqrt(BIAS_WANDER_TIME_S)

    def require(self) -> None:
        require_quaternion(self.mounting_xyzw, "mounting_xyzw")

    def default_sizes(self) -> dict[str, float]:
        return {"outlier": 100.0, "bias": 2.0}

    def shifted(self, reading: Vec3, direction: Vec3, size: float) -> Vec3:
        return add_scaled(reading, direction, math.radians(size))
