"""Minimum-time plans in closed loop, with the guard on, judged by the truth."""

import tomllib

import numpy as np
import pytest

from hil.executive.operator import Operator
from hil.telemetry.commands import parse_slew
from tests.gnc.guidance.convex.convex_runs import final_error_deg
from tests.gnc.guidance.min_time.problems import scenario_of
from tests.processes import ROOT
from tests.runs import SHORT, Run, run_to_end
from tests.support import mostly_slow, scenario_data, slew_cases, write_files


@pytest.mark.parametrize("case", mostly_slow(slew_cases(), quick=2))
def test_the_forty_cases_run_with_no_help_from_the_guard(case):
    run = run_to_end(scenario_of(case, margin_deg=2.0))
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.9
    assert final_error_deg(run, case["goal_xyzw"]) < 0.05
    assert not run.column("guard_nm").any()


def test_the_wheels_own_limits_can_be_run():
    case = {k: v for k, v in slew_cases()[1].items() if not k.startswith("max_")}
    run = run_to_end(scenario_of({**case, "wheel_speeds_rpm": [1500, 0, -1000, 0]}, margin_deg=2.0))
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.8
    assert not run.column("guard_nm").any()


def test_it_keeps_to_a_tilt_limit_against_gravity():
    bench = tomllib.loads((ROOT / "scenarios/benches/air-bearing.toml").read_text())
    ahead = {"boresight": [1, 0, 0], "direction": [1, 1, 0.1], "half_angle_deg": 12}
    slew = {"do": "slew", "guidance": "min-time", "to": {"attitude_xyzw": [0, 0, 1, 1]}}
    run = run_to_end({**SHORT, "keep_out": [ahead], "steps": [slew, SHORT["steps"][1]]}, bench)
    assert run.result.verdict == "pass"
    assert "curve" in run.said
    assert min(check.value for check in run.result.checks if check.bound == "min") > 1.8


def test_an_operator_retargets_in_mid_slew_without_stopping():
    far = {"do": "slew", "to": {"attitude_xyzw": [0, 0, 1, 1]}, "max_rate_deg_s": 5}
    run = Run({**SHORT, "steps": [far]}, attended=True).until(8)
    goal = [0.3, 0, 0.7, 1]
    slew = {"to": {"attitude_xyzw": goal}, "guidance": "min-time", "max_rate_deg_s": 5}
    assert run.command("slew", slew).accepted
    run.until_it_says("holding until").until(run.status.score.t_s + 8)
    times_s, rates = run.column("t_s"), np.linalg.norm(run.column("truth_rate_rad_s"), axis=1)
    assert np.degrees(rates[(times_s > 8) & (times_s < 14)]).min() > 4.5
    assert abs(np.dot(run.column("truth_xyzw")[-1], goal)) > 0.999999 * np.linalg.norm(goal)


def test_a_commanded_slew_whose_plan_is_very_late_is_not_run():
    run = Run(SHORT, attended=True).until(2.5)
    slew = parse_slew({"to": {"attitude_xyzw": [0.1, 0, 0, 1]}, "guidance": "min-time"})
    run.loop.input_log.tell(Operator(0, "slew", slew, run.now_s + 2))
    run.executive.vehicle.now_s += 8
    run._serve()
    run._serve()
    assert (run.replies[0].accepted, "took too long" in run.replies[0].text) == (False, True)


@pytest.mark.slow
def test_a_run_on_the_emulated_backend(commands):
    scenario = scenario_data(scenario_of(slew_cases()[0], margin_deg=2.0))
    run = commands.run(write_files(commands.folder, scenario), "--backend", "emulated")
    assert run.wait(200) == 0, run.output
