"""How a command ends: whatever stops it becomes a message and an exit status."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from collections.abc import Callable
from typing import TextIO

from hil.cli.lines import say_error
from hil.errors import AbortError, HilError, InputError

_NO_ROOM = errno.EFBIG, errno.ENOSPC, errno.EDQUOT


def _flush(stream: TextIO | None) -> None:
    """Raises OSError if it has no room. Python's own last flush would change the exit status."""
    if stream is not None:
        try:
            stream.flush()
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            if error.errno in _NO_ROOM:
                raise


def _run(command: Callable[[], object]) -> None:
    try:
        try:
            command()
        finally:
            _flush(sys.stdout)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        what = error.filename or "the output"
        raise InputError(f"cannot write {what}: {error.strerror}") from None
    except SystemExit as leaving:
        if leaving.code == 130:  # Typer's status for Ctrl-C
            raise AbortError("interrupted by SIGINT") from None
        raise


def run_to_exit(command: Callable[[], object]) -> None:
    try:
        _run(command)
    except HilError as error:
        with contextlib.suppress(OSError):
            say_error(error)
        sys.exit(error.exit_status)
    finally:
        with contextlib.suppress(OSError):
            _flush(sys.stderr)
