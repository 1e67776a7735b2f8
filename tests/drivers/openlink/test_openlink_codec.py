import math
import pickle
from random import Random

import cantools
import numpy as np
import pytest
import sliplib
from crccheck.crc import Crc16Ibm3740
from scipy.spatial.transform import Rotation

from firmware_iface import openlink as ol
from tests.drivers.openlink import dbc
from tests.drivers.openlink.samples import GOLDEN, golden_frames, random_message, spoilt
from tests.wire import pieces


@pytest.mark.parametrize("name", GOLDEN)
def test_the_specifications_frames(name):
    message, (serial, can), parser = GOLDEN[name], golden_frames(name), ol.CanParser()
    assert (ol.encode_serial(message), ol.encode_can(message)) == (serial, can)
    assert ol.SerialParser().feed(serial) == [message]
    assert [found for frame in can for found in parser.feed(*frame)] == [message]


def framed(body):
    return (
        b"\xc0" + sliplib.encode(body + Crc16Ibm3740.calcbytes(body, byteorder="little")) + b"\xc0"
    )


def test_a_serial_frame_is_the_can_frames_words_by_sliplib_and_crccheck():
    random = Random(1)
    for _ in range(300):
        message = random_message(random)
        data = [data for _, data in ol.encode_can(message)]
        body = bytes(message[:2]) + data[0][:4] + b"".join(part[4:] for part in data)
        assert ol.encode_serial(message) == framed(body)


def signals(message):
    """Each CAN frame's name in the DBC file, with its signals."""
    kind, _, values = message
    if kind in (ol.WHEEL, ol.GYRO, ol.ATTITUDE):
        head = {"Sequence": values[0] % 256, "Time": values[0] // 256}
        if kind == ol.WHEEL:
            state = dict(zip(("State", "Fault", "Token"), values[2:], strict=True))
            return {"WheelSpeed": {**head, "Speed": values[1]}, "WheelState": head | state}
        return {
            f"Gyro{axis}" if kind == ol.GYRO else f"Attitude{axis}": head
            | {f"Rate{axis}" if kind == ol.GYRO else f"Q{axis.lower()}": value}
            for axis, value in zip("XYZW", values[1:], strict=False)
        }
    name, *fields = {
        ol.IDLE: "Idle",
        ol.TORQUE: "Torque Sequence Token Torque",
        ol.SPEED: "Speed Sequence Token Speed",
        ol.ARM: "Arm Sequence Token Timeout Mode Version",
        ol.HELLO: "Hello Version",
        ol.INFO: "Info Version Role Modes Firmware BoardId",
    }[kind].split()
    return {name: dict(zip(fields, values, strict=True))}


def test_the_dbc_file_is_made_from_the_codec():
    assert dbc.PATH.read_text() == dbc.text(), "run `python -m tests.drivers.openlink.dbc`"


def test_both_ways_against_the_dbc_file_through_cantools():
    database = cantools.database.load_file(dbc.PATH, strict=True)
    random, parser, seen = Random(2), ol.CanParser(), set()
    for _ in range(2000):
        message = random_message(random)
        decoded = []
        for (can_id, data), (name, values) in zip(
            ol.encode_can(message), signals(message).items(), strict=True
        ):
            theirs = database.get_message_by_name(f"Node{message.node}_{name}")
            assert (theirs.frame_id, theirs.is_extended_frame) == (can_id, False)
            assert theirs.decode(data, decode_choices=False) == values
            decoded += parser.feed(theirs.frame_id, theirs.encode(values))
            seen.add(theirs.name)
        assert decoded == [message]
    assert len(seen) == len(database.messages)


def test_it_resolves_a_navigation_grade_gyro_and_an_arcsecond_tracker():
    def carried(kind, values):
        frame = ol.encode_serial(ol.Message(kind, 0, (0, *values)))
        return ol.SerialParser().feed(frame)[0].values[1:]

    rates = np.radians(np.random.default_rng(3).uniform(-10, 10, (300, 3)))
    errors = rates - [carried(ol.GYRO, rate) for rate in rates]
    assert math.degrees(np.abs(errors).max()) * 3600 < 0.002
    attitudes = Rotation.from_quat(np.random.default_rng(4).normal(size=(300, 4)))
    received = Rotation.from_quat([carried(ol.ATTITUDE, q) for q in attitudes.as_quat()])
    assert math.degrees((attitudes.inv() * received).magnitude().max()) * 3600 < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_a_damaged_serial_stream_gives_its_whole_frames_and_no_others(seed):
    random, parser = Random(seed), ol.SerialParser()
    messages = [random_message(random) for _ in range(200)]
    stream = b"".join(
        spoilt(ol.encode_serial(random_message(random)), random) + ol.encode_serial(message)
        for message in messages
    )
    assert [found for piece in pieces(stream, random) for found in parser.feed(piece)] == messages
    assert parser.bad_frames > 150


def test_noise_takes_bounded_memory():
    random, serial, can = Random(5), ol.SerialParser(), ol.CanParser()
    for _ in range(20000):
        serial.feed(random.randbytes(20).replace(b"\xc0", b""))
        can.feed(random.randrange(0x800), random.randbytes(random.choice([0, 3, 8, 8, 8])))
    assert len(pickle.dumps((serial, can))) < 3000
    assert can.bad_frames > 500
    assert serial.feed(ol.encode_serial(GOLDEN["GYRO"])) == [GOLDEN["GYRO"]]


def test_can_frames_join_in_any_order_and_never_across_samples():
    random, parser = Random(6), ol.CanParser()
    for _ in range(500):
        message = random_message(random, [ol.WHEEL, ol.GYRO, ol.ATTITUDE])._replace(node=1)
        frames = ol.encode_can(message)
        random.shuffle(frames)
        whole = random.random() < 0.6
        if not whole:
            frames[0] = random.choice([frames[1], (frames[0][0], frames[0][1][:7])])
        assert [found for frame in frames for found in parser.feed(*frame)] == [message] * whole


def test_unknown_types_and_extra_words_are_no_errors_but_missing_words_are():
    parser, body = ol.SerialParser(), bytes([ol.GYRO, 1]) + bytes(16)
    assert parser.feed(framed(bytes([24, 1]) + bytes(8))) == []
    assert parser.feed(framed(body + b"more")) == [ol.Message(ol.GYRO, 1, (0, 0, 0, 0))]
    assert parser.bad_frames == 0
    assert parser.feed(framed(body[:-4]) + framed(body + bytes(20))) == []
    assert parser.bad_frames == 2
