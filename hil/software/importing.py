"""Importing a lab's class."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any


def last_words(error: BaseException) -> str:
    """An error, with the last place that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames[1:] if "importlib" not in f.filename and f.filename != __file__]
    return repr(error) + "".join(f" at {frame.filename}:{frame.lineno}" for frame in theirs[-1:])


def import_class(source: str, folder: Path) -> Any:
    """From "file.py:Class", with a path from `folder`, or "package.module:Class"."""
    place, _, name = source.rpartition(":")
    if not place.endswith(".py"):
        return getattr(importlib.import_module(place), name)
    path = (folder / place.replace("\\", "/")).resolve()
    spec = importlib.util.spec_from_file_location(f"hil_lab_{path.stem}", path)
    assert spec
    assert spec.loader
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the files beside it
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name)
