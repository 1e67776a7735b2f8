"""The law's limits and constants, from the bench and the cones. The target plays no part."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.config.methods import MAX_FILTER_HZ, SteerAroundSpec
from hil.config.steps import TrackSpec
from hil.geometry.cones import Cone
from hil.geometry.vectors import Vec3, angle_between, unit
from hil.gnc.guidance.any_axis import limits_about_any_axis
from hil.gnc.guidance.authority import AskedLimits, Limits
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.steer_around.zones import COLUMNS
from hil.jit import Array

OFFSET_SHARE = 0.68  # of the acceleration; the command, at right angles, has as much
_CRUISE_SHARE = 0.85  # of the rate limit, which leaves the rest for the Gaussian's slope
_CRUISE_RUN_RAD = math.radians(20)  # the acquisition slew stops in about this angle
_APEX_SHARE = 0.4  # of the acceleration, at the top of a Gaussian
_SPARE_WIDTH = 1.06
_K3, _K4 = 1.2, 4.0  # with _SPARE_WIDTH, the slowest pass still clears the circle's flank
_FILTER_ERROR_RAD = math.radians(0.1)
_LEAST_FILTER_RAD_S = 2.0
_WIDEST_RAD = math.radians(80)  # no Gaussian clears a hemisphere


class Tuning(NamedTuple):
    limits: Limits
    cruise_rad_s: float
    filter_rad_s: float
    zones: Array


def tune(step: TrackSpec, situation: Situation) -> Tuning:
    """Raises NoSafePlanError, or BadKeyError for limits that the wheels cannot deliver."""
    asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
    limits = limits_about_any_axis(situation, asked)
    spec, accel = step.steer_around or SteerAroundSpec(), OFFSET_SHARE * limits.accel_rad_s2
    cruise = min(_CRUISE_SHARE * limits.rate_rad_s, math.sqrt(2 * accel * _CRUISE_RUN_RAD))
    # The filter is out by three times the acceleration over its pole squared.
    pole = max(math.sqrt(3 * accel / _FILTER_ERROR_RAD), _LEAST_FILTER_RAD_S)
    pole = math.tau * (spec.filter_hz or min(pole / math.tau, MAX_FILTER_HZ))
    rows = [_zone(cone, unit(step.boresight), spec, limits) for cone in situation.cones]
    return Tuning(limits, cruise, pole, np.array(rows, float).reshape(-1, COLUMNS))


def _zone(cone: Cone, boresight: Vec3, spec: SteerAroundSpec, limits: Limits) -> list[float]:
    radius, (rate, accel) = cone.outer_rad, limits
    steered = radius < _WIDEST_RAD and angle_between(cone.boresight, boresight) < 1e-3
    # In the plane, sqrt(2) matches the circle's curvature; on the sphere the circle is flatter.
    k2 = spec.k2 or _SPARE_WIDTH * math.sqrt(2 * math.tan(min(radius, _WIDEST_RAD)) / radius)
    pass_rate = min(k2 * math.sqrt(0.5 * _APEX_SHARE * accel * radius), _CRUISE_SHARE * rate)
    constants = spec.k1 or 0.5 * pass_rate / rate, k2, spec.k3 or _K3, spec.k4 or _K4
    horizon_s = 8 * radius / pass_rate
    place = *cone.boresight, *cone.direction, *cone.spin_rad_s, radius
    return [*place, steered, *constants, pass_rate, horizon_s]
