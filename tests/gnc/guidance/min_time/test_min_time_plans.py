"""The planner, judged by SciPy from its sampled attitudes."""

import math

import numpy as np
import pytest
from msgspec import structs
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from hil.config.bench import parse_bench
from hil.errors import BadKeyError, NoSafePlanError
from hil.executive.planning import plan_step
from hil.gnc.guidance.min_time import search, to_plan
from tests.gnc.guidance.min_time.problems import (
    KINDS,
    Z,
    differenced,
    judged,
    planned,
    posed,
    sampled,
    solvable,
)
from tests.support import bench_data, slew_cases

LIMITS = {"max_rate_deg_s": 5, "max_accel_deg_s2": 1}


def about(axis, angle_deg):
    return (
        Rotation.from_rotvec(angle_deg * np.array(axis) / np.linalg.norm(axis), True)
        .as_quat()
        .tolist()
    )


def case(goal=None, **more):
    return {"start_xyzw": [0, 0, 0, 1], "goal_xyzw": goal or about([0, 1, 0], 90), **more}


def cone(direction, half_angle_deg, **more):
    return {"boresight": Z, "direction": direction, "half_angle_deg": half_angle_deg, **more}


def by_sas(problem, bench=None):
    step, situation = posed(problem, bench)
    return plan_step(structs.replace(step, guidance="sas"), situation)


BLOCKED = case(keep_out=[cone([1, 0, 1], 20, margin_deg=2)])


def test_the_forty_cases_take_the_best_known_time():
    plans = [(problem, planned(problem)) for problem in slew_cases()]
    ratios = [plan.duration_s / problem["best_known_s"] for problem, plan in plans]
    assert (np.median(ratios) <= 1.02, max(ratios) <= 1.10) == (True, True)
    assert all(judged(*pair).sound for pair in plans)


@pytest.mark.parametrize("seed", range(6 * len(KINDS)))
def test_solvable_problems_are_solved(seed):
    problem = solvable(seed)
    assert (verdict := judged(problem, planned(problem))).sound, verdict


def test_the_judge_can_fail():
    plan = planned({**BLOCKED, **LIMITS})
    for change in (
        {"keep_out": [cone([1, 0, 1], 23)]},
        {"max_rate_deg_s": 4.9},
        {"max_accel_deg_s2": 0.99},
        {"goal_xyzw": about([0, 1, 0], 90.01)},
    ):
        assert not judged({**BLOCKED, **LIMITS, **change}, plan).sound


def test_it_is_one_motion_and_the_same_every_time():
    plan = planned({**BLOCKED, **LIMITS})
    planned(solvable(0))
    assert np.array_equal(plan.phases, planned({**BLOCKED, **LIMITS}).phases)
    speeds = np.linalg.norm(differenced(*sampled(plan))[0], axis=1)
    assert np.degrees(speeds[400:1100]).min() > 4.9


@pytest.mark.parametrize("angle_deg", [0, 0.001, 0.5, 30, 180])
@pytest.mark.parametrize("limits", [LIMITS, {}, {"max_rate_deg_s": 3}, {"max_accel_deg_s2": 1}])
def test_an_unobstructed_slew_is_never_slower_than_the_eigenaxis_one(angle_deg, limits):
    problem = case(about([1, 2, -1], angle_deg), **limits)
    plan = planned(problem)
    assert plan.duration_s <= by_sas(problem).duration_s
    assert judged(problem, plan).sound


def test_a_free_roll_saves_time():
    pointing = {**BLOCKED, **LIMITS, "to": {"boresight": Z, "direction": [1, 0, 0]}}
    plan, goal = planned(pointing), Rotation.from_quat(BLOCKED["goal_xyzw"])
    rolled = (goal * Rotation.from_euler("z", roll, degrees=True) for roll in range(-90, 91, 15))
    fixed_s = [
        planned({**BLOCKED, **LIMITS, "goal_xyzw": q.as_quat().tolist()}).duration_s for q in rolled
    ]
    assert judged(pointing, plan).sound
    assert plan.duration_s <= 1.002 * min(fixed_s)
    assert plan.duration_s < 0.99 * fixed_s[6]


def test_it_rolls_the_goal_clear_of_a_cone_on_another_boresight():
    other = {**cone([0, 0, -1], 70), "boresight": [1, 0, 0]}
    problem = case(keep_out=[other], to={"boresight": Z, "direction": [1, 0, 0]}, **LIMITS)
    assert judged(problem, planned(problem)).sound


@pytest.mark.parametrize("rate_deg_s", [[0, 5, 0], [3, 0, 0], [0, -4, 0], [0, 0, 0.01], [0, 4, 4]])
def test_it_starts_from_the_present_rate(rate_deg_s):
    problem = {**BLOCKED, **LIMITS, "rate_deg_s": rate_deg_s}
    plan = planned(problem)
    assert np.degrees(plan.motion_at(0).rate_rad_s) == pytest.approx(rate_deg_s)
    assert judged({**problem, "max_rate_deg_s": max(5, np.linalg.norm(rate_deg_s))}, plan).sound
    assert plan.duration_s < by_sas(problem).duration_s
    assert np.degrees(np.linalg.norm(plan.motion_at(3).rate_rad_s)) <= 5


def test_a_body_that_cannot_stop_short_of_a_cone_swerves_or_is_refused():
    near = {**LIMITS, "rate_deg_s": [0, 5, 0]}
    grazing = case(keep_out=[cone([0.33, 0.14, 1], 11)], **near)
    with pytest.raises(NoSafePlanError, match="too fast to stop"):
        by_sas(grazing)
    assert judged(grazing, planned(grazing)).sound
    with pytest.raises(NoSafePlanError, match="too fast to stop"):
        planned(case(keep_out=[cone([0.5, 0, 1], 24)], **near))


def test_a_start_within_a_margin_goes_no_deeper():
    problem = case(keep_out=[cone([1, 0, 2], 25.5, margin_deg=2)], **LIMITS)
    start_deg = np.degrees(np.arctan(0.5)) - 27.5
    assert judged(problem, planned(problem)).clearance_deg == pytest.approx(start_deg, abs=1e-4)


@pytest.mark.parametrize(
    "moving",
    [
        cone([1, -1, 1], 15, axis=Z, rate_deg_s=4),  # into the straight path, as the body passes
        cone([1, 0, 0], 20, axis=Z, rate_deg_s=2),  # off the goal
        cone([-0.5, 0, 1], 15, axis=[0, 1, 0], rate_deg_s=1),  # over the start, afterwards
    ],
)
def test_moving_cones_are_taken_where_they_will_be(moving):
    problem = case(keep_out=[moving], **LIMITS)
    plan = planned(problem)
    assert judged(problem, plan).sound
    assert plan.duration_s < 1.15 * 23


def loads(problem, bench, plan):
    """The greatest share of the wheels' torque, by a linear programme, and of their speed."""
    times_s, attitudes = sampled(plan, 300)
    rates, accels = differenced(times_s, attitudes)
    rates, attitudes = (rates[1:] + rates[:-1]) / 2, attitudes[1:-1]
    wheels, inertia = bench["wheels"], np.array(bench["body"]["inertia_kg_m2"])
    axes = np.transpose([w["axis"] / np.linalg.norm(w["axis"]) for w in wheels])
    spin, top = wheels[0]["inertia_kg_m2"], wheels[0]["max_speed_rpm"] * np.pi / 30
    stored = axes @ np.array(problem.get("wheel_speeds_rpm", [0] * 4)) * spin * np.pi / 30
    momenta = attitudes.inv().apply(stored)
    torques = accels @ (inertia - spin * axes @ axes.T) + np.cross(rates, momenta)
    sizes = np.block([[np.eye(4), -np.ones((4, 1))], [-np.eye(4), -np.ones((4, 1))]])
    least = [
        linprog(
            [0, 0, 0, 0, 1], sizes, np.zeros(8), np.c_[axes, [0] * 3], 1e3 * t, (None, None)
        ).fun
        for t in torques[::6]
    ]
    friction = parse_bench(bench).wheels[0].worst_friction_nm
    speeds = (momenta - rates @ inertia) @ np.linalg.pinv(axes).T / spin
    return 1e-3 * max(least) / (wheels[0]["max_torque_nm"] - friction), np.abs(speeds).max() / top


@pytest.mark.parametrize("speeds_rpm", [[0, 0, 0, 0], [900, 200, -600, 200]])
@pytest.mark.parametrize("limits", [{}, {"max_rate_deg_s": 80, "max_accel_deg_s2": 50}])
def test_with_no_limits_that_bind_it_uses_the_wheels_up_to_their_reserve(speeds_rpm, limits):
    bench = bench_data({"body": {"max_rate_deg_s": 90}}, each_wheel={"max_speed_rpm": 1600})
    problem = {**BLOCKED, "wheel_speeds_rpm": speeds_rpm, **limits}
    plan = planned(problem, bench)
    torque, speed = loads(problem, bench, plan)
    assert judged(problem, plan).sound
    assert 0.75 < torque <= 0.801
    assert 0.78 < speed <= 0.801


def wall(gap_deg):
    """Cones round the equator, which leave one gap, on the far side."""
    return [
        cone([math.cos(a), math.sin(a), 0], 32 if abs(a) < 2 else 30 - gap_deg / 2)
        for a in np.radians(np.arange(-150, 151, 60))
    ]


ACROSS = {"start_xyzw": about([0, 1, 0], 40), "goal_xyzw": about([0, 1, 0], 140), **LIMITS}


def test_a_narrow_gap_is_found_by_the_roadmap_and_run_smoothly(monkeypatch):
    problem = {**ACROSS, "keep_out": wall(1.5)}
    monkeypatch.setattr(search.Search, "candidates", lambda _: [])
    plan = planned(problem)
    assert judged(problem, plan).sound
    assert [leg.purpose for leg in plan.legs] == ["curve"]


def test_where_no_curve_is_proven_it_stops_at_each_corner(monkeypatch):
    monkeypatch.setattr(search, "shortfalls_rad", lambda plan, cones: np.ones(len(cones)))
    plan = planned({**BLOCKED, **LIMITS})
    assert len(plan.legs) > 1
    assert judged({**BLOCKED, **LIMITS}, plan).sound


@pytest.mark.parametrize("share", [1.01, 1.2])
@pytest.mark.parametrize("limits", [LIMITS, {}])
def test_a_curve_that_passes_a_limit_is_never_run(monkeypatch, share, limits):
    monkeypatch.setattr(to_plan, "_FIRST_SHARE", share)
    assert "curve" not in [leg.purpose for leg in planned({**BLOCKED, **limits}).legs]


def test_a_curve_that_misses_its_goal_is_never_run(monkeypatch):
    monkeypatch.setattr(to_plan, "_integrate", lambda *_: 1e-6)
    assert "curve" not in [leg.purpose for leg in planned({**BLOCKED, **LIMITS}).legs]


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (
            case(keep_out=[cone([1, 0, 0], 10, name="sun")]),
            "the goal is inside keep-out cone 'sun'",
        ),
        (case(keep_out=[cone(Z, 10)]), "the start is inside"),
        (
            {**ACROSS, "keep_out": [{**c, "half_angle_deg": 32} for c in wall(0)]},
            "no path was found",
        ),
        (case(keep_out=[cone([1, 0, 0], 30, axis=Z, rate_deg_s=1e-3)]), "is over the goal"),
        (case(wheel_speeds_rpm=[5900] * 4), "no path was found; the turn needs a wheel to store"),
    ],
)
def test_refusals_say_why(problem, words):
    with pytest.raises(NoSafePlanError, match=words):
        planned({**problem, **LIMITS})


def test_it_ends_at_rest():
    step, situation = posed(case())
    with pytest.raises(BadKeyError, match="ends at rest"):
        plan_step(structs.replace(step, final_rate_deg_s=1.0), situation)
