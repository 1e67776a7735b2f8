import math

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from hil.gnc.control import feedback
from hil.state import BRAKE
from tests.drivers.sim.testbed import ASKEW, IDEAL_GYRO, Bed, make_bench, xyzw
from tests.gnc.control.loop import Control, Loop

AXIS = np.array([2, -1, 2]) / 3


def turned_by(angle_deg, sign=1):
    quaternion = Rotation.from_rotvec(angle_deg * AXIS, degrees=True).as_quat()
    return {"attitude_xyzw": (sign * quaternion).tolist()}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("angle_deg", "way_deg"), [(0, 0), (10, 10), (179, 179), (200, 160)])
def test_takes_the_short_way_within_half_the_rate_limit(angle_deg, way_deg, sign):
    loop = Loop(Bed(initial=turned_by(angle_deg, sign)), 25)
    errors = loop.run(35)
    rates_deg_s = np.degrees(norm(loop.rates, axis=1))
    assert rates_deg_s.sum() / 25 == pytest.approx(way_deg, abs=1)
    assert rates_deg_s.max() < 7.6
    assert norm(errors[-1]) < 1e-4


def speeding_up(reference, time_s):
    accel = math.radians(1) * AXIS
    reference.attitude[:] = (ASKEW * Rotation.from_rotvec(0.5 * accel * time_s**2)).as_quat()
    reference.rate_rad_s[:], reference.accel_rad_s2[:] = accel * time_s, accel


def worst_error_deg(guide, rpm=0, blind_to_momentum=False):
    initial = {"attitude_xyzw": xyzw(ASKEW), "wheel_speeds_rpm": [rpm] * 4}
    loop = Loop(Bed(initial=initial), bandwidth_rad_s=1)
    if blind_to_momentum:
        loop.allocator.spin_kg_m2[:] *= 0.5
    return norm(loop.run(5, guide), axis=1).max()


def test_feed_forward_follows_an_acceleration():
    def without(reference, time_s):
        speeding_up(reference, time_s)
        reference.accel_rad_s2[:] = 0

    assert worst_error_deg(speeding_up) < 1e-5
    assert worst_error_deg(without) > 0.1


@pytest.mark.parametrize(("age_times_kd", "kept"), [(-1, 1), (0.1, 0.9), (50, 0.5)])
def test_a_misdated_rate_neither_reverses_nor_adds_to_the_feed_forward(age_times_kd, kept):
    control = Control(make_bench())
    control.reference.attitude[:] = control.state.attitude[:] = xyzw(ASKEW)
    control.reference.accel_rad_s2[:] = AXIS
    control.state.rate_age_s = age_times_kd / control.gains.kd_per_s
    asked = feedback.track(control.controller, control.state, control.reference, False)
    assert_allclose(asked, kept * AXIS, atol=1e-9)


def test_gyroscopic_torque_is_compensated():
    assert worst_error_deg(speeding_up, 2000) < 0.002
    assert worst_error_deg(speeding_up, 2000, blind_to_momentum=True) > 0.05


def test_the_reference_rate_is_carried_into_body_axes():
    # With no feedback on attitude, a body that turns with the reference must go on doing so.
    control, offset = Control(make_bench()), Rotation.from_rotvec([0.5, 0.2, -0.9])
    wanted, accel, own = np.array([0.1, 0, 0.05]), np.array([0, 0.02, 0]), np.array([0, 0.03, 0])
    control.controller.kp_per_s2 = control.controller.ki_per_s3 = 0
    control.reference.attitude[:], control.state.attitude[:] = xyzw(ASKEW), xyzw(ASKEW * offset)
    control.reference.rate_rad_s[:], control.reference.accel_rad_s2[:] = wanted, accel
    control.state.rate_rad_s[:] = own

    def in_body(t):
        later = Rotation.from_rotvec(-wanted * t) * offset * Rotation.from_rotvec(own * t)
        return later.inv().apply(wanted + accel * t)

    change = (in_body(1e-4) - in_body(-1e-4)) / 2e-4
    asked = feedback.track(control.controller, control.state, control.reference, False)
    assert_allclose(asked, change + control.gains.kd_per_s * (in_body(0) - own), atol=1e-9)


def test_integral_action_removes_a_disturbance():
    def final_error_deg(**overrides):
        return Loop(Bed(truth={"disturbance_nm": torque_nm}), 50, **overrides).run(12)[-1]

    torque_nm, control = [3e-4, -2e-4, 1e-4], Control(make_bench(), 50)
    droop = (
        np.linalg.solve(control.envelope.free_inertia_kg_m2, torque_nm) / control.gains.kp_per_s2
    )
    assert_allclose(final_error_deg(ki_per_s3=0), np.degrees(droop), atol=1e-4)
    assert norm(final_error_deg()) < 1e-5


@pytest.mark.parametrize(
    ("error_deg", "saturated", "grows"), [(0.1, 0, 1), (0.1, 1, 0), (20, 0, 0)]
)
def test_the_integral_rests_in_saturation_and_on_a_large_error(error_deg, saturated, grows):
    control = Control(make_bench())
    control.state.attitude[:], control.state.dt_s = turned_by(error_deg)["attitude_xyzw"], 0.02
    feedback.track(control.controller, control.state, control.reference, saturated)
    step = -control.gains.ki_per_s3 * 0.02 * math.radians(error_deg) * AXIS
    assert_allclose(control.controller.integral_rad_s2, grows * step)


def test_the_integral_is_bounded():
    control = Control(make_bench())
    control.state.attitude[:], control.state.dt_s = turned_by(0.1)["attitude_xyzw"], 1e4
    feedback.track(control.controller, control.state, control.reference, False)
    most = control.envelope.least_accel_rad_s2
    assert norm(control.controller.integral_rad_s2) == pytest.approx(most)


def test_recovers_without_windup_from_a_push_stronger_than_the_wheels():
    loop = Loop(Bed(), 50)
    push_nm = loop.bed.link.world.plant.disturbance_nm
    push_nm[0] = 0.014
    loop.run(1.5)
    assert loop.allocator.delivered < 1
    assert norm(loop.controller.integral_rad_s2) < 0.05 * loop.envelope.least_accel_rad_s2
    push_nm[0] = 0
    errors = loop.run(15)
    assert errors[:, 0].max() > 3
    assert errors[:, 0].min() > -0.3
    assert norm(errors[-1]) < 1e-3


def test_brake_stops_the_body():
    loop = Loop(Bed(initial={"rate_deg_s": [5, -5, 5]}), 50)
    loop.reference.kind = BRAKE
    loop.run(6)
    assert norm(loop.rates[-1]) < 1e-7


@pytest.mark.parametrize("imu", [{}, IDEAL_GYRO], ids=["noise sets the gains", "delay does"])
@pytest.mark.parametrize(("rate_hz", "seconds"), [(10, 12), (100, 8), (1000, 6)])
def test_default_gains_point_an_imperfect_testbed_by_the_filter(rate_hz, seconds, imu):
    wheel = {"torque_lag_s": 0.005, "coulomb_friction_nm": 5e-5, "speed_resolution_rpm": 1}
    truth = {"inertia_scale": 0.9, "wheel_misalignment_deg": 1, "disturbance_nm": [1e-5, 0, 0]}
    bed = Bed(make_bench({"imu": imu}, each_wheel=wheel), initial=turned_by(2), truth=truth)
    errors = Loop(bed, rate_hz, filtered=True).run(seconds)
    assert norm(errors[-rate_hz:], axis=1).max() < 0.02
