"""The gyro's and the trackers' own samples, which a recording keeps beside each tick's state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from hil.analysis.identify.log import Log, rising
from hil.config.bench import Bench
from hil.devices.tracker import TrackerSpec
from hil.errors import InputError
from hil.jit import Array
from hil.runtime.replay import recorded_bench, recorded_ticks
from hil.telemetry.recording import Recording

_SPIKE_STEPS = 10.0  # times the usual step between samples thereabouts
_SELF_TIMED = ("natnet",)  # drivers that take off the device's own figure in place of latency_s


class Rates(NamedTuple):
    times_s: Array
    body_rad_s: Array


class Fixes(NamedTuple):
    arrivals_s: Array
    sensor_xyzw: Array  # sensor to reference
    own_latency_s: float | None = None  # if the driver's times do not rest on the bench's


class Samples(NamedTuple):
    rates: Rates
    fixes: dict[str, Fixes]
    wheel_speeds_rad_s: Array  # a row for each tick; none from a CSV


def new_fixes(times_s: Array, xyzw: Array) -> tuple[Array, Array]:
    """Without gaps, what is no attitude, and repeats: loggers and lost trackers hold the last."""
    whole = np.isfinite(times_s) & (np.abs(np.linalg.norm(xyzw, axis=1) - 1) < 0.01)
    times_s, xyzw = times_s[whole], xyzw[whole]
    fresh = np.diff(xyzw, axis=0, prepend=np.nan).any(axis=1)
    return times_s[fresh], xyzw[fresh]


def _fixes_of(rows: Array, spec: TrackerSpec, simulated: bool) -> Fixes:
    """Each row ends with the time of the tick that read it."""
    rows, own_s = rising(rows), None
    if len(rows) and not simulated and (spec.device or {}).get("driver") in _SELF_TIMED:
        own_s = float(np.percentile(rows[:, -1] - rows[:, 0], 1))
    taken_off_s = spec.latency_s if own_s is None else own_s
    return Fixes(*new_fixes(rows[:, 0] + taken_off_s, rows[:, 3:7]), own_s)


def read_samples(log: Log, bench: Bench) -> Samples:
    """From a CSV, only the rates. Raises InputError."""
    if not log.is_recording:
        return Samples(Rates(*log.read("gyro_rad_s")), {}, np.empty((0, len(bench.wheels))))
    recording = Recording(log.path)
    ticks = list(recorded_ticks(recording))
    gyro = rising(np.vstack([np.empty((0, 5)), *(tick.gyro for tick in ticks)]))
    gyro = gyro[np.abs(gyro[:, 2:]).max(axis=1) < 0.999 * math.radians(bench.imu.max_rate_deg_s)]
    if len(gyro) < 2:
        raise InputError(f"{log.path}: holds fewer than two valid samples of the gyro")
    read_s = np.repeat([tick.now_s for tick in ticks], [len(tick.fixes) for tick in ticks])
    rows = np.column_stack([np.vstack([tick.fixes for tick in ticks]), read_s])
    start_s = gyro[0, 0]
    rows[:, [0, -1]] -= start_s
    simulated = recording.setup["backend"] == "sim"
    fixes = {
        spec.name: _fixes_of(rows[rows[:, 2] == index], spec, simulated)
        for index, spec in enumerate(recorded_bench(recording)[0].trackers)
    }
    body_rad_s = Rotation.from_quat(bench.imu.mounting_xyzw).apply(gyro[:, 2:])
    wheels = np.array([tick.wheels for tick in ticks])
    speeds_rad_s = wheels[wheels[:, :, 1].all(axis=1), :, 2]
    return Samples(Rates(gyro[:, 0] - start_s, body_rad_s), fixes, speeds_rad_s)


def without_spikes(rates: Rates) -> Rates:
    values = rates.body_rad_s
    steps = np.linalg.norm(np.diff(values, axis=0, prepend=values[:1]), axis=1)
    # A coarse gyro at rest mostly repeats itself, and its least step is no spike.
    least = np.percentile(steps[steps > 0], 25) if steps.any() else 0.0
    usual = np.maximum(median_filter(steps, 21, mode="mirror"), least)
    middle = np.column_stack([median_filter(axis, 7, mode="mirror") for axis in values.T])
    kept = np.linalg.norm(values - middle, axis=1) <= _SPIKE_STEPS * usual
    return Rates(rates.times_s[kept], values[kept])


def sample_period_s(times_s: Array) -> float:
    """The gyro's own, whether samples are lost or are dated in the bursts that they came in."""
    steps_s = np.diff(times_s)
    periods = steps_s / np.median(steps_s)
    single = np.abs(periods - 1) < 0.25
    if np.mean((np.abs(periods - periods.round()) < 0.25) & (periods > 0.5)) > 0.98 and (
        np.mean(periods > 8.5) < 0.02 and single.any()
    ):
        return float(steps_s[single].mean())
    return float(steps_s[steps_s < 3 * np.percentile(steps_s, 99)].mean())
