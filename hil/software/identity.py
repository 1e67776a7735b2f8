"""Which files a lab's software is made of, and their hashes."""

from __future__ import annotations

import ast
import contextlib
import hashlib
import importlib.machinery
import importlib.util
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from hil.config.setup import Setup, blaming
from hil.errors import BadKeyError


def _imported_names(path: Path) -> Iterator[tuple[int, str]]:
    """Each with how many dots lead it."""
    with contextlib.suppress(SyntaxError, ValueError, RecursionError):  # running it will say so
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((0, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((node.level, f"{node.module or ''}.{a.name}") for a in node.names)


def _with_imports(path: Path, root: Path, package: str = "") -> list[Path]:
    """A Python file, and those of `root`, or of one package there, that it imports in the end."""
    found = [path]
    for each in found:
        for level, name in _imported_names(each):
            place = each.parents[min(level, len(each.parents)) - 1] if level else root
            for part in filter(None, name.split(".")):
                place /= part
                files = place.with_name(f"{part}.py"), place / "__init__.py"
                if place.is_relative_to(root / package):
                    found += [file for file in files if file not in found and file.is_file()]
    return found


def _file(folder: Path, name: str, key: str) -> Path:
    if not os.path.isfile(path := folder / name.replace("\\", "/")):
        built = "; has it been built?" * (not name.endswith(".py"))
        raise BadKeyError(key, f"there is no file {path}{built}")
    return path


def _class_files(folder: Path, source: str, key: str) -> list[Path]:
    if (place := source.rpartition(":")[0]).endswith(".py"):
        return _with_imports(path := _file(folder, place, key), path.parent)
    search, spec = [*sys.path, str(folder)], None
    for part in place.split("."):  # without importing it, which would run its code here
        if not (spec := importlib.machinery.PathFinder.find_spec(part, search)):
            return []  # another finder may know it, as in an editable install
        search = list(spec.submodule_search_locations or ())
    if not (spec and spec.origin):
        return []
    path = Path(spec.origin)
    root = path.parents[place.count(".") + (path.name == "__init__.py")]
    return _with_imports(path, root, place.partition(".")[0]) if path.suffix == ".py" else [path]


def _command_files(folder: Path, command: Sequence[str], key: str) -> list[Path]:
    name = command[0]
    if os.path.dirname(name):
        if not os.access(program := _file(folder, name, key), os.X_OK):
            raise BadKeyError(key, f"{program} is not executable")
    elif found := shutil.which(name):
        program = Path(found)
    else:
        hint = f'; for the file beside the scenario, write "./{name}"'
        raise BadKeyError(key, f"{name} is not on the PATH{hint * os.path.isfile(folder / name)}")
    files = [program]
    for path in (folder / word for word in command[1:] if os.path.isfile(folder / word)):
        files += _with_imports(path, path.parent) if path.suffix == ".py" else [path]
    return files


def _files(setup: Setup) -> list[Path]:
    folder, law, spec = setup.software_folder, setup.scenario.law, setup.scenario.software
    if law:
        return _class_files(folder, law.source, "law.source")
    if spec is None:
        return []
    if not os.path.isdir(folder):
        raise BadKeyError("software.folder", f"there is no folder {folder}")
    if spec.python:
        return _class_files(folder, spec.python, "software.python")
    if spec.fmu and not importlib.util.find_spec("fmpy"):
        raise BadKeyError("software.fmu", "needs FMPy: pip install 'gyrostat-hil[fmu]'")
    if name := spec.library or spec.fmu:
        return [_file(folder, name, f"software.{spec.kind}")]
    if spec.command:
        return _command_files(folder, spec.command, "software.command")
    return _command_files(folder, spec.launch, "software.launch") if spec.launch else []


def hashes_of(setup: Setup) -> dict[str, str]:
    """The SHA-256 of each file, by its path from the scenario's folder. Raises InputError."""
    hashes, folder = {}, setup.software_folder
    with blaming(setup.scenario_source.path):
        try:
            for path in _files(setup):
                name = path.relative_to(folder) if path.is_relative_to(folder) else path
                with path.open("rb") as file:
                    hashes[name.as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise BadKeyError("", f"cannot read {error.filename}: {error.strerror}") from None
    return hashes
