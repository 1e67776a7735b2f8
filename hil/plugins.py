"""Drivers, links and backends, found through entry points as a lab's own are."""

from __future__ import annotations

import functools
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from hil.errors import BadKeyError
from hil.schema import suggestion


def installed(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in _points(group)}


@functools.cache
def _points(group: str) -> tuple[EntryPoint, ...]:
    return tuple(entry_points(group=f"gyrostat_hil.{group}s"))


def load(group: str, name: str) -> Any:
    """Raises BadKeyError, with an empty key, if there is no such plug-in or it is broken."""
    points = installed(group)
    if name not in points:
        raise BadKeyError("", f"unknown {group} '{name}'; {suggestion(name, sorted(points))}")
    # The order of installation must not decide which code drives a device.
    claims = sorted({point.value for point in _points(group) if point.name == name})
    if len(claims) > 1:
        raise BadKeyError("", f"the {group} '{name}' is installed twice: {' and '.join(claims)}")
    try:
        return points[name].load()
    except Exception as error:  # importing a lab's module can raise anything
        raise BadKeyError("", f"the {group} '{name}' cannot be loaded: {error}") from None


def family(group: str, name: str) -> tuple[Any, ...]:
    """The classes of a plug-in, which may be one or a tuple of them."""
    loaded = load(group, name)
    return loaded if isinstance(loaded, tuple) else (loaded,)
