"""Each run's scenario, which depends only on the campaign's seed and the run's number."""

from __future__ import annotations

import copy
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator, SeedSequence, default_rng

from hil.config.bench import Bench
from hil.config.dispersions import Setting, find_setting
from hil.config.scenario import Dispersion, Scenario
from hil.geometry.quaternions import from_rotvec, normalized, to_reference, turned
from hil.geometry.vectors import Vec3, reject, scale, unit, vec3


class Draw(NamedTuple):
    data: dict[str, Any]  # a whole scenario, with no dispersions
    values: list[float]  # one for each of the names


def _turn_across(direction: Vec3, dispersion: Dispersion, random: Generator) -> Vec3:
    across = reject(vec3(random.standard_normal(3)), direction)
    if dispersion.within_deg is None:
        return scale(across, math.radians(dispersion.sigma_deg or 0))
    # A cap's area grows with the square of the sine of half its angle.
    half_sine = math.sqrt(random.random()) * math.sin(math.radians(dispersion.within_deg) / 2)
    return scale(unit(across), 2 * math.asin(half_sine))


def _any_turn(dispersion: Dispersion, random: Generator) -> Vec3:
    axis = vec3(random.standard_normal(3))
    if dispersion.within_deg is None:
        return scale(axis, math.radians(dispersion.sigma_deg or 0))
    while True:  # even over a ball of rotation vectors, thinned to be even over the attitudes
        angle_rad = math.radians(dispersion.within_deg) * random.random() ** (1 / 3)
        if random.random() <= np.sinc(angle_rad / math.tau) ** 2:
            return scale(unit(axis), angle_rad)


def _sample(setting: Setting, dispersion: Dispersion, random: Generator) -> Any:
    if setting.kind == "direction":
        direction = unit(setting.nominal)
        return to_reference(from_rotvec(_turn_across(direction, dispersion, random)), direction)
    if setting.kind == "attitude":
        return turned(normalized(setting.nominal), _any_turn(dispersion, random))
    if dispersion.min is not None and dispersion.max is not None:
        return random.uniform(dispersion.min, dispersion.max, len(setting.entries))
    means = [np.asarray(setting.nominal)[entry] for entry in setting.entries]
    values = random.normal(means, dispersion.sigma or 0)
    # A misalignment's direction comes from the seed, so its sign means nothing.
    return abs(values) if str(setting.path[-1]).endswith("misalignment_deg") else values


def _put(data: Any, setting: Setting, values: list[float]) -> None:
    *parents, name = setting.path
    for part in parents:
        data = data[part] if isinstance(part, int) else data.setdefault(part, {})
    whole = np.array(data.get(name, setting.nominal), dtype=float)
    for entry, value in zip(setting.entries, values, strict=True):
        whole[entry] = whole[entry[::-1]] = value
    data[name] = whole.tolist()


class Draws:
    def __init__(self, data: dict[str, Any], scenario: Scenario, bench: Bench) -> None:
        """`data` is the table that `scenario` was read from."""
        self._data = {key: value for key, value in data.items() if key != "dispersions"}
        self._seed = scenario.seed
        self._settings = [
            (dispersion, find_setting(key, scenario, bench))
            for dispersion in scenario.dispersions
            for key in dispersion.keys
        ]
        self.names = [name for _, setting in self._settings for name in setting.names]
        self.groups: dict[str, list[str]] = {}  # each dispersion's names
        for dispersion, setting in self._settings:
            self.groups.setdefault(", ".join(dispersion.keys), []).extend(setting.names)

    def __call__(self, run: int) -> Draw:
        data, drawn = copy.deepcopy(self._data), []
        data["seed"] = int(SeedSequence(self._seed, spawn_key=(run,)).generate_state(1)[0])
        for dispersion, setting in self._settings:
            # A stream of its own, so that editing one dispersion leaves the others' draws alone.
            stream = run, zlib.crc32(dispersion.keys[0].encode())
            random = default_rng(SeedSequence(self._seed, spawn_key=stream))
            # Rounded, so that no machine's last bit of a sine gets into the scenario.
            values = [float(f"{value:.10g}") for value in _sample(setting, dispersion, random)]
            _put(data, setting, values)
            drawn += values
        return Draw(data, drawn)
