"""How old the wheels' speeds are when they are logged, which would pass for lag.

The body reacts to a wheel at once, so the gyro dates each change in a wheel's acceleration.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import detrend

from hil.analysis.identify.wheel_drive import jackknife
from hil.analysis.report.thinning import Floats
from hil.config.bench import Bench
from hil.gnc.estimation.estimator import RATE_WINDOW_S

_WINDOW_S = 1.0  # over this, all else that turns the body is close to a steady torque
_LEAST_WINDOWS, _LEAST_ROWS = 10, 5
_PLAIN_WIDTHS, _SLIGHT_S = 1.5, 0.001


def speed_age(bench: Bench, times_s: Floats, speeds: Floats, gyro: Floats) -> tuple[float, float]:
    """Seconds, and the 95% half-width; zeros unless the speeds are plainly old."""
    rows = max(_LEAST_ROWS, round(_WINDOW_S / np.median(np.diff(times_s))))
    if (count := len(times_s) // rows) < _LEAST_WINDOWS:
        return 0.0, 0.0

    def bends(values: Floats) -> Floats:
        windows = detrend(values[: count * rows].reshape(count, rows, -1), axis=1)
        return np.asarray(windows, float).reshape(count * rows, -1)

    rates, level = bends(gyro @ bench.free_axes.T), bends(speeds)
    slope, age_s = bends(np.gradient(speeds, times_s, axis=0)), 0.0
    for _ in range(5):
        response = np.linalg.lstsq(level + age_s * slope, rates, rcond=None)[0]
        by_age, left = slope @ response, rates - (level + age_s * slope) @ response
        age_s += float(np.vdot(by_age, left) / (np.vdot(by_age, by_age) + 1e-300))
    width_s = jackknife(list(by_age.reshape(count, -1, 1)), list(left.reshape(count, -1)))[0]
    # The gyro's own age: a mean of samples, of which the newest is up to a period old.
    half_period_s = 0.5 / bench.imu.rate_hz
    age_s += math.floor(RATE_WINDOW_S * bench.imu.rate_hz) * half_period_s
    if not age_s > _PLAIN_WIDTHS * width_s + _SLIGHT_S:
        return 0.0, 0.0
    return age_s + half_period_s, float(width_s) + half_period_s
