"""`hil list` and `hil init`: what there is to start from."""

from __future__ import annotations

from pathlib import Path

from hil import plugins
from hil.cli import terminal
from hil.config.setup import bundled, load_bench
from hil.errors import InputError
from hil.executive.scenario_file import load_scenario

_TEMPLATES = Path(__file__).parent / "templates"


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


def write_templates(folder: Path, software: str | None = None) -> None:
    names = ("bench.toml", "scenario.toml")
    try:
        for name in names:
            if (folder / name).exists():
                raise InputError(f"{folder / name} exists already; name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            with (folder / name).open("xb") as file:
                file.write((_TEMPLATES / name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    print(f"Wrote {folder / names[0]} and {folder / names[1]}. Run them with:")
    print(f"  hil run {folder / names[1]}")
