"""The stages of the stop sequence. All but the hold for the operator are bounded in time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from hil.errors import FaultError
from hil.geometry.quaternions import quat
from hil.geometry.vectors import apply, mat3, norm, vec3
from hil.gnc.control.allocation import wheel_momentum
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.legs import carry_on
from hil.safety.idling import STILL_ARMED, idle_and_confirm
from hil.safety.vehicle import Activity, Vehicle
from hil.state import ARM, BRAKE, COAST, IDLE, SPIN_DOWN, WHEEL_ARMED
from hil.units import RPM

_STOPPED_SHARE = 0.002  # of a wheel's top speed
_SLACK_S = 3.0
_IDLE_WAIT_S = 1.0

UNCONFIRMED = "told to idle, but did not confirm it; cut its power"
ASKING_FOR_RELEASE = "holding: take the table in hand, then `hil send release`"


def brake(vehicle: Vehicle) -> Activity[None]:
    core, rest = vehicle.core, vehicle.rest_rad_s
    rate, smooth = core.state.rate_rad_s, core.state.smooth_rate_rad_s
    until_s = vehicle.now_s + 2 * norm(vec3(rate)) / core.controller.least_accel_rad_s2 + _SLACK_S
    core.reference.kind = BRAKE
    # The smoothed rate alone would also pass for rest as a turn begins or reverses.
    while vehicle.now_s < until_s and vehicle.steerable:
        if norm(vec3(smooth)) < rest and norm(vec3(rate)) < 5 * rest:
            return
        yield


def _free_rate_rad_s(vehicle: Vehicle) -> float:
    """How fast the body will turn once the wheels have stopped and handed it their momentum."""
    core = vehicle.core
    in_wheels = apply(mat3(core.monitor.gyro.mobility), wheel_momentum(core.allocator, core.state))
    return float(np.linalg.norm(core.state.smooth_rate_rad_s + in_wheels))


def needs_operator(vehicle: Vehicle) -> bool:
    """Whether the bench asks for the table to be taken in hand before the wheels stop."""
    above_deg_s, rate_rad_s = vehicle.bench.stop.hold_above_deg_s, _free_rate_rad_s(vehicle)
    if rate_rad_s > 2 * vehicle.rest_rad_s:
        rate = f"{math.degrees(rate_rad_s):.2g} deg/s"
        vehicle.tell("warning", f"the table will turn at {rate} once the wheels stop")
    able = vehicle.steerable and not vehicle.core.monitor.gyro.failed
    return able and above_deg_s is not None and math.degrees(rate_rad_s) >= above_deg_s


def hold(vehicle: Vehicle, attended: Callable[[], bool]) -> Activity[None]:
    vehicle.tell("operator", ASKING_FOR_RELEASE)
    guide = vehicle.guide(carry_on(Motion(quat(vehicle.core.state.attitude))))
    while attended():
        guide(0.0)
        yield


def spin_down(vehicle: Vehicle) -> Activity[None]:
    allocator, wheels = vehicle.core.allocator, vehicle.bench.wheels
    count, taper_s = len(wheels), allocator.taper_s
    speeds, torques_nm = vehicle.core.state.wheel_speed_rad_s[:count], allocator.torque_nm[:count]
    spins = vehicle.bench.wheel_inertias_kg_m2
    near_rad_s = [
        max(_STOPPED_SHARE * w.max_speed_rad_s, w.speed_resolution_rpm * RPM) for w in wheels
    ]
    done_nm = near_rad_s * spins / (2 * taper_s)  # the torque is in proportion to what is left
    if vehicle.lost_wheels:  # the others then keep turning, against their friction
        done_nm += [wheel.worst_friction_nm for wheel in wheels]
    done_nm /= [wheel.torque_scale for wheel in wheels]
    needed_s = np.abs(speeds) * spins / [wheel.usable_torque_nm for wheel in wheels]
    until_s = vehicle.now_s + 5 * needed_s.max() + 10 * taper_s + _SLACK_S
    vehicle.core.reference.kind = SPIN_DOWN
    yield
    while vehicle.now_s < until_s and (np.abs(torques_nm) > done_nm).any():
        yield


def idle(vehicle: Vehicle, fault: Callable[[FaultError], None]) -> Activity[None]:
    """The tick tells the wheels and reads them, so an attempt here only looks at their samples."""
    core, wheels = vehicle.core, vehicle.bench.wheels
    # A wheel that was being armed may yet obey that, so its word counts only at the end.
    earliest_s = _IDLE_WAIT_S if vehicle.order == ARM else math.ulp(0.0)
    vehicle.order, core.reference.kind, core.monitor.driving = IDLE, COAST, 0
    armed = core.inputs.wheels[:, WHEEL_ARMED]

    def attempt(index: int) -> str:
        return STILL_ARMED if armed[index] else ""

    attempts = {index: functools.partial(attempt, index) for index in range(len(wheels))}
    left = yield from idle_and_confirm(attempts, lambda: vehicle.now_s, _IDLE_WAIT_S, earliest_s)
    for index in left:
        error = FaultError(wheels[index].name, UNCONFIRMED)
        if index in vehicle.lost_wheels and core.monitor.wheels.silence_s[index] > _IDLE_WAIT_S:
            vehicle.tell("warning", str(error), error.source)
        else:
            fault(error)
    if len(left) == len(wheels):
        vehicle.tell("idle", "no wheel is known to be idle")
    else:
        vehicle.tell("idle", f"the {'other ' if left else ''}wheels are idle")
