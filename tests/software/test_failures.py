"""Software that crashes, hangs, floods or answers nonsense."""

import json
import os
import re
import signal
import sys

import pytest

from tests.processes import is_running, wait_for
from tests.software.hosting import BRIEF, LAB, compiled, failing, hosted, software, written

HOSTS = pytest.mark.parametrize("host", ["python", "command", "library"], indirect=True)
FATAL = {"segfault": "crashed with SIGSEGV", "loop": "hung for 0.5 s", "flood": "a flood of output"}
FILES = {"result.json", "junit.xml", "run.mcap", "report.html", "run.log"}
SAY_PID = "open('pid', 'w').write(str(os.getpid()))"


def assert_stopped_safely(run, words, tick=30):
    assert run.result.verdict == "aborted"
    assert re.match(rf"software: .*{re.escape(words)}.* at tick {tick}\b", run.result.reason)
    assert (run.wheels_idle, run.rate_deg_s < 0.2) == (True, True)


@HOSTS
@pytest.mark.parametrize("how", FATAL)
def test_a_fatal_failure_exits_3_with_every_file(hil, tmp_path, host, how):
    table = failing(host, how) | {"step_timeout_s": 0.5 if how == "loop" else 60}
    status, output, errors = hil("run", written(tmp_path, table), "--out", "out")
    assert status == 3
    assert f"{FATAL[how]} at tick 30; its last answer was {{" in output
    assert re.search(r'"tick": ?29\b', output)
    assert bool(re.search("it last printed .*about to fall over", output)) == (how == "segfault")
    assert "the wheels are idle" in errors
    assert {path.name for path in (tmp_path / "out").iterdir()} == FILES
    assert (tmp_path / "out/run.log").stat().st_size < 200_000


@pytest.mark.slow
@HOSTS
@pytest.mark.parametrize("how", FATAL)
def test_so_it_does_on_the_emulator(commands, host, how):
    table = failing(host, how) | ({} if how == "loop" else {"step_timeout_s": 5})
    run = commands.run(written(commands.folder, table), "--backend", "emulated")
    assert run.wait(120) == 3
    assert f"{FATAL[how]} at tick 30" in run.output
    assert "the wheels are idle" in run.output
    assert {path.name for path in (commands.folder / "out").iterdir()} == FILES


@pytest.mark.parametrize(
    ("do", "words"),
    [
        ("outputs['tick'] -= 1", "answered with the wrong tick, 29"),
        ("del outputs['tick']", "answered with no tick"),
        ("outputs['wheel_torque_nm'][0] = math.nan", "a wheel_torque_nm with NaN"),
        ("outputs['wheel_torque_nm'].pop()", "3 numbers for wheel_torque_nm, which needs 4"),
        ("outputs['telemetry'].update({str(inputs['tick'] + n): 0 for n in range(63)})", "of 64"),
        ("outputs['telemetry']['a\\nPASS'] = 1", "whose name is not"),
        ("sys.exit(0)", "exited with status 0"),
        ("harness.shutdown(2); time.sleep(60)", "closed the connection"),
        ("harness.sendall(b'1' * 10**7)", "a flood of output, with a line over"),
        ("print('x' * 2**21)", "printed a flood of output"),
    ],
)
def test_a_wrong_answer_is_a_fault(do, words):
    assert_stopped_safely(hosted(software("command", at=30, do=do)), words)


def test_two_answers_to_one_tick_are_a_fault():
    do = "harness.sendall(json.dumps(outputs).encode() + b'\\n')"
    assert_stopped_safely(hosted(software("command", at=30, do=do)), "wrong tick, 30", 31)
    last = hosted(software("command", at=49, do=do), steps=BRIEF)
    assert "sent a line that nothing had asked for after its last tick" in last.result.reason


@pytest.mark.parametrize(
    ("do", "words"),
    [
        ("1 / 0", "raised ZeroDivisionError('division by zero') at"),
        ("inputs.quaternion", "there is no field 'quaternion'; known: tick"),
        ("outputs['telemetry'] = {1, object()}", "outputs that cannot be sent"),
        ("outputs['estimate_xyzw'] = [math.inf] * 4", "estimate_xyzw with NaN"),
    ],
)
def test_a_class_that_fails_says_how(do, words):
    assert_stopped_safely(hosted(software(at=30, do=do)), words)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("status", "hil_step returned 5"),
        ("nan", "with NaN"),
        ("tick", "wrong tick, 31"),
        ("no torque", "neither wheel_torque_nm nor body_torque_nm"),
        ("chatty", "published 72 numbers, of at most 64"),
    ],
)
def test_a_library_that_fails_says_how(library, how, words):
    assert_stopped_safely(hosted(failing(library, how)), words)


def python(code):
    return {"command": [sys.executable, "-S", "-c", code], "start_timeout_s": 1}


def greeting(*lines):
    """A program that connects once for each line."""
    return python(
        "import os, socket, time\nhost, port = os.environ['HIL_ADDRESS'].split(':')\nkept = []\n"
        f"for line in {lines!r}:\n"
        "    kept.append(socket.create_connection((host, int(port))))\n"
        "    kept[-1].sendall(line.replace('TOKEN', os.environ['HIL_TOKEN']).encode())\n"
        "time.sleep(60)"
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            python("raise SystemExit('no gains')"),
            "status 1 before tick 0; it last printed 'no gains'",
        ),
        (
            greeting('{"token": "wrong", "interface": 1}\n'),
            "did not connect to HIL_ADDRESS and send",
        ),
        (greeting(*[""] * 12, "hello\n", '{"token": "TOKEN", "interface": 2}\n'), "interface 2"),
        (greeting("TOKEN\n"), "a first line that is not"),
        (software(start="1 / 0"), "raised ZeroDivisionError"),
        (software(start="segfault()"), "crashed with SIGSEGV before tick 0"),
        (software(start="loop()") | {"start_timeout_s": 1}, "for 1 s before tick 0"),
    ],
)
def test_software_that_does_not_start_arms_nothing(table, words):
    run = hosted(table)
    assert (run.result.verdict, "arming" in run.said) == ("aborted", False)
    assert words in run.result.reason


def test_a_librarys_start_may_refuse(library):
    assert "hil_start returned 7 before tick 0" in hosted(failing(library, "start")).result.reason


def test_a_crash_in_stop_is_a_fault_but_a_program_may_leave_as_it_likes(monkeypatch):
    monkeypatch.setattr("hil.software.process_link._STOP_WAIT_S", 0.5)

    def verdict(host, stop):
        return hosted(software(host, stop=stop), steps=BRIEF, checks=None).result.verdict

    assert [verdict("python", stop) for stop in ("1 / 0", "loop()")] == ["aborted"] * 2
    assert verdict("command", "segfault()") == "aborted"
    assert [verdict("command", stop) for stop in ("1 / 0", "loop()")] == ["pass"] * 2


def test_a_crash_can_be_the_expected_fault():
    run = hosted(failing("python", "segfault"), checks={"expect_fault": "software"})
    assert run.result.verdict == "pass"


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"python": "missing.py:A"}, "software.python: there is no file"),
        ({"python": f"{LAB}/pd.py:Nothing"}, "software.python: cannot make"),
        ({"python": "no.such.module:A"}, "ModuleNotFoundError"),
        ({"python": "collections:Counter"}, "has no method step"),
        ({"library": "build/lib.so"}, "has it been built?"),
        ({"library": "bench.toml"}, "software.library: cannot be loaded"),
        ({"command": ["./bench.toml"]}, "is not executable"),
        ({"command": ["bench.toml"]}, 'write "./bench.toml"'),
        ({"command": ["true"], "folder": "nowhere"}, "software.folder: there is no folder"),
    ],
)
def test_software_that_cannot_be_made_is_bad_input(hil, tmp_path, table, words):
    status, output, errors = hil("run", written(tmp_path, table), "--no-record")
    assert (status, words in output + errors, "arming" in errors) == (2, True, False)


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("-DINTERFACE=2", "is built for interface 2"),
        ("-Dhil_stop=halt", "does not define hil_stop"),
    ],
)
def test_a_library_of_another_interface_is_refused(tmp_path, flag, words):
    result = hosted(software(compiled(tmp_path, flag))).result
    assert (result.verdict, words in result.reason) == ("error", True)


def test_what_it_prints_is_in_the_log_however_long_the_run(hil, tmp_path):
    table = software(do="print('tick', inputs.tick, '.' * 4000)", stop="print('the end')")
    assert hil("run", written(tmp_path, table), "--out", "out", "--no-record")[0] == 0
    log = (tmp_path / "out/run.log").read_text()
    assert re.search(r"tick 0 .*\[\d+ bytes are left out\].*tick 399 \.+\n  \| the end", log, re.S)
    assert len(log) < 140_000


def test_outputs_that_do_nothing_are_warned_of_once():
    do = "outputs.update(estimate=[0, 0, 0, 1], dipole_a_m2=[0, 0, 1])"
    said = hosted(software(do=do), steps=BRIEF).said
    assert said.count('ignored: ["estimate"]') == said.count("has no torquers") == 1


def test_no_timeouts_waits_for_a_debugger_in_lockstep_only(hil, tmp_path):
    table = software(do="time.sleep(0.3 * (inputs.tick == 3))") | {"step_timeout_s": 0.1}
    path = written(tmp_path, table)
    assert hil("run", path, "--no-record")[0] == 3
    assert hil("run", path, "--no-record", "--no-timeouts")[0] == 0
    for option in (["--realtime"], ["--backend", "emulated"]):
        status, _, errors = hil("run", path, "--no-timeouts", *option)
        assert (status, "only in lockstep" in errors) == (2, True)


def test_no_progress_bar_is_drawn_over_a_debuggers_prompt(hil, tmp_path, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    path, hides_the_cursor = written(tmp_path, software()), "\x1b[?25l"
    assert hides_the_cursor in hil("run", path, "--no-record")[2]
    assert hides_the_cursor not in hil("run", path, "--no-record", "--no-timeouts")[2]


def test_the_processes_that_it_started_end_with_it(tmp_path):
    start = "import subprocess; open('pid', 'w').write(str(subprocess.Popen(['sleep', '60']).pid))"
    hosted(software(start=start) | {"folder": str(tmp_path)}, steps=BRIEF)
    wait_for(lambda: not is_running(int((tmp_path / "pid").read_text())))


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_hung_software_does_not_outlive_the_harness(commands, ending):
    table, pid = software(at=5, do=f"{SAY_PID}; loop()"), commands.folder / "pid"
    run = commands.run(written(commands.folder, table), "--no-timeouts")
    wait_for(lambda: pid.exists() and pid.read_text())
    os.kill(run.pid, ending)
    assert run.wait(30) == (3 if ending == signal.SIGTERM else -ending)
    wait_for(lambda: not is_running(int(pid.read_text())))
    assert json.loads((commands.folder / "out/result.json").read_text())["verdict"] == "aborted"
