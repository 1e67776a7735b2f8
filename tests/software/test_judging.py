"""Who flies when, and how a lab's software is judged."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.runs import SHORT
from tests.software.hosting import BRIEF, SLEW, Hosted, hosted, software
from tests.support import bench_data, mostly_slow

HOLD = {"do": "hold", "duration_s": 1}
IDLE = "outputs['wheel_torque_nm'] = [0] * 4"
ACROSS = {  # the direct way to the goal passes 2 deg from the cone's axis
    "keep_out": [
        {"name": "sun", "boresight": [1, 0, 0], "direction": [1, 0.3, 0.04], "half_angle_deg": 8}
    ],
    "steps": [{**SLEW, "to": {"attitude_xyzw": [0, 0, 0.3, 1]}, "duration_s": 6}],
}


def test_software_that_gives_no_torque_gets_none_from_us_even_as_a_wheel_is_lost():
    faults = [{"at_s": 1.2, "device": "rw1", "kind": "error"}]
    steps = [HOLD, SHORT["steps"][0], HOLD, *BRIEF]
    run = hosted(software(do=IDLE), steps=steps, faults=faults, initial={"rate_deg_s": [0, 0, 0.5]})
    assert "carrying on without it" in run.said
    assert not run.in_steps("wheel_torque_nm").any()
    assert len(run.answers) == (run.column("step") >= 0).sum()
    armed_s = next(event.t_s for event in run.history.events if event.kind == "armed")
    assert run.answers[0]["t_s"] == armed_s
    assert run.result.reason == "failed: max_final_error_deg, steps[1].arrival_error_deg"
    assert run.rate_deg_s < 0.6


def test_it_is_told_of_a_wheel_that_the_harness_drops_and_that_wheel_gets_no_torque():
    faults = [{"at_s": 0.2, "device": "rw2", "kind": "silent"}]
    do = "outputs['telemetry']['armed'] = sum(inputs.wheel_armed)"
    run = hosted(software(do=do), faults=faults)
    assert (run.published("armed")[[0, -1]] == [4, 3]).all()
    assert run.in_steps("wheel_torque_nm")[-1, 1] == 0 != run.answers[-1]["wheel_torque_nm"][1]


@pytest.mark.parametrize("host", ["python", "command", "library"], indirect=True)
def test_software_that_ignores_a_cone_is_kept_out_and_fails_for_it(host):
    run = hosted(software(host), **ACROSS)
    check = run.check("max_guard_s")
    assert (run.result.verdict, check.passed, run.least_clearance_deg() > 0) == (
        "fail",
        False,
        True,
    )
    assert check.value == pytest.approx(np.count_nonzero(run.in_steps("guard_nm")) / 50)
    first_s = run.column("t_s")[np.flatnonzero(run.column("guard_nm"))[0]]
    assert check.note.endswith(f"at {first_s:.2f} s, for the keep-out cone 'sun'")


def test_the_guards_time_may_be_allowed_and_without_the_guard_the_cone_fails_it():
    allowed = hosted(**ACROSS, checks={"max_guard_s": 6, "max_final_error_deg": 90})
    assert allowed.result.verdict == "pass"
    assert not hosted(**ACROSS, safety={"guard": False}).check("sun_clearance_deg").passed


@pytest.mark.slow
def test_software_that_follows_our_reference_goes_round_the_cone():
    slew = {"do": "slew", "to": ACROSS["steps"][0]["to"], "max_rate_deg_s": 1}
    table = software(follow="reference_xyzw", kp=4)
    steps = [slew, {**HOLD, "duration_s": 5}]
    assert hosted(table, keep_out=ACROSS["keep_out"], steps=steps).result.verdict == "pass"


def test_an_own_goal_in_a_cone_is_the_softwares_to_refuse():
    steps = [{**SLEW, "to": {"attitude_xyzw": [0, 0, 0.15, 1]}, "duration_s": 1}, HOLD]
    run = hosted(software(do=IDLE), keep_out=ACROSS["keep_out"], steps=steps, checks=None)
    assert run.check("sun_clearance_deg").passed
    assert run.history.completed


@pytest.mark.parametrize(("guard", "share"), [(True, 0.9), (False, 0.98)])
def test_spinning_wheels_against_each_other_is_cut_short_and_fails(guard, share):
    do = "outputs['wheel_torque_nm'] = [0.004, -0.004, 0.004, -0.004]"
    run = hosted(software(do=do), steps=[{**HOLD, "duration_s": 9}], safety={"guard": guard})
    assert np.abs(run.column("wheel_speed_rad_s")).max() / 628.3 == pytest.approx(share, abs=0.01)
    assert run.check("max_guard_s").note.endswith("for the limit on a wheel's speed")
    assert run.result.reason == f"failed: max_guard_s; {run.check('max_guard_s').note}"


def test_an_operators_hold_takes_over_and_counts_against_the_run():
    run = Hosted(software(), attended=True).until(3)
    assert run.command("hold").accepted
    run.advance(100)
    assert run.rate_deg_s < 0.1
    assert run.command("resume").accepted
    check = run.finish().check("max_guard_s")
    assert (check.value, "an operator took over" in check.note) == (pytest.approx(2.04), True)
    assert np.diff([answer["t_s"] for answer in run.answers]) == pytest.approx(0.02)


def test_an_operators_slew_is_the_softwares_to_fly():
    run = Hosted(software(), attended=True, steps=[{**HOLD, "duration_s": 5}]).until(3)
    assert run.command(
        "slew", {key: SLEW[key] for key in ("to", "guidance", "duration_s")}
    ).accepted
    run.until(15)
    assert Rotation.from_quat(run.rig.truth.attitude).as_rotvec(True)[2] == pytest.approx(
        3, abs=0.1
    )
    run.command("abort")
    assert run.finish().status.tallies.value[0] == 0


def test_its_overshoot_is_measured_though_the_reference_is_at_the_goal():
    run = hosted(software(kp=4), steps=[{**SLEW, "checks": {"max_overshoot_deg": 0.1}}])
    yaws_deg = Rotation.from_quat(run.in_steps("truth_xyzw")).as_rotvec(True)[:, 2]
    overshoot_deg = yaws_deg.max() - np.degrees(2 * np.arctan(0.0262))
    assert run.check("steps[0].max_overshoot_deg").value == pytest.approx(overshoot_deg, abs=0.01)
    assert overshoot_deg > 0.3


def test_its_estimate_is_judged_by_the_truth_whenever_it_gives_one():
    do = "outputs['estimate_xyzw'] = [0, 0, 0, -2] if inputs.tick == 20 else None"
    checks = {"max_software_estimate_error_deg": 0.5}
    run = hosted(software(do=do) | {"rate_hz": 10}, checks=checks)
    true_deg = np.degrees(Rotation.from_quat(run.in_steps("truth_xyzw")[100]).magnitude())
    assert run.check(*checks).value == pytest.approx(true_deg)
    assert run.answers[20]["estimate_error_deg"] == pytest.approx(true_deg)
    assert run.result.reason == "failed: max_software_estimate_error_deg"
    assert hosted(checks=checks).result.verdict == "pass"


def test_bounds_take_its_telemetry_and_what_it_never_gives_fails():
    do = "n = inputs.tick; outputs.update(estimate_xyzw=None, telemetry={'n': n} if n % 2 else {})"
    bounds = [{"field": "software.n", "min": 1, "max": 50}, {"field": "software.m", "max": 0}]
    later = {**HOLD, "checks": {"bounds": [{"field": "software.n", "min": 0}]}}
    checks = {"bounds": bounds, "max_software_estimate_error_deg": 1}
    run = hosted(software(do=do), steps=[HOLD, later], checks=checks)
    values = {check.name: (check.value, check.passed) for check in run.result.checks}
    assert (values["software.n.min"], values["software.n.max"]) == ((1, True), (99, False))
    assert values["steps[1].software.n.min"] == (51, True)
    for name in ("software.m.max", "max_software_estimate_error_deg"):
        assert (values[name], run.check(name).note) == ((None, False), "the software never gave it")


HANDLING = """
good = [n for n in range(4) if n != 1 or inputs.t_s < 0.5]
axes = numpy.array([config.wheels[n].axis for n in range(4)])
wanted = axes.T @ wheels
outputs['wheel_torque_nm'] = torques = numpy.zeros(4)
torques[good] = numpy.linalg.pinv(axes[good].T) @ wanted
"""


@pytest.mark.parametrize(
    "kind", mostly_slow(["error", "silent", "stuck", "bias", "seized"], quick=2)
)
def test_with_its_own_fault_handling_a_failing_wheel_is_only_warned_of(kind):
    table = software(do="import numpy" + HANDLING) | {"own_fault_handling": True}
    run = hosted(table, faults=[{"at_s": 0.3, "device": "rw2", "kind": kind}])
    assert (run.result.verdict, run.troubles, run.rate_deg_s < 0.3) == ("pass", [], True)


def test_the_same_faults_stop_a_run_that_does_not_ask_for_that():
    faults = [
        {"at_s": 6, "device": "imu", "kind": "silent"},
        {"at_s": 7, "duration_s": 0.5, "device": "tracker", "kind": "unplugged"},
    ]
    bench = bench_data(each_tracker={"name": "st"})
    assert hosted(software(), bench, faults=faults).result.verdict == "aborted"
    run = hosted(software() | {"own_fault_handling": True}, bench, faults=faults)
    assert (run.result.verdict, run.said.count("left to the software") >= 1) == ("pass", True)


def test_its_own_fault_handling_does_not_excuse_the_bodys_rate():
    table = software(do="outputs['wheel_torque_nm'] = [0.004] * 4") | {"own_fault_handling": True}
    assert hosted(table, safety={"guard": False}).result.reason.startswith("body: ")
