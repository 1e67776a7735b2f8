"""Boards that restart: when their port is opened, and in a run."""

import pytest

from firmware_iface import openlink as ol
from firmware_iface.openlink import Message
from tests.drivers.openlink.samples import single_axis
from tests.wire import Loop, scripted

LEVEL = {"initial": None, "keep_out": None}


def sample(count):
    return ol.encode_serial(Message(ol.WHEEL, 1, (ol.stamp(count, 10000 * count), 0.0, 0, 0, 0)))


def seconds_to_come_up(loop):
    began_s = loop.clock()
    while any(driver.waiting_for() for driver in loop.drivers):
        assert loop.clock() - began_s < 8, "a run would have given up"
        loop.tick()
    return loop.clock() - began_s


def test_a_board_behind_a_megas_bootloader_comes_up(stack):
    assert 0.9 < seconds_to_come_up(Loop(stack, single_axis(), LEVEL)) < 1.1


@pytest.mark.parametrize("first_read_s", [0.0, 0.1])
def test_samples_from_before_the_reset_do_not_pass_for_a_running_board(stack, first_read_s):
    """A USB bridge hands over what it had kept, in one burst or in two."""
    loop = Loop(stack, single_axis(), LEVEL)
    loop.emulator.step()
    loop.clock.sleep(first_read_s)
    for count in range(2):
        loop.emulator.lines["board"].write(sample(count))
        loop.tick()
    assert seconds_to_come_up(loop) < 1.1


def test_a_bootloader_that_another_program_has_woken_is_given_time_to_give_up(stack):
    loop = Loop(stack, single_axis(), LEVEL)
    loop.run(0.1)
    loop.links["board"].send(b"AT\r")
    assert seconds_to_come_up(loop) > 5


def hello_times_s(kind, seconds, speaks_until_s=0.0):
    driver, link = scripted("rw", single_axis(kind))
    times_s = []
    for tick in range(round(seconds * 100)):
        if tick / 100 < speaks_until_s:
            link.arrive(sample(tick))
        driver.read()
        times_s += [tick / 100] * len(link.sent)
        link.sent.clear()
        link.clock.sleep(0.01)
    return times_s


def test_a_silent_serial_line_is_greeted_late_and_seldom_but_a_can_bus_at_once():
    assert hello_times_s("serial", 15) == pytest.approx([2, 8, 14], abs=0.05)
    assert hello_times_s("can", 0.14) == pytest.approx([0, 0.05, 0.1], abs=0.011)


def test_a_board_is_greeted_only_for_as_long_as_it_speaks():
    times_s = hello_times_s("serial", 2, speaks_until_s=0.5)
    assert len(times_s) >= 9
    assert times_s[0] < 0.06
    assert times_s[-1] < 0.56


def test_a_restart_in_a_run_is_a_fault_and_the_wheel_is_not_driven_again(stack, kind):
    loop = Loop(stack, single_axis(kind), LEVEL)
    loop.arm()
    loop.run(0.1, [0.001])
    for device in loop.devices.values():
        device.restart()
    loop.run(1.2, [0.001])
    if kind == "serial":  # the commands keep the bootloader in charge
        assert not loop.speeds[0].valid
        loop.run(5.1)
    loop.wheels[0].arm()
    loop.run(0.1, [0.001])
    assert "restarted" in loop.speeds[0].fault
    assert not loop.emulator.simulation.wheels[0].read().armed
    assert loop.clock() - loop.rates[-1].time_s < 0.03
