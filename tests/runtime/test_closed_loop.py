"""Slews in closed loop on the sim backend, judged by the truth through SciPy."""

import gc
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import run_lockstep
from tests.runs import SHORT, Run, angles_deg, run_to_end
from tests.support import bench_data, mostly_slow, slew_cases

GOAL = [-0.93, -0.25, 0.28]
ONE_CONE = [case for case in slew_cases() if len(case["keep_out"] + case["keep_in"]) == 1]


def last_in_steps(run):
    return Rotation.from_quat(run.column("truth_xyzw")[run.column("step") >= 0][-1])


@pytest.mark.parametrize(
    "truth",
    [
        {},
        {"inertia_scale": 1.1},
        {"inertia_scale": 0.9},
        {"inertia_kg_m2": [[0.121, 0, 0], [0, 0.0765, 0], [0, 0, 0.055]]},
        {"wheel_misalignment_deg": 2, "wheel_torque_scale": 0.9, "disturbance_nm": [2e-5, 0, 0]},
    ],
)
def test_the_example_passes_and_its_checks_agree_with_scipy(truth):
    run = run_to_end({"truth": truth})
    error_deg = angles_deg(last_in_steps(run).apply([0, 0, 1]), GOAL)
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.5
    assert error_deg < 0.05
    assert run.check("max_final_error_deg").value == pytest.approx(error_deg, abs=1e-9)
    assert run.check("sun_clearance_deg").value == pytest.approx(
        run.least_clearance_deg(), abs=1e-4
    )
    assert run.wheels_idle


@pytest.mark.parametrize("number", mostly_slow(range(20), quick=2))
def test_one_cone_cases_fly_clear_and_arrive(number):
    case = ONE_CONE[number]
    limits = {key: case[key] for key in ("max_rate_deg_s", "max_accel_deg_s2")}
    scenario = {
        "initial": {"attitude_xyzw": case["start_xyzw"], "boresight": None, "direction": None},
        "keep_out": case["keep_out"],
        "steps": [
            {"do": "slew", "to": {"attitude_xyzw": case["goal_xyzw"]}, **limits},
            {"do": "hold", "duration_s": 10},
        ],
    }
    run = run_to_end(scenario)
    error = Rotation.from_quat(case["goal_xyzw"]).inv() * last_in_steps(run)
    assert run.result.verdict == "pass", run.result.reason
    assert run.least_clearance_deg() > 0
    assert np.degrees(error.magnitude()) < 0.05


@pytest.mark.parametrize("name", mostly_slow(bundled("scenario"), quick=1))
def test_every_bundled_scenario_passes(name):
    setup = load_setup(name)
    result = run_lockstep(Job(setup, describe_run(setup, "sim", realtime=False)))
    assert result.verdict == "pass", result.reason


@pytest.mark.parametrize("rate_hz", [10, 37, 1000])
def test_the_example_passes_at_any_loop_rate(rate_hz):
    bench = bench_data()
    for wheel in bench["wheels"]:
        del wheel["device"]
    assert run_to_end({"rate_hz": rate_hz}, bench, keep=False).result.verdict == "pass"


def test_a_seed_gives_one_run_and_another_seed_another():
    first, again, other = (
        run_to_end({**SHORT, "seed": seed}).column("wheel_torque_nm") for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first[:400], other[:400])


def test_the_tracker_loses_lock_in_the_slew_and_the_filter_coasts():
    sigma_rad = run_to_end().column("sigma_rad").max(axis=1)
    assert sigma_rad[200:].max() > 5 * sigma_rad[-1]


def test_slews_join_at_a_rate_without_stopping():
    def yaw(degrees, **more):
        quaternion = Rotation.from_euler("z", degrees, degrees=True).as_quat().tolist()
        return {"do": "slew", "to": {"attitude_xyzw": quaternion}, **more}

    steps = [yaw(30, final_rate_deg_s=4), yaw(60), {"do": "hold", "duration_s": 5}]
    run = run_to_end({**SHORT, "steps": steps, "checks": {"max_tracking_error_deg": 0.1}})
    rates_deg_s = np.degrees(run.column("truth_rate_rad_s")[run.column("step") == 1, 2])
    assert run.result.verdict == "pass"
    assert rates_deg_s[0] == pytest.approx(4, abs=0.1)


def test_a_turning_body_with_spinning_wheels_is_caught_and_slewed():
    initial = {"rate_deg_s": [1, -2, 0.5], "wheel_speeds_rpm": [1500, -1500, 1500, -1400]}
    run = run_to_end({"initial": initial, "checks": {"max_tracking_error_deg": 0.3}})
    assert run.result.verdict == "pass", run.result.reason
    assert "brake" in run.said


def test_a_long_run_keeps_no_more_objects_than_a_short_one():
    run = Run({**SHORT, "steps": [{"do": "hold", "duration_s": 1000}]}, keep=False)
    run.advance(5000)
    gc.collect()
    gc.disable()  # as in the control process
    try:
        before = sys.getallocatedblocks()
        run.advance(50_000)
        assert sys.getallocatedblocks() - before < 500
    finally:
        gc.enable()
