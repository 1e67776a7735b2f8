import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.reading import parse_toml
from hil.config.setup import bundled, load_bench
from hil.errors import InputError, NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from tests.runs import angles_deg, run_to_end
from tests.support import make_setup

SWAY = {"do": "sway", "duration_s": 30}


def bench_data(name):
    source = load_bench(name)[1]
    return parse_toml(source.text, source.path)


def changes(step=SWAY, **more):
    return {"format": 1, "steps": [step]} | more


def swayed(bench, step=SWAY, **more):
    """The plan, and its attitudes and rates."""
    setup = make_setup(changes(step, **more), bench_data(bench))
    (plan,) = plan_steps(setup, initial_situation(setup))
    attitudes, rates = zip(*map(plan.motion_at, np.linspace(0, plan.duration_s, 600)), strict=True)
    return plan, Rotation.from_quat(attitudes), np.degrees(rates)


@pytest.mark.parametrize("name", bundled("bench"))
def test_it_turns_about_every_free_axis_within_the_limits_and_comes_back(name):
    bench = load_bench(name)[0]
    plan, attitudes, rates = swayed(name)
    assert plan.duration_s == pytest.approx(30)
    assert attitudes[-1].magnitude() < 1e-9
    assert np.degrees(attitudes.magnitude()).max() <= 5 + 1e-9
    assert np.linalg.matrix_rank(rates) == len(bench.free_axes)
    slowest = min(device.max_rate_deg_s for device in (bench.body, *bench.trackers))
    assert np.linalg.norm(rates, axis=1).max() < 0.91 * slowest


@pytest.mark.parametrize("tilt_deg", [26, 27.9])
def test_it_shrinks_on_the_side_of_the_tilt_limit(tilt_deg):
    start = Rotation.from_euler("x", tilt_deg, degrees=True)
    _, attitudes, _ = swayed("air-bearing", initial={"attitude_xyzw": start.as_quat().tolist()})
    tilts_deg = angles_deg(attitudes.apply([0, 0, 1]), [0, 0, 1])
    assert tilts_deg.max() <= 28 + 1e-6
    assert tilts_deg.min() < tilt_deg - 2


def test_it_keeps_clear_of_a_moving_cone():
    cone = {"boresight": [1, 0, 0], "direction": [1, 0.5, 0], "half_angle_deg": 20}
    plan, attitudes, _ = swayed("agile", keep_out=[cone | {"axis": [0, 0, 1], "rate_deg_s": -0.1}])
    spin = Rotation.from_rotvec(np.outer(np.linspace(0, 30, 600), [0, 0, -0.1]), degrees=True)
    assert angles_deg((spin.inv() * attitudes).apply([1, 0, 0]), [1, 0.5, 0]).min() > 21.8
    assert plan.duration_s == pytest.approx(30)


@pytest.mark.parametrize("name", ["air-bearing", "mcinnes"])
def test_its_acceleration_is_a_ceiling_that_weak_wheels_need_not_reach(name):
    _, _, rates = swayed(name, SWAY | {"max_accel_deg_s2": 3})
    assert 0 < np.linalg.norm(np.diff(rates, axis=0), axis=1).max() * 599 / 30 < 3.001


def test_a_moving_body_comes_back_first():
    plan, attitudes, rates = swayed("agile", initial={"rate_deg_s": [0, 1, 0]})
    assert rates[0] == pytest.approx([0, 1, 0])
    assert plan.duration_s > 30
    assert attitudes[-1].magnitude() < 1e-9


def test_it_is_refused_where_there_is_no_room():
    cone = {"name": "slot", "boresight": [1, 0, 0], "direction": [1, 0, 0], "half_angle_deg": 2.1}
    with pytest.raises(NoSafePlanError, match=r"no room to sway about .*\[0, 1, 0\], for .*slot"):
        swayed("agile", keep_in=[cone])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"max_rate_deg_s": 1e3}, "max_rate_deg_s: the wheels cannot deliver .* in this sway"),
        ({"duration_s": 1e5}, "duration_s: takes .* rounds"),
    ],
)
def test_what_cannot_be_done_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        swayed("air-bearing", SWAY | keys)


def flown(**more):
    slew = {"do": "slew", "to": {"attitude_xyzw": [0, 0, 0.0262, 1]}}
    steps = [slew, SWAY | {"duration_s": 12}, {"do": "hold", "duration_s": 2}]
    return run_to_end(
        changes(steps=steps, initial=None, keep_out=[], **more), bench_data("air-bearing")
    )


def test_the_true_body_follows_it_and_the_last_slews_goal_is_still_judged():
    run = flown(checks={"max_final_error_deg": 0.2, "max_tracking_error_deg": 0.5})
    assert run.result.verdict == "pass"
    assert "sway for 12.0 s" in run.said
    assert np.degrees(np.ptp(run.column("truth_rate_rad_s"), axis=0)).min() > 3


def test_a_wheel_lost_in_it_sends_the_body_back_to_the_goal_to_sway_again():
    fault = {"at_s": 9, "device": "rw1", "kind": "error"}
    run = flown(checks={"max_final_error_deg": 0.2}, faults=[fault])
    assert run.result.verdict == "pass"
    assert (run.said.count("step 0: slew"), run.said.count("step 1: sway")) == (2, 2)


def test_the_plan_command_lists_and_draws_it(hil, tmp_path):
    path = tmp_path / "sway.toml"
    path.write_text('format = 1\nbench = "air-bearing"\n[[steps]]\ndo = "sway"\nduration_s = 20\n')
    assert "sways through up to" in hil("plan", path, "--plot", tmp_path / "plan.png")[1]
    (sway,) = json.loads(hil("plan", path, "--json")[1])["sways"]
    assert 1 < sway["span_deg"] <= 10
