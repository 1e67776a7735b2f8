"""The ODrive driver, against scripted frames and against the emulator."""

import math

import pytest

from firmware_iface import odrive
from hil.errors import BadKeyError, DeviceError
from hil.ports import CanFrame
from tests.wire import odrives, scripted

FIRMWARES = pytest.mark.parametrize("firmware", ["0.5", "0.6"])
VERSION = CanFrame(0x20, bytes([2, 4, 4, 58, 0, 6, 10, 0]))


def beat(state=odrive.IDLE, *errors, result=0):
    return CanFrame(0x21, odrive.encode_heartbeat(odrive.Heartbeat(state, errors, result), "0.6"))


def encoder(turns_s):
    return CanFrame(0x29, odrive.pack(odrive.ENCODER, 0, turns_s))


def hearing(*frames, **options):
    wheel, link = scripted("rw1", odrives(**options))
    link.arrive(*frames)
    wheel.read()
    link.sent.clear()
    return wheel, link


def armed():
    wheel, link = hearing(VERSION, beat(), encoder(0))
    wheel.arm()
    wheel.arm()
    link.arrive(beat(odrive.CLOSED_LOOP))
    assert wheel.read().armed
    link.sent.clear()
    return wheel, link


def sent(link):
    frames, link.sent = link.sent, []
    commands = [(frame.can_id & 0x1F, frame.data) for frame in frames if not frame.remote]
    return [(c, *odrive.unpack(c, data)) if c in odrive.PAYLOADS else (c,) for c, data in commands]


ZERO, IDLE, CLEAR = (odrive.SET_TORQUE, 0), (odrive.SET_STATE, 1), (odrive.CLEAR_ERRORS,)
SETTINGS = [(odrive.SET_MODE, 1, 1), (odrive.SET_LIMITS, 100, 10)]


@pytest.mark.parametrize(
    ("options", "key"), [({"node": 63}, "device.node"), ({"watchdog_s": 0.015}, "watchdog_s")]
)
def test_settings_that_cannot_work_are_refused(options, key):
    with pytest.raises(BadKeyError, match=key):
        scripted("rw1", odrives(**options))


@pytest.mark.parametrize(
    ("frames", "firmware", "diagnosis"),
    [
        ([], "0.6", "no heartbeat from node 1"),
        ([beat(), encoder(0)], "0.6", 'gives no version.*firmware = "0.5"'),
        ([beat(), encoder(0)], "0.5", "has yet to show"),
        ([VERSION, beat(), encoder(0)], "0.5", 'has firmware 0.6.10; set firmware = "0.6"'),
        ([VERSION, beat(1, "spinout"), encoder(0)], "0.6", "reports spinout.*clear_errors"),
        ([VERSION, beat()], "0.6", "no encoder estimates"),
        ([VERSION, beat(), encoder(math.nan)], "0.6", "no encoder estimates"),
    ],
)
def test_a_drive_that_is_not_ready_says_why_and_is_not_armed(frames, firmware, diagnosis):
    wheel, link = hearing(*frames, firmware=firmware)
    for _ in range(3):
        assert all(part in wheel.waiting_for() for part in diagnosis.split(".*"))
        wheel.arm()
    wheel.set_torque(0.001)
    assert sent(link) == [ZERO] * 4


def test_silence_means_the_old_firmware_only_after_several_requests():
    wheel, link = hearing(firmware="0.5")
    while wheel.waiting_for() and link.clock() < 1001:
        link.arrive(CanFrame(0x21, bytes([0, 0, 0, 0, 1, 0, 0, 0])), encoder(1))
        link.arrive(CanFrame(0x2A, bytes(8)))
        wheel.read()
        link.clock.sleep(0.01)
    assert wheel.waiting_for() == ""
    assert link.sent.count(CanFrame(0x20, remote=True)) >= 3


def test_arming_zeroes_the_torque_sends_the_mode_twice_and_waits_for_a_heartbeat():
    wheel, link = hearing(VERSION, beat(), encoder(0))
    request = [ZERO, *SETTINGS, (odrive.SET_STATE, 8)]
    for wait_s, expected in [(0, [ZERO, *SETTINGS]), (0, request), (0.1, [ZERO]), (0.2, request)]:
        link.clock.sleep(wait_s)
        wheel.arm()
        assert sent(link) == expected


@pytest.mark.parametrize(("result", "words"), [(14, "not calibrated"), (0, "is it calibrated?")])
def test_a_drive_that_will_not_arm_says_why(result, words):
    wheel, link = hearing(VERSION, beat(), encoder(0))
    wheel.arm()
    link.arrive(beat(result=result))
    assert not wheel.read().armed
    assert f"does not enter closed-loop control ({words})" in wheel.waiting_for()


def test_errors_are_cleared_once_when_the_bench_allows_it():
    wheel, link = hearing(VERSION, beat(1, "spinout"), encoder(0), clear_errors=True)
    assert wheel.waiting_for() == ""
    wheel.arm()
    assert sent(link) == [ZERO, CLEAR, *SETTINGS]
    link.clock.sleep(0.5)
    link.arrive(beat(1, "spinout"))
    wheel.read()
    wheel.arm()
    assert sent(link) == [ZERO]
    assert "still reports spinout" in wheel.waiting_for()


def test_dropping_to_idle_with_no_error_is_a_fault_and_is_not_rearmed():
    """ODrive issue 700: an unplugged motor idles the axis while its error stays 0."""
    wheel, link = armed()
    link.arrive(beat())
    assert wheel.read().fault == "left closed-loop control"
    wheel.arm()
    assert sent(link) == []


def test_a_fault_between_two_reads_is_kept_until_idle():
    """canopen issue 167: a drive passed through a state too fast for its host to see."""
    wheel, link = armed()
    link.arrive(beat(1, "bus undervoltage"), beat(), beat(odrive.CLOSED_LOOP))
    assert wheel.read().fault == "bus undervoltage"
    wheel.idle()
    assert wheel.read().fault == ""


def test_speed_is_the_encoders_whatever_the_command():
    """NOS3 issue 749 (telemetry from the command) and DubSat1 issue 80 (speed off by 15%)."""
    wheel, link = armed()
    wheel.set_torque(0.004)
    link.arrive(encoder(-8000 / 60))
    assert wheel.read().speed_rad_s == pytest.approx(-837.758, abs=1e-3)


def test_frames_that_are_not_readings_change_nothing():
    wheel, link = armed()
    before, data = wheel.read(), encoder(9).data
    link.clock.sleep(0.01)
    link.arrive(CanFrame(0x29, data[:7]), CanFrame(0x29, data, extended=True), CanFrame(0x29))
    link.arrive(CanFrame(0x29, remote=True), CanFrame(0x21, beat().data[:5]))
    assert wheel.read() == before


def test_a_sample_is_not_valid_without_a_heartbeat_or_a_finite_speed():
    assert not hearing()[0].read().valid
    wheel, link = armed()
    link.arrive(encoder(math.inf))
    assert not wheel.read().valid
    link.arrive(encoder(1))
    assert wheel.read().valid
    link.clock.sleep(1.1)
    link.arrive(encoder(1))
    assert not wheel.read().valid


def test_a_quiet_encoder_is_polled_and_its_sample_keeps_its_age():
    wheel, link = armed()
    link.clock.sleep(0.02)
    wheel.read()
    assert link.sent == []
    link.clock.sleep(0.01)
    assert wheel.read().time_s == wheel.read().time_s == 1000
    assert link.sent == [CanFrame(0x29, remote=True)]


@pytest.mark.parametrize("sign", [1, -1])
def test_torque_is_held_to_the_benchs_limit(sign):
    wheel, link = armed()
    wheel.set_torque(sign * 1e300)
    assert sent(link) == [(odrive.SET_TORQUE, pytest.approx(sign * 0.004))]


@pytest.mark.parametrize("torque", [math.nan, -math.inf])
def test_a_torque_that_is_not_a_number_idles_the_wheel(torque):
    wheel, link = armed()
    with pytest.raises(DeviceError, match="rw1 was asked for a torque of"):
        wheel.set_torque(torque)
    assert sent(link) == [IDLE, ZERO]


def test_idle_needs_no_heartbeat_and_stops_later_torques():
    wheel, link = hearing()
    wheel.idle()
    wheel.idle()
    assert sent(link) == [IDLE, ZERO, IDLE]
    wheel, link = armed()
    wheel.idle()
    wheel.set_torque(0.001)
    assert sent(link) == [IDLE, ZERO, ZERO]


@pytest.mark.parametrize(("drive", "bench"), [("0.5", "0.6"), ("0.6", "0.5")])
def test_the_wrong_firmware_in_the_bench_is_found(make_loop, drive, bench):
    loop = make_loop(odrives(firmware=drive), host=odrives(firmware=bench))
    loop.run(0.5)
    assert f'set firmware = "{drive}"' in loop.wheels[0].waiting_for()


@FIRMWARES
def test_a_drive_left_running_by_a_dead_host_must_be_idled_first(make_loop, firmware):
    bench = odrives(firmware=firmware)
    loop = make_loop(bench)
    loop.arm()
    loop.run(0.01, [0.001])
    loop.connect(bench)
    loop.run(0.5)
    assert loop.speeds[0].speed_rad_s == pytest.approx(0.001 * 0.51 / 5e-5, rel=0.03)
    assert "already in closed-loop control" in loop.wheels[0].waiting_for()
    loop.idle()
    loop.arm()
    assert loop.devices["rw1"].input_torque_nm == 0


@FIRMWARES
def test_the_watchdog_is_fed_while_arming_and_trips_when_torques_stop(make_loop, firmware):
    """ros_odrive issue 10: the axis armed, then its watchdog disarmed it for want of setpoints."""
    loop = make_loop(odrives(firmware=firmware, watchdog_s=0.05))
    for _ in range(10):
        loop.exchange()
    assert loop.devices["rw1"].errors == {odrive.WATCHDOG}
    loop.arm()
    loop.run(0.3, [0.001] * 4)
    assert all(sample.armed and not sample.fault for sample in loop.speeds)
    loop.run(0.2)
    assert {(sample.armed, sample.fault) for sample in loop.speeds} == {(False, odrive.WATCHDOG)}


@FIRMWARES
def test_an_emergency_stop_is_a_fault_and_holds_until_cleared(make_loop, firmware):
    loop = make_loop(odrives(firmware=firmware))
    loop.arm()
    loop.links["can0"].send(CanFrame(odrive.can_id(2, odrive.ESTOP)))
    loop.run(0.15)
    assert [sample.fault for sample in loop.speeds] == ["", odrive.ESTOPPED, "", ""]
    loop.idle()
    assert "reports emergency stop" in loop.wheels[1].waiting_for()
    loop.connect(odrives(firmware=firmware, clear_errors=True))
    loop.arm()
    assert loop.devices["rw2"].errors == set()


def test_arming_lifts_the_factory_speed_limit_to_the_benchs(make_loop):
    loop = make_loop()
    loop.arm()
    loop.run(0.5, [0.004])
    assert loop.speeds[0].speed_rad_s == pytest.approx(40, rel=0.01)  # 382 rpm
