"""Write the parts of the manual that come from the code. `make docs` runs this.

It fills whatever stands between `<!-- generated: NAME -->` and `<!-- end -->` in the pages below.
A key's meaning is the comment on its field, at the end of the line or on the lines above.
"""

from __future__ import annotations

import ast
import enum
import functools
import inspect
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_type_hints

import msgspec
import typer
from msgspec import inspect as types

from hil import limits, outcome
from hil.cli.app import app
from hil.config.bench import Bench
from hil.executive import modes
from hil.executive.scenario_file import ScenarioFile
from hil.schema import Table
from hil.software import fmu_names, interface
from hil.telemetry.dictionary import TOPICS

DOCS = Path(__file__).parent
BLOCK = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
UNITS = {  # by the end of a key's name; the longest match counts
    "arcsec": "arcsec",
    "deg": "deg",
    "deg_h": "deg/h",
    "deg_rt_h": "deg/√h",
    "deg_s": "deg/s",
    "deg_s2": "deg/s²",
    "hz": "Hz",
    "kg": "kg",
    "kg_m2": "kg m²",
    "m": "m",
    "nm": "N m",
    "nm_rad": "N m/rad",
    "nm_s": "N m per rad/s",
    "per_s": "1/s",
    "per_s2": "1/s²",
    "per_s3": "1/s³",
    "rad_s": "rad/s",
    "rpm": "rpm",
    "s": "s",
}


class UndocumentedError(Exception):
    """Something that users can set has no words in the source."""


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in (head, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(head), *lines[1:]])


def either(words: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def anchor(heading: str) -> str:
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


@functools.cache
def comments(cls: type) -> dict[str, str]:
    """Of the fields that this class itself declares."""
    lines = inspect.getsource(cls).splitlines()
    found = {}
    for node in ast.parse("\n".join(lines)).body[0].body:
        if isinstance(node, ast.AnnAssign):
            first = node.lineno - 1
            while lines[first - 1].lstrip().startswith("#"):
                first -= 1
            after = lines[node.end_lineno - 1].encode()[node.end_col_offset :].decode()
            parts = (part.strip(" #") for part in (*lines[first : node.lineno - 1], after))
            found[node.target.id] = " ".join(filter(None, parts))
    return found


def meaning(cls: type, key: str) -> str:
    """A field that is declared again, with no comment, keeps its base's meaning."""
    for base in cls.__mro__:
        if issubclass(base, Table) and (text := comments(base).get(key)):
            return text[0].upper() + text[1:].removesuffix(".") + "."
    raise UndocumentedError(f"{cls.__module__}: {cls.__name__}.{key} needs a comment")


def unit(key: str) -> str:
    return UNITS.get(
        max((end for end in UNITS if key.endswith(f"_{end}")), key=len, default=""), ""
    )


def literal(value: Any) -> str:
    """As a TOML file has it."""
    return "`" + re.sub(r"(?<=\d)\.0\b", "", json.dumps(value)) + "`"


def default(field: types.Field) -> str:
    if field.required:
        return "required"
    value = field.default
    unset = value in (None, (), "", msgspec.NODEFAULT) or isinstance(value, msgspec.Struct)
    return "" if unset else literal(value)


def bounds(kind: types.FloatType | types.IntType) -> str:
    if kind.ge == 1 / limits.MAX_MAGNITUDE:
        kind = msgspec.structs.replace(kind, ge=None, gt=0)
    if kind.ge is not None and kind.le is not None:
        return f" from {kind.ge:.12g} to {kind.le:.12g}"
    sides = {">": kind.gt, "≥": kind.ge, "<": kind.lt, "≤": kind.le}
    given = (f" {sign} {limit:.12g}" for sign, limit in sides.items() if limit is not None)
    return " and".join(given)


def how_many(kind: types.StrType | types.VarTupleType) -> str:
    if kind.max_length is None:
        return ""
    return (
        f"{kind.min_length} to {kind.max_length} "
        if kind.min_length
        else f"up to {kind.max_length} "
    )


def structs_in(kind: types.Type) -> list[types.StructType]:
    """The tables that a value can be, or be a list or a map of."""
    if isinstance(kind, types.StructType):
        return [kind]
    inner = [getattr(kind, name) for name in ("item_type", "value_type") if hasattr(kind, name)]
    return [found for each in getattr(kind, "types", inner) for found in structs_in(each)]


def tables_under(kind: types.Type, path: str) -> Iterator[tuple[str, list[types.StructType]]]:
    """Each table's path, with its one layout or with one for each of its kinds."""
    if structs := structs_in(kind):
        yield path, structs
    for struct in structs:
        for field in struct.fields:
            yield from tables_under(field.type, f"{path}.{field.name}")


class KeyPage:
    """The tables of one file. Those that the page does not place go in its block `other tables`."""

    def __init__(self, name: str, root: type, text: str) -> None:
        by_path = dict(tables_under(types.type_info(root), name))
        self._placed: dict[str, list[types.StructType]] = {}
        self._others: dict[str, list[types.StructType]] = {}
        self._anchors: dict[type, str] = {}
        for block in BLOCK.finditer(text):
            if block[2] in by_path:
                heading = re.findall(r"^#+ (.*)", BLOCK.sub("", text[: block.start()]), re.M)[-1]
                self._placed[block[2]] = by_path[block[2]]
                self._anchors |= {struct.cls: anchor(heading) for struct in by_path[block[2]]}
        for path, structs in by_path.items():
            if structs[0].cls not in self._anchors:
                self._others[key := path.partition(".")[2]] = structs
                self._anchors |= {struct.cls: anchor(key) for struct in structs}

    def blocks(self) -> dict[str, str]:
        others = (f"## `{key}`\n\n{self._kinds(structs)}" for key, structs in self._others.items())
        placed = {path: self._kinds(structs) for path, structs in self._placed.items()}
        return placed | {"other tables": "\n\n".join(others)}

    def _kinds(self, structs: list[types.StructType]) -> str:
        if not structs[0].tag_field:
            return self._keys(structs[0])
        parts = []
        for struct in structs:
            about = inspect.cleandoc(struct.cls.__doc__ or inspect.getmodule(struct.cls).__doc__)
            parts += [f'### `{struct.tag_field} = "{struct.tag}"`', about, self._keys(struct)]
        return "\n\n".join(parts)

    def _keys(self, struct: types.StructType) -> str:
        """Those that it inherits from another of the page's tables are not said twice."""
        cls, fields, before = struct.cls, struct.fields, ""
        base = next((base for base in cls.__mro__[1:] if base in self._anchors), None)
        if base and not struct.tag_field:
            fields = [field for field in fields if field.name not in base.__struct_fields__]
            before = f"It takes all of [these keys](#{self._anchors[base]}), and also:\n\n"
        rows = [
            (f"`{f.name}`", self._value(f.type), unit(f.name), default(f), meaning(cls, f.name))
            for f in sorted(fields, key=lambda field: not field.required)
        ]
        return before + table(("Key", "Value", "Unit", "Default", "Meaning"), rows)

    def _value(self, kind: types.Type, s: str = "") -> str:
        """In words. `s` makes them plural."""
        match kind:
            case types.UnionType():
                choices = (each for each in kind.types if not isinstance(each, types.NoneType))
                return either(list(dict.fromkeys(self._value(each, s) for each in choices)))
            case types.StructType():
                return f"[table{s}](#{self._anchors[kind.cls]})"
            case types.FloatType():
                return f"number{s}{bounds(kind)}"
            case types.IntType():
                return f"whole number{s}{bounds(kind)}"
            case types.BoolType():
                return "`true` or `false`"
            case types.StrType():
                return f"text{s}" + (f" of {how_many(kind)}characters" if kind.max_length else "")
            case types.LiteralType():
                return either([literal(value) for value in kind.values])
            case types.TupleType(item_types=[types.TupleType() as row, *_]):
                return f"{len(kind.item_types)} rows of {self._value(row)}"
            case types.TupleType():
                return f"{len(kind.item_types)} {self._value(kind.item_types[0], 's')}"
            case types.VarTupleType():
                return f"list of {how_many(kind)}{self._value(kind.item_type, 's')}"
            case types.DictType(value_type=types.AnyType()):
                return "table"
            case types.DictType():
                return f"named {self._value(kind.value_type, 's')}"
        raise UndocumentedError(f"docs/generate.py has no words for {kind}")


def file_limits() -> str:
    rows = {
        "The size of a bench or scenario file": f"{limits.MAX_FILE_BYTES >> 20} MiB",
        "Steps": limits.MAX_STEPS,
        "The duration of all steps, slews included": f"{limits.MAX_DURATION_S / 86400:g} days",
        "Cones, of both kinds together": limits.MAX_CONES,
        "Checks, besides those of the cones": limits.MAX_CHECKS,
        "Faults": limits.MAX_FAULTS,
        "Dispersions": limits.MAX_DISPERSIONS,
        "The size of a number": f"{limits.MAX_MAGNITUDE:g}",
        "The size of a whole number, such as a seed": f"2^{limits.MAX_WHOLE.bit_length()} - 1",
        "The depth of nested tables and lists": limits.MAX_NESTING,
    }
    return table(("What", "Limit"), [(what, str(limit)) for what, limit in rows.items()])


def commands(group: Any, name: str = "hil") -> Iterator[tuple[str, Any]]:
    for word, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} {word}")
        else:
            yield f"{name} {word}", command


def spelled(param: Any) -> str:
    """As it is typed."""
    metavar = param.metavar or param.name.upper()
    if param.param_type_name == "argument":
        return metavar
    return param.opts[0] if param.is_flag else f"{param.opts[0]} {metavar}"


def option_row(name: str, command: Any, param: Any) -> tuple[str, str, str]:
    if not (text := param.help):
        raise UndocumentedError(f"{name}: {spelled(param)} needs a help text")
    if isinstance(kind := get_type_hints(command.callback)[param.name], enum.EnumType):
        text += f" One of {either([f'`{choice.value}`' for choice in kind])}."
    if param.min is not None and param.max is not None:
        text += f" From {param.min} to {param.max}."
    unset = param.default is None or param.default is False
    given = "required" if param.required else "" if unset else f"`{param.default}`"
    return f"`{spelled(param)}`", given, re.sub(r"(?<![`\w-])--[\w-]+", r"`\g<0>`", text)


def command_blocks(text: str) -> dict[str, str]:
    """Commands that the page does not place go in its block `other commands`."""
    placed = {block[2] for block in BLOCK.finditer(text)}
    blocks, summary, others = {}, [], []
    for name, command in commands(typer.main.get_command(app)):
        if not command.help:
            raise UndocumentedError(f"{name} needs a docstring")
        shown = [p for p in command.params if p.required or p.param_type_name == "argument"]
        more = ["[OPTIONS]"] * (len(shown) < len(command.params))
        parts = [
            "```text\n" + " ".join([name, *map(spelled, shown), *more]) + "\n```",
            command.help,
        ]
        if rows := [option_row(name, command, param) for param in command.params]:
            parts.append(table(("Argument or option", "Default", "Meaning"), rows))
        summary.append((f"[`{name}`](#{anchor(name)})", command.help.partition("\n")[0]))
        if name in placed:
            blocks[name] = "\n\n".join(parts)
        else:
            others += [f"## `{name}`", *parts]
    overview = table(("Command", "What it does"), summary)
    return blocks | {"commands": overview, "other commands": "\n\n".join(others)}


def telemetry_fields() -> str:
    parts = []
    for topic, fields in TOPICS.items():
        rows = []
        for field in fields:
            shape = field.kind if field.size is None else f"{field.kind}[{field.size}]"
            shape += "" if field.always else ", optional"
            rows.append((f"`{field.name}`", shape, field.unit, field.meaning))
        parts += [f"### `{topic}`", table(("Field", "Type", "Unit", "Meaning"), rows)]
    return "\n\n".join(parts)


def mode_table() -> str:
    rows = []
    for mode, ways in modes.TRANSITIONS.items():
        shown = outcome.MODES[modes.published(mode, faulted=mode is modes.Mode.AWAITING_RESET)]
        ends = "<br>".join(
            f"`{end.name}`: " + ", or ".join(t.value for t in ways if ways[t] is end)
            for end in dict.fromkeys(ways.values())
        )
        rows.append((f"`{mode.name}`", shown, mode.value, ends))
    return table(("Mode", "Telemetry", "What it does", "Where it goes next"), rows)


def software_tables(messages: Iterable[interface.Message]) -> str:
    parts = []
    for message in messages:
        rows = []
        for name, meaning, shape, kind, optional in message.fields:
            if isinstance(kind, interface.Message):
                kind = f"[{kind.name}](#{anchor(kind.name)})"
            elif kind in (interface.OPTIONS, interface.TELEMETRY):
                kind = "map"
            sizes = "".join(f"\\[{size}{'s' * isinstance(size, str)}]" for size in shape)
            rows.append((f"`{name}`", kind + sizes + ", optional" * optional, meaning))
        heading = f"### `{message.name}`"
        parts += [heading, f"{message.meaning}.", table(("Field", "Type", "Meaning"), rows)]
    return "\n\n".join(parts)


PAGES = {
    "reference/bench.md": lambda text: KeyPage("bench", Bench, text).blocks(),
    "reference/scenario.md": lambda text: (
        KeyPage("scenario", ScenarioFile, text).blocks() | {"limits": file_limits()}
    ),
    "reference/commands.md": command_blocks,
    "reference/telemetry.md": lambda _: {"fields": telemetry_fields()},
    "reference/software.md": lambda _: {
        "messages": software_tables(interface.MESSAGES),
        "parts": software_tables(interface.PARTS),
    },
    "guides/fmu.md": lambda _: {"fmu-names": fmu_names.table()},
    "explanation/architecture.md": lambda _: {"modes": mode_table()},
}


def filled(text: str, blocks: dict[str, str]) -> str:
    """The page must have a place for each block, and for no other."""
    if odd := {block[2] for block in BLOCK.finditer(text)} ^ blocks.keys():
        raise UndocumentedError(f"these blocks are missing or unknown: {', '.join(sorted(odd))}")
    spaced = {name: f"\n{body}\n\n" if body else "" for name, body in blocks.items()}
    return BLOCK.sub(lambda block: block[1] + spaced[block[2]] + block[3], text)


def main() -> None:
    for name, blocks_of in PAGES.items():
        if (page := DOCS / name).exists():
            text = page.read_text("utf-8")
            try:
                page.write_text(filled(text, blocks_of(text)), "utf-8")
            except UndocumentedError as error:
                sys.exit(f"{page}: {error}")


if __name__ == "__main__":
    main()
