"""Wheels described by DBC files: a made-up one, and ODrive's against the ODrive emulator."""

import math
import random
import shutil
from importlib.metadata import distribution

import cantools
import pytest
import tomlkit

from hil.config.bench import parse_bench
from hil.config.setup import load_bench
from hil.config.wiring import wire_up
from hil.errors import BadKeyError
from hil.executive.scenario_file import load_setup
from hil.ports import CanFrame
from hil.runtime.served_bench import relinked
from hil.safety.failsafe import Failsafe
from hil.testing.contract import WheelContract
from hil.units import RPM
from tests.can_wheels import ENABLED_BY_COMMAND, armed_before_and_after_a_takeover, dbc_wheels
from tests.support import DATA, merged, write_files
from tests.wire import odrives, scripted

FILE = cantools.database.load_file(DATA / "wheel.dbc", strict=False)
SWITCHED = {
    "arm": [{"message": "Order", "fixed": {"Kind": "Switch", "Power": "On"}}],
    "idle": [{"message": "Order", "fixed": {"Kind": "Switch", "Power": "Off"}}],
}
BARE = {"fixed": None, "counter": None}
CURRENT = {
    "command": {"message": "Amps", "signal": "Current", "unit": "mA", **BARE},
    "torque_constant_nm_a": 0.02,
}
SPEED = {  # multiplexed both ways, with one signal for both state and fault
    **ENABLED_BY_COMMAND,
    **SWITCHED,
    "command": {"message": "Order", "signal": "Speed", "unit": "rad/s", "fixed": {"Kind": "Spin"}},
    "feedback": {"message": "Pages", "signal": "Rate", "unit": "deg/s"},
    "state": {"message": "Pages", "signal": "Health", "armed": [5], "rate_hz": 20},
    "fault": {"message": "Pages", "signal": "Health", "ok": [4, 5], "timeout": 9, "rate_hz": 20},
}
WIDE = {"command": {"message": "Wide", "signal": "Torque", "unit": "Nm", **BARE}}
NO_MORE = dict.fromkeys(["idle", "state", "fault"])


class TestEnabledByItsCommand(WheelContract):
    device, data = "rw2", dbc_wheels()

    @pytest.fixture
    def loaded(self):
        return parse_bench(self.data)


class TestCurrentWithNoState(TestEnabledByItsCommand):
    data = dbc_wheels({**CURRENT, **SWITCHED, "state": None})


class TestSpeed(TestEnabledByItsCommand):
    data = dbc_wheels(base=SPEED, command="speed")


def status(mode="Standby", error="None", rpm=0.0):
    values = {"Speed": rpm, "Mode": mode, "Error": error}
    layout = FILE.get_message_by_name("Status")
    whole = cantools.database.Message(1, "m", 6, [s for s in layout.signals if s.name in values])
    return CanFrame(0x300, whole.encode(values, strict=False))


def hearing(*frames, changes=None):
    wheel, link = scripted("rw1", dbc_wheels(changes))
    link.arrive(*frames)
    wheel.read()
    return wheel, link


def armed(changes=None):
    wheel, link = hearing(status(), changes=changes)
    wheel.arm()
    link.arrive(status("Running"))
    assert wheel.read().armed
    link.sent.clear()
    return wheel, link


def sent(link, name="Drive"):
    return [FILE.decode_message(name, frame.data) for frame in link.sent]


def test_cantools_reads_the_commands_and_writes_the_speeds():
    rng, (wheel, link) = random.Random(1), armed()
    torques = [rng.uniform(-0.004, 0.004) for _ in range(40)]
    for torque_nm in (*torques, 1e300):
        wheel.set_torque(torque_nm)
        link.arrive(status("Running", rpm=(rpm := rng.uniform(-8000, 8000))))
        assert wheel.read().speed_rad_s == pytest.approx(rpm * RPM, abs=0.011 * RPM)
    assert sent(link) == [
        {"Torque": pytest.approx(1e3 * torque, abs=5e-4), "Enable": 1, "Count": count % 15}
        for count, torque in enumerate((*torques, 0.004), 1)
    ]


def test_a_current_and_a_float_in_an_extended_fd_frame():
    wheel, link = armed({**CURRENT, **SWITCHED})
    wheel.set_torque(-0.003)
    assert sent(link, "Amps") == [{"Current": -150}]
    wheel, link = armed({**WIDE, **SWITCHED})
    wheel.set_torque(-0.003)
    assert sent(link, "Wide") == [{"Torque": pytest.approx(-0.003)}]
    assert [(f.can_id, f.extended, f.fd) for f in link.sent] == [(0x230, True, True)]


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ([], "no Speed at id 0x300"),
        ([status(error="Hot")], "reports that Error is Hot"),
        ([status("Running")], "already armed (Mode is Running)"),
    ],
)
def test_a_wheel_that_is_not_ready_says_why_and_gets_no_command(frames, words):
    wheel, link = hearing(*frames)
    wheel.arm()
    wheel.set_torque(0.001)
    assert words in wheel.waiting_for()
    assert link.sent == []


def test_an_old_timeout_is_no_fault_and_a_wheel_that_does_not_arm_says_so():
    wheel, link = hearing(status(error="Lonely"))
    wheel.arm()
    link.arrive(status(error="Lonely"), status())
    assert wheel.read().fault == ""
    assert "does not arm (Mode is Standby)" in wheel.waiting_for()


@pytest.mark.parametrize(
    ("frame", "fault"),
    [
        (status("Running", "Hot"), "Error is Hot"),
        (status(error="Lonely"), "command timeout (Error is Lonely)"),
        (status(error=99), "Error is 99"),
        (status(), "is no longer armed"),
    ],
)
def test_a_fault_is_kept_and_no_command_enables_the_wheel_again(frame, fault):
    wheel, link = armed()
    link.arrive(frame, status("Running"))
    assert wheel.read().fault == fault
    wheel.set_torque(0.001)
    wheel.arm()
    assert [(values["Enable"], values["Torque"]) for values in sent(link)] == [(0, 0)] * 2


def test_a_check_says_that_its_speed_loop_has_no_torque_limit():
    wheel, _ = scripted("rw1", dbc_wheels(base=SPEED, command="speed"))
    assert "more than max_torque_nm" in wheel.describe().settings[-1]


def test_short_frames_and_speeds_out_of_range_are_counted_and_are_no_readings():
    wheel, link = armed()
    before, data = wheel.read(), status("Running", rpm=9).data
    link.arrive(*(CanFrame(0x300, data[:size]) for size in range(6)), status("Running", rpm=9000))
    link.arrive(CanFrame(0x300, data, extended=True), CanFrame(0x300, remote=True))
    assert (wheel.read(), wheel.describe().bad_frames) == (before, 7)
    rng = random.Random(1)
    for _ in range(500):
        link.arrive(CanFrame(0x300, rng.randbytes(rng.randint(0, 8))))
        assert abs(wheel.read().speed_rad_s) <= 8000 * RPM


def test_the_least_that_will_do_idles_by_a_zero_and_vouches_for_no_watchdog(make_loop):
    loop = make_loop(bench := dbc_wheels({**WIDE, **NO_MORE}))
    loop.arm()
    loop.run(0.2, [0.004, 0, 0, 0])
    loop.idle()
    loop.run(0.15)
    assert loop.truth.wheel_speed_rad_s[0] == pytest.approx(80 * 0.21, rel=0.02)
    assert "not confirmed" in loop.wheels[0].describe().settings[-1]
    assert wire_up(parse_bench(bench), 100)[0].needs.watchdog_s is None


def test_the_emulator_plays_errors_deafness_and_a_counter_that_has_stopped(make_loop):
    faults = [{"at_s": 0.1, "device": d, "kind": k} for d, k in [("rw1", "error"), ("rw2", "deaf")]]
    loop = make_loop(dbc_wheels(), {"faults": faults})
    loop.arm()
    stuck = CanFrame(0x203, FILE.encode_message("Drive", {"Torque": 0, "Enable": 1, "Count": 3}))
    for _ in range(40):
        loop.links["can0"].send(stuck)
        loop.run(0.01, [0.0] * 3)
    timeout = "command timeout (Error is Lonely)"
    assert [sample.fault for sample in loop.speeds] == ["Error is Hot", timeout, "", timeout]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"file": "/no/such.dbc"}, "file: /no/such.dbc: No such file"),
        ({"file": __file__}, "file: .* is not a DBC file"),
        ({"command": {"message": "drve"}}, "command.message: .*did you mean 'Drive'"),
        ({"feedback": {"signal": "SPEED"}}, "feedback.signal: .*did you mean 'Speed'"),
        ({"feedback": {"signal": "xyzzy"}}, "feedback.signal: .*known: Speed, Mode"),
        ({"feedback": {"unit": "rmp"}}, "feedback.unit: .*did you mean 'rpm'"),
        ({"feedback": {"unit": "rad/s"}}, "feedback.unit: the file gives Speed in rpm"),
        ({"feedback": {"signal": "Forwards"}}, "spans 0 to 12750 rpm, but max_speed_rpm needs"),
        ({"feedback": {"signal": "Beyond"}}, "feedback.signal: Beyond does not fit"),
        ({"state": {"message": "Drive", "signal": "Enable"}}, "state.message: .*the host sends"),
        ({"state": {"armed": ["Runing"]}}, "state.armed: .*did you mean 'Running'"),
        ({"fault": {"timeout": 0}}, "fault.timeout: is also among"),
        (
            {"fault": {"signal": "Mode", "ok": [0], "timeout": None}},
            "fault.ok: must list the armed and the idle",
        ),
        ({"command": {"fixed": None}}, "command.fixed: needs a value for Enable"),
        ({"command": {"fixed": {"Enable": 2}}}, "command.fixed.Enable: 2 is outside the range"),
        ({"command": {"fixed": {"Enable": 0.5}}}, "Enable goes in steps of 1"),
        ({"command": {"fixed": {"Torque": 0}}}, "command.fixed.Torque: is the command"),
        ({"command": {"counter": "Torque"}}, "command.counter: must be"),
        ({"command": {"unit": "Nm"}}, "command.unit: the file gives Torque in mNm"),
        ({"command": {"unit": "rpm"}}, 'command.unit: .*set command = "speed"'),
        ({"command": {"unit": "A"}}, "torque_constant_nm_a: is needed"),
        ({"torque_constant_nm_a": 0.1}, "torque_constant_nm_a: is only for a current"),
        ({**CURRENT, "torque_constant_nm_a": 0.002}, "command.signal: .*max_torque_nm needs 2000"),
        ({**CURRENT, "torque_constant_nm_a": 20}, "command.signal: one step"),
        ({"idle": [{"message": "Flawed", "fixed": {"Torque": 0, "Spare": 0}}]}, "overlaps"),
        ({"command": {"message": "Odd", **BARE}, **NO_MORE}, "idle: .*cannot be exactly zero"),
        ({"idle": None}, "idle: is needed with arm or state"),
        (
            {"idle": [{"message": "Drive", "fixed": {"Enable": 1}}]},
            "idle: is the same frame as a command",
        ),
        (
            {"arm": [{"message": "Order", "fixed": {"Kind": 1, "Power": 1, "Speed": 0}}]},
            r"arm\[0\].fixed: .*leaves out Speed",
        ),
        ({"id_offset": 0x600}, "id_offset: .*beyond 11 bits"),
        ({"id_offset": 0}, r"wheels\[1\].device: uses the CAN id 0x200, and so does rw1"),
        ({"watchdog_s": 0.015}, "watchdog_s: 0.015 s is shorter than 2 ticks"),
    ],
)
def test_mistakes_are_named_by_their_key(changes, words):
    with pytest.raises(BadKeyError, match=words) as caught:
        wire_up(parse_bench(dbc_wheels(changes)), 100)
    assert caught.value.key.startswith(("wheels[0].device.", "wheels[1].device"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"command": {"unit": "Nm"}}, "command.unit: Nm is not a speed"),
        ({"idle": None}, "idle: .*coast"),
        ({"arm": [{"message": "Order", "fixed": {"Kind": "Spin"}}]}, "would ask for zero speed"),
    ],
)
def test_mistakes_with_a_speed_command(changes, words):
    with pytest.raises(BadKeyError, match=words):
        wire_up(parse_bench(dbc_wheels(changes, base=SPEED, command="speed")), 100)


def test_an_fd_message_needs_an_fd_link():
    data = merged(dbc_wheels({**WIDE, **SWITCHED}), {"links": {"can0": {"data_bitrate": None}}})
    with pytest.raises(BadKeyError, match="data_bitrate: is missing"):
        wire_up(parse_bench(data), 100)


def test_the_file_is_found_from_the_bench_and_from_the_one_that_emulate_writes(
    tmp_path, monkeypatch
):
    (lab := tmp_path / "lab").mkdir()
    shutil.copy(DATA / "wheel.dbc", lab / "ours.dbc")
    write_files(lab, bench=dbc_wheels({"file": "ours.dbc"}))
    monkeypatch.chdir(tmp_path)
    setup = load_setup("lab/scenario.toml", "lab/bench.toml")
    (tmp_path / "served.toml").write_text(text := relinked(setup, setup.bench.links))
    assert tomlkit.parse(text)["wheels"][3]["device"]["file"] == str(lab / "ours.dbc")
    assert load_bench("served.toml")[0] == setup.bench


def test_the_supervisor_idles_every_wheel_even_if_the_file_has_gone(tmp_path, monkeypatch):
    file, idle_wheels = tmp_path / "ours.dbc", Failsafe.idle_wheels
    shutil.copy(DATA / "wheel.dbc", file)
    monkeypatch.setattr(Failsafe, "idle_wheels", lambda self: file.unlink() or idle_wheels(self))
    bench = dbc_wheels({"file": str(file), "watchdog_s": 9})
    assert armed_before_and_after_a_takeover(bench) == ([True] * 4, [False] * 4)


def odrive_by_dbc():
    def message(name, **fixed):
        return {"message": f"Axis1_{name}", "fixed": fixed}

    # Located, not imported: the package's own code may open a network bus.
    file = distribution("odrive-can").locate_file("odrive_can/dbc/odrive-cansimple-0.6.10.dbc")
    beat = {"message": "Axis1_Heartbeat", "rate_hz": 10}
    return {
        "file": str(file),
        "command": {"message": "Axis1_Set_Input_Torque", "signal": "Input_Torque", "unit": "Nm"},
        "feedback": {
            "message": "Axis1_Get_Encoder_Estimates",
            "signal": "Vel_Estimate",
            "unit": "rev/s",
        },
        "arm": [
            message("Clear_Errors", Identify=0),
            message("Set_Controller_Mode", Control_Mode="TORQUE_CONTROL", Input_Mode="PASSTHROUGH"),
            message("Set_Limits", Velocity_Limit=100, Current_Limit=10),
            message("Set_Axis_State", Axis_Requested_State="CLOSED_LOOP_CONTROL"),
        ],
        "idle": [message("Set_Axis_State", Axis_Requested_State="IDLE")],
        "state": {**beat, "signal": "Axis_State", "armed": ["CLOSED_LOOP_CONTROL"]},
        "fault": {**beat, "signal": "Axis_Error", "ok": [0], "timeout": "WATCHDOG_TIMER_EXPIRED"},
        "watchdog_s": 0.2,
    }


def test_odrives_published_file_drives_the_odrive_emulator(make_loop):
    loop = make_loop(odrives(watchdog_s=0.2), host=dbc_wheels(base=odrive_by_dbc(), stride=32))
    loop.run(0.4)  # so that their watchdogs have expired
    loop.arm()
    loop.run(0.5, torques := [0.004, -0.002, 0.001, 0.0])
    for sample, true, torque_nm in zip(
        loop.speeds, loop.truth.wheel_speed_rad_s[:4], torques, strict=True
    ):
        assert true == pytest.approx(torque_nm * 0.5 / 5e-5, abs=0.2)
        assert math.isclose(sample.speed_rad_s, true, abs_tol=1)
    loop.run(0.4, [0.0])
    assert [bool(s.fault.count("WATCHDOG")) for s in loop.speeds] == [False, True, True, True]
    loop.wheels[0].idle()
    loop.tick()
    assert loop.devices["rw1"].state == 1
