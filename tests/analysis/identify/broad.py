"""A real gyro and motion capture: trial 02 of BROAD (Laidig, Caruso, Cereatti and Seel, 2021,
https://doi.org/10.3390/data6070072; CC BY 4.0). It is turned by hand, at up to 417 deg/s."""

import functools
import io
from typing import NamedTuple

import h5py
import numpy as np

from hil.config.bench import parse_bench
from tests.sensor_benches import capture
from tests.support import bench_data

EVERY = 57  # of its 285.7 samples a second, which leaves 5 Hz
AT_REST_S = 35.0  # from its start


class Trial(NamedTuple):
    times_s: np.ndarray
    gyro_rad_s: np.ndarray
    attitudes_xyzw: np.ndarray  # NaN in its gaps
    moving: np.ndarray


@functools.cache
def trial():
    with h5py.File(io.BytesIO(capture("broad/02_undisturbed_slow_rotation_B.hdf5"))) as file:
        gyro, wxyz, moving = (file[name][:] for name in ("imu_gyr", "opt_quat", "movement"))
        times_s = np.arange(len(gyro)) / file.attrs["sampling_rate"]
    return Trial(times_s, gyro, np.roll(wxyz, -1, axis=1), moving)


def bench_table(imu=None, tracker=None):
    """The noises are those of its first seconds at rest. The rest is a MEMS gyro's, or default."""
    gyro = {"rate_hz": 285.7, "angle_random_walk_deg_rt_h": 0.35, "bias_instability_deg_h": 10}
    fixes = {"rate_hz": 5, "latency_s": 0.1, "noise_arcsec": [70, 60, 45], "max_rate_deg_s": None}
    return bench_data(
        {"imu": gyro | {"turn_on_bias_deg_s": 0.3} | (imu or {})},
        each_tracker=fixes | (tracker or {}),
    )


def bench(imu=None, tracker=None):
    return parse_bench(bench_table(imu, tracker))
