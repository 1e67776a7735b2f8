"""Named columns of numbers, from CSV files as spreadsheets in any locale save them."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil.errors import InputError
from hil.jit import Array

Names = Mapping[str, Sequence[str]]
"""Each column's name, and the other names that it may go by."""

_DELIMITERS = ",;\t| "
_HEAD_ROWS = 100  # that are not blank, among which the header must be
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Thousands whose separator cannot be the decimal mark.
_PLAINLY_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(,)\d{3}(?:,\d{3})*\.\d+|(\.)\d{3}(?:\.\d{3})*,\d+"
    r"|([ \u00a0\u202f'\u2019])\d{3}(?:\3\d{3})*(?:[.,]\d+)?)"
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NOT_PLAIN = re.compile(r"[^-+.,\deE\n]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_MINUS = str.maketrans("\u2212\u2013", "--")


class Columns(NamedTuple):
    rows: list[int]  # each one's number in the file, from 1, for messages
    values: Array  # a column for each name


class _Layout(NamedTuple):
    delimiter: str
    header_row: int  # 0 if there is none
    places: list[int]
    width: int


def parse_columns(
    text: str, path: Path, names: Names, most_rows: int, *, gaps: bool = False
) -> Columns:
    """Other columns are ignored. With `gaps`, a cell that is empty or says NaN is read as NaN.

    Raises InputError with the file, the row and the cause.
    """
    try:
        return _parse(
            text if text.isascii() else text.translate(_INVISIBLE), names, most_rows, gaps
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def has_column(text: str, name: str) -> bool:
    try:
        return _find_layout(text, {name: ()}).header_row > 0
    except InputError:
        return False


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not blank, with the numbers that a spreadsheet shows."""
    reader = csv.reader(
        io.StringIO(text.rstrip("\x1a")), delimiter=delimiter, skipinitialspace=True
    )
    row = 0
    try:
        for row, cells in enumerate(reader, 1):
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield row, cells
    except csv.Error:
        raise InputError(f"row {row + 1}: a cell is too long, or a quote is not closed") from None


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _find_layout(text: str, names: Names) -> _Layout:
    known = {_key(word): name for name, others in names.items() for word in (name, *others)}
    nearest: tuple[int, list[str | None]] = (0, [])
    heads: dict[str, list[tuple[int, list[str]]]] = {delimiter: [] for delimiter in _DELIMITERS}
    for delimiter, head in heads.items():
        with contextlib.suppress(InputError):  # it is met again, if this is the delimiter
            head += itertools.islice(_records(text, delimiter), _HEAD_ROWS)
        for row, cells in head:
            found = [known.get(_key(cell)) for cell in cells]
            if all(name in found for name in names):
                if twice := [name for name in names if found.count(name) > 1]:
                    raise InputError(f"row {row}: more than one column could be {twice[0]}")
                return _Layout(delimiter, row, [found.index(name) for name in names], len(cells))
            if len(names.keys() & found) > len(names.keys() & nearest[1]):
                nearest = row, found
    wanted = ", ".join(names)
    if nearest[0]:
        missing = ", ".join(name for name in names if name not in nearest[1])
        raise InputError(f"row {nearest[0]}: no column is named {missing}; it needs {wanted}")
    for delimiter, head in heads.items():
        first = head[0][1] if head else []
        if len(first) == len(names) and all(_NUMBER.fullmatch(cell.strip()) for cell in first):
            return _Layout(delimiter, 0, list(range(len(names))), len(names))
    raise InputError(f"no row names the columns; put {wanted} above the numbers")


def _parse(text: str, names: Names, most_rows: int, gaps: bool) -> Columns:
    layout, labels = _find_layout(text, names), list(names)
    pick, needed = operator.itemgetter(*layout.places, 0), max(layout.places) + 1
    rows: list[int] = []
    cells: list[str] = []
    for row, record in _records(text, layout.delimiter):
        # A spreadsheet's error values begin with a hash too, and those rows must not vanish.
        if row <= layout.header_row or (record[0][:1] == "#" and not record[0][1:2].isupper()):
            continue
        if len(record) > layout.width:
            commas = layout.delimiter == ","
            advice = "; with decimal commas, separate cells by semicolons" * commas
            raise InputError(f"row {row}: has {len(record)} cells, not {layout.width}{advice}")
        if len(record) < needed:
            record += [""] * (needed - len(record))
        if not rows and _are_units(pick(record)[:-1], labels):
            continue
        if len(rows) == most_rows:
            raise InputError(f"row {row}: past the limit of {most_rows} rows")
        rows.append(row)
        cells += pick(record)[:-1]
    if not rows:
        raise InputError(f"row {layout.header_row}: there are no numbers below this header")

    def at(index: int) -> str:
        return f"row {rows[index // len(labels)]}: {labels[index % len(labels)]}"

    joined = "\n".join(cells)
    if _NOT_PLAIN.search(joined) or ("," in joined and "." in joined):
        cells = list(map(_tidied, cells))
    if "," in joined and any("," in cell for cell in cells):
        index, cause = _doubt_about_commas(cells)
        if cause:
            raise InputError(f"{at(index)}: '{cells[index].strip()}' {cause}")
    values = np.fromiter(map(_number, cells), float, len(cells))
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[index].strip()[:40]
        if not (gaps and cell.lower() in ("", "nan")):
            raise InputError(at(index) + (f": '{cell}' is not a number" if cell else " is empty"))
    return Columns(rows, values.reshape(len(rows), -1))


def _are_units(cells: Sequence[str], labels: list[str]) -> bool:
    """A row below the header that repeats the units which the names end with."""
    units = [_key(cell) for cell in cells]
    return any(units) and all(map(str.endswith, map(_key, labels), units))


def _tidied(cell: str) -> str:
    cell = cell.translate(_MINUS).strip().removeprefix("'")
    grouped = _PLAINLY_GROUPED.fullmatch(cell)
    return cell.replace(grouped[1] or grouped[2] or grouped[3], "") if grouped else cell


def _doubt_about_commas(cells: list[str]) -> tuple[int, str]:
    """A comma is a decimal mark only if no cell has a point, and one cannot be thousands."""
    commas = [index for index, cell in enumerate(cells) if "," in cell]
    points = [index for index, cell in enumerate(cells) if "." in cell]
    advice = "use one decimal mark throughout, and no thousands separator"
    if points:
        return min(commas, points, key=len)[0], f"is ambiguous among points and commas; {advice}"
    if all(_GROUPED.fullmatch(cells[index].strip()) for index in commas):
        return commas[0], "could be thousands or decimals; write it with a point, or no comma"
    return 0, ""


def _number(cell: str) -> float:
    try:
        return math.nan if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return math.nan
