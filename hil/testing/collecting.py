"""A scenario file as a test."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from hil.config.reading import parse_toml, read_text
from hil.errors import InputError
from hil.escaping import escaped


class ScenarioTest(pytest.Function):
    """A function, so that a lab's automatic fixtures, which may power its rig, run round it."""

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, self.name


class ScenarioFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        with contextlib.suppress(InputError):  # its test says what is wrong
            data = parse_toml(read_text(self.path), self.path)
            if "wheels" in data and "steps" not in data:
                return  # a bench, kept among the scenarios

        def run(_hil_run_manager: Any) -> None:
            _hil_run_manager.run_scenario(self.path)

        yield ScenarioTest.from_parent(self, name=escaped(self.path.stem), callobj=run)
