"""How a run starts, and each way in which it ends."""

import math

import numpy as np
import pytest

from hil.errors import DeviceError
from hil.executive.input_log import Stop
from hil.outcome import ARMED, DISARMED, FAULTED, STOPPING
from tests.runs import SHORT, Run, run_to_end
from tests.support import bench_data


def never_moved(run):
    return not run.column("wheel_torque_nm").any() and set(run.column("mode")) <= {DISARMED}


def at_rest(run):
    rate, speeds = run.column("truth_rate_rad_s")[-1], run.column("wheel_speed_rad_s")[-1]
    return np.degrees(np.linalg.norm(rate)) < 0.2 and np.abs(speeds).max() < 2


def test_a_run_goes_through_its_modes_and_steps_in_order():
    run = run_to_end(SHORT)
    stages = list(dict.fromkeys(zip(run.column("mode"), run.column("step"), strict=True)))
    assert stages[:4] == [(DISARMED, -1), (ARMED, -1), (ARMED, 0), (ARMED, 1)]
    assert (STOPPING, -1) in stages
    assert run.column("mode")[-1] == DISARMED
    assert run.column("t_s")[run.column("mode") == ARMED][0] >= 2  # once it has settled
    assert (run.column("step") == 1).sum() == 200
    assert run.result.ticks == len(run.column("t_s"))


def test_a_later_step_with_no_safe_plan_stops_the_first_from_moving():
    into_the_sun = {"do": "slew", "to": {"boresight": [0, 0, 1], "direction": [1, 0, 0.1]}}
    run = run_to_end({**SHORT, "steps": [SHORT["steps"][0], into_the_sun]})
    assert run.result.exit_status == 1
    assert "steps[1]: no safe plan: the goal is inside keep-out cone 'sun'" in run.result.reason
    assert never_moved(run)


def test_limits_past_the_wheels_are_bad_input():
    run = run_to_end({**SHORT, "steps": [{**SHORT["steps"][0], "max_accel_deg_s2": 100}]})
    assert run.result.exit_status == 2
    assert "they can deliver" in run.result.reason
    assert never_moved(run)


def test_a_missed_check_fails_the_run():
    run = run_to_end(
        {**SHORT, "checks": {"max_final_error_deg": 1e-7, "max_tracking_error_deg": 1}}
    )
    assert (run.result.verdict, run.result.reason) == ("fail", "failed: max_final_error_deg")


def test_a_cone_is_judged_by_the_truth_which_the_estimate_may_miss():
    cone = {"boresight": [0, 0, 1], "direction": [1, 0, 0], "half_angle_deg": 89.6, "margin_deg": 0}
    cones = [{**cone, "direction": way} for way in ([1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0])]
    # The tracker's own frame has the boresight in the clear, but it is mounted askew.
    hold = [{"do": "hold", "duration_s": 10}]
    run = Run({**SHORT, "keep_out": cones, "steps": hold, "checks": None})
    run.until(2.5).rig.links[0].world.trackers.mounting[0] = [0.005, 0.005, 0, 0.999975]
    run.finish()
    assert run.least_clearance_deg() < 0
    assert not all(check.passed for check in run.result.checks)
    assert run.result.verdict == "fail"


@pytest.mark.parametrize(
    ("scenario", "tracker", "words"),
    [
        ({"initial": {"rate_deg_s": [0, 0, 5]}}, {}, "tracker: gives no attitude"),
        ({"truth": {"sun_direction": [1, 0, 0]}}, {"sun_exclusion_deg": 179}, "gives no attitude"),
        (
            {"initial": {"rate_deg_s": [0, 0, 2.5]}, "truth": {"gyro_misalignment_deg": 120}},
            {},
            "disagrees with the gyro",
        ),
    ],
)
def test_an_estimate_that_does_not_settle_never_arms(scenario, tracker, words):
    run = run_to_end({"keep_out": None, **scenario}, bench_data(each_tracker=tracker))
    assert run.result.exit_status == 2
    assert words in run.result.reason
    assert never_moved(run)
    assert not run.result.checks[0].passed


def test_a_device_that_does_not_come_up_is_named_with_its_own_words():
    run = Run(SHORT)
    run.rig.imu.waiting_for = lambda: "check the cable"
    assert (run.finish().result.exit_status, run.result.reason) == (2, "imu: check the cable")


def test_a_wheel_that_does_not_arm_idles_the_others():
    run = Run(SHORT)
    run.rig.wheels[2].arm = lambda: None
    assert run.finish().result.exit_status == 2
    assert run.wheels_idle
    assert not run.column("wheel_torque_nm").any()


def test_a_wheel_left_armed_by_a_dead_host_is_idled_first():
    run = Run(SHORT)
    run.rig.wheels[0].arm()
    assert run.until(0.5).wheels_idle
    assert run.finish().result.verdict == "pass"


def test_an_interruption_brings_the_body_to_rest_and_idles():
    run = Run().until(30)
    run.loop.input_log.tell(Stop("asked to"))
    assert (run.finish().result.exit_status, run.result.reason) == (3, "asked to")
    assert at_rest(run)
    assert run.wheels_idle
    assert run.least_clearance_deg() > 1.5
    assert run.check("max_final_error_deg").value is None


def test_an_interruption_before_arming_moves_nothing():
    run = Run().until(1)
    run.loop.input_log.tell(Stop("asked to"))
    assert run.finish().result.exit_status == 3
    assert never_moved(run)


def test_the_stop_sequence_can_be_cut_short():
    run = Run().until(30)
    run.loop.input_log.tell(Stop("first"))
    run.advance(5)
    run.loop.input_log.tell(Stop("second", at_once=True))
    run.advance(1)
    assert run.wheels_idle
    assert run.finish().result.reason == "first"


def freeze(wheel):
    sample = wheel.read()
    wheel.read = lambda: sample


def raising(error):
    def call(*_):
        raise error

    return call


@pytest.mark.parametrize(
    ("break_it", "words"),
    [
        (lambda rig: setattr(rig.imu, "read", list), "imu: sends no valid data"),
        (lambda rig: setattr(rig.imu, "read", raising(KeyError())), "imu: its driver raised"),
        (lambda rig: setattr(rig.trackers[0], "read", raising(DeviceError("no"))), "tracker: no"),
        (lambda rig: setattr(rig.wheels[1], "set_torque", raising(DeviceError("no"))), "rw2: no"),
        (
            lambda rig: freeze(rig.wheels[1]),
            "rw2: sends no valid",
        ),
        (lambda rig: rig.wheels[3].idle(), "rw4: the drive disarmed itself"),
    ],
)
def test_a_failing_device_is_named_and_every_wheel_is_idled(break_it, words):
    """python-can issue 1667: a bus error ended the reader, and nothing said so."""
    run = Run().until(30)
    break_it(run.rig)
    spared = words.startswith("rw")
    assert run.finish().result.exit_status == (0 if spared else 3)
    assert run.troubles[0].text.startswith(words)
    assert run.column("mode")[-1] == (DISARMED if spared else FAULTED)
    assert not any(type(wheel).read(wheel).armed for wheel in run.rig.wheels)


def test_a_wheel_that_will_not_idle_spoils_a_pass():
    run = Run(SHORT)
    run.rig.wheels[0].idle = lambda: None
    assert run.finish().result.exit_status == 3
    assert "rw1: told to idle, but did not confirm" in run.result.reason


def test_a_torque_that_is_not_finite_never_reaches_a_wheel():
    run = Run(SHORT).until(3)
    run.executive.core.controller.integral_rad_s2[0] = math.nan
    assert "not finite" in run.finish().result.reason
    assert np.isfinite(run.column("wheel_torque_nm")).all()
    assert run.wheels_idle


def test_closing_a_loop_in_flight_idles_the_wheels():
    run = Run(SHORT).until(3)
    assert not run.wheels_idle
    run.loop.close()
    assert run.wheels_idle


class SlowPlanner(Run):
    """Answers come `delay_s` after they are asked for."""

    def __init__(self, delay_s, scenario):
        super().__init__(scenario)
        self._due, deliver = [], self.loop.input_log.deliver
        self.loop.input_log.deliver = lambda reply: self._due.append((self.now_s + delay_s, reply))
        tick = self.loop.tick

        def late_tick():
            while self._due and self._due[0][0] <= self.now_s:
                deliver(self._due.pop(0)[1])
            tick()

        self.loop.tick = late_tick


def test_the_body_holds_while_a_plan_is_made():
    run = SlowPlanner(1.5, {**SHORT, "checks": {"max_tracking_error_deg": 0.05}})
    assert run.finish().result.verdict == "pass"
    assert not run.column("reference_rate_rad_s")[run.column("step") == 0][:140].any()


def test_a_moving_body_stops_if_its_plan_is_late():
    run = SlowPlanner(1.0, {"initial": {"rate_deg_s": [0, 0, 2]}})
    assert run.finish().result.verdict == "pass"
    assert "its plan is late" in run.said


def test_a_planner_that_never_answers_ends_the_run():
    run = SlowPlanner(math.inf, SHORT).finish()
    assert (run.result.exit_status, run.result.reason) == (3, "no plan came within 120 s")
