"""The config and the inputs of a lab's software, with the fields of `interface`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from hil.config.setup import Setup
from hil.geometry.quaternions import IDENTITY, normalized
from hil.geometry.vectors import ZERO, scale, unit
from hil.jit import cell, cells
from hil.safety.vehicle import Vehicle
from hil.software.hosts.host import Fields
from hil.state import GYRO_COLUMNS, SENSOR_COLUMNS, TIME, VALID
from hil.units import ARCSEC

_MOST_SAMPLES = 1 << 16  # of one sensor in one step: over 30 s of the fastest gyro
_NANOSECONDS = 9  # so that a time in lockstep is exactly its tick times the period


def period_s_of(setup: Setup) -> float:
    spec = setup.scenario.software
    return 1 / spec.rate_hz if spec and spec.rate_hz else setup.period_s


def config_of(setup: Setup) -> Fields:
    bench, imu, spec = setup.bench, setup.bench.imu, setup.scenario.software
    assert spec
    return {
        "period_s": period_s_of(setup),
        "seed": setup.scenario.seed,
        "inertia_kg_m2": bench.body.inertia_kg_m2,
        "max_rate_rad_s": math.radians(bench.body.max_rate_deg_s),
        "wheels": [
            {
                "name": wheel.name,
                "axis": unit(wheel.axis),
                "inertia_kg_m2": wheel.inertia_kg_m2,
                "max_torque_nm": wheel.usable_torque_nm,
                "max_speed_rad_s": wheel.max_speed_rad_s,
            }
            for wheel in bench.wheels
        ],
        "gyro": {
            "name": imu.name,
            "mounting_xyzw": normalized(imu.mounting_xyzw),
            "rate_hz": imu.rate_hz,
            "angle_walk_rad_rt_s": imu.angle_walk_rad_rt_s,
            "turn_on_bias_rad_s": math.radians(imu.turn_on_bias_deg_s),
        },
        "trackers": [
            {
                "name": tracker.name,
                "mounting_xyzw": normalized(tracker.mounting_xyzw),
                "rate_hz": tracker.rate_hz,
                "latency_s": tracker.latency_s,
                "noise_rad": scale(tracker.noise_arcsec, ARCSEC),
            }
            for tracker in bench.trackers
        ],
        "cones": [
            {
                "name": cone.name,
                "keep_in": cone.side < 0,
                "soft": cone.budget_s is not None,
                "boresight": cone.boresight,
                "direction": scale(cone.direction, cone.side),
                "half_angle_rad": cone.stated_half_angle_rad,
                "margin_rad": cone.margin_rad,
            }
            for cone in setup.cones
        ],
        "options": spec.options,
    }


class InputsReader:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle, core, setup = vehicle, vehicle.core, vehicle.setup
        inputs, state, reference = core.inputs, core.state, core.reference
        self._wheel_rows = inputs.wheels[: len(setup.bench.wheels)]
        self._gyro_rows, self._gyro_count = cells(inputs.gyro), cell(inputs, "gyro_count")
        self._fix_rows, self._fix_count = cells(inputs.fixes), cell(inputs, "fix_count")
        self._step = cell(core, "step")
        self._wheels: list[Any] = []
        self._gyro: deque[list[Any]] = deque(maxlen=_MOST_SAMPLES)
        self._fixes: list[deque[list[Any]]] = [self._gyro.copy() for _ in setup.bench.trackers]
        self._sides = [cone.side for cone in setup.cones]
        self._cone_rows = cells(core.cones.direction)
        self._cones_move = any(cone.moves or cone.carried for cone in setup.cones)
        self._cone_directions = self._read_cones()
        self._ours = (
            ("estimate_xyzw", cells(state.attitude)),
            ("rate_rad_s", cells(state.rate_rad_s)),
            ("reference_xyzw", cells(reference.attitude)),
            ("reference_rate_rad_s", cells(reference.rate_rad_s)),
            ("reference_accel_rad_s2", cells(reference.accel_rad_s2)),
        )

    def _read_cones(self) -> list[list[float]]:
        rows = self._cone_rows
        return [[side * x for x in rows[3 * n : 3 * n + 3]] for n, side in enumerate(self._sides)]

    def forget_samples(self) -> None:
        for samples in (self._gyro, *self._fixes):
            samples.clear()

    def take_samples(self) -> None:
        """In each tick, straight after the read, as fault detection edits the rows."""
        self._wheels = self._wheel_rows.tolist()
        for start in range(0, self._gyro_count[0] * GYRO_COLUMNS, GYRO_COLUMNS):
            self._gyro.append(self._gyro_rows[start : start + GYRO_COLUMNS].tolist())
        for start in range(0, self._fix_count[0] * SENSOR_COLUMNS, SENSOR_COLUMNS):
            time_s, valid, tracker, *attitude = self._fix_rows[start : start + SENSOR_COLUMNS]
            self._fixes[int(tracker)].append([time_s, valid, *attitude])

    def read(self, tick: int, goal_xyzw: Sequence[float]) -> Fields:
        """With the samples that have been taken since the last call."""
        armed_s, lost = self._vehicle.armed_s, self._vehicle.lost_wheels
        t_s = round(self._vehicle.now_s - armed_s, _NANOSECONDS)
        speeds, times_s, valids, armeds = [], [], [], []
        for wheel, (time_s, valid, speed, armed, faulted) in enumerate(self._wheels):
            finite = math.isfinite(time_s + speed)
            speeds.append(speed if finite else 0.0)
            times_s.append(time_s - armed_s if finite else t_s)
            valids.append(finite and valid > 0)
            armeds.append(armed > 0 and not faulted and wheel not in lost)
        fields = {
            "tick": tick,
            "t_s": t_s,
            "step": self._step[0],
            "goal_xyzw": goal_xyzw,
            "wheel_speed_rad_s": speeds,
            "wheel_t_s": times_s,
            "wheel_valid": valids,
            "wheel_armed": armeds,
            "gyro": _taken(self._gyro, "rate_rad_s", ZERO, armed_s, t_s),
            "trackers": [
                _taken(fixes, "attitude_xyzw", IDENTITY, armed_s, t_s) for fixes in self._fixes
            ],
            "cone_directions": self._read_cones() if self._cones_move else self._cone_directions,
        }
        for name, view in self._ours:
            fields[name] = view.tolist()
        return fields


def _taken(
    rows: deque[list[Any]], name: str, blank: Sequence[float], armed_s: float, t_s: float
) -> list[Fields]:
    samples = []
    while rows:
        if math.isfinite(sum(row := rows.popleft())):
            samples.append({"t_s": row[TIME] - armed_s, "valid": row[VALID] > 0, name: row[2:]})
        else:  # JSON has no NaN
            samples.append({"t_s": t_s, "valid": False, name: blank})
    return samples
