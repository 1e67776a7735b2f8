import random

import pytest
import sliplib
from crccheck.crc import Crc16Mcrf4Xx

from firmware_iface import nsp
from tests.firmware_iface.test_resynchronising import nsp_message

RW4 = nsp.PROFILES["rw4-12"]
SPEED = nsp.read_file(0x20, RW4.speed_file)


@pytest.mark.parametrize(
    ("packet", "frame"),
    [
        (nsp.ping(0x20), "C0 2011 80 4932 C0"),
        (nsp.start(0x20, RW4), "C0 2011 81 00000520 3C88 C0"),
        (nsp.set_mode(0x20, nsp.IDLE, 0), "C0 2011 88 0000 00000000 173B C0"),
        (nsp.set_mode(0x20, RW4.torque_mode, 0.01), "C0 2011 88 0012 0AD7233C CFB4 C0"),
        (nsp.set_mode(0x20, 0x11, -2), "C0 2011 88 0011 000000DBDC 1F42 C0"),
        (SPEED, "C0 2011 87 15 D3D5 C0"),
        (nsp.reply_to(SPEED, nsp.pack_value(0x15, 100)), "C0 1120 A7 15 0000C842 B3AE C0"),
    ],
)
def test_the_frames_of_rxnreflect(packet, frame):
    assert nsp.encode(packet) == bytes.fromhex(frame)
    assert nsp.Parser().feed(bytes.fromhex(frame)) == [packet]


def test_what_a_real_rw4_12_answered_from_its_bootloader():
    """A ping and an idle, in rxnReflect's wheel_test_log.txt."""
    identity = b"Sinclair Interplanetary Bootloader 1.0.159 RW4-12 Reaction Wheel"
    stream = b"\xc0\x11\x20\xa0" + identity + bytes.fromhex("A335C0 C0 112088 000000000000 7012C0")
    ping, idle = nsp.ping(0x20), nsp.set_mode(0x20, nsp.IDLE, 0)
    named, refused = nsp.Parser().feed(stream)
    assert named == nsp.reply_to(ping, identity)
    assert refused == nsp.reply_to(idle, idle.data, accepted=False)
    assert nsp.answers(named, ping)
    assert nsp.answers(refused, idle)
    assert nsp.model_named(identity.decode()) == "rw4-12"


def test_random_packets_agree_with_sliplib_and_crccheck():
    rng = random.Random(1)
    for _ in range(500):
        packet, frame = nsp_message(rng)
        body = bytes(packet[:3]) + packet.data
        whole = body + Crc16Mcrf4Xx.calcbytes(body, byteorder="little")
        assert frame.strip(b"\xc0") == sliplib.encode(whole).strip(b"\xc0")
        assert nsp.Parser().feed(frame) == [packet]


def test_a_refusal_answers_only_the_file_that_it_names():
    named = [b"", b"\x15", b"\x00"]
    refusals = [nsp.reply_to(SPEED, data, accepted=False) for data in named]
    assert [nsp.answers(refusal, SPEED) for refusal in refusals] == [True, True, False]
