"""The MCAP recording: JSON messages in checksummed chunks, readable if cut short or damaged."""

from __future__ import annotations

import contextlib
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from mcap import records

from hil import __version__
from hil.errors import InputError
from hil.log import logger
from hil.outcome import VERDICTS
from hil.telemetry import transforms
from hil.telemetry.dictionary import TOPICS, json_schema
from hil.telemetry.mcap_reader import LIBRARY, Damage, McapReader, Packed
from hil.telemetry.mcap_writer import McapWriter
from hil.verdict.result import Result, RunInfo

FORMAT = 1
_HEADER, _COPY, _RESULT = "gyrostat-hil", "gyrostat-hil-copy", "result"  # the metadata records
_CHECKSUM = "crc32"
_SYNC_S = 0.5


def _sealed(fields: dict[str, str]) -> dict[str, str]:
    """MCAP gives a metadata record no checksum of its own."""
    text = "".join(f"{key}\0{value}\0" for key, value in sorted(fields.items()))
    return {**fields, _CHECKSUM: f"{zlib.crc32(text.encode()):08x}"}


def _unsealed(record: records.Metadata) -> dict[str, str]:
    """Empty unless its checksum is there and is right."""
    fields = {key: value for key, value in record.metadata.items() if key != _CHECKSUM}
    return fields if _sealed(fields) == record.metadata else {}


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
            self._writer = writer = McapWriter(self._file, f"{LIBRARY} {__version__}", compression)
            for name in _HEADER, _COPY:  # both now, as the run may be killed
                writer.add_metadata(name, _sealed({"format": str(FORMAT), **header}))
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
                        self._writer.add_metadata(_RESULT, _sealed({"json": result_json}))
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


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[McapReader]:
    try:
        with path.open("rb") as file:
            yield McapReader(file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def is_recording(path: Path) -> bool:
    with _reading(path) as reader:
        return reader.has_magic or reader.by_us


class Recording:
    """Raises InputError for a file that is not one of ours, is of a later format, or has no header.

    `damage` and `result` are known once every message has been read, or after `check`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path = path / "run.mcap" if path.is_dir() else path
        self.damage: list[str] = []  # in words
        self.skipped = False  # some damage among the messages has been stepped over
        self.result: dict[str, Any] | None = None  # if the run got to write one
        self.has_checksums = True  # on its header and result, which the first release's lack
        self.header = self._read_header()
        if (found := self.header.get("format")) != str(FORMAT):
            doubt = "" if self.has_checksums else ", or else its header is damaged"
            raise InputError(
                f"{path}: is of format {found}, but this version reads {FORMAT}{doubt}"
            )
        if not (self.has_checksums or self._header_is_plausible()):
            raise InputError(f"{path}: its header is damaged, and it holds no copy")
        self.setup: dict[str, Any] = msgspec.json.decode(self.header["setup"])

    @property
    def complete(self) -> bool:
        return not self.damage

    def _note(self, words: str) -> None:
        if (words := f"the recording{words}") not in self.damage:
            self.damage.append(words)

    def _read_header(self) -> dict[str, str]:
        met: list[records.Metadata | Damage] = []
        with _reading(self.path) as reader:
            for part in reader.parts() if reader.has_magic or reader.by_us else ():
                if isinstance(part, Packed):
                    if any(isinstance(each, records.Metadata) for each in met):
                        break
                elif isinstance(part, Damage) or part.name not in (_HEADER, _COPY):
                    met.append(part)
                elif fields := _unsealed(part):
                    if part.name == _COPY:
                        self._note("'s header is damaged, so its copy is used")
                    return fields
                else:
                    met.append(part)
        named = {part.name: part.metadata for part in met if isinstance(part, records.Metadata)}
        if _HEADER in named and _COPY not in named and _CHECKSUM not in named[_HEADER]:
            self.has_checksums = False
            return named[_HEADER]
        if reader.by_us or _HEADER in named:
            raise InputError(
                f"{self.path}: its header is damaged or cut short, and it holds no sound copy"
            )
        what = "not recorded by hil" if reader.has_magic else "not an MCAP recording"
        raise InputError(f"{self.path}: {what}")

    def _header_is_plausible(self) -> bool:
        """Without a checksum, the `setup` message, which is in a chunk, can vouch for a part."""
        try:
            msgspec.json.decode(self.header["run"], type=RunInfo)
            setup = msgspec.json.decode(self.header["setup"], type=dict)
        except (KeyError, msgspec.DecodeError):
            return False
        _, sent = next(self.messages("setup"), ("", setup))
        agrees = all(
            key in sent and (key == "commands" or sent[key] == setup[key]) for key in setup
        )
        return agrees and self.header.get("arm") in ("yes", "no")

    def check(self) -> list[str]:
        """Read it through, for its damage."""
        list(self.messages())
        return self.damage

    def messages(self, *topics: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """All that are intact, in the order written."""
        names: dict[int, str] = {}
        for packed in self._packed():
            for item in packed.unpack() if topics else ():
                if isinstance(item, records.Channel):
                    if item.topic in topics:
                        names[item.id] = item.topic
                elif item[0] in names:
                    yield names[item[0]], msgspec.json.decode(item[1])

    def _packed(self) -> Iterator[Packed]:
        """Notes the damage and the result on its way."""
        self.skipped, cut, suspect, result = False, False, False, None
        with _reading(self.path) as reader:
            if not reader.has_magic:
                self._note("'s first bytes are damaged, which other programs may refuse")
            if summary := reader.summary():
                yield summary  # its channels stand in for those of a damaged chunk
            for part in reader.parts():
                if isinstance(part, Packed):
                    yield part
                elif isinstance(part, Damage):
                    cut = part.end is None and not summary
                    suspect, self.skipped = not cut, True
                    self._note(_in_words(part, cut=cut))
                elif part.name == _RESULT:
                    result, suspect = self._result_in(part), True
                elif _CHECKSUM in part.metadata and part.name not in (_HEADER, _COPY):
                    suspect = True  # one of ours, whose name is damaged
                elif part.name == _COPY and not _unsealed(part):
                    self._note("'s copy of its header is damaged, but is not needed")
        if not (summary or cut):
            self._note("'s summary, at its end, is damaged or cut short; no message is lost there")
        self.result = result
        if suspect and result is None:  # damage may have taken it, unless it was never written
            self.result = self.result_beside()
            outcome = "result.json is used" if self.result else "no result.json of it is beside it"
            self._note(f"'s result is damaged or missing, and {outcome}")

    def _result_in(self, record: records.Metadata) -> dict[str, Any] | None:
        fields = _unsealed(record) if self.has_checksums else record.metadata
        with contextlib.suppress(KeyError, msgspec.DecodeError):
            result: dict[str, Any] = msgspec.json.decode(fields["json"])
            if self.has_checksums or _is_plausible(result):
                return result
        return None

    def result_beside(self) -> dict[str, Any] | None:
        """What `result.json` holds, if it is sound and is this run's."""
        try:
            found: dict[str, Any] = msgspec.json.decode(
                self.path.with_name("result.json").read_bytes()
            )
            if _is_plausible(found) and found["run"]["id"] == self.setup["run_id"]:
                return found
        except (OSError, UnicodeDecodeError, msgspec.DecodeError) as error:
            logger.info("result.json is not used: %r", error)
        return None


def _is_plausible(fields: dict[str, Any]) -> bool:
    """For a result that has no checksum. Raises msgspec.ValidationError."""
    result = msgspec.convert(fields, Result)
    times = (result.timing.get(key) for key in ("compute_us", "lateness_us"))
    return (
        result.verdict in VERDICTS
        and all(event.keys() >= {"t_s", "kind", "text"} for event in result.events)
        and all("p99" in each for each in times if each)
    )


def _in_words(damage: Damage, *, cut: bool) -> str:
    if cut:
        return f" is cut short or damaged at byte {damage.start:,}, and is read up to there"
    end = f"byte {damage.end:,}" if damage.end else "its summary"
    return f" is damaged from byte {damage.start:,} to {end}, and any messages there are left out"
