"""Judging by what is seen, with made-up sightings and no clock."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest
from msgspec import structs
from scipy.spatial.transform import Rotation

from hil.dashboard.run_state import RunState
from hil.errors import AbortError, DeviceError, FaultError
from hil.executive.planning import answer, initial_situation, plan_steps
from hil.executive.scenario_file import load_setup
from hil.jit import new
from hil.outcome import Event
from hil.ports import AttitudeSample
from hil.runtime.job import History, Job, describe_run, judge
from hil.runtime.watching.loop import WatchingLoop
from hil.runtime.watching.observer import Observer
from hil.runtime.watching.sighting import Sighting, TrackerSighter
from hil.runtime.watching.terms import as_firmware
from hil.telemetry.setup_message import setup_fields
from hil.telemetry.stream import Stream
from hil.units import RPM
from hil.verdict.result import as_junit
from hil.verdict.status import Status
from tests.runtime.firmware.flights import BENCH, IN_THE_WAY, TURN, hold, mocap_bench, scenario
from tests.support import make_setup, merged, mostly_slow

ARMED_S = 100.0


def yaw(angle_deg):
    return tuple(Rotation.from_euler("z", angle_deg, degrees=True).as_quat().tolist())


class Watch:
    def __init__(self, changes=None, *, on_rig=False, setup=None):
        usual = {"rate_hz": 20, "checks": {"max_final_error_deg": 180}}  # the body may stay put
        setup = setup or make_setup(
            scenario(usual | (changes or {})), mocap_bench() if on_rig else BENCH
        )
        info = describe_run(setup, "hardware" if on_rig else "emulated", realtime=True)
        self.job = Job(setup, structs.replace(info, watched=True))
        self.observer, self.status = Observer(setup, on_rig=on_rig), new(Status)
        self.messages, self._on_rig = [], on_rig
        sink = lambda *message: self.messages.append(message)  # noqa: E731
        stream = Stream([sink], setup_fields(setup, self.job.info), 0.0)
        self.loop = WatchingLoop(self.observer, self.status, stream, on_rig=on_rig)

    def fly(self, seen=lambda t_s: {}, attitude=(0, 0, 0, 1)):
        """`seen` gives what differs, at a time since arming, from a body held at rest."""
        observer, setup, tick = self.observer, self.job.setup, -20
        wheels = [] if self._on_rig else [0.0] * len(setup.bench.wheels)
        while not observer.done:
            now_s = ARMED_S + (t_s := tick * setup.period_s)
            usual = Sighting(now_s, attitude, (0, 0, 0), 0.0, wheels, wheels, t_s >= 0, now_s)
            self.loop.tick(usual._replace(**seen(t_s)))
            while observer.outbox:
                if not isinstance(item := observer.outbox.pop(0), Event):
                    observer.follower.deliver(answer(setup, item))
            if observer.ready:
                observer.offered_s = ARMED_S
            tick += 1
        history = History(completed=observer.completed, limit_checks=observer.limit_checks)
        self.result = judge(self.job, self.status, history)
        self.checks = {check.name: check for check in self.result.checks}
        self.states = [message for topic, message in self.messages if topic == "state"]
        return self


def turning(t_s):
    return {"attitude": yaw(2 * min(max(t_s, 0), 2.29))}


@pytest.mark.parametrize("on_rig", [False, True])
def test_with_no_checks_it_must_still_arrive(on_rig):
    still, turned = (Watch({"checks": {}}, on_rig=on_rig) for _ in range(2))
    assert still.fly().result.reason == "failed: steps[0].arrival_error_deg"
    assert turned.fly(turning).result.verdict == "pass"


def test_the_clock_starts_at_arming_and_an_own_slew_has_its_goal_as_the_reference():
    watch = Watch({"checks": {"max_final_error_deg": 0.01}}).fly(turning)
    first, last = watch.states[0], watch.states[-1]
    assert (watch.result.verdict, watch.result.judged_by) == ("pass", "truth")
    assert (first["t_s"], first["timestamp"], first["step"], last["step"]) == (0, ARMED_S, 0, 1)
    assert last["t_s"] == pytest.approx(2.95)
    assert first["error_deg"] == pytest.approx(math.degrees(2 * math.atan(0.04)))
    assert Watch({"checks": {"max_final_error_deg": 1}}).fly().result.verdict == "fail"


def test_a_planned_slew_lasts_as_long_as_the_plan_from_the_pose_at_arming():
    def lasts_s(start_deg):
        steps = [{"do": "slew", "to": {"attitude_xyzw": yaw(-20)}}]
        watch = Watch({"steps": steps}).fly(lambda t_s: {"attitude": yaw(start_deg * (t_s >= 0))})
        setup = make_setup(
            scenario({"steps": steps, "initial": {"attitude_xyzw": yaw(start_deg)}}), BENCH
        )
        (plan,) = plan_steps(setup, initial_situation(setup))
        middle = watch.states[len(watch.states) // 2]
        assert middle["error_deg"] == pytest.approx((20 + start_deg) / 2, abs=0.7)
        assert watch.result.duration_s == pytest.approx(plan.duration_s, abs=0.1)
        return plan.duration_s

    assert lasts_s(0) > lasts_s(-15) + 1


@pytest.mark.parametrize(
    "name",
    mostly_slow(
        ["koenig-a", "mcinnes-sun-and-moon", "convex-exposure", "identify-alignment"], quick=0
    ),
)
def test_a_body_that_follows_the_reference_of_any_method_passes(name):
    setup = as_firmware(load_setup(name))
    watch, start = Watch(setup=setup), setup.scenario.initial.attitude
    reference = watch.observer.core.reference.attitude
    watch.fly(lambda _: {"attitude": tuple(reference) if reference.any() else start})
    assert watch.result.verdict == "pass", watch.result.reason


@pytest.mark.parametrize("on_rig", [False, True])
def test_a_cone_that_is_passed_through_fails_and_is_named_with_the_time(on_rig):
    watch = Watch({"keep_out": [IN_THE_WAY]}, on_rig=on_rig).fly(turning)
    check = watch.checks["lamp_clearance_deg"]
    assert watch.result.reason == "failed: lamp_clearance_deg"
    assert (check.value, check.note) == (pytest.approx(-1), "least at 1.15 s")
    assert watch.result.judged_by == ("estimate" if on_rig else "truth")


def test_a_moving_cone_moves_from_arming():
    cone = {**IN_THE_WAY, "direction": [1, -0.1, 0], "axis": [0, 0, 1], "rate_deg_s": 3}
    check = Watch({"keep_out": [cone]}).fly().checks["lamp_clearance_deg"]
    assert (check.passed, check.note) == (False, "least at 1.90 s")


@pytest.mark.parametrize(
    ("field", "limit", "name", "note"),
    [
        ("rate_rad_s", math.radians(15), "body_rate_limit_deg_s", "worst at 1.00 s"),
        ("wheel_speed_rad_s", 6000 * RPM, "wheel_speed_limit_rpm", "worst at 1.00 s, for y"),
    ],
)
def test_passing_a_limit_of_the_bench_fails(field, limit, name, note):
    def peaking(share):
        return Watch().fly(lambda t_s: {field: (0, -share * limit * (t_s == 1), 0)})

    assert peaking(0.999).result.verdict == "pass"
    watch = peaking(1.001)
    assert (watch.result.reason, watch.checks[name].note) == (f"failed: {name}", note)
    assert peaking(math.nan).checks[name].passed is False


@pytest.mark.parametrize("last_s", [0.2, 2.6])
def test_firmware_that_goes_quiet_never_passes_even_just_before_the_end(last_s):
    def quiet(t_s):
        return {"commanded_s": ARMED_S + min(t_s, last_s)}

    with pytest.raises(FaultError, match=f"stopped commanding the wheels at {last_s:.2f} s"):
        Watch({"software": {"launch": ["qemu"]}}).fly(quiet)
    board = Watch({"software": {"launch": None}}).fly(quiet).result
    assert (board.reason, board.duration_s) == ("failed: wheel_command_gap_s", pytest.approx(2.95))


def test_slow_firmware_is_given_its_step_timeout():
    def every_3_s(t_s):
        return {"commanded_s": ARMED_S + t_s // 3 * 3}

    assert (
        not Watch({"software": {"launch": None}})
        .fly(every_3_s)
        .checks["wheel_command_gap_s"]
        .passed
    )
    patient = {"software": {"step_timeout_s": 3.5}, "steps": [hold(4)]}
    assert Watch(patient).fly(every_3_s).result.duration_s == pytest.approx(3.95)


@pytest.mark.parametrize(
    ("software", "waits_s"),
    [({"launch": ["qemu"]}, 30), ({}, 600), ({"start_timeout_s": 1}, 1)],
)
def test_no_wheel_is_armed_in_time(software, waits_s):
    with pytest.raises(FaultError, match=f"armed no wheel within {waits_s} s"):
        Watch({"software": software}).fly(lambda t: {"armed": False, "time_s": ARMED_S + 50 * t})


def test_checks_with_no_meaning_are_skipped_each_with_its_reason():
    bounds = [{"field": name, "max": 0.1} for name in ("guard_nm", "rate_rad_s", "late_s")]
    asked = {
        "max_guard_s": 0,
        "max_estimator_error_deg": 1,
        "max_missed_deadlines": 0,
        "expect_fault": "x",
        "bounds": [*bounds, {"field": "truth_rate_rad_s", "max": 0.1}],
    }
    steps = [{**TURN, "checks": {"max_guard_s": 0}}]
    watch = Watch({"checks": asked, "steps": steps}).fly(turning)
    cases = ElementTree.fromstring(as_junit(watch.result)).findall("*/testcase[skipped]")
    reasons = {case.get("name"): case[0].text for case in cases}
    words = {
        "max_guard_s": "no guard",
        "steps[0].max_guard_s": "no guard",
        "guard_nm.max": "no guard",
        "max_estimator_error_deg": "no estimator",
        "rate_rad_s.max": "bound truth_rate_rad_s",
        "late_s.max": "its timing",
        "max_missed_deadlines": "its timing",
        "expect_fault": "detects no faults",
    }
    assert reasons.keys() == words.keys() == set(watch.result.skipped)
    assert all(words[name] in reason for name, reason in reasons.items())
    assert watch.result.verdict == "pass"
    assert watch.checks.keys() == {
        *("sun_clearance_deg", "steps[0].arrival_error_deg", "truth_rate_rad_s.max"),
        *("body_rate_limit_deg_s", "wheel_speed_limit_rpm", "wheel_command_gap_s"),
    }


def test_on_a_rig_the_wheels_are_not_judged():
    watch = Watch({"checks": {"max_wheel_speed_rpm": 1}}, on_rig=True).fly()
    assert watch.result.skipped == ["max_wheel_speed_rpm", "wheel_speed_limit_rpm"]
    assert np.isnan(watch.states[-1]["wheel_speed_rad_s"]).all()


def test_the_telemetry_makes_nothing_up_and_the_displays_show_the_truth():
    watch, shown = Watch().fly(turning), RunState()
    for name in ("estimate_xyzw", "rate_rad_s", "gyro_rad_s", "sigma_rad", "guard_nm"):
        assert np.isnan(watch.states[-1][name]).all()
    assert "health" not in {topic for topic, _ in watch.messages}
    for topic, message in watch.messages:
        shown.take(topic, message, 0.0)
    assert (shown.ignored, shown.state.estimate_xyzw) == (0, pytest.approx(yaw(4.58)))


def test_a_tracker_that_goes_silent_or_never_speaks_ends_the_run():
    def blind(from_s, until_s):
        return lambda t_s: {"attitude": None} if from_s < t_s < until_s else {}

    assert Watch(on_rig=True).fly(blind(1, 1.4)).result.verdict == "pass"
    with pytest.raises(AbortError, match=r"after 2\.80 s, so a cone could have been crossed"):
        Watch(on_rig=True).fly(blind(2.81, 99))
    with pytest.raises(DeviceError, match="no tracker gave an attitude in 10 s; no frames"):
        Watch(on_rig=True).fly(lambda _: {"attitude": None, "trouble": "no frames"})


def sighted(fixes, **changes):
    """From two trackers at 120 Hz. `fixes` gives a time's pairs of an index and a fix's values."""
    bench, sightings = mocap_bench(), []
    first = merged(bench["trackers"][0], changes)
    bench["trackers"] = [first, merged(first, {"name": "second", "device": {"body": 3}})]
    sighter = TrackerSighter(make_setup(scenario(), bench).bench, sightings.append)
    for t_s in np.arange(240) / 120:
        for index, values in fixes(t_s):
            sighter.take(index, AttitudeSample(t_s, *values), t_s + 0.006)
    return sightings


def test_a_fix_is_turned_into_body_axes_and_gives_the_rate():
    mounting = Rotation.from_euler("x", 90, degrees=True)

    def fixes(t_s):
        return [(0, (True, tuple((Rotation.from_quat(yaw(10 * t_s)) * mounting).as_quat())))]

    last = sighted(fixes, mounting_xyzw=mounting.as_quat().tolist())[-1]
    assert last.attitude == pytest.approx(yaw(10 * last.time_s))
    assert np.degrees(last.rate_rad_s) == pytest.approx([0, 0, 10])


@pytest.mark.parametrize(
    "bad", [(False, yaw(1.5)), (True, yaw(1)), (True, (0, 0, 0, 0)), (True, (math.nan,) * 4)]
)
def test_a_tracker_that_is_blind_stuck_or_wrong_hands_over_to_the_next(bad):
    def first(t_s):
        return [(0, (True, yaw(t_s)) if t_s <= 1 else bad)]

    assert sighted(first)[-1].time_s == 1
    both = sighted(lambda t_s: [*first(t_s), (1, (True, yaw(-t_s)))])
    assert all((s.attitude[2] > 0) == (s.time_s <= 1) for s in both)
    assert np.diff([s.time_s for s in both]).max() < 0.03
    assert both[-1].time_s > 1.9
