"""Reads an MCAP file's records, and steps over damage, at which `mcap`'s own readers stop."""

from __future__ import annotations

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.stream_reader import get_chunk_data_stream
from mcap.writer import MCAP0_MAGIC

from hil.telemetry.mcap_writer import MESSAGE, PREFIX

LIBRARY = "gyrostat-hil"
_LIBRARY_AT = len(MCAP0_MAGIC) + PREFIX.size + 8  # after an empty profile, and its own length
_FOOTER = struct.Struct("<BQQQI8s")  # the prefix, two offsets, the checksum and the magic
_LARGEST_RECORD = 1 << 27
_SEARCH_BYTES, _LONGEST_START = 1 << 20, 64
# How a chunk, a metadata record and the end of the data begin.
_START = re.compile(
    rb"(?=\x06.{4}\0{4}.{28}(?:\x03\0{3}lz4|\x04\0{3}zstd)"
    rb"|\x0c.{4}\0{4}.\0{3}[a-z]|\x0f\x04\0{7})",
    re.DOTALL,
)


class Damage(NamedTuple):
    start: int
    end: int | None  # None if nothing after it can be read


class Packed(NamedTuple):
    """Channels and messages, as a chunk holds them."""

    data: bytes

    def unpack(self) -> Iterator[records.Channel | tuple[int, bytes]]:
        """A message is its channel's number and its data."""
        data, at = self.data, 0
        while at + PREFIX.size <= len(data):
            opcode, length = PREFIX.unpack_from(data, at)
            end = at + PREFIX.size + length
            if opcode == Opcode.MESSAGE:
                yield MESSAGE.unpack_from(data, at)[2], data[at + MESSAGE.size : end]
            elif opcode == Opcode.CHANNEL:
                yield records.Channel.read(_stream(data[at + PREFIX.size : end]))
            at = end


def _stream(data: bytes) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(data))


class McapReader:
    """It raises the file's OSError."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, io.SEEK_END)
        self.has_magic = self._read(0, len(MCAP0_MAGIC)) == MCAP0_MAGIC
        self.by_us = self._read(_LIBRARY_AT, len(LIBRARY)) == LIBRARY.encode()

    def _read(self, at: int, size: int) -> bytes:
        self._file.seek(at)
        return self._file.read(size)

    def summary(self) -> Packed | None:
        """It repeats the channels. None if it or the footer is missing or damaged."""
        if (footer_at := self._size - _FOOTER.size) < 0:
            return None
        opcode, _, start, _, crc, magic = _FOOTER.unpack(self._read(footer_at, _FOOTER.size))
        start = start or footer_at
        if (opcode, magic) != (Opcode.FOOTER, MCAP0_MAGIC) or start > footer_at:
            return None
        if footer_at - start > _LARGEST_RECORD:
            return None
        covered = self._read(start, self._size - start - len(magic) - 4)
        return Packed(covered[: footer_at - start]) if crc in (0, zlib.crc32(covered)) else None

    def parts(self) -> Iterator[Packed | records.Metadata | Damage]:
        """In the file's order, up to its summary."""
        at, damaged_at = len(MCAP0_MAGIC), None
        while True:
            try:
                opcode, part, end = self._record(at)
            except OSError:
                raise
            except Exception:  # mcap, struct and each decompressor have errors of their own
                damaged_at = damaged_at or at
                if (found := self._next_start(at + 1)) is None:
                    yield Damage(damaged_at, None)
                    return
                at = found
                continue
            if damaged_at:
                yield Damage(damaged_at, at)
            if opcode == Opcode.DATA_END:
                return
            if part:
                yield part
            at, damaged_at = end, None

    def _record(self, at: int) -> tuple[int, Packed | records.Metadata | None, int]:
        """Its opcode, what it holds and its end. Its fields must fill its length exactly."""
        opcode, length = PREFIX.unpack(prefix := self._read(at, PREFIX.size))
        if length > _LARGEST_RECORD or (end := at + PREFIX.size + length) > self._size:
            raise ValueError("too long")
        body = self._file.read(length)
        stream = _stream(body + b"\0")  # so that a field that runs over the end is counted
        part: Packed | records.Metadata | None = None
        if opcode == Opcode.CHUNK:
            chunk = records.Chunk.read(stream)
            plain, size = get_chunk_data_stream(chunk, validate_crc=True)
            if size != chunk.uncompressed_size:
                raise ValueError("not the size that it gives")
            part = Packed(plain.read(size))
        elif opcode == Opcode.METADATA:
            part = records.Metadata.read(stream)
        elif opcode == Opcode.MESSAGE_INDEX:
            stream.read2()
            stream.read(stream.read4())
        elif opcode == Opcode.HEADER:
            records.Header.read(stream)
        elif opcode == Opcode.DATA_END:
            stream.read4()
        elif self.by_us or not opcode:
            raise ValueError("not a record that we write")
        else:  # a tool that rewrites a recording may leave its messages outside chunks
            return opcode, Packed(prefix + body), end
        if stream.count != length:
            raise ValueError("not filled")
        return opcode, part, end

    def _next_start(self, at: int) -> int | None:
        for block_at in range(at, self._size, _SEARCH_BYTES):
            if found := _START.search(self._read(block_at, _SEARCH_BYTES + _LONGEST_START)):
                return block_at + found.start()
        return None
