import ast
import signal
from collections import deque
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.errors import AbortError, NoSafePlanError
from hil.executive.input_log import Cue
from hil.executive.sequencer import GAVE_UP, HOLDING
from hil.ground import load_recording
from hil.runtime.job import Job, describe_run
from hil.testing.runners import _require_all
from hil.testing.script import Run
from hil.testing.session_lock import SessionLock
from tests import runs
from tests.processes import ROOT
from tests.support import make_setup
from tests.testing.labs import BRIEF, INTO_THE_CONE, ended_idle


def test_a_script_moves_the_true_body_repeats_exactly_and_replays(lab, hil):
    lab.passes("""
        @pytest.mark.parametrize("turn", "ab")
        def test(hil_run, turn):
            run = hil_run("scenario.toml", seed=5)
            run.slew(attitude_xyzw=yaw(4), wait=False)
            moving = run.wait_until(lambda state: state["rate_rad_s"][2] > 0.02, timeout_s=2)
            run.inject("rw2", "error")
            later = run.wait_until(lambda state: True, timeout_s=1)
            assert later["t_s"] == pytest.approx(moving["t_s"] + 0.01)
            assert len(run.hold(2)) == 200
            run.wait_for_event("degraded", "rw2", timeout_s=0.01)  # it came during the hold
            with pytest.raises(TimeoutError, match="no 'degraded' event came from rw2 in 0.1 s"):
                run.wait_for_event("degraded", "rw2", timeout_s=0.1)
            assert run.finish()["verdict"] == "pass"
            assert (run.folder / "run.mcap").exists()
            with pytest.raises(AbortError, match="the run has ended"):
                run.hold(1)
    """)
    first, second = map(load_recording, lab.runs())
    assert np.array_equal(first.state["truth_xyzw"], second.state["truth_xyzw"])
    held = Rotation.from_quat(first.state["truth_xyzw"][first.state["mode"] == 1][-1])
    assert held.as_rotvec(degrees=True) == pytest.approx([0, 0, 4], abs=0.1)
    assert "injected: rw2 error" in [event["text"] for event in first.events]
    assert ended_idle(first.result)
    assert hil("replay", lab.runs()[0] / "run.mcap", "--verify")[0] == 0


@pytest.mark.slow
def test_being_open_to_faults_changes_nothing_in_the_steps(lab):
    lab.passes('def test(hil_run): hil_run("scenario.toml")')
    assert lab.run("scenario.toml") == 0
    states = [load_recording(folder).state for folder in lab.runs()]
    attitudes = [state["truth_xyzw"][state["step"] == 0] for state in states]
    assert len(attitudes) == 2
    assert len(attitudes[0]) >= 20
    assert np.array_equal(*attitudes)


def test_a_hold_is_controlled_by_the_labs_law_and_an_alarm_outlives_it(lab):
    (lab.folder / "push.py").write_text(
        "class Push:\n    def torque_nm(self, tick): return 0, 0, 1e-3 * (tick.step < 0)\n"
    )
    lab.passes("""
        import signal
        def test(hil_run):
            signal.setitimer(signal.ITIMER_REAL, 1000)
            run = hil_run("scenario.toml", law={"source": "push.py:Push"})
            assert run.hold(1)[-1]["truth_rate_rad_s"][2] == pytest.approx(1e-3 / 0.05, rel=0.1)
            assert signal.setitimer(signal.ITIMER_REAL, 0)[0] > 900
    """)


def test_mistakes_are_named_and_leave_the_run_going(lab):
    lab.passes("""
        def test(hil_run):
            run = hil_run("scenario.toml")
            for words, call in {
                "no device or link 'rw9'": lambda: run.inject("rw9", "error"),
                "can only have": lambda: run.inject("imu", "seized"),
                "begins at once": lambda: run.inject("imu", "silent", at_s=1),
                "give either": lambda: run.slew(boresight=(0, 0, 1)),
                "max_rate_deg_s": lambda: run.slew(attitude_xyzw=yaw(1), max_rate_deg=1),
                "not ready": lambda: run.slew(attitude_xyzw=yaw(1), guidance="convex"),
                "cannot hold": lambda: run.slew(attitude_xyzw=object()),
                "duration_s": lambda: run.hold(0),
                "at most 604800": lambda: run.hold(1e9),
                "timeout_s": lambda: run.wait_until(bool, timeout_s=float("nan")),
            }.items():
                with pytest.raises(InputError, match=words):
                    call()
            with pytest.raises(NoSafePlanError, match="sun"):
                run.slew(boresight=[0, 0, 1], direction=[1, 0, 0])
            with pytest.raises(TimeoutError):
                run.wait_until(lambda state: state["mode"] != 1, timeout_s=0.2)
            run.inject("imu", "outlier", duration_s=0.01, size_deg_s=0.01)
    """)


def test_however_a_test_ends_the_wheels_are_idle_and_the_cones_are_judged(lab):
    lab.tests(f"""
        BAD = {INTO_THE_CONE}
        def test_asserts(hil_run):
            hil_run("scenario.toml").slew(attitude_xyzw=yaw(9), wait=False)
            assert 1 == 2
        def test_skips(hil_run):
            hil_run("scenario.toml")
            pytest.skip()
        def test_returns_in_the_cone(hil_run):
            hil_run("scenario.toml", **BAD)
        def test_skips_in_the_cone(hil_run):
            hil_run("scenario.toml", **BAD)
            pytest.skip()
        def test_unexpected_fault(hil_run):
            run = hil_run("scenario.toml")
            run.inject("can0", "bus-off", duration_s=0.1)
            run.hold(1)
        @pytest.fixture
        def broken(hil_run):
            hil_run("scenario.toml")
            raise OSError
        def test_fixture_fails(broken):
            pass
        def test_interrupted(hil_run):
            import signal
            run = hil_run("scenario.toml")
            run.wait_until(lambda state: signal.raise_signal(signal.SIGTERM), timeout_s=5)
        def test_never_reached(hil_run):
            pass
    """)
    before = signal.getsignal(signal.SIGTERM)
    assert lab.run() == pytest.ExitCode.INTERRUPTED
    assert signal.getsignal(signal.SIGTERM) == before
    assert lab.outcomes.pop("test_skips") == "skipped"
    assert list(lab.outcomes.values()).count("failed") == len(lab.outcomes) - 1 == 5
    assert "assert 1 == 2" in lab.said("test_asserts")
    assert "ok     sun_clearance_deg" in lab.said("test_asserts")
    for name in ("test_returns_in_the_cone", "test_skips_in_the_cone"):
        assert lab.reports[name].when == "call"
        assert "FAILED sun_clearance_deg: -" in lab.said(name)
    assert "the run has stopped: can0: the adapter is bus-off" in lab.said("test_unexpected_fault")
    asserted = lab.result("test_asserts")
    assert (asserted["verdict"], asserted["reason"]) == ("fail", "failed: test_failures")
    assert asserted["checks"][-1]["note"] == "the test failed: AssertionError: assert 1 == 2"
    assert lab.result("test_unexpected_fault")["verdict"] == "aborted"
    assert len(lab.runs()) == 7
    for folder in lab.runs():
        result = lab.result(folder.name)
        assert ended_idle(result)
        assert result["verdict"] != "pass"
        assert result["checks"][0]["name"] == "sun_clearance_deg"
        assert result["checks"][0]["passed"] == ("cone" not in folder.name)


@pytest.mark.slow
def test_no_run_of_a_test_goes_unjudged(lab):
    lab.tests("""
        def test_first_of_two(hil_run):
            hil_run("scenario.toml", checks={"max_final_error_deg": 1e-9})
            hil_run("scenario.toml")
        def test_checks_of_the_run(hil_run):
            hil_run("scenario.toml", checks={"max_wheel_speed_rpm": 100}).slew(attitude_xyzw=yaw(5))
        def test_never_scripted(hil_run):
            faults = [{"at_s": 0, "device": "imu", "kind": "silent"}]
            steps = [{"do": "hold", "duration_s": 2}]
            hil_run("scenario.toml", steps=steps, faults=faults, checks={"expect_fault": "imu"})
        def test_bad_change(hil_run):
            hil_run("scenario.toml", rate_hz=0)
    """)
    assert lab.run() == 1
    assert "FAILED max_final_error_deg" in lab.said("test_first_of_two")
    assert "FAILED max_wheel_speed_rpm" in lab.said("test_checks_of_the_run")
    assert "cannot be scripted" in lab.said("test_never_scripted")
    assert "scenario.toml, as the test changes it: rate_hz" in lab.said("test_bad_change")


def test_no_kernel_asserts():
    """pytest rewrites the asserts of a package that has a plug-in, into what Numba refuses."""
    texts = [path.read_text() for top in ("hil", "drivers") for path in (ROOT / top).rglob("*.py")]
    kernels = [
        node
        for text in texts
        if "hil.jit" in text and "assert " in text
        for node in ast.parse(text).body
        if {"kernel", "jitable"} & set(map(ast.unparse, getattr(node, "decorator_list", ())))
    ]
    assert not [k.name for k in kernels if any(isinstance(n, ast.Assert) for n in ast.walk(k))]


def test_an_operator_can_stop_a_scripted_run_but_not_steer_it():
    run = runs.Run(BRIEF)
    run.loop.input_log.tell(Cue("stay"))
    run.until_it_says(HOLDING)
    assert "a test is" in run.command("resume").text
    assert not run.command("slew", {"to": {"attitude_xyzw": [0, 0, 0, 1]}}).accepted
    assert run.command("hold").accepted
    assert run.finish().result.reason == "aborted by the operator"
    assert run.wheels_idle


class Lagging:
    """A real-time run whose messages from before a command are still on their way."""

    handling_signals = nullcontext

    def __init__(self):
        self.messages, self.now_s = deque(), 0.0
        self.event("operator", HOLDING)

    def post(self, topic, **fields):
        self.now_s += 0.01
        self.messages.append((topic, {"timestamp": self.now_s, "t_s": self.now_s, **fields}))

    def event(self, kind, text):
        self.post("event", kind=kind, text=text, source="")

    def both(self, age):
        self.post("state", age=age)
        self.event("degraded", age)

    def send(self, order):
        self.both("old")
        if order.verb == "slew":
            self.event("accepted", "")
            self.both("new")

    def inject(self, fault):
        in_force_s = self.now_s
        self.both("new")
        return in_force_s

    def receive(self):
        return self.messages.popleft() if self.messages else None

    def now(self):
        return self.now_s


@pytest.mark.parametrize(
    "command",
    [
        lambda run: run.slew(attitude_xyzw=[0, 0, 0, 1], wait=False),
        lambda run: run.inject("rw1", "error"),
    ],
)
def test_a_wait_is_never_met_by_what_came_before_the_command(command, tmp_path):
    """F Prime pull request 5765: an old sample met a wait, which made CI flaky."""
    setup, runner = make_setup(), Lagging()
    run = Run(Job(setup, describe_run(setup, "emulated", realtime=True), tmp_path), runner, None)
    runner.both("old")
    run.wait_until(bool, timeout_s=1)
    runner.both("old")
    run.wait_until(bool, timeout_s=1)  # which passes an event by
    command(run)
    assert run.wait_until(bool, timeout_s=1)["age"] == "new"
    assert run.wait_for_event("degraded", timeout_s=1)["text"] == "new"


def test_a_slew_that_is_given_up_has_not_arrived(tmp_path):
    setup, runner = make_setup(), Lagging()
    run = Run(Job(setup, describe_run(setup, "emulated", realtime=True), tmp_path), runner, None)
    run.slew(attitude_xyzw=[0, 0, 0, 1], wait=False)
    runner.event("warning", f"too few wheels{GAVE_UP}")
    runner.event("operator", HOLDING)
    with pytest.raises(NoSafePlanError, match="too few wheels"):
        run.hold(1)


def test_lost_messages_are_not_passed_over():
    with pytest.raises(AbortError, match="lost 3 messages"):
        _require_all(SimpleNamespace(lost=3))


def test_the_rig_is_not_armed_after_a_run_that_never_ended(tmp_path):
    SessionLock(tmp_path, "first", on_rig=True).release()
    SessionLock(tmp_path, "second", on_rig=True)._file.close()  # as when its worker is killed
    with pytest.raises(AbortError, match="the run of second never ended"):
        SessionLock(tmp_path, "third", on_rig=True)
