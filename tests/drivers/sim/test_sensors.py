import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from hil.units import ARCSEC
from tests.drivers.sim.testbed import ASKEW, IDEAL_GYRO, Bed, make_bench, tracker, xyzw

EXACT = {"noise_arcsec": [0, 0, 0], "time_jitter_s": 0}


def gyro_deg_s(seconds, imu, **scenario):
    bed = Bed(make_bench({"imu": {**IDEAL_GYRO, **imu}}), **scenario).run(seconds)
    return np.degrees([sample.rate_rad_s for sample in bed.rig.imu.read()])


def with_tracker(keys, **scenario):
    return Bed(make_bench({"trackers": [tracker("one", **keys)]}), **scenario)


def attitudes(bed):
    return Rotation.from_quat([sample.attitude_xyzw for sample in bed.rig.trackers[0].read()])


def test_each_sample_comes_once_and_is_dated_on_the_clock():
    trackers = [tracker("slow", rate_hz=3), tracker("fast", rate_hz=70)]
    bed = Bed(make_bench({"trackers": trackers}), epoch_s=5e5)
    times = {port: [] for port in (bed.rig.imu, *bed.rig.trackers)}
    for _ in range(143):
        bed.run(0.007)
        for port, seen in times.items():
            seen += [sample.time_s - 5e5 for sample in port.read()]
    for seen, rate_hz in zip(times.values(), (200, 3, 70), strict=True):
        assert_allclose(seen, np.arange(1, rate_hz + 1) / rate_hz, rtol=0, atol=1e-9)
    assert bed.wheels[0].read().time_s == bed.clock()
    assert not any(port.waiting_for() for port in (*times, *bed.wheels))


@pytest.mark.parametrize("rate_hz", [100, 1000])
def test_gyro_noise_is_white_with_the_stated_angle_walk(rate_hz):
    rates = gyro_deg_s(10_000 / rate_hz, {"angle_random_walk_deg_rt_h": 0.6, "rate_hz": rate_hz})
    assert_allclose(rates.std(axis=0), 0.01 * math.sqrt(rate_hz), rtol=0.03)
    assert_allclose(np.corrcoef(np.hstack([rates[1:], rates[:-1]]).T), np.eye(6), atol=0.04)
    assert len(np.unique(rates)) == rates.size


def test_gyro_bias_walks_by_its_instability_in_100_s():
    steps = np.diff(gyro_deg_s(50, {"bias_instability_deg_h": 36}), axis=0)
    assert_allclose(steps.std(axis=0) * math.sqrt(100 * 200), 0.01, rtol=0.03)


def test_turn_on_bias_is_drawn_for_each_seed():
    biases = [gyro_deg_s(0.005, {"turn_on_bias_deg_s": 0.2}, seed=seed) for seed in range(100)]
    assert np.std(biases) == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("bias", [[0, 0, 0], [0.1, -0.2, 0.3]])
def test_true_gyro_bias_and_scale(bias):
    truth, initial = {"gyro_bias_deg_s": bias, "gyro_scale": 1.02}, {"rate_deg_s": [1, 2, 3]}
    rates = gyro_deg_s(0.01, {"turn_on_bias_deg_s": 1}, truth=truth, initial=initial)
    assert_allclose(rates[-1], np.add([1.02, 2.04, 3.06], bias))


def test_gyro_saturates_on_each_axis():
    rates = gyro_deg_s(0.01, {"max_rate_deg_s": 20}, initial={"rate_deg_s": [30, -30, 5]})
    assert_allclose(rates[-1], [20, -20, 5])


def test_gyro_reads_in_its_own_axes():
    rates = gyro_deg_s(0.01, {"mounting_xyzw": xyzw(ASKEW)}, initial={"rate_deg_s": [1, 2, 3]})
    assert_allclose(ASKEW.apply(rates[-1]), [1, 2, 3])


def test_true_gyro_misalignment():
    truth = {"gyro_misalignment_deg": 2}
    seen = [
        gyro_deg_s(0.005, {}, truth=truth, initial={"rate_deg_s": a}) for a in np.eye(3).tolist()
    ]
    assert math.degrees(Rotation.from_matrix(np.vstack(seen)).magnitude()) == pytest.approx(2)


def test_tracker_noise_is_about_its_own_axes():
    keys = {"rate_hz": 200, "noise_arcsec": [30, 2, 8], "mounting_xyzw": xyzw(ASKEW)}
    bed = with_tracker(keys, initial={"attitude_xyzw": [1, 2, 3, 4]}).run(20)
    errors = ((bed.attitude * ASKEW).inv() * attitudes(bed)).as_rotvec() / ARCSEC
    assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), [30, 2, 8], rtol=0.04)


def test_tracker_time_jitter_shows_as_a_turn_about_the_rate():
    keys = {**EXACT, "rate_hz": 200, "time_jitter_s": 0.003}
    bed = with_tracker(keys, initial={"rate_deg_s": [0, 2, 0]}).run(20)
    errors = attitudes(bed).as_rotvec(degrees=True) - np.outer(np.arange(1, 4001) / 200, [0, 2, 0])
    assert_allclose(errors.std(axis=0), [0, 0.006, 0], rtol=0.04, atol=1e-9)


def test_a_fix_arrives_late_and_tells_of_when_it_was_measured():
    bed = with_tracker({**EXACT, "latency_s": 0.1}, initial={"rate_deg_s": [0, 0, 2]})
    assert not bed.run(0.299).rig.trackers[0].read()
    (fix,) = bed.run(0.001).rig.trackers[0].read()
    assert fix.time_s == pytest.approx(0.2)
    turn_deg = Rotation.from_quat(fix.attitude_xyzw).as_rotvec(degrees=True)
    assert_allclose(turn_deg, [0, 0, 0.4], atol=1e-12)


@pytest.mark.parametrize(("each_deg_s", "valid"), [(1.7, True), (1.8, False)])
def test_tracker_loses_lock_above_its_rate_limit(each_deg_s, valid):
    bed = with_tracker({"max_rate_deg_s": 3}, initial={"rate_deg_s": [each_deg_s] * 3}).run(1)
    assert [fix.valid for fix in bed.rig.trackers[0].read()] == [valid] * 5


SUN_CONE = {"name": "Sun", "boresight": [0, 0, 1], "direction": [-2, 0, 0], "half_angle_deg": 5}


@pytest.mark.parametrize(
    ("scenario", "exclusion_deg", "blind"),
    [
        ({"truth": {"sun_direction": [-2, 0, 0]}}, 31, range(60, 121, 2)),
        ({"keep_out": [SUN_CONE]}, 31, range(60, 121, 2)),
        ({"keep_out": [SUN_CONE]}, 0, []),
        ({}, 120, []),
    ],
)
def test_the_sun_blinds_a_tracker(scenario, exclusion_deg, blind):
    # The boresight starts along the reference y axis, and passes the Sun after 90 degrees.
    mounting = xyzw(Rotation.from_euler("x", -90, degrees=True))
    keys = {"boresight": [0, 0, 3], "mounting_xyzw": mounting, "sun_exclusion_deg": exclusion_deg}
    bed = with_tracker(keys, initial={"rate_deg_s": [0, 0, 10]}, **scenario).run(18)
    lost = [round(10 * fix.time_s) for fix in bed.rig.trackers[0].read() if not fix.valid]
    assert lost == list(blind)


def test_true_tracker_misalignment():
    bed = with_tracker(EXACT, truth={"tracker_misalignment_deg": 0.5}).run(1)
    assert_allclose(np.degrees(attitudes(bed).magnitude()), 0.5)


def readings(seed, ticks):
    bed = Bed(seed=seed, truth={"wheel_misalignment_deg": 1}).arm().command([1e-4, 0, 0, 0])
    for _ in range(ticks):
        bed.run(20 / ticks)
    return bed.rig.imu.read(), bed.rig.trackers[0].read(), bed.speeds.tolist()


def test_the_seed_decides_the_run():
    assert readings(7, 200) == readings(7, 200)
    assert all(a != b for a, b in zip(readings(7, 200), readings(8, 200), strict=True))


def test_the_noise_does_not_depend_on_the_loop_rate():
    often, seldom = ([sample.rate_rad_s for sample in readings(7, n)[0]] for n in (2000, 1))
    assert_allclose(often, seldom, rtol=0, atol=1e-9)
