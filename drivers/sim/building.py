"""The true testbed: the bench's figures with the scenario's departures from them."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from hil.config.bench import Bench
from hil.config.scenario import Scenario
from hil.geometry.quaternions import Quat, from_rotvec, normalized, to_reference, turned
from hil.geometry.vectors import Vec3, cross, scale, unit, vec3
from hil.jit import new
from hil.units import ARCSEC, RPM

from .plant import Plant
from .world import NOISE_POOL, Gyro, Trackers, World


def build_world(bench: Bench, scenario: Scenario, random: Generator) -> World:
    world = new(World)
    _build_plant(world.plant, bench, scenario, random)
    _build_gyro(world.gyro, bench, scenario, random)
    _build_trackers(world.trackers, bench, scenario, random)
    world.noise_used = NOISE_POOL
    return world


def _any_direction(random: Generator) -> Vec3:
    return unit(vec3(random.standard_normal(3)))


def _tilted(axis: Vec3, angle_deg: float, random: Generator) -> Vec3:
    hinge = unit(cross(axis, _any_direction(random)))
    return to_reference(from_rotvec(scale(hinge, math.radians(angle_deg))), unit(axis))


def _misaligned(mounting: Quat, angle_deg: float, random: Generator) -> Quat:
    return turned(normalized(mounting), scale(_any_direction(random), math.radians(angle_deg)))


def _build_plant(plant: Plant, bench: Bench, scenario: Scenario, random: Generator) -> None:
    truth, initial, wheels = scenario.truth, scenario.initial, plant.wheels
    wheels.count = count = len(bench.wheels)
    for index, spec in enumerate(bench.wheels):
        wheels.axes[index] = _tilted(spec.axis, truth.wheel_misalignment_deg, random)
        wheels.spin_kg_m2[index] = spec.inertia_kg_m2
        wheels.max_torque_nm[index] = spec.max_torque_nm
        wheels.max_speed_rad_s[index] = spec.max_speed_rad_s
        wheels.torque_scale[index] = spec.torque_scale * truth.wheel_torque_scale
        wheels.lag_s[index] = spec.torque_lag_s
        wheels.coulomb_nm[index] = spec.coulomb_friction_nm * truth.friction_scale
        wheels.viscous_nm_s[index] = spec.viscous_friction_nm_s * truth.friction_scale
        wheels.stribeck_nm[index] = spec.stribeck_friction_nm * truth.friction_scale
        wheels.stribeck_rad_s[index] = spec.stribeck_speed_rpm * RPM
    axes, spins, inertia = wheels.axes[:count], wheels.spin_kg_m2[:count], truth.inertia(bench)
    free = np.empty((0, 3)) if truth.clamped else bench.free_axes
    rate = free.T @ free @ np.radians(initial.rate_deg_s)
    speeds = np.array(initial.wheel_speeds_rpm or [0.0] * count) * RPM
    # The body's inertia includes the locked wheels, but their spin does not turn with it.
    felt_kg_m2 = free @ (inertia - (axes.T * spins) @ axes) @ free.T
    plant.free_inverse[:] = free.T @ np.linalg.inv(felt_kg_m2) @ free
    if bearing := truth.bearing(bench):
        plant.weight_n[:], plant.com_offset_m[:] = bearing.weight_n, bearing.com_offset_m
        plant.drag_nm_s = bearing.drag_nm_s
    plant.disturbance_nm[:] = truth.disturbance_nm
    plant.momentum_nms[:] = inertia @ rate + (spins * speeds) @ axes
    wheels.own_momentum_nms[:count] = spins * (speeds + axes @ rate)
    plant.truth.attitude[:] = initial.attitude
    plant.truth.rate_rad_s[:] = rate
    plant.truth.wheel_speed_rad_s[:count] = speeds


def _build_gyro(gyro: Gyro, bench: Bench, scenario: Scenario, random: Generator) -> None:
    spec, truth = bench.imu, scenario.truth
    gyro.mounting[:] = _misaligned(spec.mounting_xyzw, truth.gyro_misalignment_deg, random)
    gyro.period_s = gyro.next_s = 1 / spec.rate_hz
    gyro.earth_rate_rad_s[:] = bench.earth_rate_rad_s
    gyro.scale = truth.gyro_scale
    gyro.noise_rad_s = spec.sample_noise_rad_s
    gyro.bias_step_rad_s = spec.bias_walk_rad_s_rt_s / math.sqrt(spec.rate_hz)
    gyro.limit_rad_s = math.radians(spec.max_rate_deg_s)
    drawn_deg_s = spec.turn_on_bias_deg_s * random.standard_normal(3)
    gyro.bias_rad_s[:] = np.radians(truth.gyro_bias_deg_s or drawn_deg_s)


def _build_trackers(into: Trackers, bench: Bench, scenario: Scenario, random: Generator) -> None:
    into.count, sun = len(bench.trackers), scenario.sun_direction
    if sun:
        into.sun[:] = unit(sun)
    for index, spec in enumerate(bench.trackers):
        off_deg = scenario.truth.tracker_misalignment_deg
        into.mounting[index] = _misaligned(spec.mounting_xyzw, off_deg, random)
        into.boresight[index] = unit(spec.boresight)
        into.noise_rad[index] = np.array(spec.noise_arcsec) * ARCSEC
        into.period_s[index] = into.next_s[index] = 1 / spec.rate_hz
        into.jitter_s[index] = spec.time_jitter_s
        into.max_rate_rad_s[index] = math.radians(spec.max_rate_deg_s)
        blinds = sun and spec.sun_exclusion_deg
        into.blinding_cosine[index] = (
            math.cos(math.radians(spec.sun_exclusion_deg)) if blinds else 2
        )
