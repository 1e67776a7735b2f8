"""The process of a host. It speaks to the harness as a lab's own program does.

It also says when it has started, with an empty line. A line that begins with `FAILED` says why it
cannot go on.
"""

from __future__ import annotations

import ctypes
import json
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from hil.errors import BadKeyError
from hil.software import address
from hil.software.hosts.host import Host, SoftwareError
from hil.software.interface import VERSION
from hil.software.waiting import Waiter

FAILED = b"!"
_LINE_BUFFERED = 1
_CHUNK_BYTES = 1 << 14


class Failure(msgspec.Struct):
    cause: str
    key: str | None = None  # of `[software]`, if the mistake is there
    detail: str = ""


def _make(kind: str, source: str, names: str, scratch: str) -> Host:
    if kind == "python":
        from hil.software.hosts.python import PythonClass

        return PythonClass(source)
    _flush_each_line()
    if kind == "library":
        from hil.software.hosts.library import Library

        return Library(os.path.abspath(source))
    from hil.software.hosts.fmu import Fmu

    return Fmu(Path(source), json.loads(names), Path(scratch))


def _flush_each_line() -> None:
    """Or what C code printed just before a crash would be lost."""
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.setvbuf(ctypes.c_void_p.in_dll(libc, "stdout"), None, _LINE_BUFFERED, 0)


def _plain(value: Any) -> Any:
    """NumPy's arrays and numbers."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"{value!r:.60} is not a number or a list")
    return value.tolist()


def _lines(harness: socket.socket) -> Iterator[bytes]:
    """The harness sends a line only once the last has been answered."""
    waiter, line = Waiter(harness), b""
    while waiter.is_readable(None) and (more := harness.recv(_CHUNK_BYTES)):
        if (line := line + more).endswith(b"\n"):
            yield line
            line = b""


def _serve(harness: socket.socket, arguments: list[str]) -> None:
    lines, decode = _lines(harness), msgspec.json.Decoder().decode
    encode = msgspec.json.Encoder(enc_hook=_plain).encode
    harness.sendall(encode({"token": os.environ["HIL_TOKEN"], "interface": VERSION}) + b"\n")
    config, host = decode(next(lines, b"")), _make(*arguments)
    if os.environ.get("HIL_WAIT_FOR_DEBUGGER"):
        input(f"Attach a debugger to process {os.getpid()}, and then press Enter. ")
    host.start(config)
    harness.sendall(b"\n")
    for line in lines:
        outputs = host.step(decode(line))
        try:
            answer = encode(outputs)
        except (TypeError, OverflowError, RecursionError, UnicodeError) as error:
            raise SoftwareError(f"returned outputs that cannot be sent: {error}") from None
        harness.sendall(answer + b"\n")
    host.stop()


def main() -> None:
    with address.connect(os.environ["HIL_ADDRESS"]) as harness:
        try:
            _serve(harness, sys.argv[1:])
            return
        except BadKeyError as error:
            failure = Failure(error.cause, error.key)
        except SoftwareError as error:
            failure = Failure(str(error), detail=error.detail)
        harness.sendall(FAILED + json.dumps(msgspec.to_builtins(failure)).encode() + b"\n")


if __name__ == "__main__":
    main()
