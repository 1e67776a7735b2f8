import random
import struct

import natnet as oracle
import pytest
from natnet.packet_buffer import PacketBuffer

from firmware_iface import natnet
from tests.sensor_benches import capture

VERSIONS = pytest.mark.parametrize("version", [(3, 0), (3, 1), (4, 0), (4, 1), (4, 2), (4, 3)])
GOLDEN = bytes.fromhex(
    "0700a0002a000000000000000000000000000000000000000100000026000000010000000000803f0000004000"
    "00404000000000000000009a99193fcdcc4c3f6f12033a01000000000000000000000000000000000000000000"
    "00000000000000000000000000000000000000000000000000000000000000000000f83f6400000000000000c8"
    "000000000000002c010000000000000000000000000000000000000000"
)


def recorded(name):
    return natnet.decode(capture(name)).data


def test_the_golden_frame():
    body = natnet.Body(1, (1, 2, 3), pytest.approx((0, 0, 0.6, 0.8)), True)
    data = natnet.decode(GOLDEN).data
    assert natnet.frame_in(data, (4, 1)) == (42, (body,), 1.5, 100, 300, False)
    flagged = [data[:-6] + bytes([1 << bit]) + data[-5:] for bit in range(4)]
    assert [natnet.frame_in(each, (4, 1)).editing for each in flagged] == [0, 0, 1, 0]


def test_the_recordings_of_version_3():
    server = natnet.server_in(recorded("natnet3/serverinfo_packet_v3.bin"))
    assert server == ("Motive", (2, 1), (3, 0), 3312787, 1511, "239.255.42.99")
    frame = natnet.frame_in(recorded("natnet3/mocapframe_packet_v3.bin"), server.version)
    position = pytest.approx((0.174447, 1.447131, -0.734304), abs=1e-6)
    attitude = pytest.approx((-0.054594, 0.509948, 0.043704, -0.857358), abs=1e-6)
    assert frame[:3] == (162734, ((2, position, attitude, True),), pytest.approx(1356.11667))
    age_s = (frame.sent_ticks - frame.exposed_ticks) / server.ticks_per_s
    assert age_s == pytest.approx(0.0054, abs=5e-4)
    occluded = natnet.frame_in(recorded("natnet3/mocapframe_packet_occluded_v3.bin"), (3, 0))
    assert [body.tracked for body in occluded.bodies] == [True]
    assert natnet.encode(natnet.connect())[:4] == capture("natnet3/connect_packet_v3.bin")[:4]


@pytest.mark.parametrize(("motive", "version"), [("1.7.2", (2, 7)), ("1.9.0", (2, 9))])
def test_the_recordings_of_version_2_are_named_and_never_misread(motive, version):
    assert natnet.server_in(recorded(f"natnet2/frame-motive-{motive}-000.bin")).version == version
    data = recorded(f"natnet2/frame-motive-{motive}-001.bin")
    assert [natnet.frame_in(data, guess) for guess in (version, (3, 0), (4, 1))] == [None] * 3


def busy_frame(rng, version):
    """With something in every section, which the codec's own frames lack."""

    def floats(count):
        return struct.pack(f"<{count}f", *(rng.uniform(-2, 2) for _ in range(count)))

    def counted(make, sized=False):
        parts = [make() for _ in range(rng.randint(1, 3))]
        size = struct.pack("<I", sum(map(len, parts))) if sized else b""
        return struct.pack("<I", len(parts)) + size + b"".join(parts)

    def ident():
        return struct.pack("<I", rng.getrandbits(20))

    def body():
        return ident() + floats(8) + rng.randbytes(2)

    def marker():
        return ident() + floats(4) + rng.randbytes(2) + floats(1)

    def channels():
        return ident() + counted(lambda: counted(lambda: floats(1)))

    new = version >= (4, 1)
    sections = [
        lambda: b"x" * rng.randint(0, 9) + b"\0" + counted(lambda: floats(3)),
        lambda: floats(3),
        body,
        lambda: ident() + counted(body),
        *[lambda: ident() + counted(body) + counted(marker)] * new,
        marker,
        channels,
        channels,
    ]
    tail = rng.randbytes(8) + struct.pack("<d", rng.random()) + rng.randbytes(26 + 8 * new)
    return ident() + b"".join(counted(make, new) for make in sections) + tail + bytes(4)


def as_the_oracle_reads(data, version):
    frame = oracle.DataFrame.read_from_buffer(PacketBuffer(data), oracle.Version(*version))
    bodies = tuple((b.id_num, b.pos, b.rot, b.tracking_valid) for b in frame.rigid_bodies)
    end = frame.suffix
    times = end.timestamp, end.stamp_camera_mid_exposure, end.stamp_transmit
    return frame.prefix.frame_number, bodies, *times


@VERSIONS
def test_random_frames_agree_with_the_natnet_package_both_ways(version):
    rng = random.Random(str(version))
    for _ in range(100):
        frame = natnet.frame_in(data := busy_frame(rng, version), version)
        assert frame[:5] == as_the_oracle_reads(data, version)
        assert frame[:5] == as_the_oracle_reads(natnet.pack_frame(frame, version).data, version)


@pytest.mark.parametrize(("sent", "read"), [((4, 1), (3, 0)), ((4, 0), (4, 1)), ((4, 3), (4, 4))])
def test_a_frame_of_another_version_is_no_frame(sent, read):
    """mocap_optitrack issue 80: an older parser read 4.1 as no bodies, and junk."""
    rng = random.Random(1)
    for _ in range(50):
        plain = natnet.pack_frame(natnet.frame_in(data := busy_frame(rng, sent), sent), sent).data
        assert natnet.frame_in(data, read) is natnet.frame_in(plain, read) is None


@VERSIONS
def test_cut_merged_and_damaged_datagrams(version):
    rng = random.Random(1)
    data = busy_frame(rng, version)
    datagram = natnet.encode(natnet.Message(natnet.FRAME, data))
    assert natnet.decode(datagram * 2) is natnet.frame_in(data * 2, version) is None
    refused = 0
    for at in range(len(data)):
        assert natnet.decode(datagram[:at]) is None
        assert natnet.frame_in(data[:at], version) is None
        for damage in (b"\xff\xff\xff\xff", rng.randbytes(4)):  # a count may be huge
            refused += natnet.frame_in(data[:at] + damage + data[at + 4 :], version) is None
    assert refused > 50


def test_a_server_that_is_cut_short_or_has_no_clock_is_no_server():
    server = natnet.Server("Motive", (3, 1), (4, 1), 10**7, 1511, "239.255.42.99")
    data = natnet.pack_server(server).data
    assert natnet.server_in(data) == server
    assert {natnet.server_in(data[:at]) for at in range(len(data))} == {None}
    assert natnet.server_in(natnet.pack_server(server._replace(ticks_per_s=0)).data) is None
