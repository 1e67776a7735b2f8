import math
import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import sas_plans
from hil.errors import InputError, NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from hil.gnc.guidance.interface import ControlLoop
from hil.jit import new
from hil.state import TRACK, Reference, State
from tests.support import bench_data, make_setup, slew_cases

X, Y, Z = [1, 0, 0], [0, 1, 0], [0, 0, 1]
THREE_LEGS = ["approach", "detour", "depart"]
BENCH = bench_data(each_wheel={"inertia_kg_m2": 1e-3, "max_torque_nm": 0.2})


def sky(longitude_deg, latitude_deg=0):
    turn = Rotation.from_euler("ZY", [longitude_deg, -latitude_deg], degrees=True)
    return turn.apply(X).tolist()


def cone(direction, half_angle_deg=18, name="sun", boresight=X, **keys):
    keys |= {"boresight": boresight, "direction": direction}
    return {"name": name, "half_angle_deg": half_angle_deg, **keys}


LEVEL = cone(Z, 10, "level", Z)


def attitude(axes, angles_deg):
    return {"attitude_xyzw": Rotation.from_euler(axes, angles_deg, degrees=True).as_quat().tolist()}


def slew(to, **keys):
    to = to if isinstance(to, dict) else {"boresight": X, "direction": to}
    return {"do": "slew", "to": to, "max_rate_deg_s": 10, "max_accel_deg_s2": 2, **keys}


def hold(duration_s=1):
    return {"do": "hold", "duration_s": duration_s}


def plans(*steps, keep_out=(), **keys):
    """The body starts with its x axis on sky(0), and turns about z to raise the longitude."""
    scenario = {"format": 1, "steps": list(steps), "keep_out": list(keep_out), **keys}
    setup = make_setup(scenario, BENCH)
    situation = initial_situation(setup)
    return setup, situation, list(plan_steps(setup, situation))


def checked(step, *keep_out, **keys):
    setup, situation, (plan,) = plans(step, keep_out=keep_out, **keys)
    assert sas_plans.faults(sas_plans.measure(setup.scenario.steps[0], situation, plan)) == []
    return plan


def purposes(plan):
    return [leg.purpose for leg in plan.legs]


def angles_deg(plan):
    return [math.degrees(leg.angle_rad) for leg in plan.legs]


@pytest.mark.parametrize("sun", [sky(50, 21), sky(130), sky(-40, 5), sky(230), Z])
def test_a_sun_off_the_plane_or_off_the_arc_needs_no_detour(sun):
    assert angles_deg(checked(slew(sky(100)), cone(sun))) == pytest.approx([100])


@pytest.mark.parametrize("alpha_deg", [0, 1e-9, -1e-9, 5, -5, 19.9])
def test_detour_angle_follows_the_suns_elevation(alpha_deg):
    plan = checked(slew(sky(100)), cone(sky(60, alpha_deg)))
    around = 2 * math.atan2(math.tan(math.radians(20)), abs(math.sin(math.radians(alpha_deg))))
    assert purposes(plan) == THREE_LEGS
    assert angles_deg(plan) == pytest.approx([40, math.degrees(around), 20])


@pytest.mark.parametrize(("longitude_deg", "signs"), [(15, [-1, 1]), (85, [1, -1])])
def test_a_negative_leg_backs_away_from_the_sun(longitude_deg, signs):
    plan = checked(slew(sky(100)), cone(sky(longitude_deg, 15)))
    approach, _, depart = plan.legs
    depart_axis = Rotation.from_quat(plan.end.attitude).apply(depart.axis)
    assert [approach.axis[2], depart_axis[2]] == pytest.approx(signs)
    assert min(angles_deg(plan)) == pytest.approx(5)


def test_case_1_as_printed_is_not_blocked():
    initial = {"boresight": X, "direction": [-0.50, 0.57, 0.65]}
    plan = checked(slew([0.76, -0.48, -0.44]), cone([0.30, -0.50, -0.81], 13), initial=initial)
    assert purposes(plan) == ["slew"]


def test_a_whole_attitude_ends_with_a_roll_about_the_boresight():
    plan = checked(slew(attitude("ZX", [100, 20])), cone(sky(50, 3)))
    assert purposes(plan) == [*THREE_LEGS, "roll"]
    assert np.abs(plan.legs[-1].axis) == pytest.approx(X, abs=1e-12)


def test_q_and_minus_q_give_the_same_plan():
    goal = attitude("ZX", [100, 20])
    negated = {"attitude_xyzw": [-value for value in goal["attitude_xyzw"]]}
    one, other = (checked(slew(to), cone(sky(50, 3))) for to in (goal, negated))
    assert angles_deg(one) == pytest.approx(angles_deg(other))


def test_equal_ends_need_no_legs_or_only_the_roll():
    assert checked(slew(X), cone(Y)).duration_s == 0
    assert angles_deg(checked(slew(attitude("x", 70)), cone(Y))) == pytest.approx([70])


@pytest.mark.parametrize("sun", [Y, Z, sky(-90), sky(0, -90), sky(20), sky(150, 10)])
def test_opposite_ends_take_a_plane_that_misses_the_sun(sun):
    assert angles_deg(checked(slew([-1, 0, 0]), cone(sun))) == pytest.approx([180])


@pytest.mark.parametrize("half_angle_deg", [88, 100, 118])
def test_a_cone_past_a_right_angle_needs_no_detour(half_angle_deg):
    assert purposes(checked(slew(sky(120)), cone(sky(240), half_angle_deg))) == ["slew"]


def test_ends_on_the_edge_leave_only_the_detour():
    assert purposes(checked(slew(sky(40)), cone(sky(20)))) == ["detour"]


def test_a_narrow_gap_in_the_free_roll_is_found():
    # Only rolls within about 3 degrees of one value keep y clear, and no multiple of 15 does.
    wide = cone(Rotation.from_euler("x", 37, degrees=True).apply(Y).tolist(), 175, boresight=Y)
    assert checked(slew(X), wide, initial=attitude("XY", [217, 180])).duration_s > 0


@pytest.mark.parametrize("rate_deg_s", [0, 0.01, 1])
def test_a_start_in_the_margin_leaves_it_without_entering_the_cone(rate_deg_s):
    initial = {"rate_deg_s": [0, 0, rate_deg_s]}
    _, situation, (plan,) = plans(slew(sky(100)), keep_out=[cone(sky(19))], initial=initial)
    path = sas_plans.sample(plan, 5000).attitude
    depth_deg = math.degrees(sas_plans.depth_rad(situation.cones[0], path))
    assert depth_deg == pytest.approx(1 + rate_deg_s**2 / 4, abs=1e-3)
    assert path[-1].apply(X) == pytest.approx(sky(100))


@pytest.mark.parametrize(
    ("step", "keys", "words"),
    [
        (slew(Y), {"keep_out": [cone(sky(10))]}, "start is inside keep-out cone 'sun', by 8 deg"),
        (hold(), {"keep_out": [cone(sky(10))]}, "start is inside keep-out cone 'sun'"),
        (slew(Y), {"keep_out": [cone(sky(80))]}, "goal is inside keep-out cone 'sun', by 8 deg"),
        (slew(Y), {"keep_out": [cone(sky(71))]}, "2 deg margin of keep-out cone 'sun', 1 deg"),
        (slew(attitude("z", 90)), {"keep_out": [cone(Y)]}, "goal is inside keep-out cone 'sun'"),
        (slew(Y), {"keep_in": [cone(X, 60, "link")]}, "goal is outside keep-in cone 'link', by 30"),
        (slew(Z), {"keep_in": [cone(Z, 60, "link", Z)]}, "goal is outside keep-in cone 'link'"),
        (
            slew(sky(100)),
            {"keep_out": [cone(sky(30))], "initial": {"rate_deg_s": [0, 0, 7]}},
            "too fast to stop short of keep-out cone 'sun'",
        ),
        (
            slew(sky(100)),
            {"keep_out": [cone(sky(19))], "initial": {"rate_deg_s": [0, 0, 3]}},
            "too fast to stop short of keep-out cone 'sun'",
        ),
        (
            slew(sky(100), final_rate_deg_s=8),
            {"keep_out": [cone(sky(75))]},
            "run-up to the final rate is blocked by keep-out cone 'sun'",
        ),
        (
            slew(sky(100), final_rate_deg_s=8),
            {"keep_out": [cone(sky(120.01))]},
            "too fast to stop short of keep-out cone 'sun'",
        ),
        (
            slew(sky(100)),
            {"keep_out": [cone(sky(50)), cone(sky(230), name="moon")], "keep_in": [LEVEL]},
            "every SAS route is blocked by keep-out cone 'sun'",
        ),
    ],
)
def test_a_refusal_names_the_step_and_the_cone(step, keys, words):
    with pytest.raises(NoSafePlanError, match=r"^scenario.toml: steps\[0\]: no safe plan") as error:
        plans(step, **keys)
    assert words in str(error.value)


def test_more_cones_send_the_slew_the_other_way_round_the_sky_or_the_sun():
    sun, moon = cone(sky(50, 5)), cone(sky(50, -25), 10, "moon")
    assert angles_deg(checked(slew(sky(100)), sun, moon)) == pytest.approx([260])
    plan = checked(slew(sky(100)), sun, moon, cone(sky(230), 60, "earth"))
    assert purposes(plan) == THREE_LEGS
    assert angles_deg(plan)[1] > 180


def test_a_keep_in_cone_is_a_keep_out_cone_on_the_far_side():
    inside = checked(slew(sky(100)), keep_in=[cone(sky(230, -5), 162)])
    assert purposes(inside) == THREE_LEGS
    assert angles_deg(inside) == pytest.approx(
        angles_deg(checked(slew(sky(100)), cone(sky(50, 5))))
    )
    boresights = sas_plans.sample(inside).attitude.apply(X)
    assert np.degrees(np.arccos(boresights @ sky(230, -5))).max() <= 160 + 1e-6


@pytest.mark.parametrize(("first", "last"), [(4, 0), (-4, 0), (0, 3), (4, -3), (12, 0)])
def test_end_rates_about_the_slew_axis_join_the_papers_legs(first, last):
    step, initial = slew(sky(150), final_rate_deg_s=last), {"rate_deg_s": [0, 0, first]}
    plan = checked(step, cone(sky(75, 5)), initial=initial)
    assert purposes(plan) == THREE_LEGS
    assert angles_deg(plan)[::2] == pytest.approx([55, 55])


def test_an_initial_rate_about_another_axis_is_stopped_first():
    plan = checked(slew(sky(100)), cone(sky(50)), initial={"rate_deg_s": [3, 4, 0]})
    assert purposes(plan) == ["brake", *THREE_LEGS]
    assert plan.legs[0].duration_s == pytest.approx(2.5)


def test_a_measured_rate_nearly_about_the_slew_axis_needs_no_stop():
    assert purposes(checked(slew(sky(100)), initial={"rate_deg_s": [0.05, 0, 4]})) == ["slew"]


@pytest.mark.parametrize(
    ("to", "rate_deg_s", "words"),
    [(X, 1, "has no axis"), ([-1, 0, 0], 1, "half a turn"), (Y, -11, "rate limit, 10 deg/s")],
)
def test_a_final_rate_that_cannot_be_given_is_bad_input(to, rate_deg_s, words):
    with pytest.raises(InputError, match=rf"steps\[0\].final_rate_deg_s: .*{words}"):
        plans(slew(to, final_rate_deg_s=rate_deg_s))


def test_a_hold_after_a_final_rate_comes_back_to_the_goal():
    *_, (_, held, back) = plans(slew(Y, final_rate_deg_s=5), hold(30), slew(X))
    _, path, rates, _ = sas_plans.sample(held)
    assert held.duration_s == 30
    assert np.degrees(rates[[0, -1]]) == pytest.approx(np.array([[0, 0, 5], [0, 0, 0]]))
    assert path[-1].apply(X) == pytest.approx(Y, abs=1e-9)
    assert angles_deg(back) == pytest.approx([90])


def test_slews_count_towards_the_limit_on_duration():
    with pytest.raises(InputError, match=r"scenario.toml: steps: .* past the limit"):
        plans(slew(Y, max_rate_deg_s=1e-5))


def test_the_guide_leads_with_its_feed_forward_and_holds_the_goal_when_done():
    plan, reference = pickle.loads(pickle.dumps(checked(slew(sky(100))))), new(Reference)
    guide = plan.guide(ControlLoop(new(State), reference, 0.02, 0.01))
    assert not guide(4.975)  # the acceleration ends at 5 s, half-way through the period it covers
    assert reference.kind == TRACK
    assert np.degrees(reference.accel_rad_s2) == pytest.approx([0, 0, 1])
    assert np.degrees(reference.rate_rad_s) == pytest.approx([0, 0, 9.95])
    assert [guide(14.99), guide(15.0), guide(99.0)] == [False, True, True]
    assert Rotation.from_quat(reference.attitude).apply(X) == pytest.approx(sky(100))
    assert not reference.rate_rad_s.any()


def test_the_twenty_one_cone_cases():
    ratios = []
    for case in slew_cases():
        if len(case["keep_out"]) == 1 and not case["keep_in"]:
            limits = {key: case[key] for key in ("max_rate_deg_s", "max_accel_deg_s2")}
            step = slew({"attitude_xyzw": case["goal_xyzw"]}, **limits)
            initial = {"attitude_xyzw": case["start_xyzw"]}
            checked(step, *case["keep_out"], initial=initial)
            plan = checked(step, case["keep_out"][0] | {"margin_deg": 0}, initial=initial)
            ratios.append(plan.duration_s / case["best_known_s"])
    assert len(ratios) == 20
    assert np.percentile(ratios, [0, 50, 100]) == pytest.approx([1.4, 2.2, 3.1], abs=0.05)
