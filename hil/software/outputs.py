"""Reading a line of outputs, which may hold anything."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import msgspec

from hil.software import interface
from hil.software.hosts.host import Fields

_LISTS = [  # each with its length, where 0 stands for the number of wheels
    (field.name, size if isinstance(size, int) else 0)
    for field in interface.OUTPUTS.fields
    for size in field.shape
]
_KNOWN = frozenset(field.name for field in interface.OUTPUTS.fields)
_C_NOT_FINITE = re.compile(rb"(?<=[\[,:\s])[-+]?(nan|inf)\b", re.IGNORECASE)
_LARGEST = 1e100  # whose square is finite too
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


def _are_finite(values: Iterable[Any]) -> bool:
    try:
        return math.hypot(*values) < _LARGEST
    except (TypeError, OverflowError):
        return False


def _require_numbers(name: str, values: object, count: int) -> None:
    if not isinstance(values, list):
        raise ValueError(f"gave a {name} that is not a list of {count} numbers")
    if len(values) != count:
        raise ValueError(f"gave {len(values)} numbers for {name}, which needs {count}")
    if not _are_finite(values):
        raise ValueError(f"gave a {name} with NaN, or something else that is not a finite number")


def _require_telemetry(telemetry: object) -> None:
    if not isinstance(telemetry, dict):
        raise ValueError("gave telemetry that is not a map of names to numbers")
    if not _are_finite(telemetry.values()):
        name = max(telemetry, key=lambda name: not _are_finite([telemetry[name]]))
        raise ValueError(
            f"gave NaN, or something else that is not a finite number, for {name!r:.100}"
        )


def read_outputs(line: bytes, tick: int, wheel_count: int) -> tuple[Fields, list[str]]:
    """The fields that are given, and the names of any unknown ones. Raises ValueError."""
    if not isinstance(parsed := _parsed(line), dict):
        raise ValueError("answered with something other than a JSON object on one line")
    fields = {name: value for name, value in parsed.items() if value is not None and name in _KNOWN}
    if "tick" not in fields:
        raise ValueError("answered with no tick")
    if fields["tick"] != tick:
        raise ValueError(f"answered with the wrong tick, {fields['tick']!r:.20}")
    if (both := "wheel_torque_nm" in fields) == ("body_torque_nm" in fields):
        words = "both wheel_torque_nm and" if both else "neither wheel_torque_nm nor"
        raise ValueError(f"gave {words} body_torque_nm")
    for name, size in _LISTS:
        if name in fields:
            _require_numbers(name, fields[name], size or wheel_count)
    if "estimate_xyzw" in fields and math.hypot(*fields["estimate_xyzw"]) < 1e-6:
        raise ValueError("gave a zero estimate_xyzw; leave it out until there is one")
    if "telemetry" in fields:
        _require_telemetry(fields["telemetry"])
    return fields, [] if len(fields) == len(parsed) else sorted(parsed.keys() - _KNOWN)
