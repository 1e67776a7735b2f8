"""The mjbots moteus register protocol. A CAN FD frame holds writes, reads and their replies.

It can also carry a piece of the diagnostic stream, which is a console that speaks lines of text.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable
from typing import NamedTuple

from firmware_iface.can_frames import padded

MODE, POSITION, VELOCITY, TORQUE, VOLTAGE, TEMPERATURE, FAULT = 0, 1, 2, 3, 0x0D, 0x0E, 0x0F
WANTED_POSITION, WANTED_VELOCITY, FEEDFORWARD, KP_SCALE, KD_SCALE, MAX_TORQUE = range(0x20, 0x26)
TIMEOUT, ACCELERATION_LIMIT, ILIMIT_SCALE, IGNORE_BOUNDS = 0x27, 0x29, 0x2B, 0x2D
UPTIME_MS, FIRMWARE = 0x70, 0x101

STOPPED, FAULTED, ENABLING, POSITION_MODE, TIMED_OUT = 0, 1, 2, 10, 11
ZERO_VELOCITY, BRAKE = 12, 15  # with STOPPED and POSITION_MODE, the choices for a timeout
DRIVER_FAULT, OUTSIDE_BOUNDS = 33, 39
FAULTS = {
    32: "calibration fault",
    DRIVER_FAULT: "motor driver fault",
    34: "overvoltage",
    35: "encoder fault",
    36: "motor not calibrated",
    37: "PWM cycle overrun",
    38: "overtemperature",
    OUTSIDE_BOUNDS: "started outside its position bounds",
    40: "undervoltage",
    41: "configuration changed",
    42: "no commutation encoder",
    43: "no output encoder",
    44: "gate driver not enabled",
    45: "stop position with limits",
    46: "timing violation",
    47: "back-EMF feedforward with no acceleration limit",
    48: "invalid position bounds",
    49: "position error too large",
    50: "velocity error too large",
}
SPEED_LIMITED, TORQUE_LIMITED, BOUNDS_LIMITED = 96, 102, 103
LIMITS = {  # these share the fault register, while the drive keeps running
    SPEED_LIMITED: "servo.max_velocity",
    97: "servo.max_power_W",
    98: "the supply voltage",
    99: "servo.max_current_A",
    100: "its own temperature",
    101: "the motor's temperature",
    TORQUE_LIMITED: "the commanded maximum torque",
    BOUNDS_LIMITED: "its position bounds",
    104: "flux braking",
    105: "field weakening",
}

INT8, INT16, INT32, FLOAT = range(4)
_WRITE, _READ, _REPLY, _WRITE_ERROR, _READ_ERROR, _NOP = 0x00, 0x10, 0x20, 0x30, 0x31, 0x50
_TO_CONSOLE, _FROM_CONSOLE, _POLL_CONSOLE = 0x40, 0x41, 0x42
_CONSOLE = 1  # its channel
_MOST_TEXT = 41  # bytes in one reply
_NUMBERS = tuple(struct.Struct(f"<{code}") for code in "bhif")
_ASKS_FOR_REPLY = 0x8000
_UNKNOWN_REGISTER = 1
_TURNS, _TURNS_S, _NM = (0.01, 1e-4, 1e-5), (0.1, 2.5e-4, 1e-5), (0.5, 0.01, 0.001)
_STEPS = {  # of each kind of integer; other registers hold plain ones
    **dict.fromkeys((POSITION, WANTED_POSITION), _TURNS),
    **dict.fromkeys((VELOCITY, WANTED_VELOCITY), _TURNS_S),
    **dict.fromkeys((TORQUE, FEEDFORWARD, MAX_TORQUE), _NM),
    **dict.fromkeys((KP_SCALE, KD_SCALE, ILIMIT_SCALE), (1 / 127, 1 / 32767, 1 / 2147483647)),
    VOLTAGE: (0.5, 0.1, 0.001),
    TEMPERATURE: (1.0, 0.1, 0.001),
    TIMEOUT: (0.01, 0.001, 1e-6),
    ACCELERATION_LIMIT: (0.05, 0.001, 1e-5),
}
_MOST = (127, 32767, 2147483647)  # one below the negative of each stands for NaN

QUERY = bytes([_READ | 1, MODE, _READ | FLOAT << 2 | 1, VELOCITY, _READ | 1, FAULT])
REPLY_SIZE, COMMAND_SIZE = 12, 48
STOP = padded(bytes([_WRITE | 1, MODE, STOPPED]) + QUERY, bytes([_NOP]))
_QUERY_UPTIME = QUERY + bytes([_READ | INT32 << 2 | 1, UPTIME_MS])
IDENTIFY = padded(_QUERY_UPTIME + b"\x19\x81\x02", bytes([_NOP]))  # FIRMWARE, as an INT32


class Contents(NamedTuple):
    """Values are in turns, seconds and N m."""

    writes: dict[int, float]
    reads: list[tuple[int, int]]  # each register with its kind of number
    replies: dict[int, float]
    refused: list[int]  # the registers of writes that failed
    text: list[bytes]  # to or from the console
    polls: list[int]  # each asks for at most so many bytes from the console


def command_id(node: int) -> int:
    """From the host, whose address is 0."""
    return _ASKS_FOR_REPLY | node


def reply_id(node: int, host: int = 0) -> int:
    return node << 8 | host


def split_id(can_id: int) -> tuple[int, int, bool]:
    """The source, the destination, and whether a reply is wanted."""
    return can_id >> 8 & 0x7F, can_id & 0xFF, bool(can_id & _ASKS_FOR_REPLY)


def is_extended(can_id: int) -> bool:
    return can_id > 0x7FF


_TORQUE_COMMAND = struct.Struct("<6s6f2sf12s")
_SPEED_COMMAND = struct.Struct("<5s2f2sf2sf2sf17s")
_UNBOUNDED_QUERY = bytes([_WRITE | 1, IGNORE_BOUNDS, 1]) + QUERY


def torque_command(torque_nm: float, most_nm: float, timeout_s: float) -> bytes:
    """Position mode with no position and every gain at zero, which leaves the feedforward."""
    return _TORQUE_COMMAND.pack(
        b"\x01\x00\x0a\x0c\x06\x20",
        *(math.nan, 0.0, torque_nm, 0.0, 0.0, most_nm),
        *(b"\x0d\x27", timeout_s),
        b"\x01\x2b\x00" + _UNBOUNDED_QUERY,
    )


def speed_command(turns_s: float, most_nm: float, most_turns_s2: float, timeout_s: float) -> bytes:
    return _SPEED_COMMAND.pack(
        *(b"\x01\x00\x0a\x0e\x20", math.nan, turns_s),
        *(b"\x0d\x25", most_nm, b"\x0d\x27", timeout_s, b"\x0d\x29", most_turns_s2),
        _UNBOUNDED_QUERY + bytes([_NOP]) * 8,
    )


def console_query(text: bytes) -> bytes:
    """A query, with text for the console if there is any. Either way the console replies."""
    part = _text(_TO_CONSOLE, text) if text else bytes([_POLL_CONSOLE, _CONSOLE, _MOST_TEXT])
    return padded(_QUERY_UPTIME + part, bytes([_NOP]))


def _text(code: int, text: bytes) -> bytes:
    return bytes([code, _CONSOLE, len(text)]) + text


def _varuint(number: int) -> bytes:
    return (
        bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varuint(number >> 7)
    )


def _take_varuint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place in range(5):
        number |= (data[at + place] & 0x7F) << 7 * place
        if data[at + place] < 0x80:
            return number, at + place + 1
    raise IndexError


def encode_reply(
    values: Iterable[tuple[int, int, float | None]], text: bytes | None = None
) -> bytes:
    """From registers, kinds and values, with None for an unknown one. What overflows is lost."""
    data, tail = b"", b"" if text is None else _text(_FROM_CONSOLE, text)
    for register, kind, value in values:
        if value is None:
            part = bytes([_READ_ERROR, *_varuint(register), _UNKNOWN_REGISTER])
        else:
            if kind != FLOAT:
                steps, most = value / _STEPS.get(register, (1, 1, 1))[kind], _MOST[kind]
                value = -most - 1 if math.isnan(steps) else round(min(most, max(-most, steps)))
            head = bytes([_REPLY | kind << 2 | 1, *_varuint(register)])
            part = head + _NUMBERS[kind].pack(value)
        if len(data + part + tail) > 64:
            break
        data += part
    return padded(data + tail, bytes([_NOP]))


def decode(data: bytes) -> Contents | None:
    """None if any part is cut short or of an unknown kind."""
    found, at = Contents({}, [], {}, [], [], []), 0
    try:
        while at < len(data):
            code, at = data[at], at + 1
            if code < _WRITE_ERROR:
                at = _take_registers(code, data, at, found)
            elif code in (_WRITE_ERROR, _READ_ERROR):
                register, at = _take_varuint(data, at)
                _, at = _take_varuint(data, at)
                if code == _WRITE_ERROR:
                    found.refused.append(register)
            elif code in (_TO_CONSOLE, _FROM_CONSOLE, _POLL_CONSOLE):
                at = _take_text(code, data, at, found)
            elif code != _NOP:
                return None
    except (IndexError, struct.error):
        return None
    return found


def _take_text(code: int, data: bytes, at: int, found: Contents) -> int:
    channel, at = _take_varuint(data, at)
    size, at = _take_varuint(data, at)
    end = at if code == _POLL_CONSOLE else at + size
    if end > len(data):
        raise IndexError
    if channel == _CONSOLE and code != _FROM_CONSOLE:
        found.polls.append(min(size, _MOST_TEXT) if code == _POLL_CONSOLE else _MOST_TEXT)
    if channel == _CONSOLE and code != _POLL_CONSOLE:
        found.text.append(data[at:end])
    return end


def _take_registers(code: int, data: bytes, at: int, found: Contents) -> int:
    action, kind, count = code & 0x30, code >> 2 & 3, code & 3
    if not count:
        count, at = _take_varuint(data, at)
    if count > 64:  # more than a frame could answer
        raise IndexError
    first, at = _take_varuint(data, at)
    for register in range(first, first + count):
        if action == _READ:
            found.reads.append((register, kind))
            continue
        (value,), at = _NUMBERS[kind].unpack_from(data, at), at + _NUMBERS[kind].size
        if kind != FLOAT and register in _STEPS:
            value = math.nan if value < -_MOST[kind] else value * _STEPS[register][kind]
        (found.writes if action == _WRITE else found.replies)[register] = value
    return at
