"""What a VESC's own settings do to its commands and readings."""

import numpy as np
import pytest

from firmware_iface import vesc
from hil.units import RPM
from tests.drivers.wheel_rigs import Wheels, vesc_bench
from tests.wire import scripted

EITHER = pytest.mark.parametrize("kind", ["can", "uart"])
FACTORY = vesc.CurrentLimits(60.0, 60.0)


def driven_when_asked(rig):
    rig.run(0.6, lambda wheel: wheel.arm())
    return rig.driven


@pytest.mark.parametrize(("limits", "gained_rad_s"), [(None, 80 * 0.04), (FACTORY, 100)])
def test_only_the_drives_current_limit_holds_its_speed_loop(stack, limits, gained_rad_s):
    rig = Wheels(stack, vesc_bench(command="speed")).arm()
    rig.devices[0].limits = limits or rig.devices[0].limits
    rig.wheels[0].set_speed(100)
    rig.run(0.04)
    assert rig.speeds_rad_s[0] == pytest.approx(gained_rad_s, rel=0.1)


@EITHER
@pytest.mark.parametrize("limits", [FACTORY, (1.0, 1.1), (1.1, 1.0), (1.0, float("nan"))])
def test_speed_commands_need_current_limits_as_low_as_the_benchs(stack, kind, limits):
    rig = Wheels(stack, vesc_bench(kind, "speed"))
    rig.devices[0].limits = vesc.CurrentLimits(*limits)
    assert driven_when_asked(rig) == [False, True, True, True]
    assert "to 1 A and -1 A" in rig.wheels[0].waiting_for()


@EITHER
def test_a_drive_whose_timeout_is_off_is_not_armed_unless_the_bench_says_so(stack, kind):
    host = vesc_bench(kind)
    host["wheels"][1]["device"]["watchdog_s"] = 0
    rig = Wheels(stack, vesc_bench(kind, watchdog_s=0), host)
    assert driven_when_asked(rig) == [False, True, False, False]
    assert "its timeout is off" in rig.wheels[0].waiting_for()


def test_the_check_names_a_wrong_timeout_a_brake_current_and_a_least_current_of_zero(stack):
    bench = vesc_bench()
    bench["wheels"][2]["device"]["min_current_a"] = 0
    rig = Wheels(stack, bench)
    rig.devices[0].timeout, rig.devices[1].timeout = vesc.Timeout(5.0, 0.0), vesc.Timeout(1.0, 2.0)
    rig.run(0.2)
    found = [wheel.describe() for wheel in rig.wheels]
    assert [len(each.problems) for each in found] == [1, 0, 0, 0]
    assert "its timeout is 5 s, but watchdog_s is 1" in found[0].problems[0]
    said = [" ".join(each.settings) for each in found]
    assert ["brakes with 2 A" in text for text in said] == [False, True, False, False]
    assert ["keeps switching" in text for text in said] == [False, False, True, False]


def test_settings_are_read_again_after_a_silence_as_it_may_have_restarted(stack):
    rig = Wheels(stack, vesc_bench())
    rig.run(0.2)
    assert rig.wheels[0].waiting_for() == ""
    drive = rig.devices[0]
    drive.receive, drive.timeout = lambda frame, now_s: None, vesc.Timeout(0.0, 0.0)
    rig.run(0.6)
    del drive.receive
    assert driven_when_asked(rig) == [False, True, True, True]


def test_settings_are_waited_for_and_are_not_asked_for_while_idling():
    wheel, link = scripted("rw1", vesc_bench("uart"))
    request = vesc.encode(vesc.ASK_APP_SETTINGS)
    for idling in (True, False):
        link.clock.sleep(0.05)
        link.arrive(vesc.encode(vesc.pack_values(vesc.ASK_VALUES, vesc.Values(0.0, 0))))
        if idling:
            wheel.idle()
        assert wheel.read().valid
        assert (request in link.sent) != idling
    assert "has not given its settings" in wheel.waiting_for()


@pytest.mark.parametrize(("board", "node"), [(22, 23), (254, 0)])
def test_a_boards_second_motor_replies_with_the_id_of_the_first(stack, board, node):
    bench = vesc_bench()
    bench["wheels"][0]["device"]["node"] = node
    rig = Wheels(stack, bench)
    rig.devices[0].board_node = board
    assert driven_when_asked(rig) == [True] * 4
    assert rig.wheels[0].describe().bad_frames == 0


@pytest.mark.parametrize(("options", "lag_s"), [({}, 2000 / 30000), ({"speed_lag_s": 0.02}, 0.02)])
def test_the_speed_lags_and_is_dated_when_it_was_true(stack, options, lag_s):
    rig, times_s, speeds_rad_s = Wheels(stack, vesc_bench(**options)).arm(), [], []
    for _ in range(30):
        rig.push(0.004, 0.02)
        times_s.append(rig.clock())
        speeds_rad_s.append(rig.speeds_rad_s[0])
    sample, rad_s2 = rig.samples[0], 80
    assert speeds_rad_s[-1] - sample.speed_rad_s > rad_s2 * lag_s
    then_rad_s = np.interp(sample.time_s, times_s, speeds_rad_s)
    assert sample.speed_rad_s == pytest.approx(then_rad_s, abs=rad_s2 * 0.004)


def test_the_current_limit_falls_from_four_fifths_of_the_speed_limit(stack):
    rig = Wheels(stack, vesc_bench()).arm()
    rig.devices[0].limits, rig.devices[0].limit_erpm = vesc.CurrentLimits(1.0, 1.0), 7 * 50 / RPM
    while rig.speeds_rad_s[0] < 44:
        rig.push(0.004, 0.02)
    for torque_nm, share in [(0.004, None), (-0.004, -1.0)]:
        rig.push(torque_nm, 0.04)
        before = rig.speeds_rad_s[0]
        rig.push(torque_nm, 0.02)
        expected = share or (50 - (before + rig.speeds_rad_s[0]) / 2) / 10
        assert (rig.speeds_rad_s[0] - before) / (80 * 0.02) == pytest.approx(expected, rel=0.1)
    assert "speed limit of 52500 erpm" in " ".join(rig.wheels[0].describe().settings)
