import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hil.config.bench import free_inertia
from hil.units import RPM
from tests.drivers.sim.testbed import Bed, make_bench
from tests.support import DATA

SPIN = 5e-5
FRICTION = {
    "coulomb_friction_nm": 1e-4,
    "viscous_friction_nm_s": 1e-6,
    "stribeck_friction_nm": 1e-4,
    "stribeck_speed_rpm": 100,
}
# Torques and speeds in this pattern cancel, so the body stays still and each wheel is on its own.
NULL = np.array([1, -1, 1, -1])


def still_body(rpm=0.0, truth=None, **wheel):
    initial = {"wheel_speeds_rpm": (rpm * NULL).tolist()}
    return Bed(make_bench(each_wheel=wheel), initial=initial, truth=truth or {}).arm()


def test_matches_basilisk():
    reference = json.loads((DATA / "gyrostat_reference.json").read_text())
    given, wanted = reference["inputs"], reference["outputs"]
    bench = make_bench()
    assert_allclose(bench.body.inertia_kg_m2, given["inertia"])
    assert_allclose(bench.wheel_axes, given["wheel_axes"])
    initial = {
        "attitude_xyzw": np.roll(given["initial_quaternion"], -1).tolist(),
        "rate_deg_s": np.degrees(given["initial_body_rate"]).tolist(),
        "wheel_speeds_rpm": [speed / RPM for speed in given["initial_wheel_speeds"]],
    }
    bed, errors = Bed(bench, initial=initial).arm(), []
    switches = dict(zip(given["switch_times"], given["torques"], strict=True))
    assert set(switches) <= set(wanted["time"])
    for row, time_s in enumerate(wanted["time"]):
        bed.run(time_s - bed.clock())
        q, ours = np.roll(wanted["quaternion"][row], -1), bed.truth.attitude
        misses = (
            ours * np.sign(ours @ q) - q,
            bed.truth.rate_rad_s - wanted["body_rate"][row],
            bed.speeds - wanted["wheel_speeds"][row],
        )
        errors.append([np.abs(miss).max() for miss in misses])
        if time_s in switches:
            bed.command(switches[time_s])
    print("quaternion, rate, wheel speed:", np.max(errors, axis=0))
    assert np.max(errors) < 1e-8


def test_friction_and_lag_conserve_momentum():
    initial = {"rate_deg_s": [4, -6, 8], "wheel_speeds_rpm": [900, -50, 0, 2000]}
    bed = Bed(make_bench(each_wheel={**FRICTION, "torque_lag_s": 0.02}), initial=initial).arm()
    before, random = bed.attitude.apply(bed.momentum), np.random.default_rng(1)
    for _ in range(60):
        bed.command(random.uniform(-0.002, 0.002, 4)).run(1)
        assert_allclose(bed.attitude.apply(bed.momentum), before, rtol=0, atol=1e-12)


def test_positive_torque_speeds_the_wheel_up_and_turns_the_body_back():
    bed = Bed().arm().command([0.001, 0, 0, 0]).run(1)
    assert bed.speeds[0] == pytest.approx(0.001 / SPIN, rel=1e-3)
    assert bed.truth.rate_rad_s @ bed.bench.wheel_axes[0] < -0.01


@pytest.mark.parametrize("sign", [1, -1])
def test_coulomb_friction_slows_a_wheel_evenly_and_never_reverses_it(sign):
    bed = still_body(sign * 10 / RPM, coulomb_friction_nm=1e-4)
    assert_allclose(bed.run(2).speeds, sign * 6 * NULL, atol=1e-9)
    assert_allclose(bed.run(4).speeds, 0, atol=1e-12)


def test_viscous_friction_decays_exponentially():
    bed = still_body(100 / RPM, viscous_friction_nm_s=1e-6).run(50)
    assert_allclose(bed.speeds, 100 * math.exp(-1) * NULL, rtol=1e-4)


@pytest.mark.parametrize("scale", [1, 0.5])
def test_all_frictions_against_an_integrator(scale):
    def slope(_time_s, speed):
        dry = 1e-4 + 1e-4 * np.exp(-((speed / (100 * RPM)) ** 2))
        return (3e-4 - scale * (dry + 1e-6 * speed)) / SPIN

    bed = still_body(truth={"friction_scale": scale}, **FRICTION).command(3e-4 * NULL)
    wanted = solve_ivp(slope, (0, 10), [0.0], t_eval=range(1, 11), rtol=1e-10, atol=1e-12).y[0]
    assert_allclose([bed.run(1).speeds[0] for _ in wanted], wanted, rtol=5e-4)


def test_a_wheel_sticks_until_its_breakaway_torque():
    bed = still_body(**FRICTION)
    assert_allclose(bed.command(1.99e-4 * NULL).run(2).speeds, 0, atol=1e-12)
    assert bed.command(2.05e-4 * NULL).run(2).speeds[0] > 0.19


def test_stuck_wheels_turn_with_the_body():
    bed = still_body(truth={"disturbance_nm": [1e-4, 0, 0]}, **FRICTION).run(1)
    locked = np.linalg.solve(bed.bench.body.inertia_kg_m2, bed.momentum)
    assert_allclose(bed.truth.rate_rad_s, locked, atol=2e-8)


@pytest.mark.parametrize("lag_s", [0.001, 0.05])
def test_torque_lag_is_first_order(lag_s):
    bed = still_body(torque_lag_s=lag_s).command(0.002 * NULL)
    for _ in range(10):
        time_s = bed.run(0.013).clock()
        impulse = 0.002 * (time_s + lag_s * math.expm1(-time_s / lag_s))
        assert_allclose(bed.speeds, impulse / SPIN * NULL, rtol=1e-9)


def test_torque_is_limited_both_ways():
    assert_allclose(still_body().command(NULL).run(1).speeds, 0.004 / SPIN * NULL)


def test_speed_is_limited_both_ways_and_a_wheel_can_still_brake():
    bed = still_body(5900).command(0.004 * NULL).run(2)
    top = bed.speeds
    assert_allclose(top, 6000 * RPM * NULL, rtol=0, atol=0.004 / SPIN * 0.005)
    assert_allclose(bed.command(-0.004 * NULL).run(1).speeds, top - 80 * NULL)


def test_only_the_reported_speed_is_quantised():
    bed = still_body(107, speed_resolution_rpm=10).run(0.1)
    assert_allclose(bed.speeds, 110 * RPM * NULL)
    assert_allclose(bed.truth.wheel_speed_rad_s[:4], 107 * RPM * NULL)


def test_nothing_changes_its_rate_before_arming():
    initial = {"rate_deg_s": [1, 2, 3], "wheel_speeds_rpm": [100, 0, 0, 0]}
    truth = {"disturbance_nm": [1e-3, 0, 0]}
    bed = Bed(make_bench(each_wheel=FRICTION), initial=initial, truth=truth)
    bed.command([0.004] * 4).run(5)
    assert_allclose(bed.attitude.as_rotvec(degrees=True), [5, 10, 15])
    assert_allclose(bed.speeds, [100 * RPM, 0, 0, 0], atol=1e-12)


def test_an_idle_wheel_coasts_and_arms_again_at_zero_torque():
    bed = still_body().command(0.001 * NULL).run(1)
    assert bed.wheels[0].read().armed
    for wheel in bed.wheels:
        wheel.idle()
    assert not bed.wheels[0].read().armed
    assert_allclose(bed.command(0.004 * NULL).run(1).arm().run(1).speeds, 20 * NULL)


@pytest.mark.parametrize("torque_nm", [math.nan, math.inf])
def test_a_torque_that_is_not_finite_faults_the_wheel(torque_nm):
    bed = still_body().command([torque_nm, 0, 0, 0]).run(1)
    sample = bed.wheels[0].read()
    assert (sample.armed, sample.speed_rad_s) == (False, 0)
    assert str(torque_nm) in sample.fault
    assert not bed.arm().wheels[0].read().fault


@pytest.mark.parametrize(
    ("truth", "inertia"),
    [
        ({"inertia_scale": 1.1}, 1.1 * np.array(make_bench().body.inertia_kg_m2)),
        ({"inertia_kg_m2": np.diag([0.2, 0.3, 0.4]).tolist()}, np.diag([0.2, 0.3, 0.4])),
    ],
)
def test_true_inertia(truth, inertia):
    bed = Bed(truth=truth).arm().command([0.001, 0, 0, 0]).run(1)
    axes = bed.bench.wheel_axes
    assert_allclose(free_inertia(inertia, axes, SPIN) @ bed.truth.rate_rad_s, -0.001 * axes[0])


def test_true_torque_scale():
    bed = still_body(truth={"wheel_torque_scale": 0.9}).command(0.001 * NULL).run(1)
    assert_allclose(bed.speeds, 18 * NULL)


def test_true_wheel_misalignment():
    bed = Bed(truth={"wheel_misalignment_deg": 3}).arm().command([0, 0.001, 0, 0]).run(1)
    axes = bed.bench.wheel_axes
    pushed = -free_inertia(bed.bench.body.inertia_kg_m2, axes, SPIN) @ bed.truth.rate_rad_s
    cosine = pushed @ axes[1] / np.linalg.norm(pushed)
    assert math.degrees(math.acos(cosine)) == pytest.approx(3, abs=0.02)


def test_true_disturbance_is_in_body_axes():
    truth, initial = {"disturbance_nm": [1e-5, -2e-5, 3e-5]}, {"attitude_xyzw": [1, 2, 3, 4]}
    bed = Bed(truth=truth, initial=initial).arm().run(0.5)
    assert_allclose(bed.momentum, 0.5 * np.array(truth["disturbance_nm"]), rtol=1e-3)
