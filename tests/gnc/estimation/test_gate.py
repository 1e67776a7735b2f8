import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.gnc.estimation.fixes import ADOPT_AFTER, OUTVOTED_S
from tests.drivers.sim.testbed import Bed, make_bench, tracker
from tests.gnc.estimation.filtering import Filter


def settled_on(*trackers, **scenario):
    bench = make_bench({"trackers": list(trackers)} if trackers else None)
    bed = Bed(bench, initial={"rate_deg_s": [1, 0, 1]}, **scenario)
    ours = Filter(bench).follow(bed, 8)
    assert ours.settled
    return bed, ours


def wrong(which, turn_deg, blind=None):
    """An edit that turns one tracker's fixes by `turn_deg()`, and drops another's."""

    def edit(_gyro, fixes):
        fixes[:] = [fix for fix in fixes if fix[2] != blind]
        for fix in fixes:
            if fix[2] == which:
                turn = Rotation.from_rotvec(turn_deg(), degrees=True)
                fix[3:] = (turn * Rotation.from_quat(fix[3:])).as_quat()

    return edit


def gyro_spike(gyro, _fixes):
    gyro[3][2] += math.radians(1000)  # five degrees, in one sample


@pytest.mark.parametrize("angle_deg", [0.1, 5, 180])
def test_a_lone_outlier_is_refused(angle_deg):
    bed, ours = settled_on()
    ours.follow(bed, 0.2, wrong(0, lambda: [0, angle_deg, 0]))
    assert ours.gate.rejected[0] == 1
    assert ours.error_deg(bed) < 0.01
    assert ours.settled


def test_outliers_that_disagree_with_each_other_are_never_adopted():
    (bed, ours), random = settled_on(), np.random.default_rng(1)
    ours.follow(bed, 20, wrong(0, lambda: random.normal(0, 30, 3)))
    assert (ours.gate.rejected[0], ours.gate.adoptions) == (100, 0)
    assert ours.error_deg(bed) < 0.1


def test_a_short_run_of_outliers_unsettles_the_estimate_but_does_not_move_it():
    bed, ours = settled_on()
    ours.follow(bed, 0.2 * (ADOPT_AFTER - 1), wrong(0, lambda: [5, 0, 0])).follow(bed, 1)
    assert ours.gate.adoptions == 0
    assert not ours.settled
    assert ours.follow(bed, 2).settled


@pytest.mark.parametrize("count", [1, 2, 4])
def test_good_trackers_win_back_an_estimate_that_the_gyro_spoiled(count):
    bed, ours = settled_on(*(tracker(f"st{i}", latency_s=0.1 * i) for i in range(count)))
    assert ours.follow(bed, 0.1, gyro_spike).error_deg(bed) > 4.9
    assert ours.follow(bed, 1.5).error_deg(bed) < 0.02
    assert ours.gate.adoptions == 1
    assert math.degrees(ours.gate.adopted_jump_rad) == pytest.approx(5, abs=0.05)
    assert not ours.settled
    assert ours.follow(bed, 2.5).settled


@pytest.mark.parametrize("bias_deg_s", [1, 4])
def test_a_bias_far_beyond_the_bench_figure_is_learned(bias_deg_s):
    bed, ours = settled_on(truth={"gyro_bias_deg_s": [0, bias_deg_s, 0]})
    assert math.degrees(ours.state.bias_rad_s[1]) == pytest.approx(bias_deg_s, abs=0.01)
    assert ours.error_deg(bed) < 0.01


def test_a_tracker_is_taken_back_after_a_coast_on_a_gyro_with_a_scale_error():
    bed = Bed(truth={"gyro_scale": 1.01})
    ours = Filter(bed.bench).follow(bed, 5)
    bed.arm()
    for torque_nm, seconds in ((0.004, 2), (0, 15), (-0.004, 2), (0, 5)):
        ours.follow(bed.command([torque_nm, 0, 0, 0]), seconds)
    assert math.degrees(ours.gate.adopted_jump_rad) > 0.5
    assert ours.error_deg(bed) < 0.01


def test_after_one_coast_the_doubt_in_the_next_is_as_large_as_its_error():
    bed = Bed(truth={"gyro_scale": 1.01})
    ours = Filter(bed.bench).follow(bed, 5)
    bed.arm()
    for torque_nm, seconds in ((0.004, 2), (0, 15), (-0.004, 2), (0, 1), (0.004, 2), (0, 15)):
        ours.follow(bed.command([torque_nm, 0, 0, 0]), seconds)
    doubt_deg = np.degrees(np.linalg.norm(ours.state.sigma_rad))
    assert doubt_deg == pytest.approx(ours.error_deg(bed), rel=0.35)


def test_a_share_of_each_turn_is_learnt_and_not_taken_for_bias():
    bench = make_bench(each_tracker={"max_rate_deg_s": 100, "time_jitter_s": 0})
    bed = Bed(bench, truth={"gyro_scale": 1.02})
    ours = Filter(bench).follow(bed, 20)
    bed.arm()
    for torque_nm, seconds in ((0.01, 2), (0, 8)):
        ours.follow(bed.command([torque_nm, 0, 0, 0]), seconds)
    assert ours.gate.rejected[0] > 0
    assert ours.gate.adoptions == 0
    assert np.degrees(ours.state.bias_rad_s - bed.link.world.gyro.bias_rad_s) == pytest.approx(
        [0, 0, 0], abs=0.02
    )
    refused = ours.gate.rejected[0]
    ours.follow(bed, 0.2, wrong(0, lambda: [1, 0, 0])).follow(bed, 0.2)
    assert ours.gate.rejected[0] == refused + 1


@pytest.mark.parametrize(
    ("good", "bad"),
    [({}, {}), ({"rate_hz": 1}, {"rate_hz": 20}), ({"latency_s": 1.5}, {}), ({}, {"latency_s": 1})],
    ids=["alike", "good is slow", "good is late", "bad is late"],
)
def test_a_bad_tracker_cannot_outvote_a_good_one(good, bad):
    bed, ours = settled_on(tracker("good", **good), tracker("bad", **bad))
    ours.follow(bed, 10, wrong(1, lambda: [0, 0, 5]))
    assert (ours.gate.rejected[0], ours.gate.adoptions) == (0, 0)
    assert ours.error_deg(bed) < 0.02
    assert not ours.settled


def test_a_contradicted_tracker_waits_a_long_time_but_not_for_ever():
    bed, ours = settled_on(tracker("good"), tracker("bad"))
    ours.follow(bed, 2, wrong(1, lambda: [0, 0, 5]))
    alone = wrong(1, lambda: [0, 0, 5], blind=0)
    assert ours.follow(bed, OUTVOTED_S - 1, alone).gate.adoptions == 0
    assert ours.follow(bed, 2, alone).gate.adoptions == 1
    assert ours.gate.adopted_tracker == 1


def test_a_silent_tracker_does_not_lock_out_a_good_one():
    bed, ours = settled_on(tracker("silent"), tracker("good"))
    silence = wrong(None, None, blind=0)
    ours.follow(bed, 0.1, gyro_spike).follow(bed, 1.5, silence)
    assert ours.error_deg(bed) < 0.02


def test_trackers_that_disagree_from_the_start_never_settle():
    bench = make_bench({"trackers": [tracker("one"), tracker("other")]})
    assert not Filter(bench).follow(Bed(bench), 10, wrong(0, lambda: [1, 0, 0])).settled
