"""Whole sessions as processes. The hardware backend runs against `hil emulate`."""

import itertools
import json
import re
import signal

import pytest

from hil.ground import Subscriber, load_recording
from hil.telemetry.command_client import CommandClient
from tests.processes import free_endpoint, wait_for
from tests.support import bench_data
from tests.testing.labs import PLUGIN, ended_idle

pytestmark = pytest.mark.slow
RIG = "--hil-backend=hardware", "--hil-arm", "--hil-bench=served.toml"
SCRIPTS = """
    def test_slew(hil_run):
        run = hil_run("scenario.toml")
        run.slew(attitude_xyzw=yaw(3))
        time.sleep(0.5)  # samples from before the next command pile up
        run.slew(attitude_xyzw=yaw(0), wait=False)
        run.wait_until(lambda state: state["rate_rad_s"][2] < -0.01, timeout_s=5)
        assert abs(run.hold(1)[-1]["estimate_xyzw"][2]) < 0.002

    def test_fault(hil_run):
        run = hil_run("scenario.toml")
        before_s = run.hold(0.1)[-1]["t_s"]
        time.sleep(0.5)
        run.inject("rw2", "error")
        after = run.wait_until(bool, timeout_s=1)
        assert after["t_s"] - before_s > 0.5
        run.wait_for_event("degraded", "rw2", timeout_s=2)
"""
ENDLESS = """
    def test_first(hil_run):
        run = hil_run("scenario.toml")
        run.slew(attitude_xyzw=yaw(30), wait=False)
        run.wait_until(lambda state: state["rate_rad_s"][2] > 0.02, timeout_s=5)
        pathlib.Path("moving").touch()
        {}

    def test_second(hil_run):
        hil_run("scenario.toml")
"""


def session(commands, *arguments):
    return commands.python("-m", "pytest", *PLUGIN, "-ra", *arguments)


def test_emulated_runs_go_side_by_side_and_replay(lab, commands, hil):
    lab.tests(SCRIPTS)
    tests = session(commands, "--hil-backend=emulated", "-n2")
    assert tests.wait(300) == 0, tests.output
    assert len({folder.parent for folder in lab.runs()}) == 1
    assert len(lab.runs()) == 2
    for folder in lab.runs():
        assert ended_idle(lab.result(folder.name))
        assert hil("replay", folder / "run.mcap", "--verify")[0] == 0


def test_workers_take_turns_on_the_rig_where_injecting_skips(lab, commands):
    lab.configure("hil_scenarios = scenario.toml")
    lab.scenario({"checks": {"max_estimator_error_deg": 1, "without_truth": "skip"}})
    lab.tests(SCRIPTS)
    commands.emulate("scenario.toml")
    tests = session(commands, *RIG, "-n2")
    assert tests.wait(300) == 0, tests.output
    assert "2 passed, 1 skipped" in tests.output
    assert "injects no faults, and this needs rw2 error" in tests.output
    assert "not judged, as they need the simulated truth: max_estimator_error_deg" in tests.output
    runs = list(map(load_recording, lab.runs()))
    spans = sorted(tuple(run.state["timestamp"][[0, -1]]) for run in runs)
    assert all(a[1] < b[0] for a, b in itertools.pairwise(spans))
    assert all(ended_idle(run.result) for run in runs)


@pytest.mark.parametrize(
    ("name", "doing"),
    [
        ("SIGINT", "run.hold(60)"),
        ("SIGTERM", "run.hold(60)"),
        ("SIGINT", "time.sleep(60)"),
        ("SIGKILL", "time.sleep(60)"),
    ],
)
def test_a_signal_ends_the_session_with_idle_wheels_and_judged_cones(lab, commands, name, doing):
    lab.tests(ENDLESS.format(doing))
    tests = session(commands, "--hil-backend=emulated")
    wait_for(lambda: (lab.folder / "moving").exists() or tests.poll() is not None, 300)
    tests.send_signal(getattr(signal, name))
    assert tests.wait(60) in (pytest.ExitCode.INTERRUPTED, -signal.SIGKILL), tests.output
    wait_for(lambda: lab.result()["checks"])
    assert lab.result()["verdict"] == "aborted"
    assert lab.result()["checks"][0]["passed"]
    assert ended_idle(lab.result())


def test_the_rig_is_not_armed_again_after_an_operator_aborts(lab, commands):
    lab.tests(ENDLESS.format("run.hold(60)"))
    commands.emulate("scenario.toml")
    tests = session(commands, *RIG, "--hil-telemetry", endpoint := free_endpoint())
    wait_for(lambda: (lab.folder / "moving").exists() or tests.poll() is not None, 300)
    with Subscriber(endpoint, "setup") as subscriber:
        client = CommandClient(subscriber.receive(10)[1]["commands"])
    assert client.send("abort").accepted
    client.close()
    assert tests.wait(60) == 1
    assert "2 failed" in tests.output
    assert re.search("not armed again .*test_first was aborted: .* operator", tests.output)
    assert ended_idle(lab.result("test_first"))
    assert not list(lab.folder.glob("runs/*/*test_second/run.mcap"))


@pytest.mark.parametrize("backend", ["emulated", "hardware"])
def test_only_a_real_table_waits_to_be_taken_in_hand(lab, commands, backend):
    spinning = {"initial": {"wheel_speeds_rpm": [100] * 4}}
    lab.scenario(spinning, bench_data({"stop": {"hold_above_deg_s": 0.5}}))
    if backend == "hardware":
        commands.emulate("scenario.toml")
        tests = session(commands, "scenario.toml", *RIG)
        tests.wait_to_say("take the table in hand")
        endpoint = re.search(r"takes commands on (\S+)", tests.output)[1]
        assert commands.hil("send", "release", "--to", endpoint).wait(30) == 0
    else:
        tests = session(commands, "scenario.toml", "--hil-backend=emulated")
    assert tests.wait(300) == 0, tests.output
    assert "take the table in hand" in json.dumps(lab.result())
    assert ended_idle(lab.result())
