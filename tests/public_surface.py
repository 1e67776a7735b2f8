"""Lists what is public, a line for each thing. tests/samples keeps each release's list."""

import importlib
import inspect
import re
import tomllib
from pathlib import Path

import msgspec
import typer

from hil.cli.app import app
from hil.config.bench import Bench
from hil.config.setup import bundled
from hil.executive.scenario_file import ScenarioFile
from hil.telemetry.dictionary import TOPICS
from hil.testing.script import Run
from hil.verdict.result import Result

ROOT = Path(__file__).parents[1]
NAMES = {
    (module, name)
    for module, names in re.findall(
        r"^\| `(hil\.[\w.]+)` \|(.*?)\|", (ROOT / "docs/development.md").read_text(), re.MULTILINE
    )
    for name in re.findall(r"`(\w+)`", names)
}


def arguments(label, function):
    yield label
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        by_place = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        yield f"{label} takes {each.name}" + f" in place {place}" * by_place


def keys(label, kind):
    for choice in getattr(kind, "types", (kind,)):
        for inner in filter(None, (getattr(choice, n, None) for n in ("item_type", "value_type"))):
            yield from keys(label, inner)
        yield from (f"{label} = {value}" for value in getattr(choice, "values", ()))
        table = f"{label}({choice.tag})" if getattr(choice, "tag", None) else label
        for field in getattr(choice, "fields", ()):
            yield f"{table}.{field.name}"
            yield from keys(f"{table}.{field.name}", field.type)


def options(label, command):
    yield label
    for option in command.params:
        yield from (f"{label} {name}" for name in option.opts if name.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from options(f"{label} {name}", inner)


def surface():
    for module, name in NAMES:
        thing, label = getattr(importlib.import_module(module), name), f"{module}.{name}"
        plain = isinstance(thing, type) and issubclass(thing, Exception) and name != "BadKeyError"
        yield from [label] if plain else arguments(label, thing)
    for name, method in vars(Run).items():
        if not name.startswith("_"):
            yield from arguments(f"hil_run.{name}", method)
    for label, kind in (("bench", Bench), ("scenario", ScenarioFile), ("result", Result)):
        yield from keys(label, msgspec.inspect.type_info(kind))
    yield from options("hil", typer.main.get_command(app))
    yield from (f"telemetry {t}.{field.name}" for t, fields in TOPICS.items() for field in fields)
    yield from (f"bundled {kind} {n}" for kind in ("bench", "scenario") for n in bundled(kind))
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    for group in ("gyrostat_hil.drivers", "gyrostat_hil.emulators"):
        yield from (f"{group} {name}" for name in groups[group])


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
