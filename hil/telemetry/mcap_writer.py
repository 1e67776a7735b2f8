"""Writes the same bytes as `mcap.writer.Writer`, which spends most of a sim tick on a message."""

from __future__ import annotations

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, BinaryIO

import lz4.frame
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "lz4": lz4.frame.compress,
    "zstd": zstandard.compress,
}
_CHUNK_BYTES = 1 << 20
PREFIX = struct.Struct("<BQ")  # a record's opcode and length
MESSAGE = struct.Struct("<BQHIQQ")  # then its channel, sequence, log time and publish time
_MESSAGE_OPCODE, _MESSAGE_FIELD_BYTES = int(Opcode.MESSAGE), MESSAGE.size - PREFIX.size


def _packed(record: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    record.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]


def _message_index(channel: int, entries: list[int]) -> bytes:
    body = struct.pack(f"<HI{len(entries)}Q", channel, 8 * len(entries), *entries)
    return PREFIX.pack(Opcode.MESSAGE_INDEX, len(body)) + body


class McapWriter:
    """An indexed file of JSON channels. It raises the file's OSError."""

    def __init__(self, file: BinaryIO, library: str, compression: str) -> None:
        self._file, self._compression = file, compression
        self._chunk = bytearray()
        self._entries: dict[int, list[int]] = defaultdict(list)  # times and offsets, in turn
        self._summary: dict[Opcode, bytearray] = defaultdict(bytearray)
        self._counts: Counter[int] = Counter()
        self._span_ns: list[int] = []
        self._channels = self._chunks = self._metadata = 0
        file.write(MCAP0_MAGIC + _packed(records.Header("", library)))

    def add_channel(self, topic: str, schema_name: str, json_schema: bytes) -> int:
        number = self._channels = self._channels + 1
        schema = records.Schema(number, json_schema, "jsonschema", schema_name)
        channel = records.Channel(number, topic, "json", {}, number)
        for opcode, record in (Opcode.SCHEMA, schema), (Opcode.CHANNEL, channel):
            self._summary[opcode] += (data := _packed(record))
            self._chunk += data
        return number

    def add_metadata(self, name: str, fields: dict[str, str]) -> None:
        data = _packed(records.Metadata(name, fields))
        index = records.MetadataIndex(self._file.tell(), len(data), name)
        self._file.write(data)
        self._summary[Opcode.METADATA_INDEX] += _packed(index)
        self._metadata += 1

    def add_message(self, channel: int, time_ns: int, sequence: int, data: bytes) -> None:
        chunk, size = self._chunk, _MESSAGE_FIELD_BYTES + len(data)
        head = MESSAGE.pack(_MESSAGE_OPCODE, size, channel, sequence, time_ns, time_ns)
        self._entries[channel] += time_ns, len(chunk)
        chunk += head
        chunk += data
        if len(chunk) > _CHUNK_BYTES:
            self.end_chunk()

    def end_chunk(self) -> None:
        if not self._entries:
            return
        times_ns = [time_ns for entries in self._entries.values() for time_ns in entries[::2]]
        plain, first_ns, last_ns = bytes(self._chunk), min(times_ns), max(times_ns)
        data = _COMPRESSORS[self._compression](plain)
        shared: dict[str, Any] = {
            "compression": self._compression,
            "message_start_time": first_ns,
            "message_end_time": last_ns,
            "uncompressed_size": len(plain),
        }
        start, offsets = self._file.tell(), {}
        chunk = records.Chunk(data=data, uncompressed_crc=zlib.crc32(plain), **shared)
        length = self._file.write(_packed(chunk))
        for channel, entries in self._entries.items():
            offsets[channel] = self._file.tell()
            self._file.write(_message_index(channel, entries))
            self._counts[channel] += len(entries) // 2
        index = records.ChunkIndex(
            chunk_start_offset=start,
            chunk_length=length,
            message_index_offsets=offsets,
            message_index_length=self._file.tell() - start - length,
            compressed_size=len(data),
            **shared,
        )
        self._summary[Opcode.CHUNK_INDEX] += _packed(index)
        self._span_ns = [min([first_ns, *self._span_ns]), max([last_ns, *self._span_ns])]
        self._chunks += 1
        self._chunk.clear()
        self._entries.clear()

    def finish(self) -> None:
        self.end_chunk()
        self._file.write(_packed(records.DataEnd(0)))
        first_ns, last_ns = self._span_ns or (0, 0)
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=self._channels,
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=self._counts.total(),
            message_start_time=first_ns,
            message_end_time=last_ns,
            metadata_count=self._metadata,
            schema_count=self._channels,
        )
        self._summary[Opcode.STATISTICS] += _packed(statistics)
        start, summary, offsets = self._file.tell(), b"", b""
        indexes = Opcode.CHUNK_INDEX, Opcode.METADATA_INDEX
        for opcode in Opcode.SCHEMA, Opcode.CHANNEL, Opcode.STATISTICS, *indexes:
            group = self._summary[opcode]
            offsets += _packed(records.SummaryOffset(opcode, start + len(summary), len(group)))
            summary += group
        # The checksum covers the footer too, up to its own four bytes.
        ending = summary + offsets + _packed(records.Footer(start, start + len(summary), 0))[:-4]
        self._file.write(ending + struct.pack("<I", zlib.crc32(ending)) + MCAP0_MAGIC)
