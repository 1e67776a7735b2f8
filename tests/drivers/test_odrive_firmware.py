"""What the source of firmware 0.5.2 to 0.5.6 does, and how the driver meets it."""

import pytest
from hil.bundled.drivers.timing import Every
from hil.bundled.drivers.wheels.odrive_counts import CountedSpeed

from firmware_iface import odrive
from hil.ports import CanFrame
from hil.units import RPM
from tests.wire import odrives


def coasting(make_loop, rpm, revision=6, **options):
    scenario = {"initial": {"wheel_speeds_rpm": [rpm, 0, 0, 0]}}
    loop = make_loop(odrives(firmware="0.5", **options), scenario)
    loop.devices["rw1"].revision = revision
    return loop


def tell(loop, command, *values):
    data = odrive.pack(command, *values) if values else b""
    loop.links["can0"].send(CanFrame(odrive.can_id(1, command), data))


def ask_to_arm(loop, seconds=1.0):
    for _ in range(round(seconds / 0.05)):
        loop.wheels[0].arm()
        loop.run(0.05)


@pytest.mark.parametrize("revision", [2, 4])
def test_firmware_that_hides_its_errors_is_refused(make_loop, revision):
    loop = coasting(make_loop, 0, revision)
    loop.devices["rw1"].errors.add(odrive.MOTOR_FAILED)
    ask_to_arm(loop, 0.5)
    assert "older than 0.5.5" in loop.wheels[0].waiting_for()
    loop.devices["rw1"].errors.clear()
    ask_to_arm(loop, 0.5)
    assert loop.devices["rw1"].state == odrive.IDLE


def test_the_first_firmware_that_shows_its_errors_is_accepted(make_loop):
    loop = coasting(make_loop, 100, revision=5)
    loop.arm()
    assert loop.devices["rw1"].state == odrive.CLOSED_LOOP


@pytest.mark.parametrize(("rpm", "errors"), [(500, set()), (-1500, {odrive.MOTOR_FAILED})])
def test_the_emulated_drive_trips_when_it_is_armed_at_speed(make_loop, rpm, errors):
    loop = coasting(make_loop, rpm)
    tell(loop, odrive.SET_LIMITS, 100, 10)
    tell(loop, odrive.SET_STATE, odrive.CLOSED_LOOP)
    loop.tick()
    assert loop.devices["rw1"].errors == errors


@pytest.mark.parametrize("revision", [5, 6])
@pytest.mark.parametrize("rpm", [700, -1500, 6000])
def test_a_coasting_wheel_is_not_armed(make_loop, revision, rpm):
    loop = coasting(make_loop, rpm, revision)
    ask_to_arm(loop)
    assert (loop.devices["rw1"].state, loop.devices["rw1"].errors) == (odrive.IDLE, set())
    assert "let it slow to 600 rpm" in loop.wheels[0].waiting_for()


@pytest.mark.parametrize(("rpm", "options"), [(-500, {}), (3100, {"bemf_feedforward": True})])
def test_a_slow_wheel_or_one_with_feedforward_is_armed_at_a_known_speed(make_loop, rpm, options):
    loop = coasting(make_loop, rpm, **options)
    loop.run(1.0)
    assert loop.speeds[0].speed_rad_s / RPM == pytest.approx(rpm, rel=0.1)
    loop.arm()
    assert loop.speeds[0].speed_rad_s / RPM == pytest.approx(rpm, rel=0.01)


@pytest.mark.parametrize("firmware", ["0.5", "0.6"])
def test_a_restart_is_a_fault_and_the_wheel_never_reads_as_stopped(make_loop, firmware):
    loop = make_loop(odrives(firmware=firmware))
    loop.arm()
    loop.run(0.7, [0.004])
    tell(loop, odrive.REBOOT)
    for _ in range(60):
        loop.run(0.01, [0.004])
        assert loop.speeds[0].speed_rad_s == pytest.approx(56, rel=0.25)
    assert (loop.speeds[0].armed, loop.speeds[0].fault) == (False, "left closed-loop control")
    assert loop.clock() - loop.speeds[0].time_s < 0.1


@pytest.mark.parametrize("firmware", ["0.5", "0.6"])
def test_a_drive_is_left_to_finish_starting_up(make_loop, firmware):
    """A request for a state would cut short the calibration that it may run then."""
    loop = make_loop(odrives(firmware=firmware))
    tell(loop, odrive.REBOOT)
    ask_to_arm(loop)
    assert loop.devices["rw1"].state == odrive.UNDEFINED
    assert "starting up or calibrating" in loop.wheels[0].waiting_for()
    ask_to_arm(loop, 1.2)
    assert loop.speeds[0].armed


@pytest.mark.parametrize("believed", ["0.5", "0.6"])
def test_a_new_host_does_not_feed_the_watchdog_of_a_drive_left_running(make_loop, believed):
    loop = make_loop(odrives(firmware="0.5", watchdog_s=0.2))
    loop.devices["rw1"]._encoder = Every(1e9)
    loop.arm()
    loop.run(0.01, [0.001])
    loop.connect(odrives(firmware=believed))
    loop.run(0.35)
    assert loop.devices["rw1"].state == odrive.IDLE


def test_the_emulated_gimbal_type_takes_a_torque_as_a_voltage(make_loop):
    loop = coasting(make_loop, 0)
    loop.devices["rw1"].gimbal_ohm = 5.0
    loop.arm()
    loop.run(0.02, [0.004])
    assert loop.speeds[0].speed_rad_s == pytest.approx(0.004 / 5 * 0.02 / 5e-5, rel=0.05)
    loop.run(2.0, [0.004])
    assert loop.speeds[0].speed_rad_s == pytest.approx(0.1 / 11 * 6000 * RPM, rel=0.02)


@pytest.mark.parametrize("per_turn", [42, 8192])
@pytest.mark.parametrize("start", [0, 2**31 - 50, -(2**31) + 50])
@pytest.mark.parametrize("rpm", [610, -1200, 2400, -5999])
def test_counts_never_understate_a_speed_that_matters(per_turn, start, rpm):
    """At 1200 and 2400 rpm each reply finds the wheel at the same angle."""
    counted = CountedSpeed(600 * RPM)
    for tick in range(12):
        count = start + round(rpm / 60 * per_turn * tick * 0.05)
        counted.add(tick * 0.05, (count + 2**31) % 2**32 - 2**31, count % per_turn)
        assert (counted.speed_rad_s is None) == (tick < 4)
        assert tick < 4 or counted.speed_rad_s / RPM / rpm > 0.99


@pytest.mark.parametrize("middle", [0, 5, 8000])
def test_an_encoder_that_jitters_is_at_rest(middle):
    counted = CountedSpeed(600 * RPM)
    for tick, jitter in enumerate([0, 3, -3, 2, -1, 3, -2]):
        counted.add(tick * 0.05, middle + jitter, (middle + jitter) % 16384)
    assert abs(counted.speed_rad_s) < 1 * RPM


def test_a_slow_wheel_is_watched_for_a_whole_turn():
    counted = CountedSpeed(60 * RPM)
    for tick in range(20):
        counted.add(tick * 0.05, 400 * tick, 400 * tick)
    assert counted.speed_rad_s is None
