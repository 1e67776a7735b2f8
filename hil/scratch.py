"""Temporary folders that do not pile up when their processes are killed.

Each is locked while it is in use. The kernel drops the lock with the process, so a folder that can
be locked has no owner, and whoever makes the next one removes it.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import socket
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from hil.errors import InputError


def _prefix() -> str:
    """Hosts may share the temporary folder without sharing its locks."""
    return f"hil-scratch-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"


def _lock(folder: Path, held: contextlib.ExitStack) -> None:
    """Raises OSError: BlockingIOError if another has it, FileNotFoundError if it is gone."""
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    held.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    folder.lstat()


def _clear_stale(ours: Path) -> None:
    for folder in ours.parent.glob(f"{_prefix()}*"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            if folder != ours and folder.lstat().st_uid == ours.stat().st_uid:
                _lock(folder, held)
                shutil.rmtree(folder)


def _make(held: contextlib.ExitStack) -> Path:
    while True:
        try:
            folder = Path(tempfile.mkdtemp(prefix=_prefix()))
        except OSError as error:
            raise InputError(
                f"cannot make a temporary folder: {error.strerror}; check TMPDIR and `ulimit -f`"
            ) from None
        try:
            _lock(folder, held)
        except (BlockingIOError, FileNotFoundError):
            continue  # another process took it for stale before it was locked
        except OSError:
            pass  # there are no locks here, so nothing is ever taken for stale
        return folder


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Raises InputError."""
    with contextlib.ExitStack() as held:
        folder = _make(held)
        held.callback(shutil.rmtree, folder, ignore_errors=True)
        _clear_stale(folder)
        yield folder
