"""Reading a scenario, with the kinds of step that the sequencer knows."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, get_args

from msgspec import Meta

from hil.config.reading import parse_toml
from hil.config.scenario import FORMAT, Scenario, check_scenario
from hil.config.setup import Setup, Source, blaming, find, setup_for
from hil.errors import InputError, Mistakes
from hil.executive.steps.hold import Hold
from hil.executive.steps.slew import Slew
from hil.executive.steps.sway import Sway
from hil.executive.steps.sweep import Sweep
from hil.executive.steps.torque import Torque
from hil.executive.steps.track import Track
from hil.limits import MAX_STEPS
from hil.schema import convert_file

AnyStep = Slew | Track | Hold | Sweep | Torque | Sway  # a kind is registered by being named here


class ScenarioFile(Scenario, frozen=True):
    step_kinds = get_args(AnyStep)

    steps: Annotated[tuple[AnyStep, ...], Meta(min_length=1, max_length=MAX_STEPS)]


def _check(data: dict[str, Any], mistakes: Mistakes) -> Scenario:
    return check_scenario(convert_file(data, ScenarioFile, FORMAT, mistakes), mistakes)


def parse_scenario(data: dict[str, Any]) -> Scenario:
    """Raises BadKeyError."""
    with Mistakes() as mistakes:
        return _check(data, mistakes)


def _read(name: str) -> tuple[dict[str, Any], Source]:
    source = find("scenario", name, Path())
    data = parse_toml(source.text, source.path)
    if "wheels" in data and "steps" not in data:
        raise InputError(f"{source.path}: this is a bench, where a scenario was expected")
    return data, source


def load_scenario(name: str) -> tuple[Scenario, Source]:
    data, source = _read(name)
    with blaming(source.path):
        return parse_scenario(data), source


def load_setup(scenario_name: str, bench_name: str | None = None, seed: int | None = None) -> Setup:
    """Raises InputError with the file, the key and the cause of each mistake."""
    (data, source), mistakes = _read(scenario_name), Mistakes()
    with blaming(source.path):
        scenario = _check(data, mistakes)
    return setup_for(scenario, source, bench_name, seed, mistakes)
