"""The file from which a campaign resumes: a line that says which it is, then one for each run."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from hil.analysis.campaign.row import Row
from hil.errors import InputError
from hil.log import logger

FORMAT = 1
_ADVICE = "choose another --out"


class _Header(Struct):
    format: int
    identity: dict[str, str]


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, str]) -> None:
        """Takes the file for itself. Raises InputError, and then has changed nothing in it."""
        self._path, self._file = path, path.open("a+b")
        self.count = 0
        with contextlib.ExitStack() as undo:
            undo.callback(self._file.close)
            self._lock()
            self._resume(identity)
            undo.pop_all()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self._path.parent} is in use by another campaign") from None
            except OSError as error:  # some shared file systems have no locks
                logger.warning("cannot lock %s (%s); run one campaign at a time", self._path, error)

    def _resume(self, identity: dict[str, str]) -> None:
        self._file.seek(0)
        if not (first := self._file.readline()):
            self._write(_Header(FORMAT, identity))
            return
        try:
            header = msgspec.json.decode(first, type=_Header)
        except (msgspec.DecodeError, UnicodeDecodeError):
            header = None
        if header is None or header.format != FORMAT or not first.endswith(b"\n"):
            raise InputError(f"{self._path} is not a checkpoint that this version reads; {_ADVICE}")
        for what, ours in identity.items():
            if (theirs := header.identity.get(what)) != ours:
                was = f" ({theirs})" if what in ("seed", "version") else ""
                raise InputError(
                    f"{self._path.parent} holds a campaign with a different {what}{was}, "
                    f"which is never overwritten; {_ADVICE}"
                )
        size = len(first)
        for line, _ in self._intact():
            size, self.count = size + len(line), self.count + 1
        self._file.truncate(size)  # whatever was cut short or damaged is run again

    def _intact(self) -> Iterator[tuple[bytes, Row]]:
        with self._path.open("rb") as file:
            file.readline()
            for run, line in enumerate(file):
                try:
                    row = msgspec.json.decode(line, type=Row)
                except (msgspec.DecodeError, UnicodeDecodeError):
                    return
                if row.run != run or not line.endswith(b"\n"):
                    return
                yield line, row

    def rows(self) -> Iterator[Row]:
        return (row for _, row in self._intact())

    def _write(self, entry: Struct) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(msgspec.json.encode(entry) + b"\n")
        self._file.flush()

    def add(self, row: Row) -> None:
        self._write(row)
        self.count += 1

    def close(self) -> None:
        self._file.close()
