"""Hosting a Python class."""

from __future__ import annotations

import traceback
from pathlib import Path
from typing import Any

from hil.errors import BadKeyError
from hil.software.hosts.host import Fields, SoftwareError
from hil.software.importing import import_class, last_words


class Message(dict[str, Any]):
    """A map whose fields can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"there is no field '{name}'; known: {', '.join(self)}") from None


def _readable(value: Any) -> Any:
    if isinstance(value, dict):
        return Message({name: _readable(each) for name, each in value.items()})
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return list(map(_readable, value))
    return value


class PythonClass:
    def __init__(self, source: str) -> None:
        try:
            self._software = import_class(source, Path.cwd())()
        except (Exception, SystemExit) as error:
            raise BadKeyError("python", f"cannot make {source}: {last_words(error)}") from None
        if not callable(getattr(self._software, "step", None)):
            raise BadKeyError("python", f"{source} has no method step(self, inputs)")

    def _call(self, name: str, *arguments: Any) -> Any:
        try:
            return getattr(self._software, name)(*arguments)
        except (Exception, SystemExit) as error:
            raise SoftwareError(f"raised {last_words(error)}", traceback.format_exc()) from None

    def start(self, config: Fields) -> None:
        if hasattr(self._software, "start"):
            self._call("start", _readable(config))

    def step(self, inputs: Fields) -> Fields:
        outputs = self._call("step", _readable(inputs))
        if not isinstance(outputs, dict):
            raise SoftwareError(f"returned {outputs!r:.80}, not a dict of outputs")
        return {"tick": inputs["tick"], **outputs}

    def stop(self) -> None:
        if hasattr(self._software, "stop"):
            self._call("stop")
