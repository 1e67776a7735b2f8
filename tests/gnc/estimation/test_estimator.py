import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from hil.units import ARCSEC
from tests.drivers.sim.testbed import ASKEW, IDEAL_GYRO, Bed, make_bench, tracker, xyzw
from tests.gnc.estimation.filtering import Filter

TURNING = {"attitude_xyzw": [1, 2, 3, 4], "rate_deg_s": [1, -2, 1.5]}


def filtered(bench, seconds=5, edit=None, period_s=0.1, **scenario):
    bed = Bed(bench, initial=TURNING, **scenario)
    return bed, Filter(bench).follow(bed, seconds, edit, period_s)


def assert_same(one, other):
    assert_allclose(one.state.attitude, other.state.attitude, rtol=0, atol=1e-12)
    assert_allclose(one.state.bias_rad_s, other.state.bias_rad_s, rtol=0, atol=1e-12)
    assert_allclose(one.covariance, other.covariance, rtol=1e-6, atol=1e-20)


def test_mounted_sensors_give_the_state_in_body_axes():
    imu = {**IDEAL_GYRO, "turn_on_bias_deg_s": 0.1, "mounting_xyzw": (2 * ASKEW.as_quat()).tolist()}
    exact = {"mounting_xyzw": [3, 1, -2, 1], "noise_arcsec": [0, 0, 0], "time_jitter_s": 0}
    bench = make_bench({"imu": imu}, each_tracker=exact)
    # Ticks that fall between gyro samples.
    bed, ours = filtered(bench, period_s=0.0137, truth={"gyro_bias_deg_s": [0.1, 0, -0.2]})
    bias = ASKEW.apply([0.1, 0, -0.2])
    assert ours.error_deg(bed) < 1e-6
    assert_allclose(np.degrees(ours.state.bias_rad_s), bias, atol=1e-6)
    assert_allclose(np.degrees(ours.state.gyro_rad_s), bias + TURNING["rate_deg_s"], atol=1e-6)
    assert_allclose(ours.state.rate_rad_s, bed.truth.rate_rad_s, atol=1e-8)
    assert_allclose(ours.state.smooth_rate_rad_s, bed.truth.rate_rad_s, atol=1e-8)


def test_sigma_is_in_body_axes():
    mounting = xyzw(Rotation.from_euler("z", 90, degrees=True))
    bench = make_bench(each_tracker={"mounting_xyzw": mounting, "latency_s": 0, "time_jitter_s": 0})
    ours = Filter(bench).follow(Bed(bench, initial={"attitude_xyzw": [1, 2, 3, 4]}), 0.2)
    assert_allclose(ours.state.sigma_rad / ARCSEC, [2, 10, 2], rtol=0.01)


def without_fixes_after(last_s):
    def edit(_gyro, fixes):
        fixes[:] = [fix for fix in fixes if fix[0] < last_s]

    return edit


@pytest.mark.parametrize("latencies_s", [[0.13], [2], [0.9, 0, 0.33], [0, 1.5, 0.2, 0.7]])
def test_late_and_out_of_order_fixes_give_the_same_as_prompt_ones(latencies_s):
    def edit(_gyro, fixes):
        # Both runs start from the same fix, and have had all of them by the end.
        fixes[:] = [fix for fix in fixes if (1.1 if fix[2] else 0) < fix[0] < 5.5]

    def run(latencies_s):
        trackers = [
            tracker(
                f"st{i}", latency_s=latency_s, rate_hz=(7, 5, 3, 5)[i], mounting_xyzw=[i, 1, 2, 3]
            )
            for i, latency_s in enumerate(latencies_s)
        ]
        return filtered(make_bench({"trackers": trackers}), 8, edit)[1]

    late, prompt = run(latencies_s), run([0] * len(latencies_s))
    assert late.gate.accepted[0] == 38
    assert late.gate.accepted.tolist() == prompt.gate.accepted.tolist()
    assert_same(late, prompt)


def test_a_fix_from_before_the_first_is_left_out():
    bench = make_bench({"trackers": [tracker("prompt"), tracker("late", rate_hz=7, latency_s=1)]})
    _, ours = filtered(bench, 1.2)
    assert ours.estimator.tracker_newest_s[1] == pytest.approx(1 / 7)
    assert ours.gate.accepted[1] == 0


def test_a_fix_waits_for_gyro_samples_that_are_later_than_it():
    held = []

    def delay_gyro(gyro, _fixes):
        gyro[:], held[:] = list(held), list(gyro)

    bench = make_bench(each_tracker={"latency_s": 0})
    bed, ours = filtered(bench, edit=delay_gyro)
    ours.feed(bed.clock(), held)
    assert_same(ours, filtered(bench)[1])


def test_the_sign_of_a_fix_makes_no_difference():
    random = np.random.default_rng(1)

    def flip(_gyro, fixes):
        for fix in fixes:
            fix[3:] = random.choice([1, -1]) * np.array(fix[3:])

    flipped, plain = filtered(make_bench(), edit=flip)[1], filtered(make_bench())[1]
    flipped.state.attitude[:] *= np.sign(flipped.state.attitude @ plain.state.attitude)
    assert_same(flipped, plain)


def test_rings_wrap_in_a_long_run():
    bed, ours = filtered(make_bench(each_tracker={"rate_hz": 400}), 15)
    assert ours.gate.accepted[0] > 5900
    assert ours.error_deg(bed) < 0.005


@pytest.mark.parametrize(
    "row",
    [
        [5.001, 0, 1, 0, 0],
        [5.001, 1, math.nan, 0, 0],
        [5.001, 1, 0, math.inf, 0],
        [5.001, 1, 0, 0, -math.radians(2000)],
        [math.nan, 1, 1, 0, 0],
        [4.9, 1, 1, 0, 0],
        [1e6, 1, 1, 0, 0],
    ],
    ids=["invalid", "NaN", "infinite", "saturated", "undated", "stale", "future"],
)
def test_a_bad_gyro_sample_is_left_out(row):
    bed, ours = filtered(make_bench())
    ours.feed(bed.clock(), gyro=[row])
    assert ours.estimator.nodes == 1000
    assert_same(ours.follow(bed, 1), filtered(make_bench(), 6)[1])


@pytest.mark.parametrize(
    "row",
    [
        [4.95, 0, 0, 0, 0, 0, 1],
        [4.95, 1, 0, math.nan, 0, 0, 1],
        [4.95, 1, 0, 0, 0, 0, 0],
        [4.95, 1, 0, 0, 0, 0, 1.1],
        [math.nan, 1, 0, 0, 0, 0, 1],
        [4.8, 1, 0, 0, 0, 0, 1],
        [1e6, 1, 0, 0, 0, 0, 1],
    ],
    ids=["invalid", "NaN", "zero", "not unit", "undated", "repeated", "future"],
)
def test_a_bad_fix_never_reaches_the_gate(row):
    bed, ours = filtered(make_bench())
    ours.feed(bed.clock(), fixes=[row])
    assert_same(ours.follow(bed, 1), filtered(make_bench(), 6)[1])
    assert ours.gate.rejected[0] == 0


def test_a_fix_older_than_the_memory_is_counted_and_left_out():
    bed, ours = filtered(make_bench(), edit=without_fixes_after(3))
    before = ours.belief
    ours.feed(bed.clock(), fixes=[[4.0, 1, 0, 0, 0, 0, 1]])
    assert ours.estimator.too_late[0] == 1
    assert ours.belief == before


def test_nothing_is_estimated_without_a_gyro():
    _, ours = filtered(make_bench(), edit=lambda gyro, _: gyro.clear())
    assert not ours.state.attitude.any()
    assert not ours.settled


def test_lost_gyro_samples_widen_the_covariance_so_that_no_fix_is_refused():
    bench = make_bench(each_tracker={"max_rate_deg_s": 100})
    bed, ours = filtered(bench)
    bed.arm().command([0.004, 0, 0, 0])
    ours.follow(bed, 0.3, lambda gyro, _: gyro.clear())
    ours.follow(bed.command([0, 0, 0, 0]), 0.2, lambda gyro, _: gyro.clear())
    ours.follow(bed, 1)
    assert ours.gate.rejected[0] == 0
    assert ours.error_deg(bed) < 0.01


def test_settles_after_two_seconds_of_fixes():
    bed, ours = filtered(make_bench(), 2.2)
    assert not ours.settled
    assert ours.follow(bed, 0.4).settled
    assert np.abs(ours.state.bias_rad_s - bed.link.world.gyro.bias_rad_s).max() < math.radians(0.01)


def test_a_slow_tracker_must_give_five_fixes_after_its_first():
    bed, ours = filtered(make_bench(each_tracker={"rate_hz": 0.5}), 11.5)
    assert not ours.settled
    assert ours.follow(bed, 1).settled


def test_never_settles_without_fixes():
    assert not filtered(make_bench(each_tracker={"max_rate_deg_s": 1}))[1].settled
