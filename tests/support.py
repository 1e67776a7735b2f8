"""Benches and scenarios for tests: the format 1 samples, with changes."""

import copy
import json
import tomllib
from pathlib import Path

import pytest
import tomlkit

from hil.config.bench import parse_bench
from hil.config.setup import Setup, Source
from hil.executive.scenario_file import parse_scenario

SAMPLES = Path(__file__).parent / "samples"
DATA = Path(__file__).parent / "data"


def merged(base, changes):
    """Tables merge, None removes a key, and anything else replaces it."""
    result = copy.deepcopy(base)
    for key, value in (changes or {}).items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def bench_data(changes=None, *, each_wheel=None, each_tracker=None):
    data = tomllib.loads((SAMPLES / "format1/bench.toml").read_text())
    data["wheels"] = [merged(wheel, each_wheel) for wheel in data["wheels"]]
    data["trackers"] = [merged(tracker, each_tracker) for tracker in data["trackers"]]
    return merged(data, changes)


def scenario_data(changes=None):
    return merged(tomllib.loads((SAMPLES / "format1/scenario.toml").read_text()), changes)


def make_setup(scenario=None, bench=None):
    """From whole tables, as `scenario_data` and `bench_data` give them, with no files."""
    scenario, bench = scenario or scenario_data(), bench or bench_data()
    return Setup(
        parse_scenario(scenario),
        parse_bench(bench),
        Source(Path("scenario.toml"), tomlkit.dumps(scenario)),
        Source(Path("bench.toml"), tomlkit.dumps(bench)),
    )


def write_files(folder, scenario=None, bench=None):
    """Returns the scenario's path."""
    (folder / "bench.toml").write_text(tomlkit.dumps(bench or bench_data()))
    (folder / "scenario.toml").write_text(tomlkit.dumps(scenario or scenario_data()))
    return folder / "scenario.toml"


def slew_cases():
    return json.loads((DATA / "slew_cases.json").read_text())


def mostly_slow(values, *, quick):
    """Parameters, of which `make test` runs only the first few."""
    return [pytest.param(v, marks=[pytest.mark.slow] * (i >= quick)) for i, v in enumerate(values)]


class FakeClock:
    def __init__(self, now_s=0.0):
        self.now_s = now_s

    def __call__(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds
