"""Runs that must not pass, or not in silence."""

import json
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.verdict.result import as_junit
from tests.runs import SHORT, Run, run_to_end
from tests.support import bench_data, scenario_data, write_files

HOLD = {"do": "hold", "duration_s": 1}
TRACK = {
    "do": "track",
    "boresight": [1, 0, 0],
    "target": {"direction": [1, 0, 0], "axis": [0, 0, 1], "rate_deg_s": 1},
    "duration_s": 8,
}


class Constant:
    def __init__(self, z_nm=0.0):
        self.z_nm = z_nm

    def torque_nm(self, tick):
        return 0.0, 0.0, self.z_nm


def law(z_nm=0.0):
    return {"source": f"{__name__}:Constant", "options": {"z_nm": z_nm}}


def slew(yaw_deg, **more):
    attitude = Rotation.from_euler("z", yaw_deg, degrees=True).as_quat().tolist()
    return {"do": "slew", "to": {"attitude_xyzw": attitude}, **more}


def unchecked(*steps, **more):
    return {**SHORT, "rate_hz": 50, "steps": list(steps), "checks": None, **more}


def arrivals(run):
    return {c.name: c.passed for c in run.result.checks if c.name.endswith("arrival_error_deg")}


@pytest.mark.parametrize(
    ("step", "miss_deg", "limit_deg"),
    [(slew(30), 30, 10), (slew(4), 4, 2), (slew(1.5), 1.5, 1), (TRACK, 8, 4)],
)
def test_a_law_that_gives_no_torque_does_not_arrive(step, miss_deg, limit_deg):
    run = run_to_end(unchecked(step, law=law()), keep=False)
    assert run.result.reason == "failed: steps[0].arrival_error_deg"
    check = run.check("steps[0].arrival_error_deg")
    assert (check.value, check.limit) == (pytest.approx(miss_deg, abs=0.1), limit_deg)
    assert run_to_end(unchecked(step), keep=False).result.verdict == "pass"


def test_a_final_error_replaces_the_check_only_for_the_slew_that_it_covers():
    loose = {"max_final_error_deg": 180}
    steps = slew(4), slew(8, checks=loose), slew(4), HOLD | {"checks": loose}, slew(0), HOLD
    run = run_to_end(unchecked(*steps, law=law(), checks=loose), keep=False)
    assert arrivals(run) == {"steps[0].arrival_error_deg": False}


def test_a_slew_that_is_meant_to_pass_through_its_goal_arrives():
    through = slew(10, final_rate_deg_s=3)
    run = run_to_end(unchecked(through, HOLD | {"duration_s": 8}), keep=False)
    assert arrivals(run) == {"steps[0].arrival_error_deg": True}


def test_an_expected_fault_excuses_only_the_slew_that_it_cuts_short():
    changes = {
        "law": law(),
        "faults": [{"at_s": 8, "device": "imu", "kind": "silent"}],
        "checks": {"expect_fault": "imu"},
    }
    run = run_to_end(unchecked(slew(3), slew(90), **changes), keep=False)
    assert (run.result.verdict, arrivals(run)) == ("fail", {"steps[0].arrival_error_deg": False})


def unplugged(watchdog_s=None, **checks):
    steps = [SHORT["steps"][0], HOLD | {"duration_s": 4}]
    faults = [{"at_s": 4, "device": "rw1", "kind": "unplugged"}]
    bench = bench_data(each_wheel={"device": {"watchdog_s": watchdog_s}})
    return Run({**SHORT, "steps": steps, "faults": faults, "checks": checks}, bench, keep=False)


@pytest.mark.parametrize("checks", [{}, {"expect_fault": "rw1"}])
def test_a_wheel_that_is_left_driven_is_exit_3(checks):
    result = unplugged(**checks).finish().result
    assert (result.exit_status, result.reason) == (3, "rw1: still driven when the run ended")


def test_one_that_its_watchdog_stopped_passes_only_where_the_truth_shows_that():
    run = unplugged(watchdog_s=0.1).finish()
    assert run.result.verdict == "pass"
    run.status.score.by_truth = 0  # as on hardware
    result = run.verdict()
    assert result.exit_status == 3
    assert result.reason == "rw1: told to idle, but did not confirm it; cut its power"


def test_the_guard_is_warned_of_on_the_console_and_in_both_files(hil, tmp_path):
    changes = unchecked(HOLD | {"duration_s": 15}, law=law(0.002))
    path = write_files(tmp_path, scenario_data(changes))
    status, said, _ = hil("run", path, "--no-record", "--out", "out")
    (warning,) = json.loads((tmp_path / "out/result.json").read_text())["warnings"]
    run = run_to_end(changes)
    overridden = (run.column("guard_nm") > 0) & (run.column("step") == 0)
    first_s, total_s = run.column("t_s")[overridden][0], overridden.sum() / 50
    assert warning.startswith(f"the guard first overrode the torque at {first_s:.2f} s, for the")
    assert warning.endswith(f"it acted for {total_s:.2f} s in all")
    assert f"warning: {warning}" in said
    assert warning in (tmp_path / "out/junit.xml").read_text()
    last = said.splitlines()[-1]
    assert (status, last) == (0, "PASS: every check passed (1 check judged, 1 warning)")


def test_a_wheel_that_saturates_is_warned_of():
    def warnings(z_nm, duration_s, **wheel):
        changes = unchecked(HOLD | {"duration_s": duration_s}, law=law(z_nm))
        changes["safety"] = {"guard": False}
        return run_to_end(changes, bench_data(each_wheel=wheel), keep=False).result.warnings

    run = run_to_end(unchecked(HOLD, law=law(1), safety={"guard": False}))
    full = (np.abs(run.column("wheel_torque_nm")[:, 0]) > 0.00399) & (run.column("step") == 0)
    words = f"rw1 saturated in torque, at 0.004 N m, for {full.sum() / 50:.2f} s in all"
    assert words in run.result.warnings
    assert warnings(1, 0.3) == []
    assert "saturated in speed, near 300 rpm" in warnings(0.002, 3, max_speed_rpm=300)[-1]


@pytest.mark.parametrize(
    ("timing", "words"),
    [
        ({"at_s": 30}, "faults[0] at 30 s was never injected; the run ended 1.0"),
        ({"at_s": 0.505, "duration_s": 0.01}, "never injected; it falls between two ticks"),
        ({"at_s": 1.04}, "injected only after the steps, which ended 1.0"),
        ({"at_s": 0.515, "duration_s": 0.01}, None),
    ],
)
def test_a_fault_that_tests_nothing_is_warned_of(timing, words):
    faults = [{"device": "imu", "kind": "corrupt", "share": 1, **timing}]
    result = run_to_end(unchecked(HOLD, faults=faults), keep=False).result
    assert [words in warning for warning in result.warnings] == [True] * bool(words)
    shown = ElementTree.fromstring(as_junit(result)).findtext("*/testcase/system-err", "")
    assert shown == "".join(f"warning: {warning}\n" for warning in result.warnings)
    assert np.all(np.diff([event["t_s"] for event in result.events]) >= 0)
