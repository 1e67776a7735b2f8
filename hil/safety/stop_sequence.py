"""The stages of the stop sequence. All but the hold for the operator are bounded in time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hil.config.bench import RPM, Bench
from hil.geometry.quaternions import quat
from hil.geometry.vectors import apply, mat3, norm, vec3
from hil.gnc.control.allocation import wheel_momentum
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.legs import carry_on
from hil.safety.vehicle import Craft, Script
from hil.state import BRAKE, SPIN_DOWN

_REST_RAD_S = math.radians(0.1)
_REST_NOISE_RT_HZ = 7.0  # times the angle random walk: four sigma of the smoothed rate
_STOPPED_SHARE = 0.002  # of a wheel's top speed
_SLACK_S = 3.0


def rest_rate_rad_s(bench: Bench) -> float:
    """A smoothed rate below this cannot be told from rest."""
    return max(_REST_RAD_S, _REST_NOISE_RT_HZ * bench.imu.angle_walk_rad_rt_s)


def brake(craft: Craft) -> Script[None]:
    core, rest = craft.core, rest_rate_rad_s(craft.bench)
    rate, smooth = core.state.rate_rad_s, core.state.smooth_rate_rad_s
    until_s = craft.now_s + 2 * norm(vec3(rate)) / core.controller.least_accel_rad_s2 + _SLACK_S
    core.reference.kind = BRAKE
    # The smoothed rate alone would also pass for rest as a turn begins or reverses.
    while craft.now_s < until_s and craft.steerable:
        if norm(vec3(smooth)) < rest and norm(vec3(rate)) < 5 * rest:
            return
        yield


def free_rate_rad_s(craft: Craft) -> float:
    """How fast the body will turn once the wheels have stopped and handed it their momentum."""
    core = craft.core
    in_wheels = apply(mat3(core.monitor.gyro.mobility), wheel_momentum(core.allocator, core.state))
    return float(np.linalg.norm(core.state.smooth_rate_rad_s + in_wheels))


def hold(craft: Craft, released: Callable[[], bool]) -> Script[None]:
    guide = craft.guide(carry_on(Motion(quat(craft.core.state.attitude))))
    while not released():
        guide(0.0)
        yield


def spin_down(craft: Craft) -> Script[None]:
    allocator, wheels = craft.core.allocator, craft.bench.wheels
    count, taper_s = len(wheels), allocator.taper_s
    speeds, torques_nm = craft.core.state.wheel_speed_rad_s[:count], allocator.torque_nm[:count]
    spins = craft.bench.wheel_inertias_kg_m2
    near_rad_s = [
        max(_STOPPED_SHARE * w.max_speed_rad_s, w.speed_resolution_rpm * RPM) for w in wheels
    ]
    done_nm = near_rad_s * spins / (2 * taper_s)  # the torque is in proportion to what is left
    if craft.lost_wheels:  # the others then keep turning, against their friction
        done_nm += [wheel.worst_friction_nm for wheel in wheels]
    done_nm /= [wheel.torque_scale for wheel in wheels]
    needed_s = np.abs(speeds) * spins / [wheel.usable_torque_nm for wheel in wheels]
    until_s = craft.now_s + 5 * needed_s.max() + 10 * taper_s + _SLACK_S
    craft.core.reference.kind = SPIN_DOWN
    yield
    while craft.now_s < until_s and (np.abs(torques_nm) > done_nm).any():
        yield
