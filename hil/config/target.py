"""What a track step follows: a circle on the sky, or a file of times and directions."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from hil.config.spreadsheet import parse_columns
from hil.errors import BadKeyError, InputError
from hil.geometry.vectors import Vec3, cross, norm, unit
from hil.jit import Array
from hil.limits import MAX_MAGNITUDE
from hil.schema import Table, require_direction

MAX_TARGET_BYTES = 16 << 20
MAX_TARGET_ROWS = 100_000
_LEAST_INTERVAL_S = 1e-6
_COLUMNS = {
    "t_s": ("t", "time", "time_s", "time_sec", "seconds"),
    **{a: (f"direction_{a}", f"dir_{a}", f"target_{a}", f"d{a}", f"u{a}") for a in "xyz"},
}
Rate = Annotated[float, Meta(ge=-360, le=360)]


class Target(Table, frozen=True):
    direction: Vec3 | None = None  # Where the target is at the step's start, in reference axes.
    axis: Vec3 | None = None  # The target turns about this, in reference axes.
    rate_deg_s: Rate | None = None  # The rate of that turn.
    final_rate_deg_s: Rate | None = None  # The rate changes evenly to this over the step.
    # A CSV file of the target path, in place of the other keys.
    file: Annotated[str, Meta(min_length=1)] | None = None

    @property
    def end_rates_deg_s(self) -> tuple[float, float]:
        first = self.rate_deg_s or 0.0
        return first, first if self.final_rate_deg_s is None else self.final_rate_deg_s


class TabledTarget(Target, frozen=True, kw_only=True):
    """A target whose file has been read."""

    times_s: Array
    directions: Array  # unit


def require_target(target: Target, key: str) -> None:
    """Raises BadKeyError."""
    turning = (target.axis, target.rate_deg_s, target.final_rate_deg_s)
    if (target.file is None) == (target.direction is None):
        raise BadKeyError(key, "give either file, or direction with axis and rate_deg_s")
    if any(value is not None for value in turning):
        if target.file:
            raise BadKeyError(key, "a file gives the whole motion; leave out axis and the rates")
        if target.axis is None or target.rate_deg_s is None:
            raise BadKeyError(key, "a moving target needs both axis and rate_deg_s")
    require_direction(target.direction, f"{key}.direction")
    require_direction(target.axis, f"{key}.axis")
    if target.axis and target.direction:
        still = norm(cross(unit(target.axis), unit(target.direction))) < 1e-9
        if still and any(target.end_rates_deg_s):
            raise BadKeyError(
                f"{key}.axis", "is in line with direction, so the target would not move"
            )


def parse_target(name: str, text: str, path: Path) -> TabledTarget:
    """Raises InputError with the file, the row and the cause."""
    rows, values = parse_columns(text, path, _COLUMNS, MAX_TARGET_ROWS)
    times_s, directions = values[:, 0], values[:, 1:]

    def refuse(wrong: Any, cause: str, first: int = 0) -> None:
        if wrong.any():
            raise InputError(f"{path}: row {rows[first + wrong.argmax()]}: {cause}")

    refuse(np.abs(values).max(axis=1) > MAX_MAGNITUDE, "a number is too large")
    refuse(np.diff(times_s) < _LEAST_INTERVAL_S, "the time must be later than the row before's", 1)
    sizes = np.linalg.norm(directions, axis=1)
    refuse(sizes < 1 / MAX_MAGNITUDE, "x, y and z are a zero vector, which has no direction")
    directions = directions / sizes[:, None]
    opposite = np.linalg.norm(directions[1:] + directions[:-1], axis=1) < 1e-3
    refuse(opposite, "is opposite the row before, so the way round is unknown; add a row", 1)
    return TabledTarget(file=name, times_s=times_s, directions=directions)
