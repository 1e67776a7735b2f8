"""The filter's errors against its own covariance: the normalised estimation error squared."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from tests.drivers.sim.testbed import ASKEW, Bed, make_bench, xyzw
from tests.gnc.estimation.filtering import Filter

SEEDS = 100
# Each phase lasts 4 s; its number is the torque on the first wheel.
MOTIONS = {
    "rest": ([0, 0, 0], [0, 0, 0, 0]),
    "turning": ([1.5, -1, 2], [0, 0, 0, 0]),
    "coast": ([0, 0, 0], [0, 0.002, 0, 0, -0.002, 0]),  # above the tracker's rate limit
}


def bench_with(imu=None, tracker=None):
    imu = {"mounting_xyzw": xyzw(ASKEW), "rate_hz": 100, **(imu or {})}
    tracker = {"mounting_xyzw": xyzw(ASKEW.inv()), **(tracker or {})}
    return make_bench({"imu": imu}, each_tracker=tracker)


def mean_nees(motion, seeds, believed=None):
    """The mean over the seeds at the end of each phase, and the age of the newest fix there."""
    bench, (rate_deg_s, torques_nm), values = bench_with(), MOTIONS[motion], []
    for seed in range(seeds):
        attitude = np.random.default_rng([seed, 1]).standard_normal(4).tolist()
        bed = Bed(bench, seed=seed, initial={"attitude_xyzw": attitude, "rate_deg_s": rate_deg_s})
        ours, ages_s = Filter(believed or bench), []
        bed.arm()
        for torque_nm in torques_nm:
            ours.follow(bed.command([torque_nm, 0, 0, 0]), 4, period_s=0.25)
            turn = bed.attitude * Rotation.from_quat(ours.belief.attitude).inv()
            bias = ASKEW.apply(bed.link.world.gyro.bias_rad_s) - ours.belief.bias_rad_s
            error = np.concatenate([turn.as_rotvec(), bias])
            values.append(error @ np.linalg.solve(ours.covariance, error))
            ages_s.append(bed.clock() - ours.gate.used_s)
    return np.reshape(values, (seeds, -1)).mean(axis=0), ages_s


def bounds(seeds):
    return chi2.ppf([0.0025, 0.9975], 6 * seeds) / seeds


@pytest.mark.parametrize("motion", MOTIONS)
def test_errors_agree_with_the_covariance(motion):
    (nees, ages_s), (low, high) = mean_nees(motion, SEEDS), bounds(SEEDS)
    print(motion, "NEES", nees.round(2), "bounds", bounds(SEEDS).round(2), "coast", max(ages_s))
    assert np.all((low < nees) & (nees < high))
    assert (max(ages_s) > 8) == (motion == "coast")
    assert ages_s[-1] < 0.5


@pytest.mark.parametrize(("factor", "too_sure"), [(0.5, True), (2, False)])
def test_a_mistuned_filter_fails(factor, too_sure):
    believed = bench_with({"angle_random_walk_deg_rt_h": 0.21 * factor})
    (nees, _), (low, high) = mean_nees("rest", 30, believed), bounds(30)
    print("gyro noise times", factor, "NEES", nees.round(2), "bounds", bounds(30).round(2))
    assert np.all(nees > high if too_sure else nees < low)
