"""Hosting a C library."""

from __future__ import annotations

import ctypes
import functools
import itertools
from collections.abc import Iterator
from typing import Any

from hil.errors import BadKeyError
from hil.software import c_layout, interface
from hil.software.c_layout import Member
from hil.software.hosts.host import Fields, SoftwareError
from hil.software.interface import Message

_TYPES: dict[str, Any] = {
    interface.NUMBER: ctypes.c_double,
    interface.INTEGER: ctypes.c_int64,
    interface.FLAG: ctypes.c_int32,
    interface.TEXT: ctypes.c_char_p,
}
_FUNCTIONS = ("hil_interface", "hil_start", "hil_step", "hil_stop")


def _element_type(member: Member) -> Any:
    kind = struct_type(member.kind) if isinstance(member.kind, Message) else _TYPES[member.kind]
    for size in reversed(member.sizes):
        kind *= c_layout.SIZES[size] if isinstance(size, str) else size
    return kind


@functools.cache
def struct_type(message: Message) -> Any:
    fields = [
        (member.name, ctypes.POINTER(kind) if member.pointer else kind)
        for member in c_layout.members(message)
        for kind in [_element_type(member)]
    ]
    return type(f"hil_{message.name}", (ctypes.Structure,), {"_fields_": fields})


@functools.cache
def _converter(message: Message) -> Any:
    """A function from a message to the tuple that its struct is made from."""
    parts = [
        (
            member.name,
            _item_converter(member),
            member.pointer and _element_type(member),
            member.counted,
        )
        for member in c_layout.members(message)
        if member.meaning  # the rest are counts
    ]

    def convert(fields: Fields) -> tuple[Any, ...]:
        values: list[Any] = []
        for name, item, element, counted in parts:
            value = fields[name]
            if counted:
                values.append(len(value))
            if element:
                values.append((element * len(value))(*(map(item, value) if item else value)))
            else:
                values.append(item(value) if item else value)
        return tuple(values)

    return convert


def _item_converter(member: Member) -> Any:
    if member.kind is c_layout.TRACKER_SAMPLES:
        convert = _converter(member.kind)
        return lambda samples: convert({"samples": samples})
    if isinstance(member.kind, Message):
        return _converter(member.kind)
    if member.kind == interface.TEXT:
        return str.encode
    return (None, tuple, lambda rows: tuple(map(tuple, rows)))[len(member.sizes)]


def _flattened(name: str, value: Any) -> Iterator[Fields]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flattened(f"{name}.{key}" if name else key, each)
    elif isinstance(value, str):
        yield {"name": name, "text": value, "numbers": []}
    elif (numbers := _numbers(value)) is not None:
        yield {"name": name, "text": "", "numbers": numbers}
    else:
        for index, each in enumerate(value):
            yield from _flattened(f"{name}[{index}]", each)


def _numbers(value: Any) -> list[float] | None:
    """None unless it holds nothing else."""
    if not isinstance(value, list):
        return [float(value)] if isinstance(value, int | float) else None
    parts = [part for part in map(_numbers, value) if part is not None]
    return list(itertools.chain(*parts)) if len(parts) == len(value) else None


class Library:
    def __init__(self, path: str) -> None:
        try:
            self._library = library = ctypes.CDLL(path)
        except OSError as error:
            raise BadKeyError("library", f"cannot be loaded: {error}") from None
        if missing := [name for name in _FUNCTIONS if not hasattr(library, name)]:
            cause = f"does not define {', '.join(missing)}; include hil_software.h, and export them"
            raise BadKeyError("library", cause)
        if not 1 <= (version := library.hil_interface()) <= interface.VERSION:
            cause = f"is built for interface {version}, but this version has {interface.VERSION}"
            raise BadKeyError("library", cause)
        self._inputs, self._convert = struct_type(interface.INPUTS), _converter(interface.INPUTS)
        self._outputs, self._wheel_count = struct_type(interface.OUTPUTS), 0
        self._lists = [(f.name, f"has_{f.name}") for f in interface.OUTPUTS.fields if f.shape]

    def start(self, config: Fields) -> None:
        self._wheel_count = len(config["wheels"])
        fields = config | {"options": list(_flattened("", config["options"]))}
        # Kept, for a library that holds on to a name.
        self._config = struct_type(interface.CONFIG)(*_converter(interface.CONFIG)(fields))
        if status := self._library.hil_start(ctypes.byref(self._config)):
            raise SoftwareError(f"hil_start returned {status}")

    def step(self, inputs: Fields) -> Fields:
        given, outputs = self._inputs(*self._convert(inputs)), self._outputs(inputs["tick"])
        if status := self._library.hil_step(ctypes.byref(given), ctypes.byref(outputs)):
            raise SoftwareError(f"hil_step returned {status}")
        fields = {"tick": outputs.tick}
        for name, flag in self._lists:
            if getattr(outputs, flag):
                count = self._wheel_count if name == "wheel_torque_nm" else None
                fields[name] = getattr(outputs, name)[:count]
        if not 0 <= (count := outputs.telemetry_count) <= interface.MAX_TELEMETRY:
            raise SoftwareError(f"published {count} numbers, of at most {interface.MAX_TELEMETRY}")
        if count:
            fields["telemetry"] = {
                (each.name or b"").decode(errors="replace"): each.value
                for each in outputs.telemetry[:count]
            }
        return fields

    def stop(self) -> None:
        self._library.hil_stop()
