"""What a campaign varies from run to run. A single run ignores it."""

from __future__ import annotations

import re
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import inspect

from hil.config.bench import Bench
from hil.config.scenario import Dispersion, Scenario
from hil.errors import BadKeyError, under
from hil.geometry.vectors import ZERO
from hil.schema import Table, suggestion

_TABLES = ("truth", "initial", "keep_out", "keep_in", "partner", "steps", "faults", "software")
_OPTIONS = "software.options."
_DIRECTIONS = ("direction", "boresight", "axis", "sun_direction")
_PART = r"\w+|\[[0-9]{1,9}\]"
_KEY = re.compile(r"\w+(\.\w+|\[[0-9]{1,9}\])*")


class Setting(NamedTuple):
    """What a dispersion's key names."""

    path: tuple[str | int, ...]  # of a key in the file
    kind: Literal["numbers", "direction", "attitude"]
    nominal: Any  # of that whole key; None if it is a single number with no value
    entries: tuple[tuple[int, ...], ...]  # those that vary; of a matrix, the upper ones

    @property
    def names(self) -> list[str]:
        return [_spelled((*self.path, *entry)) for entry in self.entries]


def _spelled(path: tuple[str | int, ...]) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).lstrip(".")


def _implied(scenario: Scenario, bench: Bench) -> dict[str, Any]:
    """The values that stand for keys which a file leaves out."""
    bearing = bench.air_bearing
    return {
        "truth.inertia_kg_m2": bench.body.inertia_kg_m2,
        "truth.gyro_bias_deg_s": ZERO,
        "truth.sun_direction": scenario.sun_direction,
        "truth.com_offset_m": bearing and bearing.com_offset_m,
        "truth.drag_nm_s": bearing and bearing.drag_nm_s,
        "initial.wheel_speeds_rpm": (0.0,) * len(bench.wheels),
        **{
            f"{key}.attitude_xyzw": pose.attitude
            for key, pose in (("initial", scenario.initial), ("partner", scenario.partner))
            if pose and not pose.pointing
        },
    }


def _holds_number(table: Table, name: str) -> bool:
    info = inspect.type_info(type(table))
    assert isinstance(info, inspect.StructType)
    kind = next(field.type for field in info.fields if field.name == name)
    return any(isinstance(one, inspect.FloatType) for one in getattr(kind, "types", (kind,)))


def _follow(scenario: Scenario, path: tuple[str | int, ...]) -> tuple[Table, Any]:
    """The value that a path ends at, after the table that holds it."""
    table: Table = scenario
    value: Any = scenario
    for depth, part in enumerate(path):
        here = _spelled(path[:depth])
        if isinstance(value, Table) and isinstance(part, str):
            known = [n for n in value.__struct_fields__ if n != "checks"] if depth else _TABLES
            if part in value.__struct_fields__ and part not in known:
                raise BadKeyError("", f"{part} cannot vary; settings in {', '.join(_TABLES)} can")
            if part not in known:
                raise BadKeyError("", f"unknown key '{part}'; {_hint(scenario, part, known, here)}")
            table, value = value, getattr(value, part)
        elif value is None or value == ():
            raise BadKeyError("", f"the scenario has no {here}")
        elif not (isinstance(value, tuple) and isinstance(value[0], Table)):
            raise BadKeyError("", f"there is no {_spelled(path[: depth + 1])}")
        elif isinstance(part, int) and part < len(value):
            value = value[part]
        else:
            raise BadKeyError("", f"{here} is a list of {len(value)}, whose first is {here}[0]")
    return table, value


def _hint(scenario: Scenario, word: str, known: Any, parent: str) -> str:
    if not parent and word in scenario.truth.__struct_fields__:
        return f"did you mean 'truth.{word}'?"
    return suggestion(word, known)


def _option(
    key: str, scenario: Scenario, path: tuple[str | int, ...], index: tuple[int, ...]
) -> Setting:
    value: Any = scenario.software.options if scenario.software else {}
    for part in path[2:]:
        if not (isinstance(value, dict) and part in value):
            hint = suggestion(str(part), value if isinstance(value, dict) else ())
            raise BadKeyError("", f"the scenario has no {_spelled(path)}; {hint}")
        value = value[part]
    numbers = value if isinstance(value, list) else [value]
    if not numbers or any(type(number) not in (int, float) for number in numbers):
        raise BadKeyError("", f"{_spelled(path)} is not a number or a list of numbers")
    entries = list(np.ndindex(np.shape(value)))
    if index and index not in entries:
        raise BadKeyError("", f"there is no {key}")
    return Setting(path, "numbers", value, (index,) if index else tuple(entries))


def find_setting(key: str, scenario: Scenario, bench: Bench) -> Setting:
    """Raises BadKeyError, with no key of its own."""
    if not _KEY.fullmatch(key):
        raise BadKeyError("", f"'{key}' is not a key such as keep_out[0].half_angle_deg")
    if key.startswith("software.") and not key.startswith(_OPTIONS):
        raise BadKeyError("", f"of [software], only the options can vary, as {_OPTIONS}NAME")
    parts = [int(p[1:-1]) if p[0] == "[" else p for p in re.findall(_PART, key)]
    last = max(place for place, part in enumerate(parts) if isinstance(part, str))
    path, index = tuple(parts[: last + 1]), tuple(map(int, parts[last + 1 :]))
    if key.startswith(_OPTIONS):
        return _option(key, scenario, path, index)
    (table, value), name, whole = _follow(scenario, path), str(path[-1]), _spelled(path)
    if value is None:
        value = _implied(scenario, bench).get(whole)
    if value is None and name in ("com_offset_m", "drag_nm_s"):
        raise BadKeyError("", f"{whole} needs an [air_bearing] table in the bench")
    if not _holds_number(table, name):
        if value is None or value == ():
            raise BadKeyError("", f"the scenario has no {whole}")
        if not isinstance(value, tuple) or isinstance(value[0], Table | str):
            raise BadKeyError("", f"{key} is not a real number, a direction or an attitude")
    entries = [entry for entry in np.ndindex(np.shape(value)) if sorted(entry) == list(entry)]
    if name in (*_DIRECTIONS, "attitude_xyzw"):
        if index:
            raise BadKeyError("", f"{whole} turns as a whole; leave out [{index[0]}]")
        return Setting(path, "direction" if len(value) == 3 else "attitude", value, tuple(entries))
    if index and (entry := tuple(sorted(index))) not in entries:
        known = ", ".join(_spelled(entry) for entry in entries)
        raise BadKeyError("", f"there is no {key}" + (f"; it has {known}" if known else ""))
    return Setting(path, "numbers", value, (entry,) if index else tuple(entries))


def _require_distribution(dispersion: Dispersion, setting: Setting, key: str) -> None:
    names = ("sigma", "min", "max", "sigma_deg", "within_deg")
    given = [name for name in names if getattr(dispersion, name) is not None]
    if setting.kind != "numbers":
        if given not in (["sigma_deg"], ["within_deg"]):
            raise BadKeyError("", f"{key} turns by an angle: give either sigma_deg or within_deg")
    elif given not in (["sigma"], ["min", "max"]):
        raise BadKeyError("", f"for {key}, give either sigma, or both min and max, in its own unit")
    elif dispersion.min is not None and dispersion.max is not None:
        if dispersion.min > dispersion.max:
            raise BadKeyError("min", "is above max")
        if len(setting.entries) > 1 and np.ndim(setting.nominal) == 2:
            advice = f"give sigma, or vary one entry, such as {key}[0][0]"
            raise BadKeyError("", f"one range cannot suit all of {key}; {advice}")
    elif setting.nominal is None:
        raise BadKeyError("sigma", f"{key} has no value to vary about; set it, or give min and max")


def require_dispersions(scenario: Scenario, bench: Bench) -> None:
    """Raises BadKeyError."""
    taken: dict[str, str] = {}
    for index, dispersion in enumerate(scenario.dispersions):
        place = f"dispersions[{index}]"
        for key in dispersion.keys:
            with under(f"{place}.key"):
                setting = find_setting(key, scenario, bench)
            with under(place):
                _require_distribution(dispersion, setting, key)
            for name in setting.names:
                if name in taken:
                    raise BadKeyError(f"{place}.key", f"{name} is also dispersed at {taken[name]}")
                taken[name] = place
