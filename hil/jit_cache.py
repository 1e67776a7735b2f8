"""The cache of compiled kernels, which never gives stale or damaged code.

Numba's own notices a change to a kernel's file but not to the files that it draws on. It has no
checksum, and it moves to another folder when its own cannot be written.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_ROOT, _PACKAGES = Path(__file__).parent.parent, ("hil", "firmware_iface")
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32
_BEGAN_S = time.time()


def _imported(path: Path, source: str) -> Iterator[Path]:
    """Our files that it may import, some of which do not exist."""
    for dots, package, names in _IMPORT.findall(source):
        for name in re.findall(r"[\w.]+", names):
            parts = [*filter(None, package.split(".")), *name.split(".")]
            if dots or parts[0] in _PACKAGES:
                place = path.parents[len(dots) - 1] if dots else _ROOT
                for part in filter(None, parts):
                    yield place / "__init__.py"
                    yield place / f"{part}.py"
                    place /= part
                yield place / "__init__.py"


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Its hash, and what it imports. Raises OSError if that may not be what is running."""
    source = path.read_bytes()
    if _BEGAN_S < path.stat().st_mtime <= time.time():
        raise OSError(f"{path} has changed since this process began")
    others = dict.fromkeys(_imported(path, source.decode(errors="replace")))
    return hashlib.sha256(source).digest(), list(filter(os.path.isfile, others))


@functools.cache
def _sources_hash(path: Path) -> str:
    """Of a file, and of all that it imports directly or not. Raises OSError."""
    hashes, waiting = {}, [path]
    while waiting:
        if (path := waiting.pop()) not in hashes:
            hashes[path], others = _read(path)
            waiting += others
    return hashlib.sha256(b"".join(hashes.values())).hexdigest()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()  # so no file stands in for another


class KernelCache:
    """Has the methods of Numba's cache that a dispatcher calls. Any failure costs a compile."""

    def __init__(self, function: Any) -> None:
        self._function = function
        base = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        self.cache_path = os.path.join(os.path.expanduser(base), "gyrostat-hil")

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        settings = [(k, v) for k, v in sorted(os.environ.items()) if k.startswith("NUMBA_")]
        key = (
            _sources_hash(Path(function.__code__.co_filename)),
            (function.__module__, function.__code__.co_firstlineno, signature),
            (sys.version, numba.__version__, np.__version__, codegen.magic_tuple()),
            [setting for setting in settings if "CACHE" not in setting[0]],
        )
        name = f"{function.__name__}-{hashlib.sha256(str(key).encode()).hexdigest()[:32]}"
        return Path(self.cache_path, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            data = (path := self._path(signature, context.codegen())).read_bytes()
        except OSError:
            return None
        if data[:_CHECKSUM_BYTES] != _checksum(path, payload := data[_CHECKSUM_BYTES:]):
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses, which only this process can use
            return
        with contextlib.suppress(OSError):
            path, payload = self._path(signature, compiled.codegen), dumps(compiled._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            # In place: a reader or a crash in the middle of this finds a wrong checksum.
            path.write_bytes(_checksum(path, payload) + payload)
