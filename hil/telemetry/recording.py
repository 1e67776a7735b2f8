"""The MCAP recording: JSON messages in checksummed chunks, readable even if cut short."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from mcap import records
from mcap.stream_reader import StreamReader
from mcap.writer import MCAP0_MAGIC

from hil import __version__
from hil.errors import InputError
from hil.log import logger
from hil.telemetry import transforms
from hil.telemetry.dictionary import TOPICS, json_schema
from hil.telemetry.mcap_writer import McapWriter

FORMAT = 1
_HEADER = "gyrostat-hil"  # the metadata record that comes first
_SYNC_S = 0.5
_LARGEST_RECORD = 1 << 27


class Recorder:
    """Never raises for a failing disk: `problem` says what went wrong, and the run goes on."""

    def __init__(self, path: Path, header: dict[str, str], *, in_loop: bool = False) -> None:
        """`header` is what is needed to repeat the run. Raises InputError.

        `in_loop` is for a run that waits for its recorder: LZ4 takes a quarter of zstd's time.
        """
        self.problem = ""
        self._path, self._encode = path, msgspec.json.Encoder().encode
        setup = msgspec.json.decode(header.get("setup", "{}"))
        no_estimate = setup.get("watched") and setup["backend"] != "hardware"
        self._shown = "truth_xyzw" if no_estimate else "estimate_xyzw"
        self._sync_due_s, self._transform_due_ns, self._transforms = 0.0, 0, 0
        try:
            self._file = path.open("xb")
            compression = "lz4" if in_loop else "zstd"
            self._writer = writer = McapWriter(
                self._file, f"gyrostat-hil {__version__}", compression
            )
            writer.add_metadata(_HEADER, {"format": str(FORMAT), **header})
            schemas = {topic: json_schema(topic) for topic in TOPICS} | {"tf": transforms.SCHEMA}
            del schemas["software"]  # its first message has the names of its telemetry
            self._channels: dict[str, int] = {}
            for topic, schema in schemas.items():
                self._add_channel(topic, schema)
            _sync_folder(path.parent)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self.sync_if_due()

    def _add_channel(self, topic: str, schema: dict[str, Any]) -> None:
        self._channels[topic] = self._writer.add_channel(
            topic, schema["title"], self._encode(schema)
        )

    def send(self, topic: str, message: dict[str, Any]) -> None:
        """NaN and infinity, which JSON lacks, are written as null."""
        time_ns = round(message["timestamp"] * 1e9)
        if topic not in self._channels:
            self._add_channel(topic, json_schema(topic, message["telemetry"]))
        self._write(topic, message, time_ns, message["seq"])
        if topic == "state" and time_ns >= self._transform_due_ns:
            self._transform_due_ns = time_ns + transforms.EVERY_NS
            if transform := transforms.of_body(message[self._shown], time_ns):
                self._write("tf", transform, time_ns, self._transforms)
                self._transforms += 1

    def _write(self, topic: str, message: dict[str, Any], time_ns: int, seq: int) -> None:
        if not self.problem:
            try:
                self._writer.add_message(self._channels[topic], time_ns, seq, self._encode(message))
            except OSError as error:
                self._fail(error)

    def sync_if_due(self) -> None:
        if not self.problem and (now_s := time.monotonic()) >= self._sync_due_s:
            self._sync_due_s = now_s + _SYNC_S
            try:
                self._writer.end_chunk()
                self._file.flush()
                os.fsync(self._file.fileno())
            except OSError as error:
                self._fail(error)

    def close(self, result_json: str | None) -> None:
        try:
            with self._file:
                if not self.problem:
                    if result_json:
                        self._writer.add_metadata("result", {"json": result_json})
                    self._writer.finish()
                    self._file.flush()
                    os.fsync(self._file.fileno())
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.problem = self.problem or f"cannot write {self._path}: {error.strerror}"


def _sync_folder(folder: Path) -> None:
    """Or a power cut could lose the file's name. Not every system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        logger.info("cannot sync the folder %s: %s", folder, error.strerror)


def is_recording(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


class Recording:
    """Raises InputError for a file that is not one of ours, or is of a later format."""

    def __init__(self, path: Path) -> None:
        self.path = path = path / "run.mcap" if path.is_dir() else path
        self.complete = False  # known once every message has been read
        self.result: dict[str, Any] | None = None  # likewise, if the run got to write one
        if not is_recording(path):
            raise InputError(f"{path}: not an MCAP recording")
        metadata = (r for r in self._records() if isinstance(r, records.Metadata))
        first = next(metadata, None)
        if first is None or first.name != _HEADER:
            raise InputError(f"{path}: not recorded by hil, or cut short within its header")
        self.header = first.metadata
        if (found := self.header.get("format")) != str(FORMAT):
            raise InputError(f"{path}: is of format {found}, but this version reads {FORMAT}")
        self.setup: dict[str, Any] = msgspec.json.decode(self.header["setup"])

    def _records(self) -> Iterator[records.McapRecord]:
        with self.path.open("rb") as file:
            reader = StreamReader(file, validate_crcs=True, record_size_limit=_LARGEST_RECORD)
            # A torn end fails in mcap, struct or a decompressor, each with errors of its own.
            try:
                yield from reader.records
                self.complete = True
            except Exception as error:  # callers tell the user, from `complete`
                logger.info("%s is read only up to %r", self.path, error)

    def messages(self, *topics: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """In the order written, up to the first damage."""
        names: dict[int, str] = {}
        for record in self._records():
            if isinstance(record, records.Channel) and record.topic in topics:
                names[record.id] = record.topic
            elif isinstance(record, records.Message) and record.channel_id in names:
                yield names[record.channel_id], msgspec.json.decode(record.data)
            elif isinstance(record, records.Metadata) and record.name == "result":
                self.result = msgspec.json.decode(record.metadata["json"])
