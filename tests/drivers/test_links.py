"""The links, on ptys and on python-can's virtual bus."""

import errno
import os

import can
import pytest
import serial
from hil.bundled.drivers.links.can_link import PythonCanLink
from hil.bundled.drivers.links.serial_link import PySerialLink

from hil.config.bench import CanSpec, SerialSpec
from hil.errors import DeviceError
from hil.ports import CanFrame
from tests.support import FakeClock

LINE, FRAME = b"t02980000C03F000048C2\r", CanFrame(0x29, bytes.fromhex("0000C03F000048C2"))
KINDS = pytest.mark.parametrize("kind", ["serial", "slcan"])
ITEMS = {"serial": LINE, "slcan": FRAME}


@pytest.fixture
def clock():
    return FakeClock(7.0)


@pytest.fixture
def connect(stack, clock):
    def connect(kind, port):
        if kind == "serial":
            link = PySerialLink(SerialSpec(port, 115200), clock)
        else:
            options = {"sleep_after_open": 0} if kind == "slcan" else {}
            link = PythonCanLink(CanSpec(kind, port, 500_000, options), clock)
        stack.callback(link.close)
        return link

    return connect


@pytest.fixture
def virtual(stack, connect, request):
    """A link, and a peer whose queue of ten stands for SocketCAN's."""
    peer = stack.enter_context(can.Bus(request.node.name, "virtual", rx_queue_size=10))
    return connect("virtual", request.node.name), peer


def received(peer):
    return [message.arbitration_id for message in iter(lambda: peer.recv(0), None)]


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@KINDS
def test_a_missing_port(connect, kind, tmp_path):
    with pytest.raises(DeviceError, match="ttyUSB9: no such port"):
        connect(kind, str(tmp_path / "ttyUSB9"))


@KINDS
def test_a_file_that_is_no_port(connect, kind, tmp_path):
    (tmp_path / "file").touch()
    for _ in range(2):  # the first failure must not leave it locked
        with pytest.raises(DeviceError, match="file: Could not configure port"):
            connect(kind, str(tmp_path / "file"))


@KINDS
def test_a_port_without_permission(connect, kind, far_end, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", raising(OSError(errno.EACCES, "denied")))
        with pytest.raises(DeviceError, match="dialout"):
            connect(kind, far_end.port)


@KINDS
def test_a_busy_port_is_refused_untouched_until_it_is_closed(connect, kind, far_end):
    first = connect(kind, far_end.port)
    far_end.read()
    with pytest.raises(DeviceError, match="another program has it open"):
        connect(kind, far_end.port)
    assert far_end.read() == b""
    first.close()
    connect(kind, far_end.port).send(ITEMS[kind])
    assert far_end.read().endswith(LINE)


@KINDS
def test_an_unplugged_port_is_reported_and_still_closes(connect, kind, far_end):
    link = connect(kind, far_end.port)
    port = link._port if kind == "serial" else link._bus.serialPortOrig
    far_end.unplug()
    with pytest.raises(DeviceError, match="was it unplugged"):
        link.pump()
    with pytest.raises(DeviceError, match=r"cannot (send|write)"):
        link.send(ITEMS[kind])
    link.close()
    assert not port.is_open


def send_until_it_fails(link, item):
    for count in range(100_000):
        try:
            link.send(item)
        except DeviceError as error:
            return count, str(error)
    raise AssertionError("a stalled port took everything")


@KINDS
def test_a_stalled_port_is_an_error_and_not_a_hang(connect, kind, far_end):
    _, error = send_until_it_fails(connect(kind, far_end.port), ITEMS[kind])
    assert "Write timeout" in error


@KINDS
def test_a_pause_of_this_process_is_no_stalled_port(connect, kind, far_end, monkeypatch):
    link = connect(kind, far_end.port)
    far_end.read()
    with monkeypatch.context() as patch:
        patch.setattr(serial.Timeout, "expired", lambda _: True)
        link.send(ITEMS[kind])
    assert far_end.read() == LINE


def test_a_stalled_adapter_loses_its_backlog_and_takes_the_next_frame_whole(connect, far_end):
    """yarp-devices issue 246: commands queued during a stop went out when it was released."""
    link = connect("slcan", far_end.port)
    count, _ = send_until_it_fails(link, FRAME)
    link.send(CanFrame(0x27, b"\1"))
    data = far_end.read()
    assert data.count(LINE) < count / 2  # what had reached the far end cannot be called back
    assert data.endswith(b"\rt027101\r")


def test_serial_listeners_get_a_slow_ticks_bytes_in_one_pump(connect, far_end):
    link = connect("serial", far_end.port)
    first, second, data = link.listen(), link.listen(), bytes(range(256)) * 36
    link.pump()
    far_end.write(data)
    link.pump()
    assert list(first) == list(second) == [(7.0, data)]


def test_a_babbling_port_cannot_hold_up_a_pump(connect, far_end, monkeypatch):
    link = connect("serial", far_end.port)
    queue = link.listen()
    monkeypatch.setattr(link._port, "read", bytes)
    link.pump()
    assert len(queue[0][1]) == 16384


def test_slcan_sets_the_bitrate_and_never_waits(connect, far_end, monkeypatch):
    link = connect("slcan", far_end.port + "@115200")
    assert far_end.read() == b"C\rS6\r\rO\rO\r"
    assert link._bus.serialPortOrig.timeout == 0
    monkeypatch.setattr(serial.Serial, "flush", raising(AssertionError("waits for the drain")))
    link.send(FRAME)
    link.close()
    assert far_end.read() == LINE + b"C\r"


def test_slcan_refuses_a_bitrate_that_it_lacks(far_end, clock):
    with pytest.raises(DeviceError, match="Invalid bitrate"):
        PythonCanLink(CanSpec("slcan", far_end.port, 123, {"sleep_after_open": 0}), clock)


@pytest.mark.parametrize(
    ("between", "bad"),
    [
        pytest.param(b"\r\rz\r", 0, id="acknowledgements"),
        pytest.param(b"\a", 0, id="refusal"),
        pytest.param(b"t0\rtXYZ8\r", 2, id="malformed"),
        pytest.param(b"t02980000\r", 1, id="truncated"),
        pytest.param(b"t029870000C03F000048C2\r", 1, id="extra digit"),
        pytest.param(b"\xff\xfe\r", 1, id="not UTF-8"),
        pytest.param(b"d029A" + b"00" * 13 + b"\r", 1, id="unpadded FD"),
        pytest.param(b"t0490\r", 0, id="another node"),
    ],
)
def test_slcan_lines_that_are_not_our_frames_cost_no_others(connect, far_end, between, bad):
    link = connect("slcan", far_end.port)
    queue = link.listen([0x29])
    far_end.write(LINE + between + LINE + LINE[:9])
    link.pump()
    far_end.write(LINE[9:])
    link.pump()
    assert (list(queue), link.bad_frames) == ([(7.0, FRAME)] * 3, bad)


def test_an_adapter_that_keeps_refusing_is_an_error(connect, far_end, clock):
    link = connect("slcan", far_end.port)
    for _ in range(3):
        clock.sleep(1.1)
        far_end.write(b"\a" * 15)
        link.pump()
    far_end.write(b"\a" * 15)
    with pytest.raises(DeviceError, match="refuses frames"):
        link.pump()


def test_an_adapter_that_falls_silent_spoils_the_samples(make_loop, monkeypatch):
    """can-utils issue 344: an slcan adapter stayed silent after sending into a shorted bus."""
    loop = make_loop()
    loop.arm()
    monkeypatch.setattr(loop.emulator.lines["can0"].pty, "write", lambda data: None)
    loop.run(1.05, [0.0] * 4)
    assert all(not s.valid and loop.clock() - s.time_s > 1 for s in loop.speeds)


def test_an_unknown_interface(connect):
    with pytest.raises(DeviceError, match="cannot open nonesuch channel 0"):
        connect("nonesuch", 0)


def test_frames_cross_a_virtual_bus_both_ways(virtual):
    link, peer = virtual
    queue = link.listen([0x29])
    frames = [FRAME, CanFrame(0x29, remote=True), CanFrame(0x29, b"\1", extended=True)]
    for frame in frames:
        link.send(frame)
        got = peer.recv(0)
        assert (got.is_extended_id, got.is_remote_frame) == (frame.extended, frame.remote)
        peer.send(got)
    link.pump()
    assert list(queue) == [(7.0, frame) for frame in frames]


def test_error_frames_and_short_frames_are_counted_and_bus_off_is_an_error(virtual):
    link, peer = virtual
    queue = link.listen([0x29])
    peer.send(can.Message(arbitration_id=0x29, data=bytes(8), is_error_frame=True))
    peer.send(can.Message(arbitration_id=0x29, data=bytes(2), dlc=8))
    link.pump()
    assert (list(queue), link.bad_frames) == ([], 2)
    peer.send(can.Message(arbitration_id=0x40, is_error_frame=True))
    with pytest.raises(DeviceError, match="bus-off"):
        link.pump()


def test_a_flooded_bus_holds_up_no_pump_and_the_newest_frames_are_kept(virtual):
    link, peer = virtual
    queue = link.listen([0x29])
    for count in range(300):
        peer.send(can.Message(arbitration_id=0x29, data=count.to_bytes(2)))
    for newest in (255, 299):
        link.pump()
        assert (len(queue), int.from_bytes(queue[-1][1].data)) == (256, newest)


def test_a_back_ends_failures_in_receiving(virtual, monkeypatch):
    link, _ = virtual
    monkeypatch.setattr(link._bus, "recv", raising(ValueError()))
    link.pump()
    assert link.bad_frames > 0
    monkeypatch.setattr(link._bus, "recv", raising(can.CanOperationError("down")))
    with pytest.raises(DeviceError, match=r"cannot receive.*: down; check the adapter"):
        link.pump()


@pytest.mark.parametrize("then", ["pump", "close"])
def test_a_burst_into_a_full_queue_arrives_whole_and_in_order(virtual, then):
    """python-can issue 2004: a burst failed for want of buffer space, whatever the timeout."""
    link, peer = virtual
    for can_id in range(16):
        link.send(CanFrame(can_id))
    first = received(peer)
    getattr(link, then)()
    assert first + received(peer) == list(range(16))


def test_frames_held_up_for_long_are_an_error_and_never_go_out(virtual, clock):
    """yarp-devices issue 246: commands queued during a stop went out when it was released."""
    link, peer = virtual
    for can_id in range(16):
        link.send(CanFrame(can_id))
    clock.sleep(0.3)
    received(peer)
    with pytest.raises(DeviceError, match="queue stays full"):
        link.pump()
    link.send(CanFrame(99))
    assert received(peer) == [99]


def test_only_a_lack_of_buffer_space_is_waited_out(virtual, monkeypatch):
    link, _ = virtual
    monkeypatch.setattr(link._bus, "send", raising(can.CanOperationError("full", errno.ENOBUFS)))
    link.send(FRAME)
    monkeypatch.setattr(link._bus, "send", raising(can.CanOperationError("down", errno.ENETDOWN)))
    with pytest.raises(DeviceError, match=r"cannot send.*down"):
        link.send(FRAME)
