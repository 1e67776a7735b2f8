"""VectorNav VN-100: ASCII sentences and binary output on one serial line."""

from __future__ import annotations

import binascii
import functools
import operator
import re
import struct
from collections.abc import Mapping
from typing import NamedTuple

from firmware_iface import scanning
from firmware_iface.scanning import NOISE, WAIT

IMU_RATE_HZ = 800
MODEL, ASCII_OUTPUT, FILTERING = 1, 6, 85  # registers
BINARY_OUTPUT, SECOND_OUTPUT, THIRD_OUTPUT = OUTPUTS = 75, 76, 77
HARD_FAULT, BAD_CHECKSUM, INVALID_PARAMETER, INVALID_REGISTER = 1, 3, 7, 8  # errors
WATCHDOG_RESET, OUTPUT_OVERFLOW, BAUD_TOO_LOW = 10, 11, 12
ERRORS = {
    HARD_FAULT: "hard fault",
    2: "input overflow",
    BAD_CHECKSUM: "bad checksum",
    4: "invalid command",
    5: "too few parameters",
    6: "too many parameters",
    INVALID_PARAMETER: "invalid parameter",
    INVALID_REGISTER: "invalid register",
    9: "unauthorized access",
    WATCHDOG_RESET: "watchdog reset",
    OUTPUT_OVERFLOW: "output overflow",
    BAUD_TOO_LOW: "baud rate too low",
    255: "too many errors",
}

Field = tuple[int, int]  # its group's bit, and its own in that group's mask
UPTIME_NS: Field = (0, 0)
RAW_ACCEL: Field = (2, 2)
RAW_GYRO: Field = (2, 3)  # the filtered rate has the unit's own bias estimate taken off
QUATERNION: Field = (4, 2)  # scalar last, sensor to north, east, down

FIELD_BYTES = {
    0: (8, 8, 8, 12, 16, 12, 24, 12, 12, 24, 20, 28, 2, 4, 8),
    1: (8, 8, 8, 2, 8, 8, 8, 4, 4, 1),
    2: (2, 12, 12, 12, 4, 4, 16, 12, 12, 12, 12, 2, 40),
    4: (2, 12, 16, 36, 12, 12, 12, 12, 12, 12, 28, 24, 12),
}
_SYNC = 0xFA
_SENTENCE = re.compile(rb"\$([ -#%-)+-~]{1,250})\*([0-9A-Fa-f]{4}|[0-9A-Fa-f]{2}|XX)\r\n")
_UNFINISHED = re.compile(rb"\$[ -#%-~]{0,255}\r?")


class Sentence(NamedTuple):
    words: tuple[str, ...]  # such as ("VNWRG", "06", "0")


class Binary(NamedTuple):
    fields: Mapping[Field, bytes]

    def floats(self, field: Field) -> tuple[float, ...]:
        return struct.unpack(f"<{len(self.fields[field]) // 4}f", self.fields[field])

    def integer(self, field: Field) -> int:
        return int.from_bytes(self.fields[field], "little")


def _xor(body: bytes) -> int:
    return functools.reduce(operator.xor, body, 0)


def encode_sentence(sentence: Sentence) -> bytes:
    body = ",".join(sentence.words).encode("ascii")
    return b"$%s*%02X\r\n" % (body, _xor(body))


def write_register(register: int, *values: str) -> Sentence:
    return Sentence(("VNWRG", f"{register:02d}", *values))


def _masks(fields: tuple[Field, ...]) -> tuple[int, list[int]]:
    groups = sorted({group for group, _ in fields})
    masks = [sum(1 << bit for of, bit in fields if of == group) for group in groups]
    return sum(1 << group for group in groups), masks


def fields_in(groups: int, masks: list[int]) -> tuple[Field, ...] | None:
    """The fields that a header announces, in wire order; None if it is not a valid header."""
    present = [group for group in range(8) if groups >> group & 1]
    if not present or len(present) != len(masks):
        return None
    fields: list[Field] = []
    for group, mask in zip(present, masks, strict=True):
        if not 0 < mask < 1 << len(FIELD_BYTES.get(group, ())):
            return None
        fields += [(group, bit) for bit in range(16) if mask >> bit & 1]
    return tuple(fields)


def request_output(
    port: int, divisor: int, fields: tuple[Field, ...], register: int = BINARY_OUTPUT
) -> Sentence:
    groups, masks = _masks(fields)
    values = (str(port), str(divisor), f"{groups:02X}", *(f"{mask:04X}" for mask in masks))
    return write_register(register, *values)


def stop_output(register: int) -> Sentence:
    return write_register(register, "0", "1", "00")


def request_gyro_window(samples: int) -> Sentence:
    """Five windows and then five modes: magnetometer, accelerometer, gyro, temperature, pressure.

    Mode 3 filters both the raw and the compensated reading.
    """
    return write_register(FILTERING, *map(str, (0, 4, samples, 4, 0, 0, 3, 3, 3, 0)))


def window_delay_s(samples: int) -> float:
    """From the middle of the samples that are averaged to the last of them."""
    return max(0, samples - 1) / (2 * IMU_RATE_HZ)


def error_in(sentence: Sentence) -> int | None:
    name, *rest = sentence.words
    is_error = name == "VNERR" and rest and re.fullmatch("[0-9A-Fa-f]{1,2}", rest[0])
    return int(rest[0], 16) if is_error else None


def frame_bytes(fields: tuple[Field, ...]) -> int:
    return 4 + 2 * len(_masks(fields)[1]) + sum(FIELD_BYTES[group][bit] for group, bit in fields)


def encode_binary(binary: Binary) -> bytes:
    fields = tuple(sorted(binary.fields))
    groups, masks = _masks(fields)
    body = struct.pack(f"<B{len(masks)}H", groups, *masks)
    body += b"".join(binary.fields[field] for field in fields)
    return bytes([_SYNC]) + body + binascii.crc_hqx(body, 0).to_bytes(2, "big")


@functools.lru_cache(maxsize=16)
def _layout(header: bytes) -> tuple[int, dict[Field, slice]] | None:
    """A frame's length, and where its fields lie, from the bytes after the sync byte."""
    fields = fields_in(header[0], list(struct.unpack(f"<{len(header) // 2}H", header[1:])))
    if fields is None:
        return None
    places, start = {}, 1 + len(header)
    for group, bit in fields:
        places[group, bit] = slice(start, start := start + FIELD_BYTES[group][bit])
    return start + 2, places


Message = Sentence | Binary


def _message(buffer: bytes, at: int) -> tuple[int, Message | None]:
    return _binary(buffer, at) if buffer[at] == _SYNC else _sentence(buffer, at)


Parser = functools.partial(scanning.Parser, rb"[\xfa$]", _message)


def _binary(buffer: bytes, at: int) -> tuple[int, Message | None]:
    if len(buffer) < at + 2 or len(buffer) < (end := at + 2 + 2 * buffer[at + 1].bit_count()):
        return WAIT
    if (layout := _layout(buffer[at + 1 : end])) is None:
        return NOISE
    size, places = layout
    if len(frame := buffer[at : at + size]) < size:
        return WAIT
    if binascii.crc_hqx(frame[1:], 0):
        return NOISE
    return size, Binary({field: frame[place] for field, place in places.items()})


def _sentence(buffer: bytes, at: int) -> tuple[int, Message | None]:
    if not (match := _SENTENCE.match(buffer, at)):
        return WAIT if _UNFINISHED.fullmatch(buffer, at) else NOISE
    body, check = match.groups()
    expected = binascii.crc_hqx(body, 0) if len(check) == 4 else _xor(body)
    if check != b"XX" and int(check, 16) != expected:
        return NOISE
    return match.end() - at, Sentence(tuple(body.decode("ascii").split(",")))
