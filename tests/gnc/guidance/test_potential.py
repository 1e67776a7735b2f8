"""The potential method's reference, judged with SciPy."""

import math
import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import potential_slews as slews
from benchmarks.potential_slews import Z, judge, plan_of, rise, sample, scenario_of
from hil.errors import HilError, InputError, NoSafePlanError
from hil.executive.planning import initial_situation, plan_step
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.potential.field import evaluate
from hil.gnc.guidance.potential.rehearsal import rehearse
from tests.runs import angles_deg
from tests.support import bench_data, make_setup


def pitch(angle_deg):
    return Rotation.from_euler("y", angle_deg, degrees=True)


def past_the_sun(start_deg=-50, goal_deg=50, sun=None, rate_deg_s=(0, 0, 0), **step):
    """Exactly symmetric: the direct slew runs through the middle of the cone."""
    case = {
        "keep_out": [{"name": "sun", "boresight": Z, "direction": Z, "half_angle_deg": 20}],
        "keep_in": [],
        "start_xyzw": pitch(start_deg).as_quat().tolist(),
        "goal_xyzw": pitch(goal_deg).as_quat().tolist(),
        "max_rate_deg_s": 10,
        "max_accel_deg_s2": 2,
    }
    scenario = scenario_of(case)
    scenario["keep_out"][0] |= sun or {}
    scenario["initial"]["rate_deg_s"] = list(rate_deg_s)
    scenario["steps"][0] |= step
    return scenario


def require_sound(scenario):
    plan = plan_of(scenario)
    figures = judge(scenario, plan)
    assert figures["error_deg"] < 1e-4
    assert figures["margin_depth_deg"] < 1e-5
    assert figures["rate_over_limit"] < 1.0001
    assert figures["accel_over_limit"] < 1.001
    assert figures["rise_over_first_v"] < 1e-12
    return plan


def whole(plan):
    times_s = np.arange(0, plan.duration_s + 0.02, 0.02)
    return times_s, *sample(plan, times_s)


def test_every_one_cone_case_arrives_in_a_sensible_time():
    cases = slews.one_cone_cases()
    ratios = [require_sound(scenario_of(c)).duration_s / c["best_known_s"] for c in cases]
    assert len(ratios) == 20
    assert max(ratios) < 2.2


def test_cluttered_cases_arrive_or_report_a_local_minimum():
    refusals = []
    for case in slews.cluttered_cases():
        try:
            require_sound(scenario_of(case))
        except NoSafePlanError as error:
            refusals.append(str(error))
    assert len(refusals) <= 1
    assert all("local minimum" in refusal for refusal in refusals)


@pytest.mark.parametrize("kind", slews.KINDS)
def test_seeded_problems(kind):
    rng = np.random.default_rng(7)
    for _ in range(4):
        require_sound(scenario_of(slews.draw(kind, rng)))


@pytest.mark.parametrize("free_roll", [False, True])
def test_the_torque_is_minus_the_gradient(free_roll):
    case = slews.cluttered_cases()[0]
    if free_roll:
        case["goal"] = {"boresight": Z, "direction": Rotation(case["goal_xyzw"]).apply(Z).tolist()}
    plan = plan_of(scenario_of(case))
    field = plan.sizing.descent(plan.start).field
    for at in Rotation.random(10, 3):
        steps = Rotation.from_rotvec(1e-6 * np.vstack([np.eye(3), -np.eye(3)]))
        values = np.array([evaluate(field, tuple(q))[0] for q in (at * steps).as_quat()])
        slopes, torque = (values[:3] - values[3:]) / 2e-6, evaluate(field, tuple(at.as_quat()))[1]
        assert np.linalg.norm(slopes + torque) < 1e-6 * np.linalg.norm(torque)


def test_between_the_limits_the_motion_obeys_the_papers_law():
    scenario = past_the_sun(40, 41, potential={"stiffness_nm_rad": 0.01, "damping_nm_s": 0.2})
    plan = plan_of(scenario | {"keep_out": []})
    path, rates, accels, _ = sample(plan, np.arange(3, 30.0))
    to_goal = (path.inv() * pitch(41)).as_rotvec()
    inertial = accels @ np.array(bench_data()["body"]["inertia_kg_m2"])
    wrong = np.linalg.norm(inertial + 0.2 * rates - 0.01 * to_goal, axis=1)
    assert np.all(wrong < 2e-3 * 0.01 * np.linalg.norm(to_goal, axis=1))


def test_the_sidestep_is_what_leaves_a_saddle():
    round_body = bench_data({"body": {"inertia_kg_m2": np.diag([0.1] * 3).tolist()}})
    plan = plan_of(past_the_sun(), round_body)
    assert plan.duration_s < 40
    assert rise(whole(plan)[4]) == 0
    assert rehearse(plan.sizing._replace(sidestep=0.0), plan.start).stalled


def test_a_start_at_rest_on_the_saddle_leaves_it():
    round_body = bench_data({"body": {"inertia_kg_m2": np.diag([0.1] * 3).tolist()}})
    plan = plan_of(past_the_sun(), round_body)
    saddle = rehearse(plan.sizing._replace(sidestep=0.0), plan.start).end.attitude
    again = plan_of(past_the_sun() | {"initial": {"attitude_xyzw": list(saddle)}}, round_body)
    assert again.duration_s < 40
    assert rise(whole(again)[4]) == 0
    beside = (Rotation(saddle) * pitch(0.001)).as_quat()
    assert rehearse(plan.sizing, Motion(tuple(beside))).arrived


def test_a_pocket_is_reported_as_a_local_minimum_with_its_cones():
    scenario = past_the_sun(0, 90)
    ring = Rotation.from_euler("ZY", [[turn, 40] for turn in range(30, 390, 60)], degrees=True)
    scenario["keep_out"] = [
        {"name": f"c{index}", "boresight": Z, "direction": [*direction], "half_angle_deg": 20}
        for index, direction in enumerate(ring.apply(Z).tolist())
    ]
    with pytest.raises(NoSafePlanError, match=r"local minimum.*deg from the goal.*'c[05]'"):
        plan_of(scenario)


def test_the_path_does_not_depend_on_the_ticks():
    plan = pickle.loads(pickle.dumps(plan_of(past_the_sun())))
    times_s = np.arange(0, 20, 0.001)
    kept = np.sort(np.random.default_rng(1).choice(len(times_s), 40, replace=False))
    fine, ragged = sample(plan, times_s, 0.001), sample(plan, times_s[kept], 0.1)
    assert np.array_equal(fine[0][kept].as_quat(), ragged[0].as_quat())
    assert fine[2][:-1] == pytest.approx(np.diff(fine[1], axis=0) / 0.001, abs=1e-9)


def test_a_start_in_the_margin_goes_no_deeper():
    path = whole(plan_of(past_the_sun(-20.5)))[1]
    assert angles_deg(path.apply(Z), Z).min() > 20.5 - 1e-6
    assert (path[-1].inv() * pitch(50)).magnitude() < 2e-6


@pytest.mark.parametrize("rate_deg_s", [(0, 4, 0), (0, -8, 0), (4, 3, -5)])
def test_from_a_moving_start_v_rises_only_at_the_acceleration_limit(rate_deg_s):
    scenario = past_the_sun(rate_deg_s=rate_deg_s, max_rate_deg_s=5, max_accel_deg_s2=1.5)
    _, path, rates, accels, lyapunov = whole(plan_of(scenario))
    assert np.degrees(rates[0]) == pytest.approx(rate_deg_s)
    assert angles_deg(path.apply(Z), Z).min() > 22 - 1e-5
    sizes = np.degrees(np.linalg.norm(accels, axis=1))
    assert sizes.max() < 1.5 + 1e-9
    saturated = np.maximum(sizes[:-1], np.r_[0, sizes[:-2]]) > 1.49
    assert np.all(saturated[np.diff(lyapunov) > 1e-12 * lyapunov[0]])


def test_a_free_roll_keeps_another_boresight_clear():
    scenario = past_the_sun(0, to={"boresight": Z, "direction": [1, 0, 0]})
    scenario["keep_out"] = [{"boresight": [1, 0, 0], "direction": [0, 0, -1], "half_angle_deg": 40}]
    require_sound(scenario)


def test_a_moving_cone_is_cleared_where_it_is_at_each_time():
    times_s, path, *_ = whole(plan_of(past_the_sun(sun={"axis": [1, 0, 0], "rate_deg_s": 0.3})))
    suns = Rotation.from_rotvec(np.outer(times_s, [0.3, 0, 0]), degrees=True).apply(Z)
    assert np.sum(path.apply(Z) * suns, axis=1).max() < math.cos(math.radians(22))


def test_a_slew_to_where_it_is_takes_no_time():
    plan = plan_of(past_the_sun(50, 50))
    assert (plan.duration_s, plan.legs) == (0, ())


def test_a_wider_gaussian_passes_further_out():
    def nearest_deg(width_deg):
        plan = require_sound(past_the_sun(potential={"width_deg": width_deg}))
        return angles_deg(whole(plan)[1].apply(Z), Z).min()

    assert nearest_deg(1) + 3 < nearest_deg(6)


def test_limits_are_lowered_when_the_situation_is_lenient():
    setup = make_setup(past_the_sun(max_accel_deg_s2=50))
    plan = plan_step(setup.scenario.steps[0], initial_situation(setup)._replace(lenient=True))
    assert 2 < math.degrees(plan.legs[0].accel_rad_s2) < 4


def test_gravity_that_fills_a_wheel_on_the_way_is_refused():
    bearing = {"mass_kg": 10, "com_offset_m": [2e-5, 0, 0], "tilt_limit_deg": 30}
    scenario = past_the_sun(-10, 10, max_rate_deg_s=0.5, max_accel_deg_s2=0.5) | {"keep_out": []}
    with pytest.raises(NoSafePlanError, match="saturates a wheel"):
        plan_of(scenario, bench_data({"air_bearing": bearing}))


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"goal_deg": 21}, NoSafePlanError, "goal is inside the 2 deg margin"),
        ({"start_deg": -25, "rate_deg_s": (0, 5, 0)}, NoSafePlanError, "too fast to stop"),
        ({"sun": {"axis": [0, 1, 0], "rate_deg_s": 20}}, NoSafePlanError, "sun"),
        (
            {"potential": {"damping_nm_s": 1e4, "width_deg": 1}},
            NoSafePlanError,
            "still .* deg from",
        ),
        ({"final_rate_deg_s": 1}, InputError, "final_rate_deg_s.*ends at rest"),
        ({"max_accel_deg_s2": 50}, InputError, "max_accel_deg_s2.*can deliver"),
        ({"potential": {"width_deg": 0}}, HilError, "width_deg"),
    ],
)
def test_refusals(changes, kind, words):
    with pytest.raises(kind, match=words):
        plan_of(past_the_sun(**changes))
