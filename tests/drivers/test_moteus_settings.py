"""What a moteus is set to do: reading it from the drive, and refusing what is unsafe."""

import math
import random

import pytest
from hil.bundled.drivers.emulator.moteus import Console
from hil.bundled.drivers.wheels.moteus_settings import SettingsReader

from firmware_iface import moteus
from hil.ports import CanFrame
from tests.can_wheels import moteuses
from tests.wire import scripted

TIMEOUT_MODE = "servo.timeout_mode"


@pytest.fixture
def set_to(make_loop):
    def make(settings, command="torque", **options):
        loop = make_loop(moteuses(command, **options))
        loop.devices["rw1"].settings.update(settings)
        return loop

    return make


def never_arms(loop):
    for _ in range(60):
        loop.wheels[0].arm()
        loop.run(0.01, [0.001])
        if loop.devices["rw1"].mode != moteus.STOPPED:
            return False
    return True


def pushed_by_another_host(loop):
    """Returns the speed at its last command."""
    for _ in range(50):
        command = moteus.torque_command(0.004, 0.004, 0.1)
        loop.links["can0"].send(CanFrame(0x0001, command, fd=True))
        loop.exchange()
    return loop.truth.wheel_speed_rad_s[0]


def test_a_timeout_that_holds_position_reverses_the_wheel_past_the_benchs_torque(set_to):
    loop = set_to({TIMEOUT_MODE: 10})
    speeds_rad_s = [pushed_by_another_host(loop)]
    for _ in range(30):
        loop.exchange()
        speeds_rad_s.append(loop.truth.wheel_speed_rad_s[0])
    assert speeds_rad_s[0] == pytest.approx(40, rel=0.1)
    assert min(speeds_rad_s) < -3 * speeds_rad_s[0]


def test_a_drive_that_is_found_running_away_counts_as_armed_so_that_it_is_stopped(set_to):
    loop = set_to({TIMEOUT_MODE: 10})
    pushed_by_another_host(loop)
    loop.run(0.6)
    assert (loop.devices["rw1"].mode, loop.speeds[0].armed) == (moteus.TIMED_OUT, True)
    loop.idle()
    assert loop.devices["rw1"].mode == moteus.STOPPED


@pytest.mark.parametrize(
    ("name", "value", "command", "words"),
    [
        (TIMEOUT_MODE, 10, "torque", "can run away"),
        (TIMEOUT_MODE, 10, "speed", "can run away"),
        (TIMEOUT_MODE, 13, "torque", "is not known"),
        (TIMEOUT_MODE, None, "torque", "is not known"),
        ("servo.fixed_voltage_mode", 1, "speed", "ignores its encoder"),
        ("servo.voltage_mode_control", 1, "torque", "torque for a voltage"),
        ("servo.inertia_feedforward", 0.001, "torque", "adds a torque"),
    ],
)
def test_an_unsafe_setting_stops_arming_whatever_the_bench_says(
    set_to, name, value, command, words
):
    loop = set_to({name: value}, command, on_timeout="coast")
    assert never_arms(loop)
    assert words in loop.wheels[0].waiting_for()
    assert f"`conf set {name} 0`" in loop.wheels[0].waiting_for()
    assert loop.wheels[1].waiting_for() == ""


@pytest.mark.parametrize(
    ("settings", "command"),
    [
        ({"servo.inertia_feedforward": None}, "torque"),  # as on older firmware
        ({"servo.inertia_feedforward": 0.001, "servo.voltage_mode_control": 1}, "speed"),
    ],
)
def test_a_setting_that_does_no_harm_is_let_be(set_to, settings, command):
    assert not never_arms(set_to(settings, command))


@pytest.mark.parametrize("on_timeout", ["brake", "coast"])
@pytest.mark.parametrize(
    ("mode", "command", "brakes"),
    [(0, "speed", False), (12, "torque", False), (12, "speed", True), (15, "torque", True)],
)
def test_the_check_says_what_the_wheel_then_does(set_to, mode, command, brakes, on_timeout):
    loop = set_to({TIMEOUT_MODE: mode}, command, on_timeout=on_timeout)
    loop.arm()
    for _ in range(50):
        loop.wheels[0].set_speed(40) if command == "speed" else loop.wheels[0].set_torque(0.004)
        loop.tick()
    loop.run(0.15 + 1.5 * (mode == 15))
    # At the bench's torque, braking from 40 rad/s would take half a second.
    assert (loop.truth.wheel_speed_rad_s[0] < 10) == brakes
    found = loop.wheels[0].describe()
    assert found.settings[0].startswith("WARNING") == brakes
    assert f"{TIMEOUT_MODE} is {mode}" in found.settings[0]
    assert bool(found.problems) == (brakes and on_timeout == "coast")


def test_a_drive_whose_console_is_mute_is_not_armed(set_to):
    loop = set_to({})
    loop.devices["rw1"].console.write = lambda text: None
    assert never_arms(loop)
    assert "has not given its settings" in loop.wheels[0].waiting_for()


@pytest.mark.parametrize("armed", [False, True])
def test_a_restart_loses_what_was_not_saved_so_the_settings_are_read_again(set_to, armed):
    loop = set_to({})
    loop.arm() if armed else loop.come_up()
    loop.run(0.1, [0.001])
    loop.devices["rw1"].settings[TIMEOUT_MODE] = 10
    loop.devices["rw1"].restart()
    loop.run(0.8 if armed else 0.05, [0.001])
    assert loop.speeds[0].fault == ("left position mode" if armed else "")
    loop.wheels[0].idle()
    assert never_arms(loop)
    assert "can run away" in loop.wheels[0].waiting_for()


def test_a_new_driver_stops_the_drive_at_once_and_asks_it_nothing_else():
    wheel, link = scripted("rw1", moteuses())
    wheel.idle()
    assert [frame.data for frame in link.sent] == [moteus.STOP]
    link.arrive(CanFrame(0x100, moteus.encode_reply([(0, 0, 0), (2, 3, 1.0), (0x0F, 0, 0)])))
    sample = wheel.read()
    assert (sample.valid, sample.armed, sample.speed_rad_s) == (True, False, math.tau)
    assert len(link.sent) == 1


def test_old_output_and_lost_frames_never_give_a_wrong_setting():
    rng = random.Random(1)
    true = {
        TIMEOUT_MODE: 10,
        "servo.fixed_voltage_mode": 0,
        "servo.voltage_mode_control": 1,
        "servo.inertia_feedforward": 0.25,
    }
    for _ in range(300):
        console, reader = Console(true), SettingsReader()
        old = [b"OK\r\n", b"0", b"0\r\n", b"\r\n", b"emit servo_stats\r\n", rng.randbytes(90)]
        console.unread += rng.choices(old, k=rng.randrange(5))
        console.write(rng.choice([b"", b"conf ge"]))
        for poll in range(400):
            text, share = reader.next_text(), 0.1 if poll < 200 else 0.0
            if rng.random() >= share:
                reply = console.read(41)
                console.write(text)
                if rng.random() >= share:
                    reader.take(reply)
            if reader.settings:
                break
        assert reader.settings == (10, 0, 1, 0.25)
