"""Killing each process of a run in mid-slew, with the emulator's end of the wire watched."""

import json
import os
import resource
import signal
import threading
import time

import msgspec
import pytest

from firmware_iface import odrive
from hil.config.wiring import wire_up
from hil.executive.scenario_file import load_setup
from hil.ground import Subscriber
from hil.runtime.running import prepare
from hil.safety.failsafe import Failsafe
from hil.telemetry.recording import Recording
from tests.processes import free_endpoint, is_running, wait_for
from tests.runs import SHORT
from tests.support import bench_data, make_setup, merged, scenario_data, write_files
from tests.watched import EmulatorThread

YAW = {
    **SHORT,
    "steps": [{"do": "slew", "to": {"attitude_xyzw": [0, 0, 1, 1]}, "max_rate_deg_s": 2}],
}


class WatchedEmulator(EmulatorThread):
    def __init__(self):
        super().__init__(make_setup(scenario_data(YAW)))
        self.bench = merged(bench_data(), {"links": msgspec.to_builtins(self.emulator.links)})
        self.drives = [self.emulator.devices[f"rw{number}"] for number in "1234"]
        self.idled_s = {}

    def step(self):
        armed = [drive for drive in self.drives if drive.state == odrive.CLOSED_LOOP]
        now_s = self.emulator.step()
        # With no watchdog, nothing but a command on the wire idles a drive.
        self.idled_s |= {d: now_s for d in armed if d.state == odrive.IDLE and not d.errors}

    def wait_for_motion(self):
        wait_for(lambda: self.emulator.truth.rate_rad_s[2] > 0.03)


@pytest.fixture
def rig():
    with WatchedEmulator() as watched:
        yield watched


def start(commands, rig, *options, scenario=YAW, endpoint=None):
    path = write_files(commands.folder, scenario_data(scenario), rig.bench)
    return commands.run(path, "--backend", "hardware", "--arm", *options, endpoint=endpoint)


def result_in(commands):
    return json.loads((commands.folder / "out/result.json").read_text())


@pytest.mark.parametrize(
    ("role", "name", "reason"),
    [
        ("supervisor", "SIGKILL", "the supervisor is gone"),
        ("control", "SIGKILL", "the control process was killed by SIGKILL"),
        ("supervisor", "SIGTERM", "interrupted by SIGTERM"),
        ("control", "SIGSTOP", "the control process hung"),
        ("recorder", "SIGKILL", "the recorder process was killed"),
        ("publisher", "SIGKILL", "the publisher process was killed"),
    ],
)
@pytest.mark.slow
def test_losing_a_process_in_mid_slew(commands, rig, role, name, reason):
    asked = {"bounds": [{"field": "rate_rad_s", "element": "z", "max": 0.02}]}
    run = start(
        commands, rig, scenario={**YAW, "checks": asked}, endpoint=(endpoint := free_endpoint())
    )
    display = Subscriber(endpoint, "result")
    rig.wait_for_motion()
    children, struck_s, struck_unix_s = run.children(), time.monotonic(), time.time()
    os.kill(children.get(role, run.pid), getattr(signal, name))
    assert run.wait(60) == (-signal.SIGKILL if reason == "the supervisor is gone" else 3)
    wait_for(lambda: not any(map(is_running, children.values())))
    assert len(rig.idled_s) == 4
    print(f"idle after {max(rig.idled_s.values()) - struck_s:.3f} s")
    assert abs(rig.emulator.truth.rate_rad_s[2]) < 0.005
    result = result_in(commands)
    assert (result["verdict"], result["reason"][: len(reason)]) == ("aborted", reason)
    assert result["checks"][-1]["value"] == pytest.approx(0.033, abs=0.01)
    recording = Recording(commands.folder / "out/run.mcap")
    *_, (_, last) = recording.messages("state")
    assert last["timestamp"] > struck_unix_s - 1
    assert recording.complete == (role != "recorder")
    with display:
        assert role == "publisher" or display.receive(5)[1]["reason"] == result["reason"]


@pytest.mark.slow
def test_a_second_ctrl_c_idles_at_once(commands, rig):
    fast = {**YAW, "steps": [{"do": "slew", "to": {"attitude_xyzw": [1, 0, 0, 1]}}]}
    run = start(commands, rig, scenario=fast)
    wait_for(lambda: rig.emulator.truth.rate_rad_s[0] > 0.15)
    run.send_signal(signal.SIGINT)
    run.wait_to_say("stopping")
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 3
    assert len(rig.idled_s) == 4
    assert rig.emulator.truth.rate_rad_s[0] > 0.03  # it was not brought to rest


@pytest.mark.slow
def test_commands_reach_the_run_and_a_second_run_is_locked_out(commands, rig, hil):
    to = ["--to", endpoint := free_endpoint()]
    run = start(commands, rig, "--commands", endpoint)
    rig.wait_for_motion()
    second = commands.run("scenario.toml", "--backend", "hardware", "--arm", "--out", "second")
    assert second.wait(60) == 2
    assert f"{run.pid}" in second.output
    fields = json.loads(hil("send", "status", "--json", *to)[1])["fields"]
    assert fields["mode"] == "armed", run.output
    assert hil("send", "hold", *to)[0] == 0
    status, output, _ = hil("send", "slew", "--boresight", "0,0,1", "--direction", "1,0,0", *to)
    assert (status, "keep-out cone 'sun'" in output) == (1, True)
    assert hil("send", "slew", "--attitude-xyzw", "0,0,0,1", *to)[0] == 0
    assert hil("send", "abort", "--run", "another", *to)[0] == 1
    assert hil("send", "abort", *to)[0] == 0
    assert run.wait(60) == 3
    assert result_in(commands)["reason"] == "aborted by the operator"
    assert len(rig.idled_s) == 4


@pytest.mark.parametrize("role", ["recorder", "publisher"])
@pytest.mark.slow
def test_a_hung_helper_stops_the_run(commands, role):
    run = commands.run("sun-avoidance", "--realtime")
    run.wait_to_say("takes commands")
    run.wait_to_say("settled")
    os.kill(run.children()[role], signal.SIGSTOP)
    assert run.wait(60) == 3
    assert f"the {role} hung" in result_in(commands)["reason"]


def test_one_hung_driver_does_not_keep_the_others_armed(rig):
    """openhtf issue 667: a stuck teardown hung the run."""
    bench, hung = make_setup(bench=rig.bench).bench, threading.Event()
    wires = wire_up(bench, 100)

    class Hanging(wires[0].driver):
        def idle(self):
            hung.wait()

    for drive in rig.drives:
        drive.state = odrive.CLOSED_LOOP
    left = Failsafe(bench, [wires[0]._replace(driver=Hanging), *wires[1:]]).idle_wheels()
    assert left == ["rw1 (no answer)"]
    assert [drive.state for drive in rig.drives] == [odrive.CLOSED_LOOP, *[odrive.IDLE] * 3]
    hung.set()


def test_a_watchdog_that_is_known_to_be_off_is_refused_unless_accepted(hil, tmp_path):
    off = bench_data(each_wheel={"device": {"watchdog_s": 0}})
    status, _, errors = hil("run", write_files(tmp_path, bench=off), "--backend", "emulated")
    assert (status, "wheels[0].device: rw1 has no watchdog" in errors) == (2, True)
    accepted = merged(off, {"safety": {"accept_no_watchdog": True}})
    write_files(tmp_path, bench=accepted)
    assert prepare(load_setup("scenario.toml"), backend="emulated").arm


@pytest.mark.parametrize(("device", "kind"), [("can0", "unplugged"), ("imu", "corrupt")])
@pytest.mark.slow
def test_a_fault_on_the_wire_is_named_on_the_emulated_backend(commands, device, kind):
    fault = {"at_s": 0.5, "device": device, "kind": kind} | (
        {"share": 1} if device == "imu" else {}
    )
    scenario = scenario_data({**YAW, "faults": [fault], "checks": {"expect_fault": device}})
    run = commands.run(write_files(commands.folder, scenario), "--backend", "emulated")
    status, result = run.wait(60), result_in(commands)
    assert next(c["passed"] for c in result["checks"] if c["name"] == "expect_fault"), run.output
    if device == "can0":  # these drives have no watchdog, so nothing stops them
        assert (status, result["reason"]) == (
            3,
            "rw1, rw2, rw3, rw4: still driven when the run ended",
        )
    else:
        assert status == 0, run.output


@pytest.mark.slow
def test_a_disk_that_fills_in_real_time_stops_the_run(commands):
    run = commands.run("sun-avoidance", "--realtime")
    run.wait_to_say("settled")
    size = (commands.folder / "out/run.mcap").stat().st_size + 50_000
    resource.prlimit(run.children()["recorder"], resource.RLIMIT_FSIZE, (size, size))
    assert run.wait(60) == 3
    assert "run.mcap: File too large" in result_in(commands)["reason"]
    assert len(list(Recording(commands.folder / "out/run.mcap").messages("state"))) > 100


@pytest.mark.slow
def test_a_step_of_the_wall_clock_changes_nothing(commands):
    """ros2_control issue 2324: a backward step of the clock held up the writes."""
    (commands.folder / "sitecustomize.py").write_text(
        "import itertools, time\n"
        "true, hours = time.time, itertools.count()\n"
        "time.time = lambda: true() - 3600 * next(hours)\n"
    )
    scenario = write_files(commands.folder, scenario_data(SHORT))
    run = commands.run(scenario, "--realtime", path=commands.folder)
    assert run.wait(60) == 0
    recording = Recording(commands.folder / "out/run.mcap")
    offsets_s = [state["timestamp"] - state["t_s"] for _, state in recording.messages("state")]
    assert max(offsets_s) - min(offsets_s) < 1e-3
