"""Turning parsed TOML into typed tables, with errors that name the key."""

from __future__ import annotations

import difflib
import functools
import math
import re
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin

import msgspec
from msgspec import Meta, inspect, structs

from hil.errors import SPOILT, BadKeyError, Mistakes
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


def _nearest(word: str, known: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)), None)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about a word that is not among the known ones."""
    known = list(known)
    nearest = _nearest(word, known)
    return f"did you mean '{nearest}'?" if nearest else f"known: {', '.join(known) or 'none'}"


def convert(data: object, kind: type[T]) -> T:
    """Raises BadKeyError with everything that is wrong."""
    with Mistakes() as mistakes:
        return cast(T, _salvage(data, kind, "", mistakes))


def convert_file(data: dict[str, Any], kind: type[T], current: int, mistakes: Mistakes) -> T:
    """With SPOILT for each table that is wrong. Raises BadKeyError if it has another format."""
    found = data.get("format")
    if found is None:
        mistakes.add("format", f"is missing; start the file with format = {current}")
    elif type(found) is not int:
        mistakes.add("format", f"must be a whole number with no quotes: format = {current}")
    elif found != current:
        raise BadKeyError("format", f"is {found!r}, but this version reads format {current}")
    fields = _salvage(data | {"format": current}, kind, "", mistakes)
    return kind(**fields) if isinstance(fields, dict) else cast(T, fields)


def _convert_whole(data: object, kind: Any, key: str) -> Any:
    """Raises BadKeyError for the first thing that is wrong."""
    _inspect(data, _type_info(kind), key)
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        cause, _, where = str(error).partition(" - at `$")
        for pattern, plain in _PLAIN_WORDS.items():
            cause = re.sub(pattern, plain, cause)
        raise BadKeyError((key + where).strip(".`"), cause) from None


def _salvage(data: object, kind: Any, key: str, mistakes: Mistakes) -> Any:
    """msgspec stops at the first mistake, so what it refuses is converted again part by part.

    A wrong table gives SPOILT, or a dict of its fields if it is the outermost.
    """
    try:
        return _convert_whole(data, kind, key)
    except BadKeyError as error:
        first, known = error, len(mistakes.found)
    parts: Any = SPOILT
    if isinstance(data, dict) and (table := _table_for(data, kind)):
        fields = _salvage_fields(data, table, key, mistakes)
        parts = SPOILT if key else fields
    elif isinstance(data, dict) and (named := _arguments(kind, dict)):
        parts = {n: _salvage(v, named[1], f"{key}.{n}", mistakes) for n, v in data.items()}
    elif isinstance(data, list) and first.key != key:
        item = _arguments(kind, tuple)
        if item and _tables(item[0]):
            parts = tuple(_salvage(v, item[0], f"{key}[{i}]", mistakes) for i, v in enumerate(data))
    if len(mistakes.found) > known:
        return parts
    mistakes.found += first.each()
    return SPOILT


def _salvage_fields(
    data: dict[str, Any], table: type[Table], key: str, mistakes: Mistakes
) -> dict[str, Any]:
    fields = {field.name: field for field in structs.fields(table)}
    tag, prefix = table.__struct_config__.tag_field, f"{key}." if key else ""
    known = [*filter(None, [tag]), *fields]
    missing = [name for name, field in fields.items() if field.required and name not in data]
    values = dict.fromkeys(missing, SPOILT)
    for name, value in data.items():
        if name in fields:
            values[name] = _salvage(value, fields[name].type, prefix + name, mistakes)
        elif name != tag:
            with mistakes.noting():
                _require_known(name, known, prefix + name, "key")
            # A misspelt key is one mistake, so the key that it stands for is not also missing.
            meant = _nearest(name, fields)
            if meant is None or meant in data:
                meant = _nearest(name, missing) or next(iter(missing), None)
            if meant:
                values[meant], missing = SPOILT, [other for other in missing if other != meant]
    for name in missing:
        mistakes.add(key, f"the key '{name}' is missing")
    return values


def _choices(kind: Any) -> list[Any]:
    """The types that an annotation allows, without their constraints."""
    if get_origin(kind) is Annotated:
        return _choices(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return [choice for part in get_args(kind) for choice in _choices(part)]
    return [kind]


def _arguments(kind: Any, container: type) -> tuple[Any, ...]:
    return next((get_args(c) for c in _choices(kind) if get_origin(c) is container), ())


def _tables(kind: Any) -> list[type[Table]]:
    return [choice for choice in _choices(kind) if hasattr(choice, "__struct_config__")]


def _table_for(data: dict[str, Any], kind: Any) -> type[Table] | None:
    for table in _tables(kind):
        config = table.__struct_config__
        if config.tag_field is None or data.get(config.tag_field) == config.tag:
            return table
    return None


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
    tables = [c for c in choices if isinstance(c, inspect.StructType)]
    if not tables:
        maps = (c.value_type for c in choices if isinstance(c, inspect.DictType))
        kinds = dict.fromkeys(table, next(maps, inspect.AnyType()))
    elif tag := tables[0].tag_field:
        tagged = {str(struct.tag): struct for struct in tables}
        if tag not in table:
            raise BadKeyError(prefix + tag, f"is missing; one of: {', '.join(tagged)}")
        _require_known(str(table[tag]), tagged, prefix + tag, "value")
        kinds = {tag: inspect.AnyType(), **{f.name: f.type for f in tagged[table[tag]].fields}}
    else:
        kinds = {field.name: field.type for field in tables[0].fields}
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
    with Mistakes() as mistakes:
        for key, name in names:
            if first.setdefault(name, key) != key:
                mistakes.add(key, f"duplicate name '{name}', also at {first[name]}")
