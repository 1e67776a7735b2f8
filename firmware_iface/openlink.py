"""The openlink protocol, which docs/reference/devices/openlink.md specifies.

A payload is a four-byte head and some four-byte words. A serial frame carries all of it, and a
CAN frame carries the head and one word.
"""

from __future__ import annotations

import binascii
import functools
import struct
from typing import Any, NamedTuple

from firmware_iface import slip

VERSION = 1
NODES = 16
LONGEST_TIMEOUT_MS = 2000
TIME_WRAP_US = 1 << 24

IDLE, TORQUE, SPEED, ARM, HELLO = range(5)  # to a device; TORQUE and SPEED are its modes too
WHEEL, GYRO, ATTITUDE, INFO = 8, 12, 16, 20  # from one; the first three are its roles too
IDLING, ARMED, TIMED_OUT, FAULTED = range(4)

_LAYOUTS = {
    IDLE: struct.Struct("<8x"),
    TORQUE: struct.Struct("<HHf"),  # sequence, token, N m
    SPEED: struct.Struct("<HHf"),  # sequence, token, rad/s
    ARM: struct.Struct("<HHHBB"),  # sequence, token, timeout in ms, mode, version
    HELLO: struct.Struct("<B7x"),  # version
    WHEEL: struct.Struct("<IfBBH"),  # stamp, rad/s, state, fault, token
    GYRO: struct.Struct("<I3f"),  # stamp, rad/s
    ATTITUDE: struct.Struct("<I4f"),  # stamp, xyzw
    INFO: struct.Struct("<4BI"),  # version, role, modes, firmware, board id
}
_FIRST_CAN_ID = 0x400
_WORDS = {kind: layout.size // 4 - 1 for kind, layout in _LAYOUTS.items()}
_PARTS = {kind + word: (kind, word) for kind, words in _WORDS.items() for word in range(words)}
_SHORTEST_BODY, _LONGEST_BODY = 12, 36  # type, node, payload and CRC


class Message(NamedTuple):
    kind: int
    node: int
    values: tuple[Any, ...] = ()


def stamp(sequence: int, time_us: int) -> int:
    """A sample's head. Both parts wrap."""
    return sequence % 256 | time_us % TIME_WRAP_US << 8


def split_stamp(head: int) -> tuple[int, int]:
    return head & 0xFF, head >> 8


def is_newer(sequence: int, last: int) -> bool:
    """For commands, whose sequence numbers have 16 bits."""
    return 0 < (sequence - last) % 0x10000 < 0x8000


def can_ids(kind: int, node: int) -> list[int]:
    return [_FIRST_CAN_ID + NODES * (kind + word) + node for word in range(_WORDS[kind])]


def encode_can(message: Message) -> list[tuple[int, bytes]]:
    payload = _LAYOUTS[message.kind].pack(*message.values)
    return [
        (can_id, payload[:4] + payload[4 * word : 4 * word + 4])
        for word, can_id in enumerate(can_ids(message.kind, message.node), 1)
    ]


def _crc(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def encode_serial(message: Message) -> bytes:
    body = bytes(message[:2]) + _LAYOUTS[message.kind].pack(*message.values)
    return slip.encode(body + _crc(body))


def serial_bytes(kind: int) -> int:
    """On the line, if none needs an escape."""
    return _LAYOUTS[kind].size + 6


def _message_in(body: bytes) -> Message | None:
    if not _SHORTEST_BODY <= len(body) <= _LONGEST_BODY or _crc(body[:-2]) != body[-2:]:
        raise ValueError
    if not (layout := _LAYOUTS.get(body[0])):  # other types, and more words, may come later
        return None
    if len(body) - 4 < layout.size:
        raise ValueError
    return Message(body[0], body[1], layout.unpack_from(body, 2))


SerialParser = functools.partial(slip.Parser, _LONGEST_BODY, _message_in)


class CanParser:
    """Joins the frames that have one head, in any order: a controller's mailboxes reorder them."""

    def __init__(self) -> None:
        self._partial: dict[tuple[int, int], tuple[bytes, dict[int, bytes]]] = {}
        self.bad_frames = 0

    def feed(self, can_id: int, data: bytes) -> list[Message]:
        """For classic data frames with 11-bit ids."""
        part, node = divmod(can_id - _FIRST_CAN_ID, NODES)
        if part not in _PARTS:
            return []
        if len(data) != 8:
            self.bad_frames += 1
            return []
        kind, word = _PARTS[part]
        head, words = self._partial.pop((kind, node), (b"", {}))
        if head != data[:4]:
            head, words = data[:4], {}
        words[word] = data[4:]
        if len(words) < _WORDS[kind]:
            self._partial[kind, node] = head, words
            return []
        payload = head + b"".join(words[index] for index in range(len(words)))
        return [Message(kind, node, _LAYOUTS[kind].unpack(payload))]
