"""Turning parsed TOML into typed tables, with errors that name the key."""

from __future__ import annotations

import difflib
import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, TypeVar, cast

import msgspec
from msgspec import Meta, inspect

from hil.errors import BadKeyError
from hil.limits import MAX_MAGNITUDE, MAX_NESTING, MAX_WHOLE

T = TypeVar("T")
Positive = Annotated[float, Meta(ge=1 / MAX_MAGNITUDE)]
NonNegative = Annotated[float, Meta(ge=0)]
Name = Annotated[str, Meta(min_length=1, max_length=100)]

_PLAIN_WORDS = {
    r"Object missing required field `(\w+)`": r"the key '\1' is missing",
    rf"`float` >= {1 / MAX_MAGNITUDE}": "a number above 0",
    r" \| null": "",
    r"Expected `str` of length >= 1$": "must not be empty",
    r"`str` of length <= (\d+)": r"at most \1 characters",
    r"`array` of length <= (\d+)": r"at most \1 entries (the limit)",
    r"`array` of length >= (\d+)": r"at least \1 entries",
    r"`array` of length (\d+)": r"a list of \1 numbers",
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    "^Expected": "expected",
    "`": "",
}


class Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a bench or scenario file."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about a word that is not among the known ones."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"known: {', '.join(known) or 'none'}"


def convert(data: object, kind: type[T]) -> T:
    """Raises BadKeyError for the first thing that is wrong."""
    _inspect(data, _type_info(cast(Any, kind)), "")
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        cause, _, where = str(error).partition(" - at `$")
        for pattern, plain in _PLAIN_WORDS.items():
            cause = re.sub(pattern, plain, cause)
        raise BadKeyError(where.strip(".`"), cause) from None


@functools.cache
def _type_info(kind: type) -> inspect.Type:
    return inspect.type_info(kind)


def _inspect(value: object, kind: inspect.Type, key: str) -> None:
    """Find what msgspec would miss or word badly: unknown keys and words, and wild numbers."""
    choices = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    if key.count(".") + key.count("[") > MAX_NESTING:
        raise BadKeyError(key, "is nested too deeply")
    if isinstance(value, float) and not math.isfinite(value):
        raise BadKeyError(key, f"must be a finite number, not {value}".replace("nan", "NaN"))
    if isinstance(value, int | float):
        if abs(value) > (MAX_WHOLE if isinstance(kind, inspect.IntType) else MAX_MAGNITUDE):
            raise BadKeyError(key, "is too large")
    elif isinstance(value, str):
        for choice in choices:
            if isinstance(choice, inspect.LiteralType):
                _require_known(value, [str(word) for word in choice.values], key, "value")
    elif isinstance(value, list):
        lists = (c.item_type for c in choices if isinstance(c, inspect.CollectionType))
        item_kind = next(lists, inspect.AnyType())
        for index, item in enumerate(value):
            _inspect(item, item_kind, f"{key}[{index}]")
    elif isinstance(value, dict):
        if isinstance(kind, inspect.VarTupleType):
            raise BadKeyError(key, f"is a list of tables: write [[{key}]], with two brackets")
        _inspect_table(value, choices, f"{key}." if key else "")


def _inspect_table(table: dict[str, Any], choices: Sequence[inspect.Type], prefix: str) -> None:
    structs = [c for c in choices if isinstance(c, inspect.StructType)]
    if not structs:
        maps = (c.value_type for c in choices if isinstance(c, inspect.DictType))
        kinds = dict.fromkeys(table, next(maps, inspect.AnyType()))
    elif tag := structs[0].tag_field:
        tagged = {str(struct.tag): struct for struct in structs}
        if tag not in table:
            raise BadKeyError(prefix + tag, f"is missing; one of: {', '.join(tagged)}")
        _require_known(str(table[tag]), tagged, prefix + tag, "value")
        kinds = {tag: inspect.AnyType(), **{f.name: f.type for f in tagged[table[tag]].fields}}
    else:
        kinds = {field.name: field.type for field in structs[0].fields}
    for name, value in table.items():
        _require_known(name, kinds, prefix + name, "key")
        _inspect(value, kinds[name], prefix + name)


def _require_known(word: str, known: Iterable[str], key: str, what: str) -> None:
    if word not in known:
        raise BadKeyError(key, f"unknown {what} '{word}'; {suggestion(word, known)}")


def require_direction(vector: Sequence[float] | None, key: str) -> None:
    if vector is not None and math.hypot(*vector) < 1 / MAX_MAGNITUDE:
        raise BadKeyError(key, "is a zero vector, which has no direction")


def require_quaternion(xyzw: Sequence[float] | None, key: str) -> None:
    if xyzw is not None and math.hypot(*xyzw) < 1 / MAX_MAGNITUDE:
        raise BadKeyError(key, "is a zero quaternion; no rotation is [0, 0, 0, 1]")


def require_unique(names: Iterable[tuple[str, str]]) -> None:
    """Takes pairs of a key and the name that it holds."""
    first: dict[str, str] = {}
    for key, name in names:
        if first.setdefault(name, key) != key:
            raise BadKeyError(key, f"duplicate name '{name}', also at {first[name]}")


def require_format(data: dict[str, Any], current: int) -> None:
    found = data.get("format")
    if found is None:
        raise BadKeyError("format", f"is missing; start the file with format = {current}")
    if type(found) is not int:
        raise BadKeyError("format", f"must be a whole number with no quotes: format = {current}")
    if found != current:
        raise BadKeyError("format", f"is {found!r}, but this version reads format {current}")
