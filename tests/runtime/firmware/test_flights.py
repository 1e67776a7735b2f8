"""Whole runs in real time, with a flight computer in a process of its own."""

import contextlib
import csv
import os
import re
import select
import signal
import tomllib

import numpy as np
import pytest
import tomlkit

from hil.ground import Subscriber, load_recording
from tests.processes import free_endpoint, is_running
from tests.runs import SHORT
from tests.runtime.firmware.flights import (
    COMPUTER,
    IN_THE_WAY,
    hold,
    mocap_bench,
    result_in,
    scenario,
    write,
)
from tests.support import scenario_data, write_files
from tests.testing.labs import PLUGIN

pytestmark = pytest.mark.slow
EMULATED = "--backend", "emulated"


def links_in(path):
    return tomllib.loads(path.read_text())["links"]


def test_launched_firmware_passes_and_every_tool_reads_its_recording(commands, hil, plots):
    folder, checks = commands.folder, {"max_final_error_deg": 2, "max_guard_s": 0}
    launch = [*COMPUTER, "{links.can0}", "turn", "at={links.mocap}", "{bench}", "{other}"]
    path = write(folder, {"checks": checks, "software": {"launch": launch}}, bench=mocap_bench())
    run = commands.run(path, *EMULATED, endpoint=(endpoint := free_endpoint()))
    with Subscriber(endpoint, "result") as display:
        assert run.wait(120) == 0, run.output
        assert display.receive(5)[1]["verdict"] == "pass"
    result, state = result_in(out := folder / "out"), load_recording(out).state
    assert (result["judged_by"], result["skipped"]) == ("truth", ["max_guard_s"])
    assert result["duration_s"] == pytest.approx(3, abs=0.2)
    assert len(state["t_s"]) == result["ticks"]
    assert state["wheel_torque_nm"][20] == pytest.approx([0, 0, -0.004])
    port = links_in(out / "served.toml")["mocap"]["port"]
    said = f"booted with at=127.0.0.1:{port} {out / 'served.toml'} {{other}}"
    assert said in (out / "run.log").read_text()

    assert hil("report", out)[0] == 0
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("Wheel torque", "max_guard_s is skipped"))
    assert not re.search("Estimate|Bias|Guard&#39;s|Ticks with NaN", page)
    assert hil("export", out, "--csv", "run.csv")[0] == 0
    *_, last = csv.DictReader((folder / "run.csv").read_text().splitlines())
    assert (last["estimate_qz"], float(last["truth_qz"])) == ("", state["truth_xyzw"][-1, 2])
    assert hil("replay", out, "--speed", "inf", "--telemetry", free_endpoint())[0] == 0
    status, _, errors = hil("replay", out, "--verify")
    assert (status, "there are no commands to verify" in errors) == (2, True)


@pytest.mark.parametrize(
    ("deed", "words"),
    [
        ("crash", r"crashed with SIGSEGV at \d\.\d\d s.*about to crash"),
        ("exit", r"exited with status 0 at \d\.\d\d s, before the last step's end"),
        ("flood", r"flooded its output at \d\.\d\d s.*chatter"),
        ("hang", r"stopped commanding the wheels at 0\.\d\d s.*booted"),
        ("never-arm", "armed no wheel within 2 s.*booted"),
    ],
)
def test_firmware_that_fails_aborts_the_run(commands, deed, words):
    limits = {"start_timeout_s": 2} if deed == "never-arm" else {}
    changes = {"steps": [hold(1.5)], "software": limits, "checks": {"expect_fault": "x"}}
    run = commands.run(write(commands.folder, changes, deed), *EMULATED)
    assert run.wait(120) == 3, run.output
    assert re.search(words, result_in(commands.folder / "out")["reason"], re.S)


@pytest.mark.parametrize("how", ["Ctrl-C", "abort", "emulator"])
def test_a_run_that_is_cut_short_leaves_its_files_and_no_process(commands, hil, how):
    path, to = write(commands.folder, {"steps": [hold(60)]}, "hold"), free_endpoint()
    run = commands.run(path, *EMULATED, "--commands", to)
    run.wait_to_say("step 0")
    with open(f"/proc/{run.pid}/task/{run.pid}/children") as listed:
        children = [int(pid) for pid in listed.read().split()]
    if how == "abort":
        assert "can only be aborted" in "".join(hil("send", "hold", "--to", to)[1:])
        assert hil("send", "abort", "--to", to)[0] == 0
    elif how == "emulator":
        os.kill(run.children()["emulator"], signal.SIGKILL)
    else:
        run.send_signal(signal.SIGINT)
    assert run.wait(60) == 3
    words = {"Ctrl-C": "by SIGINT", "abort": "by the operator", "emulator": "emulator process was"}
    assert words[how] in result_in(commands.folder / "out")["reason"]
    assert (len(children), any(map(is_running, children))) == (4, False)


def test_firmware_that_a_person_starts_meets_the_faults_and_fails_a_cone(commands):
    seized = {"at_s": 2.2, "device": "y", "kind": "error"}
    changes = {"keep_out": [IN_THE_WAY], "faults": [seized, {**seized, "device": "z", "at_s": 1.5}]}
    run = commands.run(write(commands.folder, changes), *EMULATED)
    run.wait_to_say("the links are in out/served.toml")
    port = links_in(commands.folder / "out/served.toml")["can0"]["channel"]
    commands.python(COMPUTER[1], port, "turn")
    assert run.wait(60) == 1, run.output
    result = result_in(commands.folder / "out")
    assert result["reason"] == "failed: lamp_clearance_deg"
    (entry,) = (event for event in result["events"] if "keep-out cone 'lamp'" in event["text"])
    assert entry["t_s"] == pytest.approx(0.75, abs=0.15)
    state = load_recording(commands.folder / "out").state
    assert state["t_s"][state["wheel_torque_nm"][:, 2] != 0][-1] == pytest.approx(1.5, abs=0.15)


def test_emulate_judges_our_own_software_as_it_judges_itself(commands):
    checks = {"max_final_error_deg": 0.2, "max_tracking_error_deg": 1}
    path = write_files(commands.folder, scenario_data({**SHORT, "checks": checks}))
    served = "emulate", path, "--write-bench", "served.toml", "--out", "judged"
    emulator = commands.python("-m", "tests.plotless", *served)
    emulator.wait_to_say("Serving")
    flying = commands.run(path, "--bench", "served.toml", "--backend", "hardware", "--arm")
    assert emulator.wait(120) == 0, emulator.output + flying.output
    flying.wait(60)
    theirs, ours = (load_recording(commands.folder / name).state for name in ("out", "judged"))
    assert np.ptp(theirs["t_s"][theirs["step"] == 0]) == pytest.approx(
        np.ptp(ours["t_s"][ours["step"] == 0]), abs=0.3
    )
    assert result_in(commands.folder / "judged")["checks"].keys() >= checks.keys()


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"checks": {"max_final_error_deg": 2}}, 0, "every check passed"),
        ({"keep_out": [IN_THE_WAY]}, 1, "failed: lamp_clearance_deg"),
        ({"faults": [{"at_s": 1, "device": "tracker", "kind": "stuck"}]}, 3, "crossed unseen"),
    ],
)
def test_a_real_table_is_judged_by_motion_capture_alone(commands, changes, status, words):
    """The emulator is the table. The bench's other links are ptys that nobody may open."""
    folder = commands.folder
    commands.emulate(write(folder, changes, bench=mocap_bench()))
    served = tomllib.loads((folder / "served.toml").read_text())
    software = {"launch": [*COMPUTER, served["links"]["can0"]["channel"], "turn"]}
    with contextlib.ExitStack() as stack:
        untouched = select.poll()
        for name, key in ("can0", "channel"), ("imu", "port"):
            device, host = os.openpty()
            stack.callback(os.close, device)
            served["links"][name][key] = os.ttyname(host)
            os.close(host)
            untouched.register(device)  # it shows a hang-up for as long as nobody has it open
        path = write(folder, {**changes, "software": software}, bench=served)
        run = commands.run(path, "--backend", "hardware")
        while run.poll() is None:
            assert [events & ~select.POLLOUT for _, events in untouched.poll()] == [
                select.POLLHUP
            ] * 2
            select.select([], [], [], 0.005)
    result = result_in(folder / "out")
    assert (run.returncode, words in result["reason"]) == (status, True), run.output
    assert result["judged_by"] == "estimate"


def test_pytest_goes_on_after_a_crash_and_refuses_a_script(commands):
    folder = commands.folder
    write(folder, {"steps": [hold(1)]}, "hold")
    crashing = scenario({"steps": [hold(5)]}, "crash")
    (folder / "crash.toml").write_text(tomlkit.dumps(crashing))
    (folder / "pytest.ini").write_text("[pytest]\nhil_scenarios = crash.toml scenario.toml\n")
    (folder / "test_script.py").write_text(
        "import pytest\nfrom hil.errors import InputError\n"
        "def test_script(hil_run):\n"
        "    run = hil_run('scenario.toml')\n"
        "    with pytest.raises(InputError, match='firmware takes no commands from a test'):\n"
        "        run.slew(attitude_xyzw=[0, 0, 1, 0])\n"
        "    assert run.finish()['ticks'] > 10\n"
    )
    skipping = commands.python("-m", "pytest", *PLUGIN, "-ra")
    session = commands.python("-m", "pytest", *PLUGIN, "-ra", "--hil-backend=emulated")
    assert (skipping.wait(60), session.wait(120)) == (0, 1), session.output
    assert all(words in skipping.output for words in ("3 skipped", "needs --hil-backend emulated"))
    assert all(words in session.output for words in ("1 failed, 2 passed", "crashed with SIGSEGV"))
