"""The whole wire path against the plant's truth."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import bench_data
from tests.wire import odrives

FIRMWARES = pytest.mark.parametrize("firmware", ["0.5", "0.6"])
MOUNTING = Rotation.from_rotvec([0.4, -1.1, 0.7])
TURNING = {"initial": {"rate_deg_s": [1.0, -2.0, 0.5]}, "truth": {"gyro_bias_deg_s": [0, 0, 0]}}


@FIRMWARES
def test_torque_has_the_right_sign_and_size_and_idle_coasts(make_loop, firmware):
    """FlightSoftware issue 357: negative wheel commands gave the wrong output."""
    bench, torques = odrives(firmware=firmware), np.array([0.003, -0.002, 0.001, -0.0005])
    loop = make_loop(bench)
    loop.arm()
    loop.run(0.5, torques)

    speeds = [sample.speed_rad_s for sample in loop.speeds]
    assert speeds == pytest.approx(torques * 0.5 / 5e-5, abs=0.05)
    assert speeds == pytest.approx(loop.truth.wheel_speed_rad_s[:4], rel=1e-6)
    assert all(sample.valid and sample.armed and not sample.fault for sample in loop.speeds)
    axes = np.array([wheel["axis"] for wheel in bench["wheels"]]) / math.sqrt(3)
    rate = np.linalg.solve(bench["body"]["inertia_kg_m2"], -0.5 * torques @ axes)
    assert loop.truth.rate_rad_s == pytest.approx(rate, abs=1e-4)

    loop.idle()
    before = loop.truth.wheel_speed_rad_s[:4].copy()
    loop.run(0.2, torques)
    assert loop.truth.wheel_speed_rad_s[:4] == pytest.approx(before, abs=1e-3)
    assert not any(sample.armed or sample.fault for sample in loop.speeds)


def test_gyro_reads_the_true_rate_in_its_own_axes(make_loop):
    loop = make_loop(bench_data({"imu": {"mounting_xyzw": MOUNTING.as_quat().tolist()}}), TURNING)
    loop.come_up()
    loop.rates.clear()
    loop.run(1)

    assert len(loop.rates) == 200
    mean = np.mean([sample.rate_rad_s for sample in loop.rates], axis=0)
    assert MOUNTING.apply(mean) == pytest.approx(np.radians([1, -2, 0.5]), abs=3e-4)
    assert np.diff([sample.time_s for sample in loop.rates]) == pytest.approx(0.005, abs=1e-5)
    assert loop.rates[-1].time_s == pytest.approx(loop.clock() - 3 / 1600, abs=1e-5)


def test_tracker_reads_the_true_attitude_at_its_own_time(make_loop):
    """NOS3 issue 351: the tracker disagreed with the truth once its mounting was applied."""
    mounted = {"mounting_xyzw": MOUNTING.as_quat().tolist(), "time_jitter_s": 0}
    loop = make_loop(bench_data(each_tracker=mounted), TURNING)
    loop.come_up()
    loop.run(0.6)

    assert len(loop.fixes) == 4
    for fix in loop.fixes:
        since = Rotation.from_rotvec(loop.truth.rate_rad_s * (loop.clock() - fix.time_s))
        body = Rotation.from_quat(fix.attitude_xyzw) * MOUNTING.inv() * since
        assert fix.valid
        assert (body.inv() * Rotation.from_quat(loop.truth.attitude)).magnitude() < 2e-4
