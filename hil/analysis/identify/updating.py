"""A bench file with a fit's figures in it, and its comments kept."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from hil.analysis.identify.fit import Key
from hil.config.bench import Bench, parse_bench
from hil.config.reading import parse_toml
from hil.config.rewriting import name_files_in_full
from hil.config.setup import Source
from hil.errors import BadKeyError, InputError

_DIGITS = 6


def _rounded(value: Any) -> Any:
    if isinstance(value, np.ndarray | list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def updated(bench: Bench, source: Source, edits: dict[Key, Any], target: Path) -> str:
    """For saving as `target`. Raises InputError if the result is no valid bench."""
    document: Any = tomlkit.parse(source.text)
    for (*parents, last), value in edits.items():
        table = document
        for part in parents:
            table = table[part]
        table[last] = _rounded(value)
    if target.absolute().parent != source.path.absolute().parent:
        name_files_in_full(document, bench)
    text = tomlkit.dumps(document)
    try:
        parse_bench(parse_toml(text, target))
    except BadKeyError as error:
        raise InputError(
            f"{target} is not written, as the fit makes no valid bench: {error}"
        ) from None
    return text


def write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten; name a new file") from None
    except OSError as error:
        with contextlib.suppress(OSError):
            path.unlink()  # half a bench may still parse
        raise InputError(f"cannot write {path}: {error.strerror}") from None
