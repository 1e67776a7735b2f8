"""Reading a line of outputs, which may hold anything."""

from __future__ import annotations

import json
import math
import re
from typing import Any

import msgspec

from hil.software import interface
from hil.software.hosts.host import Fields

_LISTS = {field.name: field.shape[0] for field in interface.OUTPUTS.fields if field.shape}
_KNOWN = frozenset(field.name for field in interface.OUTPUTS.fields)
_TORQUES = ("wheel_torque_nm", "body_torque_nm")
_C_NOT_FINITE = re.compile(rb"(?<=[\[,:\s])[-+]?(nan|inf)\b", re.IGNORECASE)
_LARGEST = 1e100  # whose square is finite too
_LONGEST_NAME = 100
_decode = msgspec.json.Decoder().decode


def _parsed(line: bytes) -> Any:
    try:
        return _decode(line)
    except (ValueError, RecursionError):
        pass
    try:  # JSON has no NaN, but Python and C both write one, and the message should name it
        return json.loads(_C_NOT_FINITE.sub(b"NaN", line))
    except (ValueError, RecursionError):
        return None


def _is_finite(value: object) -> bool:
    return isinstance(value, float | int) and -_LARGEST < value < _LARGEST


def _require_numbers(name: str, values: object, count: int) -> None:
    if not isinstance(values, list):
        raise ValueError(f"gave a {name} that is not a list of {count} numbers")
    if len(values) != count:
        raise ValueError(f"gave {len(values)} numbers for {name}, which needs {count}")
    if not all(map(_is_finite, values)):
        raise ValueError(f"gave a {name} with NaN, or something else that is not a finite number")


def _require_telemetry(telemetry: object) -> None:
    if not isinstance(telemetry, dict):
        raise ValueError("gave telemetry that is not a map of names to numbers")
    for name, value in telemetry.items():
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            raise ValueError(f"gave telemetry whose name is not 1 to {_LONGEST_NAME} plain letters")
        if not _is_finite(value):
            raise ValueError(f"gave NaN, or something else that is not a finite number, for {name}")


def read_outputs(line: bytes, tick: int, wheel_count: int) -> tuple[Fields, list[str]]:
    """The fields that are given, and the names of any unknown ones. Raises ValueError."""
    if not isinstance(parsed := _parsed(line), dict):
        raise ValueError("answered with something other than a JSON object on one line")
    fields = {name: value for name, value in parsed.items() if value is not None and name in _KNOWN}
    if "tick" not in fields:
        raise ValueError("answered with no tick")
    if fields["tick"] != tick:
        raise ValueError(f"answered with the wrong tick, {fields['tick']!r:.20}")
    if (given := sum(name in fields for name in _TORQUES)) != 1:
        both, word = ("both", "and") if given else ("neither", "nor")
        raise ValueError(f"gave {both} {_TORQUES[0]} {word} {_TORQUES[1]}")
    for name, value in fields.items():
        if size := _LISTS.get(name):
            _require_numbers(name, value, size if isinstance(size, int) else wheel_count)
    if "estimate_xyzw" in fields and math.hypot(*fields["estimate_xyzw"]) < 1e-6:
        raise ValueError("gave a zero estimate_xyzw; leave it out until there is one")
    if "telemetry" in fields:
        _require_telemetry(fields["telemetry"])
    return fields, [] if len(fields) == len(parsed) else sorted(parsed.keys() - _KNOWN)
