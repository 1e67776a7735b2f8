import itertools
import math
import threading
import time
from contextlib import nullcontext
from random import Random

import pytest
from hil.bundled.drivers.openlink_line import BoardClock
from msgspec.structs import replace

from firmware_iface import openlink as ol
from firmware_iface.openlink import Message
from hil.config.bench import parse_bench
from hil.config.wiring import wire_up
from hil.errors import BadKeyError, DeviceError
from hil.ports import CanFrame
from hil.safety.failsafe import Failsafe
from hil.testing.contract import ImuContract, TrackerContract, WheelContract
from tests.commissioning.checking import run_check
from tests.drivers.openlink.samples import four_wheels, single_axis
from tests.wire import Loop, scripted

LEVEL = {"initial": None, "keep_out": None}


class TestWheel(WheelContract):
    device = "rw"

    @pytest.fixture(params=["torque", "speed"])
    def loaded(self, kind, request):
        return parse_bench(single_axis(kind, command=request.param))


class OnBothLinks:
    @pytest.fixture
    def loaded(self, kind):
        return parse_bench(four_wheels(kind))


class TestGyro(OnBothLinks, ImuContract):
    device = "imu"


class TestAttitude(OnBothLinks, TrackerContract):
    device = "tracker"


def test_the_supervisor_idles_every_wheel_of_one_board(stack, kind):
    loop = Loop(stack, four_wheels(kind))
    loop.arm()
    loop.links["board"].close()
    bench = replace(parse_bench(four_wheels(kind)), links=loop.emulator.links)
    left = []
    thread = threading.Thread(
        target=lambda: left.extend(Failsafe(bench, wire_up(bench, 100)).idle_wheels())
    )
    thread.start()
    while thread.is_alive():  # so slowly that no timeout can do the work
        loop.clock.sleep(0.0002)
        loop.emulator.step()
        time.sleep(0.001)
    assert left == []
    assert [loop.devices[wheel.name].state for wheel in bench.wheels] == [ol.IDLING] * 4


def test_an_armed_check_passes_and_names_the_board():
    run = run_check(single_axis(), scenario=LEVEL)
    assert (run.status, run.problems, run.states) == (0, [], [ol.IDLING])
    assert "openlink wheel 1, board 0x00C0FFEE, firmware 1" in run.text
    assert "its watchdog disarmed it within 0.2" in run.text


def test_a_wheel_that_timed_out_is_not_armed_again_until_it_has_been_idled(stack):
    loop = Loop(stack, single_axis(), LEVEL)
    loop.arm()
    loop.run(0.3)
    for _ in range(5):
        loop.wheels[0].arm()
        loop.run(0.05, [0.01])
    assert (loop.speeds[0].armed, loop.speeds[0].fault) == (False, "its command timeout expired")
    assert loop.truth.wheel_speed_rad_s[0] == 0
    loop.wheels[0].idle()
    loop.arm()
    assert not loop.speeds[0].fault


def test_asking_an_armed_wheel_to_arm_feeds_its_timeout(stack):
    loop = Loop(stack, single_axis(), LEVEL)
    loop.arm()
    for _ in range(6):
        loop.wheels[0].arm()
        loop.run(0.1)
    assert loop.speeds[0].armed


def test_a_drives_fault_is_named_and_bars_arming(stack):
    faults = [{"at_s": 0.1, "device": "rw", "kind": "error"}]
    loop = Loop(stack, single_axis(), {**LEVEL, "faults": faults})
    loop.arm()
    loop.run(0.2, [0.001])
    assert (loop.speeds[0].armed, loop.speeds[0].fault) == (False, "its firmware reports fault 1")
    loop.wheels[0].idle()
    assert loop.wheels[0].waiting_for() == "wheel 1 reports its firmware's fault 1"


def test_a_deaf_wheel_keeps_its_torque_until_the_host_is_silent(stack):
    faults = [{"at_s": 0.1, "device": "rw", "kind": "deaf"}]
    loop = Loop(stack, single_axis(), {**LEVEL, "faults": faults})
    loop.arm()
    loop.run(0.15, [0.005])
    loop.wheels[0].idle()
    loop.run(0.2)
    assert loop.speeds[0].armed
    loop.run(0.1)
    assert not loop.speeds[0].armed


def info(version=1, role=ol.WHEEL, modes=3):
    return Message(ol.INFO, 1, (version, role, modes, 0, 0))


def status(count=0, speed=1.0, state=ol.IDLING, token=7):
    return Message(ol.WHEEL, 1, (ol.stamp(count, 10000 * count), speed, state, 0, token))


def told(name, *messages, **wheel):
    driver, link = scripted(name, single_axis(**wheel))
    link.arrive(*map(ol.encode_serial, messages))
    return driver, link, driver.read()


def commands(link):
    return [m for m in ol.SerialParser().feed(b"".join(link.sent)) if m.kind != ol.HELLO]


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([], "nothing from wheel 1"),
        ([status()], "does not answer"),
        ([info(role=ol.GYRO), status()], "does not answer"),
        ([info()], "sends no samples"),
        ([info(version=2), status()], "speaks openlink 2, and this driver 1"),
        ([info(modes=ol.SPEED), status()], 'does not offer command = "torque"'),
        ([info(), status(speed=math.nan)], "gives no speed"),
        ([info(), status(state=ol.ARMED)], "already armed"),
    ],
)
def test_it_says_why_it_will_not_arm_but_always_idles(messages, words):
    driver, link, sample = told("rw", *messages)
    driver.arm()
    driver.set_torque(0.01)
    driver.idle()
    assert words in driver.waiting_for()
    assert sample.valid == (words.startswith(("does not offer", "already")))
    assert commands(link) == [Message(ol.IDLE, 1)]


def test_commands_are_numbered_through_the_wrap_and_clamped():
    driver, link, _ = told("rw", info(), status())
    driver.arm()
    assert driver.waiting_for() == "wheel 1 does not arm"
    for _ in range(0x10001):
        driver.set_torque(-1e300)
    first, *rest = commands(link)
    assert first == Message(ol.ARM, 1, (1, 7, 250, ol.TORQUE, 1))
    assert rest[-1].values == (2, 7, pytest.approx(-0.02))


@pytest.mark.parametrize("command", ["torque", "speed"])
def test_a_check_says_that_its_speed_loop_has_no_torque_limit(command):
    driver, _, _ = told("rw", info(), status(), command=command)
    assert ("more than max_torque_nm" in driver.describe().settings[-1]) == (command == "speed")


def test_a_speed_that_is_not_finite_idles_it():
    driver, link, _ = told("rw", info(), status(), command="speed")
    with pytest.raises(DeviceError, match="speed of inf"):
        driver.set_speed(math.inf)
    assert commands(link) == [Message(ol.IDLE, 1)]


@pytest.mark.parametrize(("state", "words"), [(ol.IDLING, "restarted"), (9, "stopped on a fault")])
def test_dropping_out_is_a_fault_and_silence_is_no_reading(state, words):
    driver, link, _ = told("rw", info(), status())
    driver.arm()
    link.arrive(*map(ol.encode_serial, [status(1, state=ol.ARMED), status(2, state=state)]))
    assert words in driver.read().fault
    link.clock.sleep(1.1)
    assert not driver.read().valid


def test_a_wheel_that_another_program_has_armed_is_a_fault():
    driver, link, _ = told("rw", info(), status())
    driver.arm()
    link.arrive(ol.encode_serial(status(1, state=ol.ARMED)))
    assert not driver.read().fault
    link.arrive(ol.encode_serial(status(2, state=ol.ARMED, token=8)))
    assert driver.read().fault == "another program has armed it"


@pytest.mark.parametrize(
    ("name", "role", "values"),
    [
        ("gyro", ol.GYRO, (0, math.nan, 0)),
        ("encoder", ol.ATTITUDE, (0, 0, math.nan, 1)),
        ("encoder", ol.ATTITUDE, (0, 0, 0, 0.99)),
    ],
)
def test_a_senseless_sample_is_not_valid(name, role, values):
    driver, link, (sample,) = told(name, info(role=role), Message(role, 1, (0, *values)))
    assert not sample.valid
    link.arrive(b"hello, world\r\n\xc0")
    assert (driver.read(), driver.describe().bad_frames) == ([], 1)


@pytest.mark.parametrize("flags", [{}, {"extended": True}, {"remote": True}, {"fd": True}])
def test_only_plain_can_frames_count(flags):
    driver, link = scripted("rw", single_axis("can"))
    link.arrive(*(CanFrame(*f, **flags) for m in (info(), status()) for f in ol.encode_can(m)))
    assert driver.read().valid == (not flags)


@pytest.mark.parametrize(
    ("device", "words"),
    [
        ({"watchdog_s": 0}, "watchdog_s"),
        ({"watchdog_s": 2.1}, "watchdog_s"),
        ({"watchdog_s": 0.05}, "shorter than 3 ticks"),
        ({"node": 16}, "node"),
        ({"report_hz": 500}, "too slow"),
    ],
)
def test_bad_keys(device, words):
    with pytest.raises(BadKeyError, match=words):
        wire_up(parse_bench(single_axis(device=device)), 50)


def test_two_wheels_cannot_share_a_node_but_a_gyro_and_its_own_attitude_can(kind):
    data = four_wheels(kind)
    data["trackers"], data["imu"]["attitude"] = [], {"noise_arcsec": [100, 100, 100]}
    assert len(wire_up(parse_bench(data), 100)) == 6
    data["wheels"][1]["device"]["node"] = 1
    with pytest.raises(BadKeyError, match="duplicate node id 1"):
        wire_up(parse_bench(data), 100)


@pytest.mark.parametrize(
    ("index", "node", "clash"),
    [(3, 31, None), (3, 32, "0x401"), (3, 38, "0x4c1"), (0, 34, "0x441"), (3, 48, None)],
)
def test_an_odrive_may_share_the_bus_but_not_an_id(index, node, clash):
    data = four_wheels("can")
    odrive = {"driver": "odrive", "link": "board", "node": node, "firmware": "0.6"}
    data["wheels"][index]["device"] = odrive
    if index == 0:  # leaves node 1 with sensors only
        data["wheels"] = data["wheels"][:1]
        data["air_bearing"], data["wheels"][0]["axis"] = {"single_axis": True}, [0, 0, 1]
    with pytest.raises(BadKeyError, match=f"CAN id {clash}") if clash else nullcontext():
        assert len(wire_up(parse_bench(data), 50)) == 6


@pytest.mark.parametrize("drift", [-0.005, 0, 0.005])
def test_times_follow_a_resonator_through_wraps_bursts_and_a_long_silence(drift):
    clock, random, times_s = BoardClock(), Random(1), []
    for count in [*range(4000), *range(9000, 10000)]:
        true_s = count / 100
        arrival_s = math.ceil(true_s / 0.016) * 0.016 + random.uniform(0, 1e-9) * count
        stamp = ol.stamp(count, round(true_s * (1 + drift) * 1e6))
        if (time_s := clock.host_time_s(stamp, arrival_s)) is not None:
            times_s.append(time_s)
            assert abs(time_s - true_s) < (0.002 if count % 9000 > 10 else 0.017)
    assert len(times_s) >= 4999
    assert all(first <= second for first, second in itertools.pairwise(times_s))


def test_repeats_are_dropped_and_a_delayed_sample_keeps_its_age():
    clock = BoardClock()
    assert clock.host_time_s(ol.stamp(1, 10000), 50.0) == 50.0
    assert clock.host_time_s(ol.stamp(1, 10000), 50.01) is None
    assert clock.host_time_s(ol.stamp(0, 0), 50.02) is None
    assert clock.host_time_s(ol.stamp(2, 20000), 51.0) == pytest.approx(50.01, abs=1e-3)


@pytest.mark.parametrize("before_s", [0.1, 1.0, 5.0, 12.0, 16.0])
def test_times_are_right_again_after_a_restart(before_s):
    clock = BoardClock()
    clock.host_time_s(ol.stamp(40, round(before_s * 1e6)), 50.0)
    assert clock.host_time_s(ol.stamp(0, 500000), 52.0) in (None, 52.0)
    assert clock.host_time_s(ol.stamp(1, 510000), 52.01) == pytest.approx(52.01)
