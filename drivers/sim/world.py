"""The plant with its sensors, advanced from one sample's instant to the next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

from hil.geometry.quaternions import multiply, quat, to_body, turned
from hil.geometry.vectors import Vec3, add, add_scaled, dot, norm, put, vec3
from hil.jit import Array, Record, jitable, kernel
from hil.limits import MAX_TRACKERS

from . import plant
from .plant import Plant

GYRO = -1  # in a sample's row, where a tracker has its index
NOISE_POOL = 6000
MOST_DRAWS = 6 * (1 + MAX_TRACKERS)  # at one instant
_MOST_ROWS = 64
_LONGEST_STEP_S = 0.005
_INSTANT_S = 1e-9


class Gyro(Record):
    mounting: Annotated[Array, 4]
    period_s: float
    next_s: float
    scale: float
    noise_rad_s: float
    bias_step_rad_s: float
    limit_rad_s: float
    bias_rad_s: Annotated[Array, 3]  # sensor axes
    earth_rate_rad_s: Annotated[Array, 3]  # reference axes


class Trackers(Record):
    count: int
    sun: Annotated[Array, 3]  # zero where there is none
    mounting: Annotated[Array, MAX_TRACKERS, 4]
    boresight: Annotated[Array, MAX_TRACKERS, 3]
    noise_rad: Annotated[Array, MAX_TRACKERS, 3]
    period_s: Annotated[Array, MAX_TRACKERS]
    next_s: Annotated[Array, MAX_TRACKERS]
    jitter_s: Annotated[Array, MAX_TRACKERS]
    max_rate_rad_s: Annotated[Array, MAX_TRACKERS]
    blinding_cosine: Annotated[Array, MAX_TRACKERS]


class World(Record):
    plant: Plant
    gyro: Gyro
    trackers: Trackers
    rows: Annotated[Array, _MOST_ROWS, 7]  # sensor, time, valid, reading
    noise_used: int
    noise: Annotated[Array, NOISE_POOL]  # standard normal draws


@kernel
def advance(worlds: Sequence[World], until_s: float) -> tuple[int, bool]:
    """Returns how many rows it filled, and whether it arrived.

    It stops short when the rows are full or the noise is used up.
    """
    world, rows = worlds[0], 0
    truth, gyro, trackers = world.plant.truth, world.gyro, world.trackers
    while until_s - truth.time_s > _INSTANT_S:
        if rows + 1 + MAX_TRACKERS > _MOST_ROWS or world.noise_used + MOST_DRAWS > NOISE_POOL:
            return rows, False
        next_s = min(until_s, gyro.next_s)
        for tracker in range(trackers.count):
            next_s = min(next_s, trackers.next_s[tracker])
        steps = math.ceil((next_s - truth.time_s - _INSTANT_S) / _LONGEST_STEP_S)
        for _ in range(steps):
            plant.step(world.plant, (next_s - truth.time_s) / steps)
        truth.time_s = next_s
        if gyro.next_s - next_s < _INSTANT_S:
            _sample_gyro(world, world.rows[rows])
            rows += 1
        for tracker in range(trackers.count):
            if trackers.next_s[tracker] - next_s < _INSTANT_S:
                _expose(world, tracker, world.rows[rows])
                rows += 1
    return rows, True


@jitable
def _draw(world: World) -> Vec3:
    world.noise_used += 3
    return vec3(world.noise[world.noise_used - 3 :])


@jitable
def _following(time_s: float, period_s: float) -> float:
    return (round(time_s / period_s) + 1) * period_s  # a running sum would drift off the ticks


@jitable
def _sample_gyro(world: World, row: Array) -> None:
    gyro, truth = world.gyro, world.plant.truth
    bias = add_scaled(vec3(gyro.bias_rad_s), _draw(world), gyro.bias_step_rad_s)
    put(gyro.bias_rad_s, bias)
    earth = to_body(quat(truth.attitude), vec3(gyro.earth_rate_rad_s))
    rate = to_body(quat(gyro.mounting), add(vec3(truth.rate_rad_s), earth))
    reading = add_scaled(add_scaled(bias, rate, gyro.scale), _draw(world), gyro.noise_rad_s)
    put(row, (float(GYRO), gyro.next_s, 1.0))
    for axis in range(3):
        row[3 + axis] = min(gyro.limit_rad_s, max(-gyro.limit_rad_s, reading[axis]))
    gyro.next_s = _following(gyro.next_s, gyro.period_s)


@jitable
def _expose(world: World, index: int, row: Array) -> None:
    truth, trackers = world.plant.truth, world.trackers
    rate, noise, sigma = vec3(truth.rate_rad_s), _draw(world), vec3(trackers.noise_rad[index])
    mistimed_s = trackers.jitter_s[index] * _draw(world)[0]
    body = turned(quat(truth.attitude), add_scaled((0.0, 0.0, 0.0), rate, mistimed_s))
    sensor = multiply(body, quat(trackers.mounting[index]))
    sunward = dot(to_body(sensor, vec3(trackers.sun)), vec3(trackers.boresight[index]))
    valid = (
        norm(rate) <= trackers.max_rate_rad_s[index] and sunward < trackers.blinding_cosine[index]
    )
    reading = turned(sensor, (noise[0] * sigma[0], noise[1] * sigma[1], noise[2] * sigma[2]))
    put(row, (float(index), trackers.next_s[index], 1.0 if valid else 0.0))
    put(row[3:], reading if valid else (0.0, 0.0, 0.0, 1.0))
    trackers.next_s[index] = _following(trackers.next_s[index], trackers.period_s[index])
