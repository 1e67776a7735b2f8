"""The moteus driver, against scripted frames and against the emulator."""

import math

import moteus as vendor
import pytest
from moteus.protocol import parse_registers

from firmware_iface import moteus
from hil.config.bench import parse_bench
from hil.errors import BadKeyError
from hil.ports import CanFrame
from hil.testing.contract import WheelContract
from tests.can_wheels import armed_before_and_after_a_takeover, moteuses
from tests.wire import scripted


class TestMoteus(WheelContract):
    device, command = "rw2", "torque"

    @pytest.fixture
    def loaded(self):
        return parse_bench(moteuses(self.command, on_timeout="coast", watchdog_s=0.2))


class TestMoteusSpeed(TestMoteus):
    command = "speed"


def reply(mode, code=0, turns_s=0.0, before=b"", text=None):
    values = [(0, moteus.INT8, mode), (2, moteus.FLOAT, turns_s), (0x0F, moteus.INT8, code)]
    return CanFrame(0x100, before + moteus.encode_reply(values, text), fd=True)


def hearing(*frames, **options):
    wheel, link = scripted("rw1", moteuses(**options))
    for text in (b"", b"OK\r\n", b"", *[b"0\r\n"] * 4) if frames else ():  # its settings
        link.clock.sleep(0.02)
        link.arrive(reply(0, text=text))
        wheel.read()
    link.arrive(*frames)
    wheel.read()
    link.sent.clear()
    return wheel, link


def armed():
    wheel, link = hearing(reply(0))
    wheel.arm()
    link.arrive(reply(10))
    assert wheel.read().armed
    link.sent.clear()
    return wheel, link


def written(link, register=moteus.MODE):
    return [parse_registers(frame.data).command.get(register) for frame in link.sent]


def test_a_timeout_under_two_ticks_is_refused():
    with pytest.raises(BadKeyError, match=r"watchdog_s: 0\.015 s is shorter than 2 ticks"):
        scripted("rw1", moteuses(watchdog_s=0.015))


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ([], "no reply from moteus 1"),
        ([reply(1, 34)], "reports overvoltage (code 34); fix"),
        ([reply(10)], "already running"),
        ([reply(0, turns_s=math.nan)], "gives no speed"),
    ],
)
def test_a_drive_that_is_not_ready_says_why_and_gets_no_command(frames, words):
    wheel, link = hearing(*frames)
    wheel.arm()
    wheel.set_torque(0.001)
    assert words in wheel.waiting_for()
    assert link.sent == []


def test_an_old_fault_is_cleared_if_the_bench_allows_it_and_is_named_if_it_returns():
    wheel, link = hearing(reply(1, 36), clear_errors=True)
    for answer in (reply(0), reply(1, 36), reply(0)):
        wheel.arm()
        link.arrive(answer)
        wheel.read()
    assert written(link) == [0, 10, 0]
    assert "does not start: motor not calibrated" in wheel.waiting_for()


@pytest.mark.parametrize("code", range(96, 106))
def test_limiting_is_no_fault(code):
    wheel, link = armed()
    link.arrive(reply(10, code))
    sample = wheel.read()
    assert (sample.armed, sample.fault) == (True, "")
    assert "has been limited by" in wheel.describe().settings[-1]


@pytest.mark.parametrize(
    ("frame", "fault"),
    [
        (reply(1, 34), "overvoltage (code 34)"),
        (reply(11), "command timeout"),
        (reply(0), "left position mode"),
        (reply(10, before=b"\x30\x2d\x01"), "does not know register 0x2d; update its firmware"),
    ],
)
def test_a_fault_is_kept_and_turns_every_command_into_a_stop(frame, fault):
    wheel, link = armed()
    link.arrive(frame, reply(10))
    assert wheel.read().fault == fault
    link.sent.clear()
    wheel.set_torque(0.001)
    wheel.arm()
    assert written(link) == [0, 0]


def test_a_braking_drive_has_not_confirmed_a_stop():
    wheel, link = hearing(reply(11))
    wheel.idle()
    assert wheel.read().armed
    link.arrive(reply(0))
    assert not wheel.read().armed


def test_commands_are_held_to_the_benchs_limits():
    wheel, link = armed()
    wheel.set_torque(-1e300)
    wheel.set_speed(1e300)
    assert written(link, moteus.FEEDFORWARD)[0] == pytest.approx(-0.004)
    assert written(link, moteus.WANTED_VELOCITY)[1] == pytest.approx(100)


def test_bad_replies_are_counted_and_change_nothing():
    wheel, link = armed()
    before, data = wheel.read(), reply(1, 34, 9).data
    floating = moteus.encode_reply([(0, 3, math.nan), (2, 3, 9), (0x0F, 0, 0)])
    link.arrive(*(CanFrame(0x100, bad) for bad in [*(data[:n] for n in range(12)), floating]))
    assert (wheel.read(), wheel.describe().bad_frames) == (before, 13)


@pytest.mark.parametrize("on_timeout", ["brake", "coast"])
def test_the_timeout_latches_and_after_torques_the_wheel_coasts(make_loop, on_timeout):
    """moteus issue 29: a torque must be repeated within 100 ms."""
    loop = make_loop(bench := moteuses(on_timeout=on_timeout))
    loop.arm()
    loop.run(0.2, [0.004, 0, 0, 0])
    loop.run(0.08)
    assert loop.speeds[0].armed
    loop.run(0.6)
    sample = loop.speeds[0]
    assert (sample.armed, sample.fault) == (False, "command timeout")
    assert loop.truth.wheel_speed_rad_s[0] == pytest.approx(80 * 0.3, abs=1.5)
    assert loop.wheels[0].describe().settings[0].startswith("after 0.1 s with no command it coasts")
    loop.links["can0"].send(CanFrame(0x8001, moteus.torque_command(0, 1, 1), True, fd=True))
    loop.run(0.05)
    assert loop.devices["rw1"].mode == moteus.TIMED_OUT
    loop.connect(bench)
    loop.arm()
    assert loop.wheels[0].describe().identity == "moteus 1, firmware 1.0.0"


def test_idle_coasts(make_loop):
    loop = make_loop(moteuses())
    loop.arm()
    loop.run(0.2, [0.004, 0, 0, 0])
    loop.idle()
    loop.run(0.5)
    assert loop.truth.wheel_speed_rad_s[0] == pytest.approx(80 * 0.21, rel=0.01)


@pytest.mark.parametrize(("ignore", "mode", "code"), [(None, 1, 39), (1, 10, 0)])
def test_the_vendors_commands_meet_the_factorys_position_bounds(make_loop, ignore, mode, code):
    loop = make_loop(moteuses(), {"initial": {"wheel_speeds_rpm": [600, 0, 0, 0]}})
    loop.run(0.05)
    link = loop.links["can0"]
    replies = link.listen([0x100], False)
    command = vendor.Controller().make_position(
        position=math.nan, kp_scale=0, kd_scale=0, ignore_position_bounds=ignore, query=True
    )
    for _ in range(2):
        link.send(CanFrame(0x8001, bytes(command.data).ljust(48, b"\x50"), True, fd=True))
        loop.exchange()
    values = parse_registers(replies[-1][1].data).response
    assert (values[0], values[0x0F], values[2]) == (mode, code, pytest.approx(10, rel=0.01))


def test_a_node_above_seven_answers_with_an_extended_id(make_loop):
    bench = moteuses()
    bench["wheels"][0]["device"]["node"] = 41
    loop = make_loop(bench)
    loop.arm()
    assert loop.devices["rw1"].mode == moteus.POSITION_MODE


def test_injected_errors_and_deafness_reach_the_host(make_loop):
    faults = [{"at_s": 0.1, "device": d, "kind": k} for d, k in [("rw1", "error"), ("rw2", "deaf")]]
    loop = make_loop(moteuses(), {"faults": faults})
    loop.arm()
    loop.run(0.3, [0.0] * 4)
    expected = ["motor driver fault (code 33)", "command timeout", "", ""]
    assert [sample.fault for sample in loop.speeds] == expected


def test_the_supervisor_stops_every_drive():
    assert armed_before_and_after_a_takeover(moteuses(watchdog_s=9)) == ([True] * 4, [False] * 4)
