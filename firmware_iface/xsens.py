"""Xsens MTi: Xbus messages on a serial line, and the items of MTData2. All is big-endian."""

from __future__ import annotations

import functools
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from firmware_iface import scanning
from firmware_iface.scanning import NOISE, WAIT

# Messages. A reply has its request's number plus one.
GO_TO_MEASUREMENT, PRODUCT_CODE, GO_TO_CONFIG = 0x10, 0x1C, 0x30
MTDATA2, WAKE_UP, ERROR, OUTPUT_CONFIGURATION = 0x36, 0x3E, 0x42, 0xC0
INVALID_MESSAGE, INVALID_PARAMETER, DEVICE_ERROR = 0x04, 0x21, 0x28  # errors

# Items. Add a number format to those that hold reals. Orientations are then east, north, up.
COUNTER, TIME, STATUS = 0x1020, 0x1060, 0xE020
QUATERNION, RATE_OF_TURN = 0x2010, 0x8020  # scalar first, sensor to reference; rad/s
FLOAT32, FIXED_12_20, FIXED_16_32, FLOAT64 = range(4)

FILTER_VALID, GYRO_X_CLIPPED, GYRO_CLIPPED, ANY_CLIPPED = 1 << 1, 1 << 11, 7 << 11, 1 << 19
TICKS_PER_S = 10_000
WRAP_TICKS = (864_000_000, 1 << 32)  # the 10 and 100 series; the 1 and 600 series
EVERY_MESSAGE = 0xFFFF  # as an output's rate
MOST_RATE_HZ = 400

_START = b"\xfa\xff"
_EXTENDED, _MOST_BYTES = 0xFF, 2048
_REAL_BYTES = (4, 4, 6, 8)
_ITEM_BYTES = {COUNTER: 2, TIME: 4, STATUS: 4} | {
    item + form: count * size
    for item, count in ((QUATERNION, 4), (RATE_OF_TURN, 3))
    for form, size in enumerate(_REAL_BYTES)
}


class Message(NamedTuple):
    ident: int
    data: bytes = b""


def encode(message: Message) -> bytes:
    size = len(message.data)
    length = bytes([size]) if size < _EXTENDED else struct.pack(">BH", _EXTENDED, size)
    frame = _START + bytes([message.ident]) + length + message.data
    return frame + bytes([-sum(frame[1:]) % 256])


def pack_outputs(rates_hz: Mapping[int, int]) -> bytes:
    return b"".join(struct.pack(">HH", *output) for output in rates_hz.items())


def outputs_in(data: bytes) -> dict[int, int]:
    """Each item's rate in Hz."""
    return dict(struct.iter_unpack(">HH", data[: len(data) - len(data) % 4]))


def pack_items(items: Mapping[int, bytes]) -> Message:
    parts = (struct.pack(">HB", item, len(value)) + value for item, value in items.items())
    return Message(MTDATA2, b"".join(parts))


def items_in(data: bytes, size: int | None = None) -> dict[int, bytes] | None:
    """None if they do not fill the data exactly. With a `size`, the data may be only its start."""
    items, at, size = {}, 0, len(data) if size is None else size
    while at + 3 <= len(data):
        item, length = data[at] << 8 | data[at + 1], data[at + 2]
        at += 3 + length
        if at > size or _ITEM_BYTES.get(item, length) != length:
            return None
        items[item] = data[at - length : at]
    return None if 0 < size - at < 3 else items


def message_bytes(items: Sequence[int]) -> int:
    return 5 + sum(3 + _ITEM_BYTES[item] for item in items)


def reals(item: int, value: bytes) -> tuple[float, ...]:
    form = item & 3
    if form == FIXED_16_32:  # the fraction comes first
        return tuple(whole + part / 2**32 for part, whole in struct.iter_unpack(">Ih", value))
    count = len(value) // _REAL_BYTES[form]
    if form == FIXED_12_20:
        return tuple(number / 2**20 for number in struct.unpack(f">{count}i", value))
    return struct.unpack(f">{count}{'f' if form == FLOAT32 else 'd'}", value)


def pack_reals(item: int, values: Sequence[float]) -> bytes:
    form = item & 3
    if form == FIXED_16_32:
        split = (divmod(round(value * 2**32), 2**32) for value in values)
        return b"".join(struct.pack(">Ih", part, whole) for whole, part in split)
    if form == FIXED_12_20:
        return struct.pack(f">{len(values)}i", *(round(value * 2**20) for value in values))
    return struct.pack(f">{len(values)}{'f' if form == FLOAT32 else 'd'}", *values)


def _message(buffer: bytes, at: int) -> tuple[int, Message | None]:
    """The checksum passes one damaged message in 256, so MTData2's items must add up as well."""
    if len(buffer) < at + 5:
        return WAIT
    ident, size, start = buffer[at + 2], buffer[at + 3], at + 4
    if size == _EXTENDED:
        if len(buffer) < (start := at + 6):
            return WAIT
        size = int.from_bytes(buffer[at + 4 : start], "big")
        if ident != MTDATA2 or not _EXTENDED <= size <= _MOST_BYTES:
            return NOISE
    data = buffer[start : start + size]
    # Before it is whole, so that a damaged length does not hold up the messages behind it.
    if ident == MTDATA2 and items_in(data, size) is None:
        return NOISE
    if len(buffer) < (end := start + size + 1):
        return WAIT
    return NOISE if sum(buffer[at + 1 : end]) % 256 else (end - at, Message(ident, data))


Parser = functools.partial(scanning.Parser, rb"\xfa(\xff|\Z)", _message)  # a read may split a start
