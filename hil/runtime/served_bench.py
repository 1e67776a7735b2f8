"""The copy of a bench whose links reach the emulator."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import tomlkit

from hil.config.bench import LinkSpec
from hil.config.rewriting import name_files_in_full
from hil.config.setup import Setup
from hil.errors import InputError
from hil.files import replacing

NAME = "served.toml"  # in a run's folder
_MARK = "# Written by `hil emulate`. Its links last only as long as that command.\n"


def relinked(setup: Setup, links: Mapping[str, LinkSpec]) -> str:
    document: Any = tomlkit.parse(setup.bench_source.text.removeprefix(_MARK))
    name_files_in_full(document, setup.bench)
    del document["links"]
    document["links"] = {
        name: {key: value for key, value in link.items() if value is not None}  # TOML has no null
        for name, link in msgspec.to_builtins(links).items()
    }
    return _MARK + tomlkit.dumps(document)


def require_ours(path: Path) -> None:
    with contextlib.suppress(OSError):  # writing will say what is wrong
        if path.is_file() and (old := path.read_bytes()) and not old.startswith(_MARK.encode()):
            raise InputError(f"{path} was not written by hil emulate, so it is not overwritten")


def write_served_bench(setup: Setup, links: Mapping[str, LinkSpec], path: Path) -> None:
    """Raises InputError."""
    require_ours(path)
    with replacing(path) as draft:
        draft.write_text(relinked(setup, links), "utf-8", newline="\n")
