"""What every stream parser owes its driver, on seeded random streams."""

import pickle
import random

import pytest

from firmware_iface import nsp, sagitta, slcan, vesc
from firmware_iface import vectornav as vn
from tests.wire import pieces


def vn_message(rng):
    if rng.random() < 0.2:
        message = vn.Sentence(("VNRRG", str(rng.getrandbits(40))))
        return message, vn.encode_sentence(message)
    gyro = bytes(rng.choices(b"\xfa$\r\n\x01\x15", k=12))  # full of false starts
    message = vn.Binary({vn.UPTIME_NS: rng.randbytes(8), vn.RAW_GYRO: gyro})
    return message, vn.encode_binary(message)


def sagitta_message(rng):
    packet = sagitta.Packet(0x84, 24, bytes(rng.choices(b"\xc0\xdb\xdc\xdd\x00", k=80)))
    return packet, sagitta.encode(packet)


def nsp_message(rng):
    data = bytes(rng.choices(b"\xc0\xdb\xdc\xdd\x00\x15", k=rng.randint(0, 12)))
    packet = nsp.Packet(*rng.randbytes(3), data)
    return packet, nsp.encode(packet)


def vesc_message(rng):
    # Full of false starts. No zeros, as 02 01 00 00 00 03 is a whole packet.
    packet = bytes(rng.choices(b"\x01\x02\x03\x04\x4a\xff", k=rng.choice([5, 74])))
    return packet, vesc.encode(packet)


def slcan_message(rng):
    frame = slcan.Frame(rng.getrandbits(11), rng.randbytes(8))
    return frame, slcan.encode(frame)


CHECKED = [
    (vn.Parser, vn_message),
    (sagitta.Parser, sagitta_message),
    (nsp.Parser, nsp_message),
    (vesc.Parser, vesc_message),
]
EVERY = pytest.mark.parametrize(("kind", "draw"), [*CHECKED, (slcan.Parser, slcan_message)])


def drawn(draw, rng, count):
    messages, frames = zip(*(draw(rng) for _ in range(count)), strict=True)
    return list(messages), b"".join(frames)


def parse(parser, reads):
    return [message for data in reads for message in parser.feed(data)]


@EVERY
@pytest.mark.parametrize("longest", [1, 40, 100_000])
def test_split_reads_and_bursts_lose_nothing(kind, draw, longest):
    rng, parser = random.Random(longest), kind()
    messages, stream = drawn(draw, rng, 200)
    assert parse(parser, pieces(stream, rng, longest)) == messages
    assert parser.bad_frames == 0


@EVERY
@pytest.mark.parametrize("damage", ["noise", "head", "tail", "lost byte", "extra byte"])
def test_damage_costs_at_most_one_more_message(kind, draw, damage):
    rng = random.Random(damage)
    for _ in range(60):
        victim, frame = draw(rng)
        cut = rng.randrange(1, len(frame))
        bad = {
            "noise": rng.randbytes(rng.randint(1, 300)),
            "head": frame[:cut],
            "tail": frame[cut:],
            "lost byte": frame[:cut] + frame[cut + 1 :],
            "extra byte": frame[:cut] + b"7" + frame[cut:],
        }[damage]
        messages, stream = drawn(draw, rng, 40)
        got = parse(kind(), pieces(bad + stream, rng))
        assert got[-39:] == messages[1:]
        assert all(message in (victim, messages[0]) for message in got[:-39])


@pytest.mark.parametrize(("kind", "draw"), CHECKED)
def test_no_flipped_bit_changes_a_reading(kind, draw):
    rng = random.Random(1)
    victim, frame = draw(rng)
    messages, stream = drawn(draw, rng, 25)
    for bit in range(8 * len(frame)):
        bad = bytearray(frame)
        bad[bit // 8] ^= 1 << bit % 8
        assert kind().feed(bytes(bad) + stream) in (messages, [victim, *messages])


@EVERY
def test_endless_junk_gives_nothing_and_takes_bounded_memory(kind, draw):
    rng, parser = random.Random(1), kind()
    junk = [rng.randbytes(100_000), b"$" + b"A" * 20_000, b"t" + b"0" * 20_000]
    junk += [bytes([byte]) * 5000 for byte in b"\xfa\xdb\xc0$\0"] + [b"\xfa\x01\xff\x7f" * 1000]
    for data in pieces(b"".join(junk), rng, 2000):
        assert parser.feed(data) == []
        assert len(pickle.dumps(parser)) < 1200
    messages, stream = drawn(draw, rng, 40)
    assert parser.feed(stream)[-39:] == messages[1:]
    assert parser.bad_frames > 0
