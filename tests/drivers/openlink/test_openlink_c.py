"""The C code, under the address and undefined-behaviour sanitizers."""

import binascii
import math
from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest
from hil.bundled.drivers.emulator.openlink import CanWheelEmulator, SerialWheelEmulator
from hil.bundled.drivers.openlink import OpenlinkWheelOptions
from hil.bundled.drivers.openlink_line import Codec

from firmware_iface import openlink as ol
from firmware_iface import slip
from firmware_iface.openlink import Message
from hil.ports import CanFrame
from tests.drivers.openlink.compiled import FIRMWARE, HERE, Board, arrival, build, outputs, run
from tests.drivers.openlink.samples import random_message, single, spoilt

COAST = [(1, 0, 0.0)]


def arm(token=0, sequence=0, timeout_ms=100, mode=ol.TORQUE, version=1, node=1):
    return Message(ol.ARM, node, (sequence, token, timeout_ms, mode, version))


def torque(sequence, value=0.5, token=0):
    return Message(ol.TORQUE, 1, (sequence, token, value))


@pytest.fixture
def board(stack, board_program, kind):
    board = Board(stack, board_program, kind)
    assert board.status(1) == board.status(2) == (ol.IDLING, 0)
    return board


@pytest.mark.parametrize("start_us", [0, 2**32 - 120000])
def test_it_coasts_at_its_timeout_and_stays_so_until_it_is_armed_anew(board, start_us):
    assert board.hear(arm(), start_us) == [(1, ol.TORQUE, 0.0)]
    assert board.hear(torque(1), start_us + 50000) == [(1, ol.TORQUE, 0.5)]
    assert board.do(f"p {start_us + 149999}")[1] == []
    assert board.do(f"p {start_us + 150000}")[1] == COAST
    for stale in (torque(2), arm(sequence=3), torque(4, token=1)):
        assert board.hear(stale, start_us + 150001) == []
    assert board.status() == (ol.TIMED_OUT, 1)
    assert board.hear(arm(token=1), start_us + 150002) == [(1, ol.TORQUE, 0.0)]


def test_a_late_command_does_not_save_it_even_with_no_poll(board):
    board.hear(arm())
    assert board.hear(torque(1), 100000) == COAST


def test_ignored_commands_neither_drive_it_nor_feed_its_timeout(board):
    board.hear(arm(sequence=0xFFFE))
    assert board.hear(torque(1)) == [(1, ol.TORQUE, 0.5)]  # over the wrap, and with two lost
    ignored = [torque(1), torque(0), torque(0xFFFF), torque(0x8001), torque(2, token=9)]
    ignored += [Message(ol.SPEED, 1, (2, 0, 1.0)), arm(sequence=2), Message(ol.HELLO, 1, (1,))]
    for message in [*ignored, torque(2)._replace(node=3)]:
        assert board.hear(message, 99999) == []
    assert board.do("p 100000")[1] == COAST


def test_idle_needs_no_token_and_outlasts_an_arm_that_it_overtook(board):
    board.hear(arm())
    assert board.hear(Message(ol.IDLE, 1)) == board.hear(Message(ol.IDLE, 1)) == COAST
    assert board.hear(arm(token=1)) == []
    assert board.status() == (ol.IDLING, 2)


def test_what_bars_arming(board):
    bad = [arm(timeout_ms=0), arm(timeout_ms=2001), arm(version=2), arm(mode=0), arm(mode=3)]
    for message in [*bad, arm(token=1), arm(node=2)]:
        assert board.hear(message) == []
    for reading in ({"fault": 4}, {"speed": math.nan}):
        board.status(**reading)
        assert board.hear(arm()) == []
    board.status(2, speed=-30.0)
    assert board.hear(arm(node=2, mode=ol.SPEED, timeout_ms=2000)) == [(2, ol.SPEED, -30.0)]


@pytest.mark.parametrize("cause", ["fault", math.nan, -math.inf])
def test_a_fault_or_a_value_that_is_not_finite_coasts_it_and_latches(board, cause):
    board.hear(arm())
    driven = board.do("w 0 1 0 7")[1] if cause == "fault" else board.hear(torque(1, cause))
    assert driven == COAST
    assert board.status() == (ol.FAULTED, 1)


def test_its_bytes_are_the_python_codecs(board_program, kind):
    random, codec, counts = Random(1), Codec(kind), Counter()
    lines = [arrival(item, 0) for item in codec.encode(Message(ol.HELLO, 1, (9,)))]
    roles = (ol.WHEEL, 3), (ol.GYRO, 0), (ol.ATTITUDE, 0)
    messages = [Message(ol.INFO, 1, (1, role, modes, 1, 0xC0FFEE)) for role, modes in roles]
    for _ in range(1500):
        role, _, (time_us, *values) = random_message(random, [ol.WHEEL, ol.GYRO, ol.ATTITUDE])
        words = values
        if role == ol.WHEEL:
            words, values = (1, values[0], values[2]), (values[0], ol.IDLING, values[2], 0)
        verb = {ol.WHEEL: "w", ol.GYRO: "g", ol.ATTITUDE: "a"}[role]
        lines.append(" ".join(map(str, (verb, time_us, *words))))
        messages.append(Message(role, 1, (ol.stamp(counts[role], time_us), *values)))
        counts[role] += 1
    sent, _ = outputs(run([board_program, kind], lines))
    assert sent == [item for message in messages for item in codec.encode(message)]


def test_noise_drives_nothing_and_every_whole_command_gets_through(board_program, kind):
    random, codec = Random(2), Codec(kind)
    items, expected = codec.encode(arm()), []
    for sequence in range(1, 3000):
        (other,) = codec.encode(torque(sequence, 9.0))
        if kind == "serial":
            noise = spoilt(other, random)
        else:
            short = CanFrame(other.can_id, other.data[: random.randrange(8)])
            alien = other.can_id ^ random.choice([0x80, 0x100, 0x200, 0x400, 0x1000, 1 << 28])
            noise = random.choice([short, CanFrame(alien, other.data)])
        expected.append((1, ol.TORQUE, single(random.uniform(-1, 1))))
        items += [noise, *codec.encode(torque(sequence, expected[-1][2]))]
    lines = run([board_program, kind], ["w 0 1 0 0", *(arrival(item, 0) for item in items)])
    assert outputs(lines)[1][3:] == expected


def test_frames_of_any_length_with_a_right_crc(board_program):
    """Random bytes alone would never pass the CRC."""
    random, lines, answers = Random(3), [], 0
    for _ in range(4000):
        body = bytes([random.choice([*range(5), 8, 20, 255]), 2]) + random.randbytes(60)
        body = body[: random.randrange(60)]
        answers += body[:1] == bytes([ol.HELLO]) and 10 <= len(body) <= 34
        crc = binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little")
        lines.append(arrival(slip.encode(body + crc), random.getrandbits(32)))
    assert len(outputs(run([board_program, "serial"], lines))[0]) == answers > 100


def test_the_emulator_does_as_the_c_does(board, kind):
    random, driven, states = Random(4), [], Counter()
    wheel = SimpleNamespace(
        deaf=False,
        tripped=False,
        true_speed_rad_s=0.0,
        arm=lambda: None,
        idle=lambda: driven.append((1, 0, 0.0)),
        set_torque=lambda value: driven.append((1, ol.TORQUE, value)),
        set_speed=lambda value: driven.append((1, ol.SPEED, value)),
    )
    emulator = {"serial": SerialWheelEmulator, "can": CanWheelEmulator}[kind](
        None, OpenlinkWheelOptions(1), wheel, None
    )
    emulator.bootloader = None
    now_us = token = 0
    for count in range(1000):
        now_us += random.randrange(1, 9000)
        head = (65000 + count + random.randint(-2, 2)) % 65536, token ^ (random.random() < 0.1)
        value = random.choice([0.25, -3.0] * 8 + [math.nan])
        setting = random.choice([0, 20, 50, 2001]), random.randint(0, 3), random.choice([1, 1, 2])
        choices = [(ol.TORQUE, (*head, value)), (ol.SPEED, (*head, value))] * 6
        what, values = random.choice([*choices, *[(ol.ARM, (*head, *setting))] * 8, (ol.IDLE, ())])
        driven.clear()
        emulator.receive(*board.codec.encode(Message(what, 1, values)), now_us / 1e6)
        assert board.hear(Message(what, 1, values), now_us) == driven
        state, token = board.status()
        assert state == emulator.state
        states[state] += 1
    assert len(states) == 4


def test_it_needs_only_memcpy_and_memset_and_has_no_variables_of_its_own(tmp_path):
    flags = "-std=c99", "-Os", "-Wconversion", "-Wshadow", "-fno-sanitize=all"
    flags += "-fno-stack-protector", "-U_FORTIFY_SOURCE"
    built = build("gcc", tmp_path / "openlink.o", *flags, "-c", FIRMWARE / "openlink.c")
    symbols = [line.split()[-2:] for line in run(["nm", built], [])]
    assert {name for kind, name in symbols if kind not in "tTr"} <= {"memcpy", "memset"}


def test_it_compiles_as_cpp(tmp_path):
    sources = FIRMWARE / "openlink.c", HERE / "board.c"
    program = build("g++", tmp_path / "board", "-std=c++11", "-x", "c++", *sources)
    lines = ["w 0 1 0 0", arrival(ol.encode_serial(arm()), 0), "p 100000"]
    assert outputs(run([program, "serial"], lines))[1][2:] == [(1, ol.TORQUE, 0.0), *COAST]


def test_the_sketch_reports_drives_times_out_and_trips(tmp_path):
    library = build("gcc", tmp_path / "openlink.o", "-std=c99", "-c", FIRMWARE / "openlink.c")
    program = build("g++", tmp_path / "sketch", "-std=c++11", HERE / "arduino.cpp", library)
    hello = Message(ol.HELLO, 1, (1,))
    script = [
        (5000, 0, hello),
        (1000000, -1000, None),
        (30000, 0, arm()),
        (99000, 0, torque(1, -1.0)),
        (20000, 0, None),
        (20000, 0, arm(token=1)),
        (30000, 200, None),
    ]
    lines = [f"{us} {edge} c0{ol.encode_serial(m).hex() if m else ''}" for us, edge, m in script]
    rows = [line.split() for line in run([program], lines)]
    sent = [ol.SerialParser().feed(bytes.fromhex(row[3])) for row in rows]
    wheel = [[m.values[1:4] for m in found if m.kind == ol.WHEEL] for found in sent]
    assert [m.values[1] for m in sent[0] if m.kind == ol.INFO] == [ol.WHEEL, ol.GYRO, ol.ATTITUDE]
    assert Counter(m.kind for m in sent[1]) == {ol.WHEEL: 100, ol.GYRO: 100, ol.ATTITUDE: 10}
    assert wheel[1][-1][0] == pytest.approx(-math.tau / 64 * 1000)
    assert [row[0] for row in rows] == list("0011010")  # the enable pin
    assert rows[3][1:3] == ["1", "68"]  # its limit of 0.02 N m, at rest, takes 3.2 V of 12
    assert wheel[4][-1] == (0.0, ol.TIMED_OUT, 0)
    assert wheel[6][-1][1:] == (ol.FAULTED, 1)


@pytest.mark.parametrize(("required", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_a_missing_compiler_skips_but_not_in_ci(tmp_path, monkeypatch, required, outcome):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("HIL_REQUIRE_COMPILER", required)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        build("gcc", tmp_path / "never")
    assert raised.type is outcome.Exception
    assert "gcc is not installed" in str(raised.value)
