"""Convex guidance in closed loop, judged by the true attitude."""

import json

import numpy as np
import pytest

from hil.executive.follower import BackgroundJobs
from hil.gnc.guidance.convex import programme
from tests.gnc.guidance.convex.convex_runs import (
    LEVEL,
    NO_GUARD,
    case_scenario,
    clearances_deg,
    final_error_deg,
    run_bundled,
)
from tests.runs import Run, run_to_end
from tests.support import mostly_slow, scenario_data, slew_cases, write_files

BOTH_WAYS = pytest.mark.parametrize(
    "guard",
    [
        pytest.param(NO_GUARD, id="unguarded"),
        pytest.param(None, id="guarded", marks=pytest.mark.slow),
    ],
)


def run_of(name, guard):
    run = run_bundled(name, {"rate_hz": 50, **(guard or {})})
    assert run.result.verdict == "pass", run.result.reason
    assert np.mean(run.column("guard_nm") > 0) < 0.01
    return run, clearances_deg(run)[1]


@BOTH_WAYS
@pytest.mark.slow
def test_the_papers_two_spacecraft_arrive_with_all_three_constraints_held(guard):
    run, clearances = run_of("convex-two-spacecraft", guard)
    assert final_error_deg(run, [-0.5, 0.5, 0.5, 0.5]) < 0.05
    assert final_error_deg(run, [0, 0, 0, 1], "partner_xyzw") < 0.05
    assert len(clearances) == 3
    assert 1.9 < min(angles.min() for angles in clearances.values()) < 2.5


@pytest.mark.slow
def test_at_twice_those_limits_the_guard_holds_the_body_back_and_both_still_arrive():
    ends = {"to": [-0.5, 0.5, 0.5, 0.5], "partner_to": [0, 0, 0, 1]}
    slew = {"do": "slew", "guidance": "convex", "max_rate_deg_s": 5, "max_accel_deg_s2": 1}
    slew |= {key: {"attitude_xyzw": attitude} for key, attitude in ends.items()}
    faster = {"max_torque_nm": 8, "max_rate_deg_s": 5}
    steps = [slew, {"do": "hold", "duration_s": 10}]
    run = run_bundled("convex-two-spacecraft", {"partner": faster, "steps": steps})
    assert run.result.verdict == "pass", run.result.reason
    assert run.column("guard_nm").any()
    assert min(angles.min() for angles in clearances_deg(run)[1].values()) > 1


@BOTH_WAYS
def test_an_exposure_budget_binds(guard):
    assert 4 < np.sum(run_of("convex-exposure", guard)[1]["earth"] < 0) / 50 <= 8


@pytest.mark.slow
def test_with_an_ample_budget_the_same_slew_goes_straight_and_spends_more():
    earth = {"boresight": [0, 0, 1], "direction": [0.82, 0.17, 0.57], "half_angle_deg": 30}
    ample = {"keep_out": [{**earth, "name": "earth", "exposure_budget_s": 20}]}
    assert np.sum(run_of("convex-exposure", ample)[1]["earth"] < 0) / 50 > 11


@BOTH_WAYS
def test_every_kind_of_cone_binds_in_the_mixed_scenario(guard):
    _, clearances = run_of("convex-mixed", guard)
    assert 3 < np.sum(clearances.pop("earth") < 0) / 50 <= 6
    assert clearances.keys() == {"sun", "moon", "plume"}
    assert all(1.9 < angles.min() < 2.6 for angles in clearances.values())


@pytest.mark.parametrize("number", mostly_slow(range(40), quick=1))
def test_slew_cases_stay_clear_and_arrive(number):
    case = slew_cases()[number]
    run = run_to_end(case_scenario(case))
    assert run.result.verdict == "pass", run.result.reason
    assert run.least_clearance_deg() > 1.5
    assert final_error_deg(run, case["goal_xyzw"]) < 0.05


@pytest.mark.parametrize(
    ("broken", "said"),
    [
        ((BackgroundJobs, "deliver"), "no safe solution came in time"),
        ((programme, "solve"), "stalls at"),
    ],
    ids=["late", "infeasible"],
)
def test_when_solves_fail_at_full_speed_the_body_stops_clear_of_the_cone(monkeypatch, broken, said):
    sun = {"name": "sun", "boresight": [0, 0, 1], "direction": [1, 0.1, 0], "half_angle_deg": 40}
    case = {"start_xyzw": [0, 0, 0, 1], "goal_xyzw": [0, 0.97, 0, 0.26], "keep_in": []}
    case |= {"keep_out": [sun], "max_rate_deg_s": 5, "max_accel_deg_s2": 1}
    run = Run({**case_scenario(case), "rate_hz": 50}).until_it_says("step 0")
    run.until(run.status.score.t_s + 6)
    assert run.rate_deg_s > 4.9
    monkeypatch.setattr(*broken, lambda *_: None)
    assert run.finish().result.verdict == "fail"
    assert said in run.result.reason
    assert 1.9 < run.least_clearance_deg() < 3
    assert run.rate_deg_s < 0.05
    assert run.wheels_idle


@pytest.mark.slow
def test_a_slew_with_a_partner_passes_in_real_time_on_the_emulated_backend(commands):
    plume = {"boresight": [1, 0, 0], "direction": [1, 0.4, 0], "half_angle_deg": 18}
    turn = {"attitude_xyzw": [0, 0, 0.05, 1]}
    slew = {"do": "slew", "guidance": "convex", "to": turn, "partner_to": turn}
    scenario = {
        "initial": LEVEL,
        "partner": {
            "inertia_kg_m2": np.eye(3).tolist(),
            "max_torque_nm": 0.02,
            "max_rate_deg_s": 1,
        },
        "keep_out": [{**plume, "name": "plume", "carried_by": "partner"}],
        "steps": [{**slew, "convex": {"period_s": 0.4}}, {"do": "hold", "duration_s": 2}],
        "checks": {"max_final_error_deg": 0.2},
        **NO_GUARD,
    }
    path = write_files(commands.folder, scenario_data(scenario))
    run = commands.run(path, "--backend", "emulated")
    assert run.wait(200) == 0, run.output
    result = json.loads((commands.folder / "out/result.json").read_text())
    checks = {check["name"]: check["value"] for check in result["checks"]}
    assert result["judged_by"] == "truth"
    assert 1.5 < checks["plume_clearance_deg"] < 3  # the body waits for the slower partner
    assert checks["partner_final_error_deg"] < 0.01
