"""Runs in real time, as processes, over ptys and loopback."""

import contextlib
import json
import re
import signal

import pytest
import zmq

from hil.telemetry.recording import Recording
from tests.processes import ROOT, free_endpoint
from tests.runs import SHORT
from tests.support import SAMPLES, bench_data, mostly_slow, scenario_data, write_files


def result_in(folder):
    return json.loads((folder / "out/result.json").read_text())


def states_in(folder):
    return [state for _, state in Recording(folder / "out/run.mcap").messages("state")]


def docs_subscriber(commands, endpoint):
    """The docs' own listing, which prints a line for each message."""
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/reference/telemetry.md").read_text(), re.S
    )[1]
    assert len(code.splitlines()) <= 10
    return commands.python("-c", code.replace("tcp://127.0.0.1:9872", endpoint))


def run_watched(commands, scenario, backend):
    endpoint, options = free_endpoint(), ["--backend", backend, "--realtime"]
    subscriber = docs_subscriber(commands, endpoint)
    if backend == "hardware":
        commands.emulate(scenario)
        options += ["--bench", "served.toml", "--arm"]
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm = 1
        stalled.subscribe("")
        stalled.connect(endpoint)
        run = commands.run(scenario, *options, endpoint=endpoint)
        assert run.wait(200) == 0, run.output
    result, states = result_in(commands.folder), states_in(commands.folder)
    every = list(range(result["ticks"]))
    subscriber.wait_to_say(f"\n{every[-1]} ")
    assert [int(line.split()[0]) for line in subscriber.output.splitlines()] == every
    assert [state["seq"] for state in states] == every
    assert result["judged_by"] == ("estimate" if backend == "hardware" else "truth")
    assert ("truth_xyzw" in states[0]) == (backend != "hardware")
    assert {"priority", "cpu", "memory_locked", "missed_deadlines"} <= result["timing"].keys()
    assert result["timing"]["lateness_us"]["max"] > 0
    assert result["events"][-1]["kind"] == "idle"


@pytest.mark.parametrize("backend", mostly_slow(["emulated", "sim", "hardware"], quick=1))
def test_a_slew_passes_and_a_subscriber_hears_all_of_it_beside_a_stalled_one(commands, backend):
    run_watched(commands, write_files(commands.folder, scenario_data(SHORT)), backend)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["emulated", "hardware"])
def test_the_whole_example_does_too(commands, backend):
    run_watched(commands, SAMPLES / "format1/scenario.toml", backend)


def test_hardware_moves_nothing_without_arm(commands):
    scenario = write_files(commands.folder, scenario_data(SHORT))
    emulator = commands.emulate(scenario)
    run = commands.run(scenario, "--bench", "served.toml", "--backend", "hardware")
    assert run.wait(60) == 2
    assert "add --arm" in run.output
    states = states_in(commands.folder)
    assert states
    assert not any(s["mode"] or any(s["wheel_speed_rad_s"]) for s in states)
    emulator.send_signal(signal.SIGINT)
    assert emulator.wait(10) == 0


@pytest.mark.slow
def test_missing_ports_are_named_with_their_file_and_key(commands):
    missing = commands.folder / "missing"
    links = {
        "can0": {"interface": "slcan", "channel": f"{missing}0"},
        "imu": {"port": f"{missing}1"},
        "tracker": {"port": f"{missing}2"},
    }
    scenario = write_files(commands.folder, bench=bench_data({"links": links}))
    run = commands.run(scenario, "--backend", "hardware", "--arm")
    assert run.wait(60) == 2
    assert f"bench.toml: links.imu: cannot open {missing}1: no such port" in run.output
    assert "links.can0" in run.output
    assert "Traceback" not in run.output
    assert result_in(commands.folder)["verdict"] == "error"


@pytest.mark.slow
def test_a_busy_telemetry_port_is_bad_input(commands):
    with contextlib.ExitStack() as stack:
        taken = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUB))
        taken.bind(endpoint := free_endpoint())
        run = commands.run("sun-avoidance", "--realtime", endpoint=endpoint)
        assert run.wait(60) == 2
    assert "is another run going?" in run.output


@pytest.mark.parametrize("name", mostly_slow(["SIGINT", "SIGTERM", "SIGHUP"], quick=1))
def test_a_signal_ends_with_idle_wheels(commands, name):
    """ros2_control issue 472: Ctrl-C skipped the hardware's stop hook."""
    run = commands.run("sun-avoidance", "--backend", "emulated")
    run.wait_to_say("step 0")
    run.send_signal(getattr(signal, name))
    assert run.wait(60) == 3
    result = result_in(commands.folder)
    assert (result["verdict"], result["reason"]) == ("aborted", f"interrupted by {name}")
    assert result["events"][-1]["text"] == "the wheels are idle"  # as their heartbeats say
    assert len(states_in(commands.folder)) == result["ticks"]


def test_a_signal_ends_a_lockstep_run_with_its_files(commands):
    long_hold = scenario_data({"steps": [{"do": "hold", "duration_s": 500_000}]})
    run = commands.hil("run", write_files(commands.folder, long_hold), "--out", "out")
    run.wait_to_say("step 0")
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 3
    assert len(states_in(commands.folder)) == result_in(commands.folder)["ticks"]


@pytest.mark.slow
def test_the_monitor_shows_a_run_and_its_end(commands):
    endpoint = free_endpoint()
    monitor = commands.hil("monitor", "--telemetry", endpoint)
    monitor.wait_to_say("waiting for a run")
    commands.run(write_files(commands.folder, scenario_data(SHORT)), endpoint=endpoint)
    monitor.wait_to_say("PASS, every check passed")
    monitor.send_signal(signal.SIGINT)
    assert monitor.wait(10) == 0
    assert "rw4" in monitor.output
