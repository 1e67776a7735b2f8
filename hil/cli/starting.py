"""`hil list` and `hil init`: what there is to start from."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from hil import plugins
from hil.cli import terminal
from hil.cli.lines import say
from hil.config.setup import bundled, load_bench
from hil.errors import InputError
from hil.executive.scenario_file import load_scenario
from hil.software import c_header

_TEMPLATES = Path(__file__).parent / "templates"
_SOFTWARE = _TEMPLATES / "software"
# The hosted kinds share a scenario, in which this line differs.
_SOURCES = {
    "python": 'python = "adcs.py:Adcs"',
    "c": 'library = "build/libadcs.so"',
    "fmu": 'fmu = "build/adcs.fmu"',
    "process": 'command = ["build/adcs"]',
}


def show_bundled() -> None:
    scenarios = terminal.table("scenario", "bench", "")
    for name, path in bundled("scenario").items():
        scenario, _ = load_scenario(str(path))
        scenarios.add_row(name, scenario.bench, scenario.name)
    benches = terminal.table("bench", "")
    for name, path in bundled("bench").items():
        benches.add_row(name, load_bench(str(path))[0].name)
    drivers = f"drivers: {', '.join(sorted(plugins.installed('driver')))}"
    terminal.console().print(scenarios, "", benches, "", drivers, sep="\n")


def _files_in(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def _project(software: str | None) -> dict[str, bytes]:
    files = _files_in(_TEMPLATES)
    if software is None:
        return files
    if source := _SOURCES.get(software):
        shared = (_SOFTWARE / "scenario.toml").read_bytes()
        files["scenario.toml"] = shared.replace(b"# SOURCE", source.encode())
    if software != "python":
        files |= _files_in(_SOFTWARE / "core")
    if software == "c":
        files[c_header.NAME] = c_header.c_header().encode()
    return files | _files_in(_SOFTWARE / software)


def _write_all_or_none(folder: Path, files: Mapping[str, bytes]) -> None:
    """Raises OSError."""
    with ExitStack() as undo:
        for each in (*reversed(folder.parents), folder):
            if not each.is_dir():
                each.mkdir()
                undo.callback(each.rmdir)
        for name, content in files.items():
            with (folder / name).open("xb") as file:
                undo.callback((folder / name).unlink)
                file.write(content)
        undo.pop_all()


def write_templates(folder: Path, software: str | None = None) -> None:
    files = dict(sorted(_project(software).items()))
    try:
        for name in files:
            if (folder / name).exists() or (folder / name).is_symlink():
                raise InputError(f"{folder / name} exists already; name another folder")
        _write_all_or_none(folder, files)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    *others, last = files
    say(f"Wrote {', '.join(others)} and {last} in {folder.absolute()}. Run them with:")
    if "Makefile" in files:
        say(f"  make -C {shlex.quote(str(folder))}")
    backend = " --backend emulated" * (software == "firmware")
    say(f"  hil run {shlex.quote(str(folder / 'scenario.toml'))}{backend}")
