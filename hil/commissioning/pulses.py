"""The shape and size of a pulse, from what the bench predicts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.config.bench import Bench
from hil.jit import Array
from hil.units import ARCSEC, RPM

_TORQUE_SHARE, _SPEED_SHARE = 0.25, 0.1
_BODY_RATE_SHARE, _TRACKER_RATE_SHARE = 0.25, 0.4
_LEAST_TURN_RAD, _MOST_TURN_RAD = math.radians(0.3), math.radians(2)
_SHORTEST_S, _LONGEST_S = 0.3, 3.0
_SIGNAL_TO_NOISE = 80


class Pulse(NamedTuple):
    """Forwards for a quarter, backwards for two and forwards for one.

    The wheel's speed and the body's rate and attitude all end where they began.
    """

    net_nm: float
    friction_nm: float  # added along the planned speed
    quarter_s: float
    speed_rad_s: float  # the wheel's, at its peak
    rate_rad_s: float  # the body's, likewise

    @property
    def turn_rad(self) -> float:
        return self.rate_rad_s * self.quarter_s

    def torque_nm(self, since_s: float) -> float:
        quarter = math.floor(since_s / self.quarter_s + 1e-6)
        if not 0 <= quarter < 4:
            return 0.0
        return (1, -1, -1, 1)[quarter] * self.net_nm + (1, 1, -1, -1)[quarter] * self.friction_nm


def predicted_responses(bench: Bench) -> Array:
    """A row for each wheel: the body's rate for a unit of its speed, as momentum is kept."""
    inertia = np.array(bench.body.inertia_kg_m2)
    free = bench.free_axes
    yields = free.T @ np.linalg.inv(free @ inertia @ free.T) @ free
    responses: Array = -(bench.wheel_axes * bench.wheel_inertias_kg_m2[:, None]) @ yields
    return responses


def size_pulse(bench: Bench, index: int, period_s: float, room_rad: float = math.inf) -> Pulse:
    """The shortest that stands well above the noise, or else the clearest that is still gentle."""
    wheel, trackers = bench.wheels[index], bench.trackers
    response = max(float(np.linalg.norm(predicted_responses(bench)[index])), 1e-12)
    most_rate_rad_s = math.radians(
        min(
            _BODY_RATE_SHARE * bench.body.max_rate_deg_s,
            _TRACKER_RATE_SHARE * min(tracker.max_rate_deg_s for tracker in trackers),
        )
    )
    tracker_noise_rad = ARCSEC * max(max(tracker.noise_arcsec) for tracker in trackers)
    fix_s = max(1 / tracker.rate_hz for tracker in trackers)
    shortest_s = min(
        max(_SHORTEST_S, 1.5 * fix_s, 10 * wheel.torque_lag_s, 8 * period_s), _LONGEST_S
    )
    dry_nm = wheel.coulomb_friction_nm + wheel.stribeck_friction_nm
    most_nm = min(_TORQUE_SHARE * wheel.usable_torque_nm, wheel.usable_torque_nm - dry_nm)

    def lasting(quarter_s: float) -> Pulse:
        speed_rad_s = min(
            most_nm * quarter_s / wheel.inertia_kg_m2,
            _SPEED_SHARE * wheel.max_speed_rad_s,
            min(most_rate_rad_s, min(_MOST_TURN_RAD, room_rad) / quarter_s) / response,
        )
        net_nm = speed_rad_s * wheel.inertia_kg_m2 / quarter_s
        # Friction at rest fades with speed, so only what it takes to break free is added.
        friction_nm = max(wheel.coulomb_friction_nm, dry_nm - net_nm / 2)
        return Pulse(net_nm, friction_nm, quarter_s, speed_rad_s, speed_rad_s * response)

    def clarity(pulse: Pulse) -> float:
        walk_rad = bench.imu.angle_walk_rad_rt_s * math.sqrt(pulse.quarter_s)
        needed_rad = max(_LEAST_TURN_RAD, _SIGNAL_TO_NOISE * max(walk_rad, tracker_noise_rad))
        steps = pulse.speed_rad_s / max(wheel.speed_resolution_rpm * RPM, 1e-12)
        return round(min(1.0, pulse.turn_rad / needed_rad, steps / 10), 3)

    ticks = range(math.ceil(shortest_s / period_s - 1e-6), math.ceil(_LONGEST_S / period_s) + 1)
    return max((lasting(count * period_s) for count in ticks), key=clarity)
