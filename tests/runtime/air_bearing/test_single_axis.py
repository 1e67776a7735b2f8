import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from hil.config.bench import parse_bench
from hil.errors import BadKeyError, InputError, NoSafePlanError
from hil.executive.scenario_file import load_setup
from hil.gnc.control.envelope import can_spare, envelope_of
from hil.state import TORQUE
from tests.drivers.sim.testbed import Bed
from tests.gnc.control.loop import Control
from tests.runs import run_to_end
from tests.runtime.air_bearing.tables import (
    G,
    flown,
    hold,
    plans,
    pose,
    scenario,
    slew,
    turntable,
    wheel,
)
from tests.support import merged, scenario_data, write_files

SEVERAL = [1, 0, 0], [0, 1, 1], [0, 0, -1]


def cone(name, yaw_deg, half_angle_deg=10):
    direction = [math.cos(math.radians(yaw_deg)), math.sin(math.radians(yaw_deg)), 0]
    return {"name": name, "boresight": [1, 0, 0], "direction": direction} | {
        "half_angle_deg": half_angle_deg
    }


def yaws_deg(attitudes):
    return np.degrees(np.unwrap(attitudes.as_euler("ZYX")[:, 0]))


def passing(steps, bench=None):
    run = run_to_end({"rate_hz": 25} | steps, bench or turntable())
    assert run.result.verdict == "pass", run.said
    return run


def test_a_tilted_table_matches_scipy_and_turns_about_nothing_else():
    axis, offset = np.array([0, 0.6, 0.8]), [2e-4, 0, 1e-4]
    keys = {"body_up": [0, 3, 4], "mass_kg": 10, "com_offset_m": offset, "drag_nm_s": 0.002}
    bench = parse_bench(turntable(*SEVERAL, **keys))
    initial = pose("xy", 20, 10) | {"rate_deg_s": [0, 3, 4], "wheel_speeds_rpm": [3000, 0, 0]}
    bed = Bed(bench, initial=initial, truth={"disturbance_nm": [0.01, 0, 0]})
    start, motor, along = bed.attitude, np.array([0.002, 0.001, 0.003]), bench.wheel_axes @ axis
    inertia = axis @ bench.body.inertia_kg_m2 @ axis - 1e-4 * along @ along

    def turning(_t, y):
        weight = (start * Rotation.from_rotvec(y[0] * axis)).inv().apply([0, 0, -10 * G])
        return y[1], (axis @ np.cross(offset, weight) - 0.002 * y[1] - motor @ along) / inertia

    first = [0, math.radians(5)]
    angle, rate = solve_ivp(turning, (0, 6), first, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    bed.arm().command(motor).run(6)
    assert (bed.attitude.inv() * start * Rotation.from_rotvec(angle * axis)).magnitude() < 1e-8
    assert_allclose(bed.truth.rate_rad_s, rate * axis, atol=1e-9)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(BadKeyError, match="wheels: none has an axis with a part along"):
        parse_bench(turntable([1, 0, 0], [0, 1, 0.01]))
    steps = scenario_data(scenario(hold(1), initial={"rate_deg_s": [0.1, 0, 2]}))
    with pytest.raises(InputError, match=r"initial\.rate_deg_s: must be about air_bearing"):
        load_setup(str(write_files(tmp_path, steps, turntable())))


def test_only_wheels_with_a_part_along_the_axis_count():
    bench = parse_bench(turntable(*SEVERAL))
    spared = [can_spare(bench, lost) for lost in ([0], [0, 1], [0, 2], [1, 2], [0, 1, 2])]
    assert spared == [True, True, True, False, False]
    envelope = envelope_of(bench)
    assert_allclose(envelope.normals, [[0, 0, 1]])
    most_nm = 0.01 * (1 + math.sqrt(0.5))
    assert envelope.least_accel_rad_s2 == pytest.approx(most_nm / (0.05 - 1.5e-4))


def test_allocation_gives_the_torque_about_the_axis_whatever_the_rest_is():
    control, random = Control(parse_bench(turntable(*SEVERAL))), np.random.default_rng(1)
    along = control.envelope.axes[:, 2]
    most_nm = -linprog(along, bounds=(-0.01, 0.01)).fun
    for body_nm in random.normal(0, [1, 1, 0.015], (100, 3)):
        control.reference.kind, control.reference.torque_nm[:] = TORQUE, body_nm
        torques = control.tick(random.uniform(-400, 400, 3))
        assert -torques @ along == pytest.approx(np.clip(body_nm[2], -most_nm, most_nm))
        assert np.abs(torques).max() <= 0.01


@pytest.mark.parametrize("axes", [[[0, 0, 1]], [[0.3, 0, -1]], SEVERAL])
def test_the_short_way_with_default_gains(axes):
    run = passing(scenario(slew(pose("z", -60)), hold(2), rate_hz=100), turntable(*axes))
    truth, wanted = flown(run)
    assert yaws_deg(truth)[-1] == pytest.approx(-60, abs=0.02)
    assert np.abs(yaws_deg(truth) - yaws_deg(wanted)).max() < 0.1


def test_a_heavy_table_with_a_rough_wheel():
    rough = wheel("rw", [0, 0, 1], inertia_kg_m2=2e-3, max_torque_nm=0.05, torque_lag_s=0.02)
    body = {"inertia_kg_m2": np.diag([1.2, 1.3, 2.0]).tolist()}
    bench = merged(turntable(), {"body": body, "wheels": [rough | {"coulomb_friction_nm": 0.002}]})
    steps = scenario(slew(pose("z", 40)), hold(8), truth={"inertia_scale": 1.1})
    assert yaws_deg(next(flown(passing(steps, bench))))[-1] == pytest.approx(40, abs=0.1)


@pytest.mark.parametrize(
    "goal", [pose("z", 100), {"boresight": [0, -1, 1], "direction": [0.9848, 0.1736, 1]}]
)
def test_a_blocked_slew_goes_the_long_way_round(goal):
    run = passing(scenario(slew(goal), hold(2), keep_out=[cone("sun", 50)]))
    assert yaws_deg(next(flown(run)))[-1] == pytest.approx(-260, abs=0.05)
    assert run.least_clearance_deg() > 39


@pytest.mark.parametrize(
    ("goal", "cones", "words"),
    [
        (pose("z", 100), [cone("sun", 50), cone("door", -90)], "both ways.*'sun' and.*'door'"),
        (pose("z", 45), [cone("sun", 50)], "goal is inside keep-out cone 'sun', by 5 deg"),
        (pose("z", 39), [cone("sun", 50)], "goal is inside the 2 deg margin"),
        (pose("xz", 1.5, 170), [], "no nearer to the goal than 1.5 deg"),
        (pose("x", 180), [], "no nearer to the goal than 180 deg"),
        ({"boresight": [1, 0, 0], "direction": [0, 1, 1]}, [], "than 45 deg"),
        ({"boresight": [0, 0, 1], "direction": [0, 1, 0]}, [], "than 90 deg"),
    ],
)
def test_refusals(goal, cones, words):
    with pytest.raises(NoSafePlanError, match=words):
        plans(scenario(slew(goal), keep_out=cones), turntable())


def test_a_boresight_along_the_axis_needs_no_turn():
    goal = {"boresight": [0, 0, 1], "direction": [0, 0.01, 1]}
    assert plans(scenario(slew(goal), initial=pose("xz", 0.3, 70)), turntable())[0].legs == ()


def test_no_method_is_asked(monkeypatch):
    monkeypatch.setattr("hil.executive.steps.slew.method", None)
    (plan,) = plans(scenario(slew(pose("z", 20))), turntable())
    assert plan.legs[0].angle_rad == pytest.approx(math.radians(20))


def test_limits_that_the_wheel_cannot_deliver_are_refused_unless_lenient():
    steps = scenario(slew(pose("z", 20), max_accel_deg_s2=50))
    with pytest.raises(InputError, match=r"they can deliver 9\.18 deg/s"):
        plans(steps, turntable())
    (plan,) = plans(steps, turntable(), lenient=True)
    assert plan.legs[0].accel_rad_s2 == pytest.approx(0.008 / (0.05 - 1e-4))


@pytest.mark.parametrize(("goal_deg", "end_deg"), [(-30, -30), (100, -260)])
def test_a_start_in_a_margin_goes_no_deeper(goal_deg, end_deg):
    run = passing(scenario(slew(pose("z", goal_deg)), hold(1), keep_out=[cone("sun", 11)]))
    assert yaws_deg(next(flown(run)))[-1] == pytest.approx(end_deg, abs=0.1)
    assert run.least_clearance_deg() > 0.9


@pytest.mark.parametrize(("first", "last"), [(2, 3), (-2, -3)])
def test_end_rates(first, last):
    initial = {"rate_deg_s": [0, 0, first]}
    run = passing(scenario(slew(pose("z", 40), final_rate_deg_s=last), hold(4), initial=initial))
    steps, yaws = run.column("step"), yaws_deg(Rotation.from_quat(run.column("truth_xyzw")))
    arrival = np.flatnonzero(steps == 0)[-1]
    assert yaws[arrival] == pytest.approx(40, abs=0.3)
    assert 25 * (yaws[arrival + 1] - yaws[arrival]) == pytest.approx(last, abs=0.5)
    assert yaws[steps == 1][-1] == pytest.approx(40, abs=0.1)


def test_a_table_too_fast_to_stop_short_of_a_cone_is_refused():
    steps = scenario(hold(1), initial={"rate_deg_s": [0, 0, 12]}, keep_out=[cone("sun", 15)])
    with pytest.raises(NoSafePlanError, match="too fast to stop short of keep-out cone 'sun'"):
        plans(steps, turntable())


def test_a_start_that_is_not_level_is_the_tables_tilt():
    bench = turntable(mass_kg=10, com_offset_m=[1e-4, 0, 0])
    goal = pose("zx", 70, 10)
    truth, _ = flown(passing(scenario(slew(goal), hold(2), initial=pose("x", 10)), bench))
    assert_allclose(truth.apply([0, 0, 1]) - truth[0].apply([0, 0, 1]), 0, atol=1e-9)
    miss = truth[-1].inv() * Rotation.from_quat(goal["attitude_xyzw"])
    assert math.degrees(miss.magnitude()) < 0.05
    with pytest.raises(NoSafePlanError, match="than 10 deg"):
        plans(scenario(slew(pose("z", 70)), initial=pose("x", 10)), bench)


def test_a_tracker_that_reads_a_slight_tilt_winds_nothing_up():
    steps = scenario(slew(pose("z", 150)), hold(20), truth={"tracker_misalignment_deg": 0.4})
    run = passing(steps, turntable(*SEVERAL))
    truth, wanted = flown(run)
    estimate = Rotation.from_quat(run.column("estimate_xyzw")[run.column("step") >= 0][-1])
    error_deg = (wanted[-1].inv() * estimate).as_rotvec(degrees=True)
    assert math.hypot(*error_deg[:2]) > 0.3
    assert abs(error_deg[2]) < 0.02
    assert yaws_deg(truth)[-1] == pytest.approx(150, abs=0.4)
    assert not run.executive.core.controller.integral_rad_s2[:2].any()
