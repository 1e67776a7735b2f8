"""The CAN link on Debian's kernel. The drivers and the emulator run here, on a fake clock.

`near` and `far` are the two ends of a vxcan pair. `can0` is the kernel's slcan driver on a pty,
which has a bitrate and can go bus-off.
"""

import contextlib
import os
import re
from collections import deque

import pytest

from firmware_iface import slcan
from hil.config.bench import CanSpec
from hil.errors import DeviceError
from hil.ports import CanFrame
from tests.can_wheels import moteuses
from tests.real_devices.socketcan_guest import MissingToolError, booted
from tests.wire import Loop, odrives

pytestmark = pytest.mark.devices

NEAR = CanSpec("socketcan", "near", 1_000_000)
NEAR_FD = CanSpec("socketcan", "near", 1_000_000, data_bitrate=5_000_000)
CAN0 = CanSpec("socketcan", "can0", 500_000)
OURS, FOREIGN = CanFrame(0x29, bytes(8)), CanFrame(0x300, bytes(8))
BUS_OFF = b"sb256256\r"
JAM = "tc qdisc add dev near root tbf rate 8bit burst 72 limit 160"  # holds ten frames
UNJAM = "tc qdisc change dev near root tbf rate 1mbit burst 1000 limit 1000"


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    try:
        with booted(tmp_path_factory.mktemp("guest")) as guest:
            yield guest
    except MissingToolError as error:
        (pytest.fail if os.environ.get("HIL_REQUIRE_DEVICES") == "1" else pytest.skip)(str(error))


@pytest.fixture
def guest(kernel):
    yield kernel
    kernel.reset()


@pytest.fixture
def pair(guest):
    guest.shell(
        "ip link add near type vxcan peer name far; ip link set near up; ip link set far up"
    )
    guest.open_peer("far")
    return guest


@pytest.fixture
def adapter(guest):
    guest.plug_in_adapter()
    guest.shell("ip link set can0 up type can bitrate 500000")
    return guest


def failure(call, *arguments):
    with pytest.raises(DeviceError) as caught:
        call(*arguments)
    return str(caught.value)


def follow(guest, message):
    """Runs the commands that a message advises."""
    commands = re.findall(r"`(sudo [^`]+)`", message)
    assert commands, message
    guest.shell("; ".join(commands).replace("sudo ", ""))


def frames(guest):
    return [frame for queue in guest.pump() for _, frame in queue]


class GuestLink:
    def __init__(self, guest, spec, clock):
        self._guest, self._clock, self._queues = guest, clock, []
        guest.set_clock(clock())
        guest.open(spec)
        self.send = guest.send

    def listen(self, can_ids, extended=None):
        self._guest.listen(list(can_ids), extended)
        self._queues.append(deque())
        return self._queues[-1]

    def pump(self):
        self._guest.set_clock(self._clock())
        for queue, arrivals in zip(self._queues, self._guest.pump(), strict=True):
            queue.extend(arrivals)


@pytest.mark.parametrize(
    ("bench", "spec"),
    [
        pytest.param(odrives(firmware="0.5"), NEAR, id="ODrive 0.5"),
        pytest.param(odrives(firmware="0.6"), NEAR, id="ODrive 0.6"),
        pytest.param(moteuses(), NEAR_FD, id="moteus on CAN FD"),
    ],
)
def test_drives_arm_take_torque_and_idle(pair, bench, spec):
    with contextlib.ExitStack() as stack:
        loop = Loop(stack, bench)
        line, loop.links["can0"] = loop.emulator.lines["can0"], GuestLink(pair, spec, loop.clock)
        line.receive = pair.peer_receive
        line.write = lambda data: pair.peer_send(*(CanFrame(*f) for f in slcan.Parser().feed(data)))
        loop.connect(bench)
        wheels, torques_nm = loop.emulator.simulation.wheels, [0.003, -0.003, 0.002, -0.002]
        loop.arm()
        assert all(wheel.read().armed for wheel in wheels)
        before_rad_s = loop.truth.wheel_speed_rad_s[:4].copy()
        loop.run(0.3, torques_nm)
        after_rad_s = loop.truth.wheel_speed_rad_s[:4].copy()
        assert all((after_rad_s - before_rad_s) / torques_nm > 1000)
        assert [s.speed_rad_s for s in loop.speeds] == pytest.approx(after_rad_s, rel=0.2)
        loop.idle()
        assert not any(wheel.read().armed for wheel in wheels)
        assert (pair.describe().problems, pair.describe().bad_frames) == ((), 0)


def test_the_emulator_serves_on_an_interface_and_outlasts_a_jam(pair):
    pair.serve(NEAR_FD)
    sent = [OURS, FOREIGN, CanFrame(0x1234567, bytes(range(12)), extended=True, fd=True)]
    pair.peer_send(*sent)
    assert pair.served_receive() == sent
    pair.shell(JAM)  # as when the board is off, and nothing acknowledges
    for number in range(40):
        pair.set_clock(0.05 * number)
        pair.served_write(FOREIGN)
    pair.shell(UNJAM)
    pair.served_write(OURS)
    pair.wait(0.2)
    assert pair.served_receive() == []
    *stale, last = pair.peer_receive(0.2)
    assert (last, len(stale) < 30) == (OURS, True)


def test_every_kind_of_frame_crosses_and_none_echoes(pair):
    pair.open(NEAR_FD)
    pair.listen([0x29], False)
    pair.listen([0x29, 0x1234567], True)
    pair.listen([0x30])
    sent = [
        *(OURS, CanFrame(0x29, remote=True), CanFrame(0x29, bytes(range(64)), fd=True)),
        *(CanFrame(0x29, b"\1", extended=True), CanFrame(0x1234567, b"\2", extended=True)),
        *(CanFrame(0x30), CanFrame(0x30, extended=True)),
    ]
    pair.send(*sent)
    assert (pair.peer_receive(), frames(pair)) == (sent, [])
    pair.peer_send(*sent)
    assert frames(pair) == sent


def test_fd_on_a_classic_interface_is_refused(adapter):
    spec = CanSpec("socketcan", "can0", 500_000, data_bitrate=2_000_000)
    assert re.search("not set up for CAN FD.*dbitrate 2000000 fd on", failure(adapter.open, spec))


def test_the_advice_gives_a_virtual_interface_fd(pair):
    pair.shell("ip link set near down; ip link set near mtu 16 up")
    follow(pair, failure(pair.open, NEAR_FD))
    pair.open(NEAR_FD)
    pair.send(frame := CanFrame(1, bytes(12), fd=True))
    assert pair.peer_receive() == [frame]


def test_another_bitrate_is_refused_and_the_advice_sets_it(adapter):
    spec = CanSpec("socketcan", "can0", 1_000_000)
    message = failure(adapter.open, spec)
    assert "runs at 500000 bit/s" in message
    follow(adapter, message)
    adapter.open(spec)
    assert adapter.adapter_hears(b"S8\r")


def test_a_bitrate_that_the_kernel_does_not_know_is_accepted_and_said_to_be_unchecked(guest):
    guest.plug_in_adapter()
    guest.shell("ip link set can0 up")  # as after slcand, which sets the bitrate by itself
    guest.open(CAN0)
    assert "does not know the real bitrate" in guest.describe().settings[0]


def test_listen_only_is_refused_and_the_advice_turns_it_off(adapter):
    adapter.shell("ip link set can0 down; ip link set can0 up type can listen-only on")
    message = failure(adapter.open, CAN0)
    assert "listen-only mode" in message
    follow(adapter, message)
    adapter.open(CAN0)
    assert adapter.describe().settings == ("500000 bit/s",)


def test_a_burst_into_a_short_queue_arrives_in_order(pair):
    pair.shell(JAM)
    pair.open(NEAR)
    pair.send(*(sent := [CanFrame(can_id) for can_id in range(30)]))
    assert 0 < len(got := pair.peer_receive()) < 10
    pair.shell(UNJAM)
    pair.pump()
    assert got + pair.peer_receive(0.2) == sent


@pytest.mark.parametrize(("advice_taken", "left"), [(False, 10), (True, 0)])
def test_a_jam_leaves_old_commands_in_the_kernel_until_the_advice_is_taken(
    pair, advice_taken, left
):
    pair.shell(JAM)
    pair.open(NEAR)
    pair.send(*[OURS] * 30)
    pair.set_clock(0.3)
    message = failure(pair.pump)
    assert "its queue stays full" in message
    pair.close()
    pair.peer_receive()
    if advice_taken:
        follow(pair, message)
    pair.shell(UNJAM)
    pair.open(NEAR)
    pair.send(FOREIGN)
    assert pair.peer_receive(0.2) == [OURS] * left + [FOREIGN]


def test_a_virtual_interface_has_no_queue_to_be_too_long(guest):
    guest.shell("ip link add near type vcan; ip link set near txqueuelen 1000 up")
    guest.open(NEAR)
    assert guest.describe().problems == ()


def test_a_long_queue_is_a_problem(adapter):
    adapter.open(CAN0)
    assert adapter.describe().problems == ()
    adapter.shell("ip link set can0 txqueuelen 1000")
    (problem,) = adapter.describe().problems
    follow(adapter, problem)
    assert adapter.describe().problems == ()


def test_a_busy_bus_hides_neither_a_wheel_nor_a_bus_off(pair):
    pair.open(NEAR)
    pair.listen([OURS.can_id], False)
    pair.peer_send(*[FOREIGN] * 400, OURS)
    assert frames(pair) == [OURS]
    pair.peer_send(*[FOREIGN] * 400)
    pair.peer_send_error(0x40, b"")
    assert "is bus-off" in failure(pair.pump)


def test_more_ids_than_the_kernel_can_filter_are_all_heard(pair):
    pair.open(NEAR)
    pair.listen([OURS.can_id], False)
    pair.listen(list(range(0x100, 0x400)), False)
    pair.peer_send(CanFrame(0x500), OURS, FOREIGN)
    assert frames(pair) == [OURS, FOREIGN]


def test_frames_that_the_kernel_drops_are_counted(pair):
    pair.open(NEAR)
    pair.listen([OURS.can_id], False)
    pair.pump()
    pair.peer_send(*[OURS] * 400)
    lost = 400 - len(frames(pair) + frames(pair))
    (problem,) = pair.describe().problems
    assert f"{lost} frames were lost" in problem


def test_a_bus_off_is_found_even_if_the_kernel_drops_its_frame(adapter):
    adapter.open(CAN0)
    adapter.listen([OURS.can_id], False)
    adapter.adapter_says(b"t0290\r" * 400 + BUS_OFF)
    assert "is bus-off" in failure(adapter.pump)


@pytest.mark.parametrize("step_s", [0, 3600, -3600])
def test_a_frame_is_dated_when_it_arrived_and_a_clock_step_cannot_move_it_far(pair, step_s):
    pair.set_clock(None)
    pair.open(NEAR)
    pair.listen([OURS.can_id], False)
    pumped_s = pair.clock()
    pair.pump()
    pair.wait(0.2)
    before_s, _, after_s = pair.clock(), pair.peer_send(OURS), pair.clock()
    pair.wait(0.5)
    pair.step_wall_clock(step_s)
    [[(arrival_s, _)]] = pair.pump()
    assert pumped_s <= arrival_s <= pair.clock()
    if not step_s:
        assert before_s - 0.1 < arrival_s < after_s + 0.1


def test_bus_off_is_reported_until_the_advice_is_taken(adapter):
    adapter.open(CAN0)
    adapter.adapter_says(BUS_OFF)
    for call in ((adapter.pump,), (adapter.send, OURS), (adapter.pump,)):
        message = failure(*call)
        assert "is bus-off" in message
    follow(adapter, message)
    adapter.send(CanFrame(0x27, b"\1"))
    adapter.pump()
    assert adapter.adapter_hears(b"t027101\r")


def test_an_earlier_bus_off_is_found_on_opening(adapter):
    adapter.adapter_says(BUS_OFF)
    message = failure(adapter.open, CAN0)
    assert "is bus-off" in message
    follow(adapter, message)
    adapter.open(CAN0)


def test_error_frames_are_told_apart(adapter):
    adapter.open(CAN0)
    adapter.adapter_says(b"e1a\r" * 3 + b"e1s\r" + b"sw100100\r" + b"sa000000\r")
    adapter.pump()
    found = adapter.describe()
    assert found.bad_frames == 2  # the stuffing error and the warning, but not the recovery
    assert ["no acknowledgement 3 times" in text for text in found.problems] == [True]


def test_a_missing_interface_and_one_that_is_not_can(guest):
    assert "plug the adapter in" in failure(guest.open, CAN0)
    assert "not a CAN interface" in failure(guest.open, CanSpec("socketcan", "lo", 500_000))


def test_the_advice_brings_up_an_interface_that_cannot_restart_itself(guest):
    guest.plug_in_adapter()
    follow(guest, failure(guest.open, CAN0))
    guest.open(CAN0)
    guest.send(CanFrame(0x27, b"\1"))
    assert guest.adapter_hears(b"S6\r")
    assert guest.adapter_hears(b"t027101\r")


@pytest.mark.parametrize("first", ["pump", "send"])
def test_an_interface_that_goes_down_says_so_until_it_is_up(pair, first):
    pair.open(NEAR)
    pair.shell("ip link set near down")
    calls = {"pump": pair.pump, "send": lambda: pair.send(OURS)}
    for name in (first, "pump", "send", "pump"):
        message = failure(calls[name])
        assert "near is down" in message
    follow(pair, message)
    pair.send(FOREIGN)
    pair.pump()
    assert pair.peer_receive(0.2) == [FOREIGN]


@pytest.mark.parametrize("first", ["pump", "send"])
def test_an_unplugged_adapter_says_so_even_after_it_is_back(adapter, first):
    adapter.open(CAN0)
    adapter.unplug_adapter()
    calls = {"pump": adapter.pump, "send": lambda: adapter.send(OURS)}
    for name in (first, "pump", "send"):
        assert "was it unplugged" in failure(calls[name])
    adapter.plug_in_adapter()
    adapter.shell("ip link set can0 up type can bitrate 500000")
    assert "was it unplugged" in failure(adapter.pump)
