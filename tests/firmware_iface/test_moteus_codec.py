"""The moteus protocol against its documented frames and the vendor's package."""

import math
import random
from types import SimpleNamespace

import moteus as vendor
import pytest
from moteus.protocol import parse_registers

from firmware_iface import can_frames, moteus

REPLY = bytes.fromhex("2404000A005000000170FF230D181400")
SCALED = [1, 2, 3, 0x0D, 0x0E]


def same(ours, theirs):
    return ours == pytest.approx({int(k): v for k, v in theirs.items()}, rel=1e-6, nan_ok=True)


def test_the_documented_frames():
    replies = {0: 10, 1: 0.008, 2: 0.064, 3: -1.44, 0x0D: 12, 0x0E: 20, 0x0F: 0}
    assert same(moteus.decode(REPLY).replies, replies)
    assert moteus.STOP.startswith(bytes.fromhex("010000"))
    reads = moteus.decode(bytes.fromhex("11001F01130D")).reads
    assert reads == [(0, 0), (1, 3), (2, 3), (3, 3), (13, 0), (14, 0), (15, 0)]
    golden = "01000A0C05200000C07F000000000AD7233C00000000000000000D27CDCCCC3D0D2B00000000"
    ours = moteus.decode(moteus.torque_command(0.01, 1, 0.1)).writes
    assert same(ours, {**moteus.decode(bytes.fromhex(golden)).writes, 0x25: 1, 0x2D: 1})
    assert (moteus.command_id(1), moteus.reply_id(1)) == (0x8001, 0x100)


def test_the_vendor_reads_our_commands_as_it_reads_its_own():
    rng, drive = random.Random(1), vendor.Controller()
    for _ in range(200):
        value, most, ramp, timeout = rng.uniform(-99, 99), *(rng.random() for _ in range(3))
        both = {"position": math.nan, "maximum_torque": most, "watchdog_timeout": timeout}
        gains = {"kp_scale": 0, "kd_scale": 0, "ilimit_scale": 0}
        for ours, theirs in [
            (
                moteus.torque_command(value, most, timeout),
                {"velocity": 0, "feedforward_torque": value, **gains},
            ),
            (
                moteus.speed_command(value, most, ramp, timeout),
                {"velocity": value, "accel_limit": ramp},
            ),
        ]:
            theirs = drive.make_position(**both, **theirs, ignore_position_bounds=1).data
            assert same(parse_registers(ours).command, parse_registers(theirs).command)
            assert same(moteus.decode(theirs).writes, parse_registers(theirs).command)
            assert [register for register, _ in parse_registers(ours).query] == [0, 2, 0x0F]
            assert len(ours) == moteus.COMMAND_SIZE


def test_replies_of_every_kind_of_number_agree_with_the_vendor():
    rng = random.Random(2)
    for _ in range(300):
        values = [(r, rng.randrange(4), rng.choice([rng.uniform(-1, 1), math.nan])) for r in SCALED]
        data = moteus.encode_reply([*values, (moteus.FIRMWARE, 2, 0x010304), (0x7FF, 0, None)])
        assert len(data) in can_frames.SIZES
        assert same(moteus.decode(data).replies, parse_registers(data).response)
        assert list(parse_registers(data).errors) == [(0x7FF, 1)]
    assert parse_registers(moteus.encode_reply([(2, 1, 99.0)])).response[2] == 32767 * 0.00025


def test_the_usual_reply_has_the_size_that_the_load_counts_on():
    reads = moteus.decode(moteus.QUERY).reads
    assert len(moteus.encode_reply((*read, 0) for read in reads)) == moteus.REPLY_SIZE
    assert parse_registers(moteus.IDENTIFY).query[-1][0] == vendor.Register.FIRMWARE_VERSION


def test_the_console_is_spoken_to_as_the_vendor_does():
    drive, line = vendor.Controller(), b"conf get servo.timeout_mode\n"
    write, poll = drive.make_diagnostic_write(line), drive.make_diagnostic_read(41)
    assert moteus.console_query(line).rstrip(b"\x50").endswith(write.data)
    assert moteus.console_query(b"").rstrip(b"\x50").endswith(poll.data)
    assert (moteus.decode(write.data).text, moteus.decode(poll.data).polls) == ([line], [41])
    assert moteus.decode(drive.make_diagnostic_write(line, channel=2).data).text == []
    assert moteus.decode(write.data[:-1]) is None
    reply = SimpleNamespace(arbitration_id=0x100, data=moteus.encode_reply([], b"12"))
    assert poll.parse(reply).data == b"12"
    reads = moteus.decode(moteus.console_query(b"")).reads
    longest = moteus.decode(moteus.encode_reply(((*read, 0) for read in reads), bytes(41)))
    assert list(longest.replies) == [0, 2, 0x0F, vendor.Register.MILLISECOND_COUNTER]


def test_a_frame_cut_inside_a_subframe_is_refused_whole():
    whole = [size for size in range(len(REPLY) + 1) if moteus.decode(REPLY[:size])]
    assert whole == [0, 11, 16]


def test_junk_raises_nothing_and_takes_bounded_memory():
    rng = random.Random(3)
    assert moteus.decode(b"\x10\xff\xff\xff\xff\x0f\x00") is None  # four thousand million reads
    for _ in range(3000):
        junk = bytearray(rng.choice([REPLY, moteus.torque_command(1, 1, 1), rng.randbytes(64)]))
        junk[rng.randrange(len(junk))] = rng.randrange(256)
        found = moteus.decode(bytes(junk[: rng.randint(0, 64)]))
        assert found is None or sum(map(len, found)) < 1500
