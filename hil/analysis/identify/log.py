"""A recording, or any logger's CSV with the export's columns, as arrays."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from hil.config.bench import Bench
from hil.config.reading import read_text
from hil.config.spreadsheet import has_column, parse_columns
from hil.errors import InputError
from hil.executive.input_log import ticks_of
from hil.jit import Array
from hil.runtime.replay import recorded_ticks
from hil.telemetry.columns import Arrays
from hil.telemetry.export import columns_of
from hil.telemetry.loading import load_recording
from hil.telemetry.recording import Recording, is_recording

_MOST_BYTES, _MOST_ROWS = 1 << 29, 4_000_000
_ROUNDING_S = 1e-6  # of a Unix time
_TIME = {"t_s": ("t", "time", "time_s")}


def _date_speeds(state: Arrays, recording: Recording) -> None:
    """To the ticks' times. A polled drive's speed is most of a tick old, which looks like lag."""
    if not (ticks := list(recorded_ticks(recording))):
        return
    # The samples are on the loop's own clock, and a batch is stamped at its last tick.
    _, batch = next(recording.messages("inputs"))
    *_, last = ticks_of(batch, len(recording.setup["wheel_names"]))
    times_s = state["timestamp"] - batch["timestamp"] + last.now_s
    for wheel, rows in enumerate(np.array([tick.wheels for tick in ticks]).transpose(1, 0, 2)):
        if len(rows := rising(rows)):
            near_s = rows[np.searchsorted(rows[:, 0], times_s + _ROUNDING_S) - 1, 0]
            at_s = np.where(np.abs(times_s - near_s) < _ROUNDING_S, near_s, times_s)
            speeds = np.interp(at_s, rows[:, 0], rows[:, 2], right=np.nan)
            state["wheel_speed_rad_s"][:, wheel] = speeds


def rising(rows: Array) -> Array:
    """Those of a device's samples that are valid, finite and later than all before."""
    rows = rows[(rows[:, 1] != 0) & np.isfinite(rows).all(axis=1)]
    kept: Array = rows[np.unique(rows[:, 0], return_index=True)[1]]
    return kept


class Log:
    def __init__(self, path: Path, bench: Bench) -> None:
        """From a file or a run's folder. Raises InputError."""
        self.path, self._bench = path / "run.mcap" if path.is_dir() else path, bench
        self.is_recording = is_recording(self.path)

    def read(self, *fields: str) -> list[Array]:
        """The times, and each of these `state` fields, in the rows that have them all.

        A CSV needs no other columns. Raises InputError.
        """
        found = self._from_recording(fields) if self.is_recording else self._from_sheet(fields)
        whole = np.isfinite(np.column_stack(found)).all(axis=1)
        if whole.sum() < 2:
            raise InputError(f"{self.path}: fewer than two rows have all of {', '.join(fields)}")
        return [values[whole] for values in found]

    def has_column(self, name: str) -> bool:
        return has_column(self._text, name)

    def columns(self, *groups: list[str]) -> list[Array]:
        """A CSV's times, and each group of its columns, with NaN in gaps. Raises InputError."""
        names = _TIME | {name: () for group in groups for name in group}
        rows, values = parse_columns(self._text, self.path, names, _MOST_ROWS, gaps=True)
        timed = np.flatnonzero(np.isfinite(values[:, 0]))
        if len(back := np.flatnonzero(np.diff(values[timed, 0]) <= 0)):
            raise InputError(f"{self.path}: row {rows[timed[back[0] + 1]]}: t_s does not rise")
        edges = np.cumsum([1, *map(len, groups)])[:-1]
        times_s, *others = np.split(values, edges, axis=1)
        return [times_s[:, 0], *others]

    @functools.cached_property
    def _recorded(self) -> tuple[list[str], Arrays]:
        run = load_recording(self.path)
        if run.state:
            _date_speeds(run.state, Recording(self.path))
        return run.setup["wheel_names"], run.state

    def _from_recording(self, fields: tuple[str, ...]) -> list[Array]:
        names, state = self._recorded
        if not state:
            raise InputError(f"{self.path}: holds no ticks")
        found, wanted = [state["t_s"]], [wheel.name for wheel in self._bench.wheels]
        for field in fields:
            if not field.startswith("wheel_"):
                found.append(state[field])
            elif sorted(names) == sorted(wanted):
                found.append(state[field][:, [names.index(name) for name in wanted]])
            else:
                raise InputError(
                    f"{self.path}: its wheels, {', '.join(names)}, are not the bench's"
                )
        return found

    @functools.cached_property
    def _text(self) -> str:
        return read_text(self.path, _MOST_BYTES, sheet=True)

    def _from_sheet(self, fields: tuple[str, ...]) -> list[Array]:
        known = columns_of([wheel.name for wheel in self._bench.wheels], truth=False)
        return self.columns(*(known[field] for field in fields))
