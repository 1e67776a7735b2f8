"""Planning among cones that move or have a budget, judged by SciPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.errors import NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from hil.gnc.guidance.moving import resting_exposure_s
from tests.runs import Run, angles_deg
from tests.safety.hostile import clearances_deg, run_guarded
from tests.support import bench_data, make_setup, scenario_data

X, Y, Z = [1, 0, 0], [0, 1, 0], [0, 0, 1]
LEVEL = {"boresight": None, "direction": None}
PARTNER = {"inertia_kg_m2": np.eye(3).tolist(), "max_torque_nm": 0.1, "max_rate_deg_s": 5}


def sky(azimuth_deg, elevation_deg=0.0):
    return Rotation.from_euler("ZY", [azimuth_deg, -elevation_deg], True).apply(X).tolist()


def sun(azimuth_deg, rate_deg_s=None, elevation_deg=0.0, axis=Z, **more):
    moving = {"axis": axis, "rate_deg_s": rate_deg_s} if rate_deg_s else {}
    direction = sky(azimuth_deg, elevation_deg)
    return dict(name="s", boresight=X, direction=direction, half_angle_deg=20, **moving, **more)


def slew(azimuth_deg, elevation_deg=0.0, **more):
    goal = {"boresight": X, "direction": sky(azimuth_deg, elevation_deg)}
    return {"do": "slew", "to": goal, "max_rate_deg_s": 3, "max_accel_deg_s2": 1, **more}


def hold(duration_s):
    return {"do": "hold", "duration_s": duration_s}


def scenario(cone, *steps, **more):
    return {"initial": LEVEL, "keep_out": [cone], "steps": list(steps), "checks": None, **more}


def planned(changes, bench=None):
    setup = make_setup(scenario_data(changes), bench)
    return setup, list(plan_steps(setup, initial_situation(setup)))


def sampled_clearance_deg(setup, plan):
    t_s = np.linspace(0, plan.duration_s, 400)
    attitude = Rotation.from_quat([plan.motion_at(t).attitude for t in t_s])
    return next(clearances_deg(setup, attitude, t_s))


def test_sas_passes_a_moving_sun_that_its_plan_for_a_fixed_one_would_meet():
    cone = sun(45, 0.2, -5, axis=sky(-45))
    changes = scenario(cone, slew(90), safety={"guard": False}, rate_hz=20)
    guarded = run_guarded(changes)
    assert not guarded.trouble
    assert guarded.clearance_deg > 1.9
    assert guarded.attitude[-1].apply(X) == pytest.approx(sky(90), abs=0.005)
    _, [heedless] = planned(scenario(sun(45, None, -5), slew(90)))
    assert sampled_clearance_deg(planned(changes)[0], heedless).min() < -1


def tight_slew(seed):
    """Its start is just clear at first, and its goal is near the cone's far side."""
    random = np.random.default_rng(seed)
    axis = Rotation.random(None, random).apply(X) if seed % 2 else Z
    cone = sun(random.uniform(22, 24), random.uniform(-0.1, 0.1), 0, list(map(float, axis)))
    spin = np.multiply(axis, cone["rate_deg_s"])
    around = Rotation.from_rotvec(np.multiply(cone["direction"], random.uniform(-90, 90)), True)
    # The nearest goal on this bearing that is out of the margin at any arrival from 50 s to 200 s.
    suns = Rotation.from_rotvec(np.outer(np.arange(50, 201), spin), True).apply(cone["direction"])
    first_deg = np.degrees(np.arccos(cone["direction"][0]))
    goals = (around.apply(sky(first_deg + off_deg)) for off_deg in np.arange(0, 60, 0.1))
    goal = next(goal for goal in goals if angles_deg(suns, goal).min() > 22)
    pose = {"boresight": X, "direction": goal.tolist()}
    if seed % 3 == 0:
        pose = {"attitude_xyzw": Rotation.align_vectors([goal], [X])[0].as_quat().tolist()}
    return scenario(cone, slew(0, to=pose, max_rate_deg_s=2.5))


@pytest.mark.parametrize("seed", range(20))
def test_ends_that_are_clear_at_their_own_times_are_enough(seed):
    setup, [plan] = planned(tight_slew(seed))
    assert sampled_clearance_deg(setup, plan).min() > 1.9
    assert setup.scenario.steps[0].to.error_rad(plan.end.attitude) < 1e-6
    assert plan.motion_at(plan.duration_s).attitude == pytest.approx(plan.end.attitude)


def test_a_slew_that_follows_a_cone_stays_direct():
    setup, [plan] = planned(scenario(sun(30, 4), slew(60)))
    assert [leg.purpose for leg in plan.legs] == ["slew"]
    assert sampled_clearance_deg(setup, plan).min() > 2


def test_sas_keeps_out_of_a_soft_cone():
    setup, [plan] = planned(scenario(sun(45, exposure_budget_s=100), slew(90)))
    assert sampled_clearance_deg(setup, plan).min() == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_a_resting_bodys_exposure(seed):
    random = np.random.default_rng(seed)
    cone = sun(random.uniform(-60, 60), random.uniform(-30, 30), random.uniform(-15, 15))
    cone |= {"axis": (Z + 0.3 * random.normal(size=3)).tolist(), "half_angle_deg": 10 + 8 * seed}
    setup, duration_s = make_setup(scenario_data(scenario(cone, hold(1)))), random.uniform(1, 100)
    t_s = np.linspace(0, duration_s, 20_000)
    inside = next(clearances_deg(setup, Rotation.identity(len(t_s)), t_s)) < 0
    found_s = resting_exposure_s((0, 0, 0, 1), setup.cones[0], duration_s)
    assert found_s == pytest.approx(inside.mean() * duration_s, abs=0.05)


SINGLE = bench_data({"air_bearing": {"single_axis": True}})
TRACK = {"do": "track", "boresight": X, "target": {"direction": X, "axis": Z, "rate_deg_s": 1}}
MOVE_PARTNER = {"partner_to": {"attitude_xyzw": [0, 0, 1, 1]}}
REFUSED = [
    (scenario(sun(30, -1), hold(10.1)), None, "moves over the boresight"),
    (scenario(sun(30, -1), hold(6), hold(6)), None, r"steps\[1\].*moves over"),
    (scenario(sun(30, -1, exposure_budget_s=39), hold(99)), None, "spend 40 s.*39 s left"),
    (scenario(sun(0, exposure_budget_s=5), hold(3), hold(3)), None, r"steps\[1\].*3 s.*2 s left"),
    (scenario(sun(0, exposure_budget_s=50), slew(90)), None, "the start is inside"),
    (scenario(sun(10, 0.1), slew(90)), None, "the start is inside"),
    (scenario(sun(90, exposure_budget_s=50), slew(90)), None, "the goal is inside"),
    (scenario(sun(114, -0.3), slew(90)), None, "will cover the goal"),
    (scenario(sun(90, 60), slew(170)), None, "too fast"),
    (scenario(sun(45, 0.1), slew(68, final_rate_deg_s=1)), None, "no SAS route goes round"),
    (scenario(sun(170), slew(9, **MOVE_PARTNER), partner=PARTNER), None, "only convex"),
    (
        scenario(sun(170), slew(9, guidance="convex", **MOVE_PARTNER), partner=PARTNER),
        SINGLE,
        "only convex",
    ),
    (scenario(sun(170), {**TRACK, "duration_s": 5}), SINGLE, "single-axis table cannot steer"),
    (scenario(sun(114, -0.3), slew(90)), SINGLE, "avoids all that keep-out cone 's' sweeps"),
]


@pytest.mark.parametrize(("changes", "bench", "words"), REFUSED)
def test_refusals(changes, bench, words):
    with pytest.raises(NoSafePlanError, match=words):
        planned(changes, bench)


@pytest.mark.parametrize(
    "changes",
    [
        scenario(sun(30, -1), hold(9.9)),
        scenario(sun(30, -1, exposure_budget_s=41), hold(99)),
        scenario(sun(0, exposure_budget_s=6.1), hold(3), hold(3)),
    ],
)
def test_holds_just_short_of_a_refusal(changes):
    assert [p.duration_s for p in planned(changes)[1]] == [
        s["duration_s"] for s in changes["steps"]
    ]


def test_a_later_steps_refusal_comes_before_arming():
    run = Run(scenario(sun(30, -1), hold(6), hold(6)), keep=False).finish()
    assert "moves over the boresight" in run.executive.ending.reason
    assert not [event for event in run.history.events if event.kind in ("arming", "armed")]
    assert run.result.verdict == "fail"
