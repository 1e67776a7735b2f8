import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import ellipk

from hil.config.bench import parse_bench
from hil.errors import InputError, NoSafePlanError
from hil.executive.scenario_file import load_setup
from tests.drivers.sim.testbed import ASKEW, IDEAL_GYRO, Bed, xyzw
from tests.gnc.estimation.filtering import Filter
from tests.runs import angles_deg, run_to_end
from tests.runtime.air_bearing.tables import G, flown, hold, plans, pose, scenario, slew, table
from tests.support import bench_data, merged, scenario_data, write_files

UP = [0, 0, 1]
EARTH_RAD_S = math.tau / 86164.0989  # a stellar day


@pytest.mark.parametrize("source", ["bench", "truth"])
def test_gravity_and_drag_match_scipy(source):
    true = {"com_offset_m": [1e-4, -2e-4, -5e-4], "drag_nm_s": 0.004}
    stated = true if source == "bench" else {"com_offset_m": [1e-3, 0, 0], "drag_nm_s": 1}
    bench = parse_bench(table(mass_kg=10, up=[0, 3, 4], **stated))
    initial = {"attitude_xyzw": xyzw(ASKEW), "rate_deg_s": [3, -2, 5]}
    bed = Bed(bench, initial=initial, truth=true if source == "truth" else {})
    motor, axes = np.array([1e-3, -5e-4, 2e-4, 0]), bench.wheel_axes
    inertia, spin = np.array(bench.body.inertia_kg_m2), 5e-5

    def euler(_t, y):
        turn, rate, speeds = y[:9].reshape(3, 3), y[9:12], y[12:]
        torque = np.cross(true["com_offset_m"], turn.T @ [0, -6 * G, -8 * G]) - 0.004 * rate
        torque -= np.cross(rate, inertia @ rate + spin * speeds @ axes) + motor @ axes
        accel = np.linalg.solve(inertia - spin * axes.T @ axes, torque)
        return [*np.cross(turn, rate).ravel(), *accel, *(motor / spin - axes @ accel)]

    start = [*ASKEW.as_matrix().ravel(), *np.radians([3, -2, 5]), 0, 0, 0, 0]
    end = solve_ivp(euler, (0, 8), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    bed.arm().command(motor).run(8)
    assert_allclose(bed.attitude.as_matrix().ravel(), end[:9], atol=1e-8)
    assert_allclose([*bed.truth.rate_rad_s, *bed.speeds], end[9:], atol=1e-8)


@pytest.mark.parametrize("swing_deg", [1, 60])
def test_a_bottom_heavy_table_swings_with_a_pendulums_period(swing_deg):
    body = {"body": {"inertia_kg_m2": np.diag([0.11, 0.085, 0.05]).tolist()}}
    bench = parse_bench(table(body, mass_kg=10, com_offset_m=[0, 0, -1e-3]))
    free_kg_m2 = 0.11 - 4 * 5e-5 / 3  # the wheels do not turn with it
    quarter_s = math.sqrt(free_kg_m2 / (10 * G * 1e-3))
    quarter_s *= ellipk(math.sin(math.radians(swing_deg / 2)) ** 2)
    bed = Bed(bench, initial=pose("x", swing_deg)).run(1).arm()  # it is held until then
    for share in (0, -1, 0, 1):
        tilt_deg = bed.run(quarter_s).attitude.as_rotvec(degrees=True)
        assert_allclose(tilt_deg, [share * swing_deg, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("truth", "bench", "words"),
    [
        ({"com_offset_m": [0, 0, 1e-5]}, bench_data(), r"com_offset_m: needs an \[air_bearing\]"),
        ({"drag_nm_s": 0.001}, bench_data(), r"truth.drag_nm_s: needs an \[air_bearing\]"),
        ({"com_offset_m": [0, 0, 1e-5]}, table(), "com_offset_m: needs air_bearing.mass_kg"),
        ({}, table(com_offset_m=[0, 0, 1e-5]), "air_bearing.mass_kg: is needed"),
        ({}, table(tilt_limit_deg=2), "tilt_margin_deg: must be less"),
        ({}, table(latitude_deg=50, north=[0, 0, -2]), "north: is vertical"),
        ({}, table(body_up=[0, 0, 0]), "body_up: is a zero vector"),
    ],
)
def test_mistakes_are_named(tmp_path, truth, bench, words):
    with pytest.raises(InputError, match=words):
        load_setup(str(write_files(tmp_path, scenario_data({"truth": truth}), bench)))


@pytest.mark.parametrize("true", [{"com_offset_m": [8e-6, -5e-6, -2e-5]}, {"drag_nm_s": 0.02}])
def test_feed_forward_cuts_the_tracking_error(true):
    steps = scenario(slew(pose("xz", 10, 15), max_rate_deg_s=4), truth=true)
    steps["control"], worst_deg = {"bandwidth_rad_s": 1}, []
    for known in ({}, true):
        truth, wanted = flown(run_to_end(steps, table(mass_kg=10, **known)))
        worst_deg.append(np.degrees((truth.inv() * wanted).magnitude().max()))
    print(f"worst error without and with {list(true)}: {np.round(worst_deg, 3)} deg")
    assert worst_deg[1] < 0.2 * worst_deg[0]


def test_a_slew_goes_round_the_tilt_limit():
    steps = scenario(slew(pose("zy", 170, 25)), initial=pose("x", 25), rate_hz=50)
    (direct,) = plans(steps, table())
    path = [direct.motion_at(t).attitude for t in np.linspace(0, direct.duration_s, 50)]
    assert angles_deg(Rotation.from_quat(path).apply(UP), UP).max() > 33
    run = run_to_end(steps, table(tilt_limit_deg=30))
    tilts_deg = angles_deg(Rotation.from_quat(run.column("truth_xyzw")).apply(UP), UP)
    assert run.result.verdict == "pass"
    assert tilts_deg.max() < 28.2
    assert run.check("tilt_clearance_deg").value == pytest.approx(30 - tilts_deg.max(), abs=0.01)


def test_a_table_that_falls_past_its_tilt_limit_fails_the_check():
    steps = scenario(hold(4), truth={"com_offset_m": [2e-4, 0, 0]}, safety={"guard": False})
    bench = table(mass_kg=10, tilt_limit_deg=3, tilt_margin_deg=1)
    run = run_to_end(steps, bench | {"safety": {"monitor_slack": 1000}})  # or it would stop before
    assert run.check("tilt_clearance_deg").value < 0
    assert run.result.verdict != "pass"


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (scenario(slew(pose("x", 35))), "goal is outside keep-in cone 'tilt', by 5 deg"),
        (scenario(slew(pose("y", 29))), "goal is inside the 2 deg margin of keep-in cone 'tilt'"),
        (scenario(hold(1), initial=pose("x", -31)), "start is outside keep-in cone 'tilt'"),
    ],
)
def test_too_much_tilt_is_refused(steps, words):
    with pytest.raises(NoSafePlanError, match=words):
        plans(steps, table(tilt_limit_deg=30))


def test_a_plan_leaves_torque_for_the_worst_gravity_and_drag_on_its_way():
    wheels = [
        {"name": f"rw{i}", "axis": axis, "inertia_kg_m2": 1e-3}
        | {"max_torque_nm": 0.01, "max_speed_rpm": 6000}
        for i, axis in enumerate(np.eye(3).tolist())
    ]
    bench = table({"wheels": wheels}, mass_kg=10, com_offset_m=[0, 0, -5e-5], drag_nm_s=0.01)
    # The worst is on the way, at 90 degrees, and at neither end.
    (plan,) = plans(scenario(slew(pose("x", 120), max_rate_deg_s=5), initial=pose("x", 60)), bench)
    spare_nm = 0.8 * 0.01 - 10 * G * 5e-5 - 0.01 * math.radians(5)
    assert plan.legs[0].accel_rad_s2 == pytest.approx(spare_nm / (0.110 - 1e-3))


@pytest.mark.parametrize(
    "steps", [scenario(hold(1), initial=pose("x", 40)), scenario(slew(pose("x", 40)))]
)
def test_gravity_that_the_wheels_cannot_hold_is_refused(steps):
    bench = table(mass_kg=10, com_offset_m=[0, 0, -2e-4])
    assert plans(scenario(slew(pose("x", 2))), bench)
    with pytest.raises(NoSafePlanError, match="cannot hold the table against gravity: it takes"):
        plans(steps, bench)


def test_steps_that_gravity_would_fill_the_wheels_in_are_refused_before_arming():
    bench = table(mass_kg=10, com_offset_m=[0, 3e-5, 0])
    full_s = 4 / math.sqrt(3) * 5e-5 * 200 * math.pi / (10 * G * 3e-5)
    run = run_to_end(scenario(hold(0.45 * full_s), hold(0.45 * full_s), rate_hz=25), bench)
    assert run.result.verdict == "pass"
    assert max(rotation.magnitude() for rotation in next(flown(run))[::10]) < math.radians(0.2)
    run = run_to_end(scenario(hold(0.55 * full_s), hold(0.55 * full_s)), bench)
    assert "steps[1]: no safe plan: holding the table against gravity" in run.said
    assert "armed" not in run.said


def test_the_gyro_senses_the_earths_rotation():
    imu = {"imu": IDEAL_GYRO | {"mounting_xyzw": xyzw(ASKEW)}}
    bench = parse_bench(table(imu, latitude_deg=-30, up=[0, 0, -1], north=[2, 0, 1]))
    bed = Bed(bench, initial=pose("xz", 20, 70)).arm().run(1)
    in_lab = (bed.attitude * ASKEW).apply(bed.rig.imu.read()[-1].rate_rad_s)
    # The usual figures in north, east and down axes.
    assert_allclose(in_lab, EARTH_RAD_S * np.array([math.sqrt(0.75), 0, 0.5]), atol=1e-11)
    assert not bed.truth.rate_rad_s.any()


@pytest.mark.slow
def test_the_filter_takes_the_earths_rotation_out():
    imu = {"angle_random_walk_deg_rt_h": 0.002, "bias_instability_deg_h": 0.003, "rate_hz": 50}
    data = merged(table({"imu": imu}, latitude_deg=48), {"imu": {"turn_on_bias_deg_s": 0}})
    found = []
    for known in (data, merged(data, {"air_bearing": {"latitude_deg": None}})):
        bed = Bed(parse_bench(data), initial={"rate_deg_s": [0, 0, 1.5]})
        ours, errors = Filter(parse_bench(known)).follow(bed, 60, period_s=0.2), []
        for _ in range(600):  # half a turn with no tracker
            ours.read(bed.run(0.2), lambda _gyro, fixes: fixes.clear())
            errors.append(ours.state.rate_rad_s - bed.truth.rate_rad_s)
        rates = np.linalg.norm([ours.state.bias_rad_s, np.mean(errors, axis=0)], axis=1)
        found.append([ours.error_deg(bed), *(3600 * np.degrees(rates))])
    print(f"deg, bias and rate error in deg/h, with and without: {np.round(found, 4)}")
    assert np.all(np.array(found[0]) < [0.005, 0.2, 0.5])
    assert np.all(np.array(found[1]) > [0.2, 10, 5])
