"""Commands, the stop sequence's settings, and reset."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.errors import InputError
from hil.executive.input_log import Stop
from hil.executive.operator import Operator
from hil.outcome import ARMED, FAULTED, STOPPING
from hil.telemetry.commands import parse_slew
from tests.runs import SHORT, Run, angles_deg, run_to_end
from tests.support import bench_data

STORED = {**SHORT, "initial": {"boresight": None, "direction": None, "wheel_speeds_rpm": [300] * 4}}
FREE_RATE_DEG_S = 4.2  # 4 x 300 rpm x 5e-5 kg m^2 / sqrt(3), about z, through the inverse inertia


def pointing(direction, **more):
    return {"to": {"boresight": [0, 0, 1], "direction": direction}, **more}


def boresight(run):
    return Rotation.from_quat(run.rig.truth.attitude).apply([0, 0, 1])


def test_hold_stops_the_slew_and_resume_finishes_the_script():
    run = Run().until(30)
    assert not run.command("resume").accepted
    assert run.command("hold").accepted
    held = boresight(run.until(40))
    assert angles_deg(boresight(run.until(200)), held) < 0.05
    assert run.command("resume").accepted
    assert run.finish().result.verdict == "pass"


def test_a_commanded_slew_goes_round_the_cone_from_a_moving_start():
    run = Run().until(8)
    assert run.command("slew", pointing([-0.9, -0.3, 0])).accepted
    run.until_it_says("holding until").advance(500)
    assert angles_deg(boresight(run), [-0.9, -0.3, 0]) < 0.05
    assert run.command("abort").accepted
    assert run.finish().result.reason == "aborted by the operator"
    assert run.least_clearance_deg() > 1.5


def test_resuming_a_hold_goes_back_to_its_goal():
    run = Run().until(78)
    run.command("slew", pointing([-1, 0, 0]))
    run.until_it_says("holding until").command("resume")
    assert run.finish().result.verdict == "pass"


@pytest.mark.parametrize(
    ("slew", "words"),
    [
        (pointing([-0.2, -0.78, -0.59]), "inside keep-out cone 'sun'"),
        (pointing([0, 0, 1], max_accel_deg_s2=500), "they can deliver"),
        (pointing([0, 0, 1], final_rate_deg_s=1), "must end at rest"),
    ],
)
def test_a_refused_slew_changes_nothing(slew, words):
    run = Run().until(20)
    reply = run.command("slew", slew)
    assert (reply.accepted, words in reply.text) == (False, True)
    assert np.array_equal(run.finish().column("truth_xyzw"), run_to_end().column("truth_xyzw"))


def test_commands_are_refused_in_the_wrong_mode_or_late():
    run = Run(SHORT).until(1)
    for verb in ("hold", "release", "reset"):
        assert not run.command(verb).accepted
    assert "disarmed" in run.command("slew", pointing([0, 1, 0])).text
    assert "expired" in run.until(3).command("abort", expires_s=2.9).text
    assert run.finish().result.verdict == "pass"


def test_a_wheel_lost_in_a_commanded_slew_does_not_lose_the_slew():
    run = Run({"faults": [{"at_s": 12, "device": "rw1", "kind": "error"}]}).until(8)
    run.command("slew", pointing([0, 1, 0]))
    run.until_it_says("holding until").advance(500)
    assert "carrying on without it" in run.said
    assert angles_deg(boresight(run), [0, 1, 0]) < 0.05


def test_the_run_says_how_fast_stored_momentum_will_turn_the_table():
    run = run_to_end(STORED)
    assert f"the table will turn at {FREE_RATE_DEG_S} deg/s" in run.said
    assert run.rate_deg_s == pytest.approx(FREE_RATE_DEG_S, rel=0.05)
    assert "will turn" not in run_to_end(SHORT).said


def test_a_bench_can_leave_its_wheels_coasting_or_skip_the_braking():
    coasting = run_to_end(STORED, bench_data({"stop": {"wheels": "coast"}}))
    assert coasting.rate_deg_s < 0.2
    assert coasting.wheels_idle
    run = Run(None, bench_data({"stop": {"brake": False, "wheels": "coast"}})).until(30)
    run.loop.input_log.tell(Stop("stop"))
    assert run.finish().rate_deg_s == pytest.approx(5, abs=0.1)


def holding(above_deg_s=2, scenario=STORED):
    return Run(scenario, bench_data({"stop": {"hold_above_deg_s": above_deg_s}}), attended=True)


def test_a_bench_can_hold_until_the_operator_has_the_table():
    run = holding().until_it_says("take the table in hand").until(100)
    assert (run.status.score.mode, run.wheels_idle) == (STOPPING, False)
    assert run.rate_deg_s < 0.1
    assert run.command("release").accepted
    assert run.finish().result.verdict == "pass"
    assert "in hand" not in holding(5).finish().said


def test_the_hold_ends_with_a_fault_a_second_interrupt_or_no_operator():
    faulty = {**STORED, "faults": [{"at_s": 30, "device": "imu", "kind": "silent"}]}
    assert holding(2, faulty).finish().wheels_idle
    run = holding().until(30)
    run.loop.input_log.tell(Stop("again", at_once=True))
    assert run.finish().wheels_idle
    run = holding().until(30)
    run.executive.attended = False
    assert run.finish().wheels_idle


def faulted(duration_s, wait_s=100):
    fault = {"at_s": 10, "device": "imu", "kind": "silent", "duration_s": duration_s}
    return Run({"faults": [fault], "safety": {"reset_wait_s": wait_s}}, attended=True)


def test_a_fault_latches_until_it_has_gone_and_is_reset():
    """ros2_control issue 2318: stale controller state made the hardware jump when it came back."""
    run = faulted(20).until_it_says("hil send reset").until(25)
    assert "imu: sends no valid data" in run.command("reset").text
    assert run.until(60).status.score.mode == FAULTED
    assert run.wheels_idle
    assert not run.executive.core.controller.integral_rad_s2.any()
    assert run.command("reset").accepted
    run.finish()
    again = (run.column("t_s") > 60) & (run.column("mode") == ARMED)
    assert np.abs(run.column("wheel_torque_nm")[again][:2]).max() < 1e-3
    assert run.check("max_final_error_deg").passed
    assert run.least_clearance_deg() > 1.5
    assert (run.result.verdict, run.result.reason) == ("fail", "failed: faults_reset")


def test_with_no_reset_the_first_cause_stands():
    run = faulted(1, wait_s=5).finish()
    assert (run.result.verdict, run.result.reason) == ("aborted", "imu: sends no valid data")
    run = faulted(1, wait_s=100_000).until(30)
    run.loop.input_log.tell(Stop("enough"))
    assert run.finish().result.reason == "imu: sends no valid data"


def test_a_hold_cancels_a_slew_that_is_still_being_planned():
    run = Run(SHORT, attended=True).until(2.5)
    run.loop.input_log.tell(
        Operator(7, "slew", parse_slew({"to": {"attitude_xyzw": [1, 0, 0, 9]}}), None)
    )
    assert run.command("hold").accepted
    run.until(12)
    assert [(reply.ticket, reply.accepted) for reply in run.replies] == [(7, False)]
    assert abs(run.rig.truth.attitude[0]) < 0.001


@pytest.mark.parametrize("guidance", ["sas", "min-time"])
@pytest.mark.parametrize("limit", [{"max_rate_deg_s": 1e-9}, {"max_accel_deg_s2": 1e-11}])
def test_a_commanded_slew_may_last_no_longer_than_a_scenario(guidance, limit):
    reply = Run(SHORT).until(3).command("slew", pointing([0, 1, 0], guidance=guidance, **limit))
    assert (reply.accepted, "past the limit of 604800 s" in reply.text) == (False, True)


def test_a_detour_counts_towards_that_limit():
    run, beyond = Run(SHORT).until(3), [1, 0, -1]  # 135 deg away, past the Sun
    assert "past the limit" in run.command("slew", pointing(beyond, max_rate_deg_s=2.25e-4)).text
    assert run.command("slew", pointing(beyond, max_rate_deg_s=1e-3)).accepted


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"duration_s": 5}, 'duration_s: is only for guidance = "own"'),
        ({"guidance": "own"}, "duration_s: is missing"),
        ({"guidance": "own", "duration_s": 1e9}, "<= 604800"),
        ({"partner_to": {"attitude_xyzw": [0, 0, 0, 0]}}, "zero quaternion"),
    ],
)
def test_a_commanded_slew_has_the_rules_of_a_step(keys, words):
    with pytest.raises(InputError, match=words):
        parse_slew(pointing([0, 1, 0], **keys))


def test_a_command_cannot_move_a_partner_that_is_not_there():
    slew = pointing([0, 1, 0], partner_to={"attitude_xyzw": [0, 0, 0, 1]})
    reply = Run(SHORT).until(3).command("slew", slew)
    assert (reply.accepted, reply.text) == (False, "partner_to: needs a [partner] table")


def test_a_commanded_axis_and_angle_is_warned_of():
    run = Run(SHORT).until(3)
    reply = run.command("slew", {"to": {"attitude_xyzw": [0, 0, 1, 30]}})
    assert reply.accepted
    assert "; warning: to.attitude_xyzw: has length 30, not 1" in reply.text
    (warning,) = (event for event in run.history.events if event.kind == "warning")
    assert warning.text.startswith("commanded: to.attitude_xyzw: has length 30")
    assert "to yaw 3.8, pitch 0.0, roll 0.0 deg" in run.until_it_says("commanded: slew of").said
