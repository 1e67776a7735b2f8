"""Telemetry on its way from the control process to the publisher, in a ring of shared memory.

A ZeroMQ send wakes another thread, which costs as much as the rest of a tick, and more with each
subscriber. This takes no system call at all. Python has no memory barriers, so each message has a
checksum, and one that is not yet whole as the reader sees it is read again later.
"""

from __future__ import annotations

import mmap
import struct
from collections.abc import Iterator
from typing import Any
from zlib import crc32

import msgspec

from hil.telemetry.dictionary import TOPICS

RING_BYTES = 1 << 23  # a power of two, and several seconds at 1 kHz
SIZE = RING_BYTES + 128  # the two counts follow, each in a cache line of its own
_WRITTEN, _READ = 0, 16
_WRAP = (1 << 32) - 1
_HEAD = struct.Struct("=IIB")  # the message's length, its checksum and its topic
_NAMES = tuple(TOPICS)
_NUMBERS = {topic: number for number, topic in enumerate(_NAMES)}


class _Ring:
    def __init__(self, memory: mmap.mmap | bytearray) -> None:
        self._size, whole = len(memory) - (SIZE - RING_BYTES), memoryview(memory)
        self._ring, self._counts = whole[: self._size], whole[self._size :].cast("I")


class RingWriter(_Ring):
    """Never waits. What finds no room is dropped, and shows as a gap."""

    _encode = msgspec.msgpack.Encoder().encode

    def send(self, topic: str, message: dict[str, Any]) -> None:
        counts, payload = self._counts, self._encode(message)
        written = counts[_WRITTEN]
        data = _HEAD.pack(len(payload), crc32(payload, written), _NUMBERS[topic]) + payload
        if ((written - counts[_READ]) & _WRAP) + len(data) > self._size:
            return
        start = written % self._size
        if (beyond := start + len(data) - self._size) > 0:
            self._ring[start:], self._ring[:beyond] = data[:-beyond], data[-beyond:]
        else:
            self._ring[start : start + len(data)] = data
        counts[_WRITTEN] = (written + len(data)) & _WRAP


class RingReader(_Ring):
    def _at(self, count: int, length: int) -> bytes:
        first = self._ring[count % self._size :][:length].tobytes()
        return first + self._ring[: length - len(first)].tobytes()

    def messages(self) -> Iterator[tuple[str, bytes]]:
        """Each as its topic and its msgpack."""
        while (read := self._counts[_READ]) != self._counts[_WRITTEN]:
            length, checksum, number = _HEAD.unpack(self._at(read, _HEAD.size))
            payload = self._at(read + _HEAD.size, length)
            if not length or crc32(payload, read) != checksum:
                return
            self._counts[_READ] = (read + _HEAD.size + length) & _WRAP
            yield _NAMES[number], payload
