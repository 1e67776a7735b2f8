"""Hosting a C library."""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Iterator
from typing import Any

from hil.errors import BadKeyError
from hil.software import interface
from hil.software.hosts.c_structs import struct_type, writer_for
from hil.software.hosts.host import Fields, SoftwareError

_FUNCTIONS = ("hil_interface", "hil_start", "hil_step", "hil_stop")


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
        self._config, self._inputs, self._outputs = (struct_type(m)() for m in interface.MESSAGES)
        self._write_inputs = writer_for(interface.INPUTS, self._inputs)
        self._arguments = ctypes.byref(self._inputs), ctypes.byref(self._outputs)
        self._output_bytes = memoryview(self._outputs).cast("B")
        self._cleared = bytes(self._output_bytes)
        self._telemetry = list(self._outputs.telemetry)

    def start(self, config: Fields) -> None:
        counts = {interface.EACH_WHEEL: len(config["wheels"])}
        self._lists = [
            (name, f"has_{name}", getattr(self._outputs, name), counts.get(str(shape[0])))
            for name, _, shape, _, _ in interface.OUTPUTS.fields
            if shape
        ]
        options = list(_flattened("", config["options"]))
        writer_for(interface.CONFIG, self._config)(config | {"options": options})
        if status := self._library.hil_start(ctypes.byref(self._config)):
            raise SoftwareError(f"hil_start returned {status}")

    def step(self, inputs: Fields) -> Fields:
        self._write_inputs(inputs)
        outputs, self._output_bytes[:] = self._outputs, self._cleared
        outputs.tick = inputs["tick"]
        if status := self._library.hil_step(*self._arguments):
            raise SoftwareError(f"hil_step returned {status}")
        fields = {"tick": outputs.tick}
        for name, flag, values, count in self._lists:
            if getattr(outputs, flag):
                fields[name] = values[:count]
        if not 0 <= (count := outputs.telemetry_count) <= interface.MAX_TELEMETRY:
            raise SoftwareError(f"published {count} numbers, of at most {interface.MAX_TELEMETRY}")
        if count:
            fields["telemetry"] = {
                (each.name or b"").decode(errors="replace"): each.value
                for each in self._telemetry[:count]
            }
        return fields

    def stop(self) -> None:
        self._library.hil_stop()
