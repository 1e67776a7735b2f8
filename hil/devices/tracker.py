"""A sensor of attitude: a star tracker, or motion capture."""

from __future__ import annotations

import math
from typing import Annotated

from msgspec import Meta

from hil.devices.kinds import SensorSpec
from hil.geometry.quaternions import IDENTITY, Quat, conjugate, turned
from hil.geometry.vectors import Vec3, scale
from hil.limits import MAX_LATENCY_S, MAX_TRACKER_RATE_HZ
from hil.ports import AttitudeSample
from hil.schema import Name, NonNegative, Positive, require_direction, require_quaternion


class TrackerSpec(SensorSpec, frozen=True):
    role, Sample, reading, reading_size = "tracker", AttitudeSample, "attitude_xyzw", 4
    size_key, outlier_share = "size_deg", 0.2

    name: Name
    rate_hz: Annotated[float, Meta(ge=0.1, le=MAX_TRACKER_RATE_HZ)]
    # One sigma about each of the sensor's three axes.
    noise_arcsec: tuple[NonNegative, NonNegative, NonNegative]
    mounting_xyzw: Quat = IDENTITY  # The rotation from the sensor's axes to the body's.
    latency_s: Annotated[float, Meta(ge=0, le=MAX_LATENCY_S)] = 0.0  # From measurement to arrival.
    # The uncertainty of a sample's time.
    time_jitter_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.002
    max_rate_deg_s: Positive = 3600.0  # It gives no solution above this rate.
    boresight: Vec3 = (1.0, 0.0, 0.0)  # Where it looks, in sensor axes.
    # A simulated tracker is blind this near the Sun.
    sun_exclusion_deg: Annotated[float, Meta(ge=0, lt=180)] = 0.0

    def require(self) -> None:
        require_quaternion(self.mounting_xyzw, "mounting_xyzw")
        require_direction(self.boresight, "boresight")

    def default_sizes(self) -> dict[str, float]:
        return {"outlier": 20.0, "bias": 10.0}

    def shifted(self, reading: Quat, direction: Vec3, size: float) -> Quat:
        return turned(reading, scale(direction, math.radians(size)))

    def reversed(self, reading: Quat) -> Quat:
        return conjugate(reading)
