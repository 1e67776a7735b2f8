import numpy as np
import pytest
from scipy.linalg import expm

from hil.config.bench import ControlSpec
from hil.errors import BadKeyError
from hil.gnc.control.envelope import envelope_of
from hil.gnc.control.gains import LEAST_MARGIN_DEG, choose_gains
from tests.drivers.sim.testbed import IDEAL_GYRO, make_bench

BENCH = make_bench()
QUIET = make_bench({"imu": IDEAL_GYRO})  # so that delay alone sets the gains


def gains_for(bench=BENCH, rate_hz=100, **overrides):
    return choose_gains(bench, ControlSpec(**overrides), envelope_of(bench), 1 / rate_hz)


def margins(gains, period_s, lag_s):
    """Phase in degrees and gain as a factor, with a sampled integral, a hold and a true lag."""
    s = 1j * np.geomspace(1e-3, np.pi / period_s, 5000)
    back = np.exp(-s * period_s)
    law = gains.kd_per_s * s + gains.kp_per_s2 + gains.ki_per_s3 * period_s / (1 - back)
    delay = np.exp(-s * (gains.delay_s - lag_s - period_s / 2))
    loop = law * (1 - back) / (s * period_s) * delay / (1 + s * lag_s) / s**2
    crossing = np.flatnonzero(np.abs(loop) > 1)[-1]
    phase_deg = np.degrees(np.unwrap(np.angle(-loop[crossing:])))
    return phase_deg[0], 1 / np.abs(loop[crossing:][phase_deg < 0]).max()


def spectral_radius(gains, period_s, late_s):
    """Of the sampled loop, whose command acts `late_s` (under a period) after its sample."""
    system = np.diag([1.0, 1.0], 1)
    early, rest = expm(system * late_s), expm(system * (period_s - late_s))
    # The state is the angle, the rate, the command in force and the integral.
    integral = np.array([-gains.ki_per_s3 * period_s, 0, 0, 1])
    command = integral - [gains.kp_per_s2, gains.kd_per_s, 0, 0]
    step = np.vstack([rest @ np.vstack([early[:2] @ np.eye(3, 4), command]), integral])
    return np.abs(np.linalg.eigvals(step)).max()


@pytest.mark.parametrize("rate_hz", [10, 30, 100, 300, 1000])
def test_default_gains_keep_their_margins(rate_hz):
    found = []
    for lag_s in (0, 0.005, 0.1):
        for imu in ({}, IDEAL_GYRO, {**IDEAL_GYRO, "rate_hz": 20}, {**IDEAL_GYRO, "rate_hz": 2000}):
            bench = make_bench({"imu": imu}, each_wheel={"torque_lag_s": lag_s})
            found.append(margins(gains_for(bench, rate_hz), 1 / rate_hz, lag_s))
    phase_deg, gain = np.min(found, axis=0)
    print(rate_hz, "Hz: least margins", phase_deg, gain, "sample", gains_for(BENCH, rate_hz))
    assert 49 < phase_deg < 53
    assert gain > 3.5


def test_a_bandwidth_places_the_poles():
    gains = gains_for(bandwidth_rad_s=2)
    assert [1, gains.kd_per_s, gains.kp_per_s2, gains.ki_per_s3] == pytest.approx(
        np.poly([-2, -2, -1])
    )


def test_gains_can_be_set_one_by_one():
    assert gains_for(kp_per_s2=1, kd_per_s=2, ki_per_s3=0)[:3] == (1, 2, 0)
    assert gains_for(kp_per_s2=2, kd_per_s=2.5)[:3] == pytest.approx((2, 2.5, 0.5))
    assert gains_for(kp_per_s2=3)[:2] == (3, gains_for().kd_per_s)


def test_delay_lowers_the_gains_and_sends_feed_forward_early():
    plain, late = gains_for(QUIET), gains_for(QUIET, delay_s=0.02)
    assert (late.lead_s, late.delay_s) == pytest.approx((0.02, 0.04))
    assert late.kd_per_s == pytest.approx(plain.kd_per_s / 2)


def test_gyro_noise_lowers_the_gains_but_a_faster_gyro_does_not():
    noisy = make_bench({"imu": {"angle_random_walk_deg_rt_h": 0.42}})
    assert gains_for(noisy).kd_per_s == pytest.approx(gains_for().kd_per_s / 2)
    fast = make_bench({"imu": {"rate_hz": 2000}})
    assert gains_for(fast).kd_per_s == pytest.approx(gains_for().kd_per_s, rel=0.05)


@pytest.mark.parametrize(
    "overrides",
    [
        {"bandwidth_rad_s": 30},
        {"bandwidth_rad_s": 1e12},
        {"kd_per_s": 70},
        {"kd_per_s": 1e-12},
        {"kp_per_s2": 1000},
        {"ki_per_s3": 100},
        {"kp_per_s2": 2000, "kd_per_s": 55, "ki_per_s3": 0},
        {"kp_per_s2": 0.01, "kd_per_s": 10, "ki_per_s3": 1},
    ],
)
def test_unstable_overrides_are_refused(overrides):
    with pytest.raises(BadKeyError, match=r"control: kp .* unstable.* 20 ms"):
        gains_for(**overrides)


def test_the_refusal_comes_at_the_stated_margin():
    phase_deg, _ = margins(gains_for(rate_hz=1000, bandwidth_rad_s=20.5), 0.001, 0)
    assert phase_deg == pytest.approx(LEAST_MARGIN_DEG, abs=1)
    with pytest.raises(BadKeyError):
        gains_for(rate_hz=1000, bandwidth_rad_s=21.5)


@pytest.mark.parametrize("rate_hz", [10, 50])
def test_every_accepted_override_is_stable(rate_hz):
    random, envelope, radii = np.random.default_rng(1), envelope_of(BENCH), []
    for kp, kd, ki in 10 ** random.uniform([-2, -1, -2], [3.5, 2, 4], (1500, 3)):
        spec = ControlSpec(kp_per_s2=kp, kd_per_s=kd, ki_per_s3=ki)
        try:
            gains = choose_gains(BENCH, spec, envelope, 1 / rate_hz)
        except BadKeyError:
            continue
        radii += [spectral_radius(gains, 1 / rate_hz, late_s) for late_s in (0, 0.015)]
    assert len(radii) > 200
    assert max(radii) < 1
