import pickle
import random

import pytest
from crccheck.crc import Crc16Xmodem

from firmware_iface import vesc

# From the firmware's own encoder, compiled on a host, with a different number in each field.
VALUES_7_01 = (
    "0401180122000009c4000008fc00000898ffffff6a2ee0ffffe4a8008c000186a00001adb000030d40000334"
    "5000000013000000120500f4240017001e00320046000065900000697801"
)
VALUES_5_03 = (
    "0400fa010400000898000007d00000076cffffff6a2328ffffe4a8006e000111700001388000029810000"
    "2bf20000000100000000f0500c65d4017001e00280032000059d800005dc001"
)
SOME_VALUES = "32002080a0ffffff6affffe4a80501"


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (vesc.ASK_VALUES, VALUES_7_01),
        (vesc.ASK_VALUES, VALUES_5_03),
        (vesc.ASK_SOME_VALUES, SOME_VALUES),
    ],
)
def test_the_firmwares_values(request_, reply):
    packet = bytes.fromhex(reply)
    assert vesc.unpack_values(request_, packet) == vesc.Values(-1.5, -7000, 5, timed_out=True)
    assert vesc.unpack_values(request_, packet[:-1]) is None
    assert vesc.unpack_values(request_, b"\x05" + packet[1:]) is None


@pytest.mark.parametrize(
    ("motor", "app"),
    [
        pytest.param(
            "0e968a9b080000020040200000bfa0000042c60000", "11de88e05717000000fa3fc00000", id="5.03"
        ),
        pytest.param(
            "0e9307410d0000020040200000bfa0000042c60000", "113a91de5617000000fa3fc00000", id="7.01"
        ),
    ],
)
def test_the_start_of_the_firmwares_settings(motor, app):
    motor, app = bytes.fromhex(motor), bytes.fromhex(app)
    assert (vesc.unpack_current_limits(motor), vesc.unpack_timeout(app)) == (
        (2.5, 1.25),
        (0.25, 1.5),
    )
    assert [vesc.unpack_current_limits(bad) for bad in (motor[:16], app * 2)] == [None, None]
    assert [vesc.unpack_timeout(bad) for bad in (app[:-1], motor)] == [None, None]


def test_the_firmwares_frames():
    assert vesc.setting_frame(23, vesc.SET_CURRENT, -1500) == (0x117, bytes.fromhex("FFFFFA24"))
    assert vesc.setting_frame(23, vesc.SET_ERPM, 7000) == (0x317, bytes.fromhex("00001B58"))
    status = bytes.fromhex("FFFFE4A8000FFF06")
    assert (vesc.pack_status(-7000, 1.5, -0.25), vesc.erpm_in_status(status)) == (status, -7000)
    assert vesc.encode(vesc.ASK_VALUES).hex() == "020104408403"
    assert vesc.encode(vesc.pack_setting(vesc.SET_CURRENT, -1500)).hex() == "020506fffffa24d1a903"


def test_faults_have_the_firmwares_numbers():
    assert [vesc.fault_text(code) for code in (0, 5, 18, 33, 34)] == [
        "",
        "transistors too hot",
        "unbalanced currents",
        "absolute overspeed",
        "fault code 34",
    ]


def test_packets_of_any_length_agree_with_crccheck():
    rng = random.Random(1)
    for size in (*range(1, 513, 7), 255, 256, 512):
        packet = rng.randbytes(size)
        head = bytes([2, size]) if size < 256 else b"\3" + size.to_bytes(2, "big")
        frame = head + packet + Crc16Xmodem.calcbytes(packet) + b"\3"
        assert (vesc.encode(packet), vesc.Parser().feed(frame)) == (frame, [packet])


def test_random_commands_agree_with_pyvesc():
    """Its layout of the values is an obsolete one, so is not compared."""
    pyvesc = pytest.importorskip("pyvesc", exc_type=ImportError)
    rng = random.Random(1)
    kinds = {vesc.SET_CURRENT: pyvesc.SetCurrent, vesc.SET_ERPM: pyvesc.SetRPM}
    assert pyvesc.encode_request(pyvesc.GetValues) == vesc.encode(vesc.ASK_VALUES)
    for _ in range(500):
        command, value = rng.choice(list(kinds)), rng.randint(-(10**6), 10**6)
        theirs = pyvesc.encode(kinds[command](value))
        assert vesc.encode(vesc.pack_setting(command, value)) == theirs
        assert list(map(vesc.unpack_setting, vesc.Parser().feed(theirs))) == [(command, value)]


def test_a_false_start_does_not_hold_up_the_next_packet():
    parser = vesc.Parser()
    assert (parser.feed(b"\x02\xff" + vesc.encode(b"\x04")), parser.bad_frames) == ([b"\x04"], 1)


def assembled(assembler, frames):
    return [packet for frame in frames if (packet := assembler.feed(frame))]


def test_a_packet_goes_over_can_in_the_firmwares_pieces():
    packet = bytes.fromhex(SOME_VALUES)
    frames = vesc.packet_frames(151, 23, vesc.REPLYING, packet)
    assert [f"{can_id:x}#{data.hex()}" for can_id, data in frames] == [
        "597#0032002080a0ffff",
        "597#07ff6affffe4a805",
        "597#0e01",
        f"797#1701000f{Crc16Xmodem.calc(packet):04x}",
    ]
    assert assembled(vesc.Assembler(23), frames) == [packet]
    senders = [node for node in range(255) if assembled(vesc.Assembler(node), frames)]
    assert senders == [23, 24]  # 24 may be the second motor of board 23


def test_a_long_packet_goes_on_in_the_firmwares_other_pieces():
    packet = bytes(at % 256 for at in range(270))
    frames = vesc.packet_frames(151, 23, vesc.REPLYING, packet)
    assert [f"{can_id:x}#{data.hex()}" for can_id, data in frames[36:]] == [
        "597#fcfcfdfeff000102",
        "697#0103030405060708",
        "697#0109090a0b0c0d",
        f"797#1701010e{Crc16Xmodem.calc(packet):04x}",
    ]
    assert assembled(vesc.Assembler(23), frames) == [packet]
    assert assembled(vesc.Assembler(23), frames[:37] + frames[38:]) == []


def test_lost_repeated_cut_and_changed_pieces_never_give_a_wrong_packet():
    rng, assembler = random.Random(1), vesc.Assembler(23)
    for _ in range(1000):
        victim, after = rng.randbytes(rng.randint(7, 80)), rng.randbytes(rng.randint(1, 80))
        frames = vesc.packet_frames(151, 23, vesc.REPLYING, victim)
        at = rng.randrange(len(frames))
        can_id, data = frames[at]
        cut, changed = data[: rng.randrange(len(data))], data[:1] + rng.randbytes(len(data) - 1)
        frames[at : at + 1] = [(can_id, d) for d in rng.choice([[], [data] * 2, [cut], [changed]])]
        frames += vesc.packet_frames(151, 23, vesc.REPLYING, after)
        assert assembled(assembler, frames) in ([after], [victim, after])
    assert assembler.bad_frames > 500
    assert assembled(assembler, [(0x597, rng.randbytes(8)) for _ in range(5000)]) == []
    assert len(pickle.dumps(assembler)) < 500
