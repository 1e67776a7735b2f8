"""CAN FD and the two kinds of id: in the link, the emulator's adapter and the bench."""

import can
import pytest
from hil.bundled.drivers.links.can_link import PythonCanLink

from hil.config.bench import CanSpec, parse_bench
from hil.config.wiring import wire_up
from hil.errors import BadKeyError, DeviceError
from hil.ports import CanFrame
from tests.can_wheels import moteuses
from tests.support import FakeClock, bench_data, merged


@pytest.fixture
def virtual(stack, request):
    def connect(data_bitrate):
        spec = CanSpec("virtual", request.node.name, 1_000_000, data_bitrate=data_bitrate)
        link = PythonCanLink(spec, FakeClock())
        stack.callback(link.close)
        return link, stack.enter_context(can.Bus(request.node.name, "virtual"))

    return connect


@pytest.mark.parametrize(("data_bitrate", "switched"), [(5_000_000, True), (1_000_000, False)])
def test_fd_frames_are_padded_and_switch_rate_if_there_is_another(virtual, data_bitrate, switched):
    link, peer = virtual(data_bitrate)
    queue = link.listen([1])
    link.send(CanFrame(1, b"\7" * 13, fd=True))
    peer.send(got := peer.recv(0))
    link.pump()
    assert (got.is_fd, got.bitrate_switch) == (True, switched)
    assert queue[0][1] == CanFrame(1, b"\7" * 13 + bytes(3), fd=True)


def test_a_classic_link_sends_no_fd_frame(virtual):
    with pytest.raises(DeviceError, match="has no data_bitrate"):
        virtual(None)[0].send(CanFrame(1, fd=True))


def test_a_standard_and_an_extended_id_of_one_number_are_two_ids(virtual):
    link, peer = virtual(None)
    queues = [link.listen([0x29], extended) for extended in (False, True)]
    for extended in (False, True):
        peer.send(can.Message(arbitration_id=0x29, is_extended_id=extended))
    link.pump()
    assert [[frame.extended for _, frame in queue] for queue in queues] == [[False], [True]]


def test_slcan_is_given_the_data_bitrate_and_refuses_one_that_it_lacks(far_end):
    def connect(data_bitrate):
        spec = CanSpec("slcan", far_end.port, 1_000_000, {"sleep_after_open": 0}, data_bitrate)
        return PythonCanLink(spec, FakeClock())

    with pytest.raises(DeviceError, match="Invalid data bitrate"):
        connect(4_000_000)
    connect(5_000_000).close()
    assert b"C\rS8\rY5\rO\r" in far_end.read()


def test_the_emulator_passes_nothing_at_the_wrong_data_bitrate(make_loop):
    loop = make_loop(moteuses(), links={"can0": {"data_bitrate": 2_000_000}})
    loop.run(0.2)
    assert "both bitrates" in loop.wheels[0].waiting_for()


@pytest.mark.parametrize(
    ("data_bitrate", "rate_hz", "words"),
    [
        (None, 100, "data_bitrate: is missing, and rw1 speaks CAN FD"),
        (500_000, 100, "data_bitrate: must be at least the bitrate"),
        (1_000_000, 270, "bitrate: 1000000 is too slow"),  # 4 x 762 us a tick
        (5_000_000, 900, "bitrate: 1000000 is too slow"),  # 4 x 225 us
    ],
)
def test_a_link_that_cannot_carry_fd_devices_is_refused(data_bitrate, rate_hz, words):
    bench = parse_bench(merged(moteuses(), {"links": {"can0": {"data_bitrate": data_bitrate}}}))
    with pytest.raises(BadKeyError, match=words):
        wire_up(bench, rate_hz)
    if "slow" in words:
        assert wire_up(bench, 0.96 * rate_hz)


def test_two_kinds_of_drive_may_not_share_an_id():
    data = moteuses()
    data["wheels"][3]["device"] = merged(bench_data()["wheels"][0]["device"], {"node": 8})
    with pytest.raises(BadKeyError, match=r"wheels\[3\].device: uses the CAN id 0x100.* rw1"):
        wire_up(parse_bench(data), 100)
