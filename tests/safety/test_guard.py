"""The guard against hostile laws and bad states, judged by the truth."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from hil.executive.input_log import Stop
from hil.gnc.control import allocation, feedback
from hil.gnc.control.envelope import envelope_of
from hil.jit import new
from hil.safety import guard, projection
from hil.safety.core import gains_for
from tests.runs import SHORT, angles_deg, run_to_end
from tests.safety.hostile import bench_of, failures, hostile_case, law, run_guarded

X, Y, Z = [1, 0, 0], [0, 1, 0], [0, 0, 1]
LEVEL = {"boresight": None, "direction": None}


def cone_at(clearance_deg, half_angle_deg=20, **more):
    """Ahead of the z axis as the body turns about y."""
    direction = Rotation.from_euler("y", clearance_deg + half_angle_deg, degrees=True).apply(Z)
    return {
        "boresight": Z,
        "direction": direction.tolist(),
        "half_angle_deg": half_angle_deg,
        **more,
    }


def pushing(body_nm, cones, duration_s=12, **more):
    steps = [{"do": "torque", "body_nm": body_nm, "duration_s": duration_s}]
    return {"initial": LEVEL, "keep_out": cones, "steps": steps, "checks": None, **more}


def charging(cone, duration_s=12, **more):
    steps = [{"do": "hold", "duration_s": duration_s}]
    return pushing(Y, [cone], steps=steps, law=law([(Z, cone["direction"])]), **more)


def clearance_deg(guarded, cone):
    return angles_deg(guarded.attitude.apply(Z), cone["direction"]) - cone["half_angle_deg"]


@pytest.mark.parametrize("seed", [*range(30), 323, 573, 1153, 8284])  # the last are hard: 10 Hz
def test_a_hostile_law_breaks_no_limit(seed):
    assert not failures(seed, run_guarded(*hostile_case(seed)))


def test_most_of_the_same_laws_enter_the_cones_without_the_guard():
    incursions = 0
    for seed in range(12):
        scenario, bench = hostile_case(seed)
        bench["body"]["max_rate_deg_s"] = 500  # or the monitor may stop it first
        guarded = run_guarded({**scenario, "safety": {"guard": False}}, bench)
        incursions += "incursion" in failures(seed, guarded)
        assert not guarded.guard_nm.any()
    assert incursions > 6


@pytest.mark.parametrize("rate_hz", [10, 100, 1000])
def test_a_body_pressed_at_a_cone_rests_in_the_margin_without_chatter(rate_hz):
    cone = cone_at(10)
    scenario = charging(cone, 9, rate_hz=rate_hz)
    scenario["keep_out"].insert(0, cone_at(100))
    guarded, last = run_guarded(scenario, bench_of()), slice(7 * rate_hz, 8 * rate_hz)
    assert clearance_deg(guarded, cone)[last] == pytest.approx(1.1, abs=0.15)
    assert guarded.wheel_torque_nm[last].std(axis=0).max() < 0.1 * 0.004
    assert set(guarded.cause[last]) == {1}
    assert guarded.guard_nm[0] == 0 < guarded.guard_nm[last].min()


def test_a_glancing_push_slides_round_the_cone():
    cone = cone_at(5)
    guarded = run_guarded(pushing([0.0005, 0.002, 0], [cone], 14))
    assert 0.5 < guarded.clearance_deg < 2
    # From straight between the start and the cone's centre to more than a right angle round.
    start, end = np.cross(cone["direction"], guarded.attitude[[0, 1400]].apply(Z))
    assert angles_deg(end, start) > 90


def test_a_spin_is_held_at_the_rate_limit():
    guarded = run_guarded(pushing([0, 0, 1], [], 6))
    assert not guarded.trouble
    assert guarded.rate_share < 1.07
    assert np.degrees(guarded.rate_rad_s[400:600, 2]) == pytest.approx(15, rel=0.025)
    assert guarded.wheel_torque_nm[400:600].std(axis=0).max() < 0.1 * 0.004
    assert set(guarded.cause[400:600]) == {guard.RATE}


def test_a_spin_leaves_the_wheels_some_speed():
    guarded = run_guarded(pushing([1, 0, 0], [], 14), bench_of(max_rate_deg_s=90))
    assert 0.85 < guarded.speed_share < 0.95
    assert guarded.cause[1300] == guard.WHEEL_SPEED


@pytest.mark.parametrize("start_deg", [0.1, 0.8, 1.5])
def test_a_start_in_the_margin_goes_no_deeper(start_deg):
    guarded = run_guarded(charging(cone_at(start_deg), 4))
    assert guarded.clearance_deg > min(start_deg, 2 / 3) - 0.03


@pytest.mark.parametrize("start_deg", [0.1, 0.8, 1.5])
def test_a_plan_leads_out_of_the_margin(start_deg):
    goal = {"attitude_xyzw": Rotation.from_euler("yx", [-10, 20], degrees=True).as_quat().tolist()}
    steps = [{"do": "slew", "to": goal}, {"do": "hold", "duration_s": 2}]
    run = run_to_end({**SHORT, "keep_out": [cone_at(start_deg)], "steps": steps})
    assert run.result.verdict == "pass", run.result.reason
    assert run.least_clearance_deg() > start_deg - 0.03


def test_a_body_that_finds_itself_in_a_cone_leaves_it_gently():
    def jump(run):
        if run.status.score.t_s > 3:
            run.executive.core.cones.direction[0] = inside["direction"]

    inside = cone_at(-5)
    guarded = run_guarded(pushing([0, 0, 0], [cone_at(30)], 9), meddle=jump)
    clearance = clearance_deg(guarded, inside)
    assert clearance.min() > -5.05
    assert clearance[-1] > 0.9
    assert guarded.rate_share < 0.3


def test_the_stop_sequence_is_guarded_too():
    def abort(run):
        if run.executive.core.guard.change_nm and not run.executive.ending:
            run.loop.input_log.tell(Stop("abort"))

    # Brakes this soft would let it coast into the cone.
    guarded = run_guarded(charging(cone_at(30), control={"bandwidth_rad_s": 0.05}), meddle=abort)
    assert guarded.trouble == "abort"
    assert 0.5 < guarded.clearance_deg < 2


def reconfigure(run, envelope):
    core, setup = run.executive.core, run.job.setup
    gains = gains_for(setup, envelope)
    feedback.configure(core.controller, gains, envelope)
    allocation.configure(core.allocator, envelope, gains.delay_s)
    guard.configure(core.guard, setup, envelope, gains)


@pytest.mark.parametrize("wheel", range(4))
def test_it_brakes_earlier_with_a_wheel_lost(wheel):
    def lose(run):
        if not lost and np.linalg.norm(run.rig.truth.rate_rad_s) > 0.05:
            lost.append(reconfigure(run, envelope_of(run.job.setup.bench, lost=[wheel])))

    lost = []
    guarded = run_guarded(charging(cone_at(30), 14), meddle=lose)
    assert not guarded.wheel_torque_nm[200:, wheel].any()
    assert 0.5 < guarded.clearance_deg < 2


def turntable(**more):
    bench = bench_of()
    bench["wheels"] = [{**bench["wheels"][0], "axis": Z}]
    return {**bench, "air_bearing": {"single_axis": True, **more}}


@pytest.mark.parametrize("height", [0, 0.3])
def test_a_single_axis_table_stops_short(height):
    cone = {"boresight": X, "direction": [0, 1, height], "half_angle_deg": 30}
    scenario = pushing([0.5, 0.5, 1], [cone], truth={"inertia_scale": 1.1})
    guarded = run_guarded(scenario, turntable(tilt_limit_deg=10))
    assert not guarded.trouble
    assert 0.5 < guarded.clearance_deg < 2
    assert 1 < guarded.rate_share < 1.1


def test_a_single_axis_table_is_not_shaken_for_a_margin_that_it_cannot_leave():
    cone = {"boresight": X, "direction": Z, "half_angle_deg": 89.2}
    guarded = run_guarded(pushing([0, 0, 0.0005], [cone], 5), turntable())
    assert guarded.guard_nm.max() < 1e-5


def test_a_slew_on_a_single_axis_table_is_untouched():
    cone = {"boresight": X, "direction": Y, "half_angle_deg": 27.99}
    steps = [{"do": "slew", "to": {"attitude_xyzw": [0, 0, 0.5, 0.75**0.5]}}]
    guarded = run_guarded(pushing(Z, [cone], steps=steps), turntable())
    assert guarded.clearance_deg == pytest.approx(2, abs=0.1)
    assert not guarded.guard_nm.any()


def test_it_allows_for_gravity_that_pulls_towards_the_tilt_limit():
    table = {"tilt_limit_deg": 25, "mass_kg": 10, "com_offset_m": [1.5e-5, 0, 0]}
    guarded = run_guarded(pushing(Y, [], 8), {**bench_of(), "air_bearing": table})
    assert 0.5 < guarded.clearance_deg < 2


@pytest.mark.parametrize("seed", range(10))
def test_the_projection_agrees_with_scipy(seed):
    random, planes = np.random.default_rng(seed), new(projection.Planes)
    slopes, levels, point = random.normal(size=(5, 3)), -random.random(5), 3 * random.normal(size=3)
    for slope, level in zip(slopes, levels, strict=True):
        projection.require(planes, tuple(slope), (0, 0, 0), level, np.inf)
    within = {"type": "ineq", "fun": lambda x: slopes @ x - levels}
    best = minimize(lambda x: np.sum((x - point) ** 2), np.zeros(3), constraints=within).x
    assert projection.nearest(planes, tuple(point), 1e-9) == pytest.approx(best, abs=0.01)


def test_the_law_in_the_manual_runs_the_example(tmp_path):
    page = (Path(__file__).parents[2] / "docs/guides/own-control-law.md").read_text()
    (tmp_path / "my_law.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    table = tomllib.loads(re.search(r"```toml\n(\[law\].*?)```", page, re.S)[1])["law"]
    run = run_to_end({"law": {**table, "source": str(tmp_path / table["source"])}})
    assert run.result.verdict == "pass", run.result.reason
