"""The link over python-can's SocketCAN bus, on a fake socket. tests/devices has a real kernel."""

import errno
import os
import socket
import struct
import sys
from collections import deque
from types import SimpleNamespace

import pytest
from hil.bundled.drivers.links import netlink, socketcan
from hil.bundled.drivers.links.can_link import PythonCanLink

from hil.config.bench import CanSpec
from hil.errors import DeviceError
from hil.ports import CanFrame
from tests.support import FakeClock

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has SocketCAN")

FIT = netlink.Interface(3, True, True, True, True, True, 10, 1_000_000, 5_000_000, ())
OURS, ERROR_FLAG, EXTENDED_FLAG = CanFrame(0x29, bytes(8)), 0x20000000, 0x80000000
RESTART = "`sudo ip link set can0 down; sudo ip link set can0 up"
ROOM = 278  # frames in a socket of the default size


def os_error(code):
    return OSError(code, os.strerror(code))


class Kernel:
    """One interface, and a raw socket on it."""

    def __init__(self):
        self.clock, self.wall_offset_s, self.interface = FakeClock(7.0), 1e9, FIT
        self.waiting, self.sent, self.filters, self.drops = deque(), [], [(0, 0)], 0
        self.pending_error = self.send_error = self.meminfo_error = 0

    def change(self, **changes):
        self.interface = self.interface._replace(**changes)

    def wall_s(self):
        return self.clock() + self.wall_offset_s

    def arrive(self, can_id, data=bytes(8)):
        if can_id & ERROR_FLAG or any(can_id & mask == its & mask for its, mask in self.filters):
            if len(self.waiting) < ROOM:
                self.waiting.append((struct.pack("=IB3x8s", can_id, 8, data), self.wall_s()))
            else:
                self.drops += 1

    def go_bus_off(self):
        self.change(carrier=False)
        self.arrive(ERROR_FLAG | 0x40)

    def select(self, readers, writers, _, timeout):
        return readers if self.waiting or self.pending_error else [], writers, []

    def setsockopt(self, level, option, value):
        if (level, option) == (socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER):
            if len(value) > 512 * 8:
                raise os_error(errno.EINVAL)
            self.filters = list(struct.iter_unpack("=II", value))

    def getsockopt(self, level, option, size=0):
        if option == socket.SO_ERROR:
            code, self.pending_error = self.pending_error, 0
            return code
        if self.meminfo_error:
            raise os_error(self.meminfo_error)
        return struct.pack("=9I", *[0] * 8, self.drops)

    def recvmsg(self, *sizes):
        if code := self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise os_error(code)
        frame, wall_s = self.waiting.popleft()
        stamp = struct.pack("@ll", int(wall_s), int(wall_s % 1 * 1e9))
        return frame, [(socket.SOL_SOCKET, 35, stamp)], 0, ("can0",)

    def send(self, data):
        if code := self.send_error or self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise os_error(code)
        self.sent.append(int.from_bytes(data[:4], sys.byteorder))
        return len(data)

    def bind(self, address):
        pass

    def close(self):
        pass


@pytest.fixture
def kernel(monkeypatch):
    kernel, module = Kernel(), "can.interfaces.socketcan.socketcan"
    monkeypatch.setattr(f"{module}.create_socket", lambda: kernel)
    monkeypatch.setattr(f"{module}.select", kernel)
    monkeypatch.setattr(netlink, "read_interface", lambda name: kernel.interface)
    monkeypatch.setattr(socketcan, "time", SimpleNamespace(time=kernel.wall_s))
    return kernel


@pytest.fixture
def connect(kernel, stack):
    def connect(channel="can0", bitrate=1_000_000, data_bitrate=None):
        link = PythonCanLink(CanSpec("socketcan", channel, bitrate, {}, data_bitrate), kernel.clock)
        stack.callback(link.close)
        return link

    return connect


def failure(call, *arguments, **options):
    with pytest.raises(DeviceError) as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("channel", [0, "", "can 0", "/dev/ttyACM0", "c" * 16, "can\0"])
def test_a_channel_must_be_an_interfaces_name(connect, channel):
    assert 'such as "can0"' in failure(connect, channel)


@pytest.mark.parametrize(
    ("changes", "words", "settings"),
    [
        ({"is_can": False}, "is not a CAN interface", None),
        ({"up": False}, "is down", "`"),
        ({"up": False, "bitrate": None}, "is down", " type can bitrate 1000000 "),
        ({"up": False, "bitrate": 500_000}, "is down", " type can bitrate 1000000 "),
        ({"up": False, "bitrate": None, "has_controller": False}, "is down", "`"),
        ({"carrier": False}, "is bus-off", "`"),
        ({"carrier": False, "has_controller": False}, "has no carrier", None),
        (
            {"fd": False},
            "not set up for CAN FD",
            " type can bitrate 1000000 dbitrate 5000000 fd on",
        ),
        ({"fd": False, "has_controller": False}, "not set up for CAN FD", " mtu 72`"),
        ({"bitrate": 980_000}, "runs at 980000 bit/s", " type can bitrate 1000000 "),
        ({"data_bitrate": 2_000_000}, "data at 2000000 bit/s", " type can bitrate 1000000 "),
        ({"modes": ("listen-only",)}, "listen-only mode", " type can listen-only off`"),
        ({"modes": ("loopback",)}, "loopback mode", " type can loopback off`"),
    ],
)
def test_an_unfit_interface_is_refused_with_its_fix(kernel, connect, changes, words, settings):
    kernel.change(**changes)
    message = failure(connect, data_bitrate=5_000_000)
    assert words in message
    assert RESTART + settings in message if settings else "sudo" not in message


@pytest.mark.parametrize(
    ("changes", "data_bitrate", "checked"),
    [
        ({"bitrate": 999_999}, 5_000_000, True),
        ({"bitrate": None, "data_bitrate": None}, 5_000_000, False),
        ({}, 1_000_000, True),
        ({}, None, True),
        ({"fd": False}, None, True),
    ],
)
def test_an_interface_that_can_carry_the_frames_opens(
    kernel, connect, changes, data_bitrate, checked
):
    kernel.change(**changes)
    found = connect(data_bitrate=data_bitrate).describe()
    assert (found.problems, "does not know" not in found.settings[0]) == ((), checked)


@pytest.mark.parametrize(
    ("bitrate", "data_bitrate", "settings"),
    [
        (250_000, None, "bitrate 250000"),
        (500_000, 2_000_000, "bitrate 500000 dbitrate 2000000 fd on"),
        (
            1_000_000,
            5_000_000,
            "bitrate 1000000 dbitrate 5000000 fd on "
            "sjw 10 dsjw 5 sample-point 0.666 dsample-point 0.666",
        ),
    ],
)
def test_a_missing_interface_gets_its_command(kernel, connect, bitrate, data_bitrate, settings):
    """The timings are those of docs/platforms/socketcan.md in mjbots/moteus."""
    kernel.interface = None
    assert f"{RESTART} type can {settings}`" in failure(connect, "can0", bitrate, data_bitrate)


def test_a_kernel_that_cannot_be_asked(connect, monkeypatch):
    def refuse(name):
        raise os_error(errno.EACCES)

    monkeypatch.setattr(netlink, "read_interface", refuse)
    assert "cannot read the state of socketcan channel can0" in failure(connect)


@pytest.mark.parametrize(
    ("changes", "fix"),
    [({"queue_frames": 65}, "txqueuelen 10`"), ({"modes": ("one-shot",)}, "one-shot off`")],
)
def test_settings_that_are_unsafe_on_a_troubled_bus_are_problems(kernel, connect, changes, fix):
    kernel.change(**changes)
    assert [fix in text for text in connect().describe().problems] == [True]


def test_a_jam_says_how_to_empty_the_kernels_queue(kernel, connect):
    link, kernel.send_error = connect(), errno.ENOBUFS
    link.send(OURS)
    kernel.clock.sleep(0.3)
    assert f"Before you reconnect or power the drives, run {RESTART}`" in failure(link.pump)


def test_other_nodes_cannot_crowd_out_a_frame_of_any_listener(kernel, connect):
    link = connect()
    queues = [link.listen([0x29], False), link.listen([0x1234567], True), link.listen([0x30])]
    for can_id in [0x300, 0x29 | EXTENDED_FLAG] * 400 + [0x29, 0x30]:
        kernel.arrive(can_id)
    for can_id in (0x1234567, 0x30):
        kernel.arrive(can_id | EXTENDED_FLAG)
    link.pump()
    assert [len(queue) for queue in queues] == [1, 1, 2]


def test_more_ids_than_the_kernel_can_filter_are_all_heard(kernel, connect):
    link = connect()
    link.listen([0x29])
    queue = link.listen(range(0x100, 0x400))
    kernel.arrive(0x500)
    kernel.arrive(0x300)
    link.pump()
    assert len(queue) == 1


def test_dropped_frames_are_counted_from_the_first_pump(kernel, connect):
    link = connect()
    for lost in ([], [True]):
        for _ in range(ROOM + 22):
            kernel.arrive(0x29)
        link.pump()
        link.pump()
        assert [text.startswith("22 frames were lost") for text in link.describe().problems] == lost


def test_only_an_old_kernel_may_fail_to_count_drops(kernel, connect):
    link, kernel.meminfo_error = connect(), errno.ENOPROTOOPT
    link.pump()
    kernel.meminfo_error = errno.EBADF
    assert "cannot read the state" in failure(link.pump)


@pytest.mark.parametrize(("step_s", "arrival_s"), [(0, 8.25), (3600, 8.0), (-3600, 9.25)])
def test_a_frame_is_dated_when_it_arrived_and_never_outside_its_pumps(
    kernel, connect, step_s, arrival_s
):
    link = connect()
    queue = link.listen([0x29])
    kernel.clock.sleep(1)
    link.pump()
    kernel.clock.sleep(0.25)
    kernel.arrive(0x29)
    kernel.clock.sleep(1)
    kernel.wall_offset_s += step_s
    link.pump()
    assert list(queue) == [(pytest.approx(arrival_s, abs=1e-6), OURS)]


def test_frames_left_over_by_one_pump_keep_their_age(kernel, connect):
    link = connect()
    queue = link.listen([0x29])
    for _ in range(ROOM):
        kernel.arrive(0x29)
    for _ in range(2):
        kernel.clock.sleep(1)
        link.pump()
    assert queue[-1][0] == pytest.approx(7.0)


@pytest.mark.parametrize("frames_before", [0, ROOM])
def test_bus_off_is_an_error_until_it_ends_and_drops_what_waited(kernel, connect, frames_before):
    link, kernel.send_error = connect(), errno.ENOBUFS
    link.send(OURS)
    for _ in range(frames_before):  # a full socket drops the error frame
        kernel.arrive(0x29)
    kernel.go_bus_off()
    kernel.send_error = 0
    for call in ((link.pump,), (link.send, OURS), (link.pump,)):
        assert "is bus-off" in failure(*call)
    kernel.change(carrier=True)
    kernel.pending_error = errno.ENETDOWN  # from taking it down and up
    link.send(CanFrame(0x27))
    link.pump()
    assert kernel.sent == [0x27]


@pytest.mark.parametrize("first", ["pump", "send"])
@pytest.mark.parametrize(
    ("interface", "code", "words"),
    [
        (FIT._replace(up=False), errno.ENETDOWN, "can0 is down"),
        (None, errno.ENXIO, "was it unplugged"),
        (FIT._replace(number=4), errno.ENODEV, "was it unplugged"),
    ],
)
def test_a_failure_that_the_kernel_tells_once_is_remembered(
    kernel, connect, first, interface, code, words
):
    link = connect()
    kernel.interface, kernel.pending_error = interface, code
    calls = {"pump": link.pump, "send": lambda: link.send(OURS)}
    for name in (first, "pump", "send"):
        assert words in failure(calls[name])


@pytest.mark.parametrize(
    ("code", "words"), [(errno.ENETDOWN, "came up again"), (errno.EINVAL, "Invalid argument")]
)
def test_an_error_on_a_fit_interface_is_told_once(kernel, connect, code, words):
    link, kernel.pending_error = connect(), code
    assert words in failure(link.send, OURS)
    link.send(OURS)
    assert kernel.sent == [OURS.can_id]


@pytest.mark.parametrize(
    ("classes", "data", "bad", "problem"),
    [
        pytest.param(0x002, b"", 0, "", id="lost arbitration"),
        pytest.param(0x100, b"", 0, "", id="restarted"),
        pytest.param(0x204, b"\0\x40", 0, "", id="error-active again"),
        pytest.param(0x204, b"\0\x20", 1, "", id="error-passive"),
        pytest.param(0x004, b"", 1, "", id="controller, unspecified"),
        pytest.param(0x088, b"\0\0\x04", 1, "", id="stuffing"),
        pytest.param(0x08A, b"\0\0\x04", 1, "", id="stuffing and lost arbitration"),
        pytest.param(0x010, b"", 1, "", id="transceiver"),
        pytest.param(0x004, b"\0\x01", 0, "were lost", id="overflow"),
        pytest.param(0x0A8, b"", 0, "no acknowledgement", id="no acknowledgement"),
        pytest.param(0x088, b"\0\0\x80\x19", 0, "no acknowledgement", id="acknowledgement slot"),
    ],
)
def test_error_frames_are_told_apart(kernel, connect, classes, data, bad, problem):
    link = connect()
    queue = link.listen([classes])
    kernel.arrive(ERROR_FLAG | classes, data)
    link.pump()
    found = link.describe()
    assert (found.bad_frames, list(queue)) == (bad, [])
    assert [problem in text for text in found.problems] == [True] * bool(problem)


def attribute(kind, data):
    return struct.pack("=HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)


def reply(kind, body):
    return struct.pack("=IHHII", 16 + len(body), kind, 0, 0, 0) + body


@pytest.mark.parametrize(("told", "bitrate"), [(500_000, 500_000), (0xFFFFFFFF, None)])
def test_a_netlink_reply_is_read(told, bitrate):
    can = attribute(1, struct.pack("=8I", told, *[1] * 7)) + attribute(5, struct.pack("=II", 0, 42))
    can += attribute(9, struct.pack("=8I", 2_000_000, *[1] * 7))
    body = struct.pack("=BxHiII", 0, 280, 3, 0x1, 0) + attribute(6, b"pfifo_fast\0")
    body += attribute(4, struct.pack("=I", 72)) + attribute(13, struct.pack("=I", 10))
    body += attribute(18 | 0x8000, attribute(1, b"can\0") + attribute(2, can))
    assert netlink.parse_reply(reply(16, body)) == FIT._replace(
        carrier=False, bitrate=bitrate, data_bitrate=2_000_000, modes=("listen-only", "one-shot")
    )


def test_only_one_netlink_error_means_that_there_is_no_such_interface():
    assert netlink.parse_reply(reply(2, struct.pack("=i", -errno.ENODEV))) is None
    with pytest.raises(PermissionError):
        netlink.parse_reply(reply(2, struct.pack("=i", -errno.EPERM)))


def test_another_system_is_told_that_it_has_no_socketcan(monkeypatch):
    monkeypatch.setattr(netlink, "sys", SimpleNamespace(platform="darwin"))
    spec = CanSpec("socketcan", "can0", 500_000)
    assert "only Linux has SocketCAN" in failure(PythonCanLink, spec, FakeClock())
