"""Making files: one that replaces another at once, a run's folder, and one in memory."""

from __future__ import annotations

import contextlib
import itertools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from hil.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields where to write. Raises InputError if that fails, and leaves the old file alone."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must stay one
            yield path
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def shared_file(size: int) -> int:
    """The descriptor of nameless memory that children can inherit. Raises InputError."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("hil")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    try:
        os.ftruncate(descriptor, size)
    except OSError as error:
        os.close(descriptor)
        raise InputError(
            f"cannot make {size:,} bytes of shared memory: {error.strerror}; "
            "a run in real time needs a higher `ulimit -f`"
        ) from None
    return descriptor


def claim_folder(asked: Path | None, name: str, files: Sequence[str], first: bytes) -> Path:
    """Take a folder that holds none of `files`, by writing the first of them.

    With none `asked` for, it is a new one under runs/. Raises InputError.
    """
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{name}"
    fresh = (Path("runs", stem + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    for folder in [asked] if asked else fresh:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        try:
            if not any((folder / file).exists() for file in files):
                with (folder / files[0]).open("xb") as opened:
                    opened.write(first)
                return folder
        except FileExistsError:
            continue
        except OSError as error:
            with contextlib.suppress(OSError):
                (folder / files[0]).unlink()  # or the folder would seem to hold a run
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    raise InputError(
        f"{asked} holds a run already, which is never overwritten; choose another --out"
    )
