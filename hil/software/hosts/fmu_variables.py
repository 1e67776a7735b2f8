"""An FMU's variables, and finding one number or a whole array among them by name."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

FLOATS = ("Real", "Float64", "Float32")
INTEGERS = {  # each with its range
    "Integer": range(-(2**31), 2**31),
    **{f"Int{bits}": range(-(2 ** (bits - 1)), 2 ** (bits - 1)) for bits in (8, 16, 32, 64)},
    **{f"UInt{bits}": range(2**bits) for bits in (8, 16, 32, 64)},
}
NUMERIC = (*FLOATS, *INTEGERS, "Boolean")
STRUCTURAL = "structuralParameter"
_INDEXED = re.compile(r"(.+?)((?:\[\d+(?:, ?\d+)*\])+)")


class Variable(NamedTuple):
    name: str
    reference: int
    type: str  # as in the names of FMI's functions, so an enumeration is an integer
    causality: str
    shape: tuple[int, ...] = ()
    aliases: tuple[str, ...] = ()

    @property
    def elements(self) -> list[Element]:
        """Those of an FMI 3 array are named from 1, as in Modelica and Simulink."""
        indices = itertools.product(*(range(1, size + 1) for size in self.shape))
        return [
            Element(f"{self.name}[{','.join(map(str, index))}]" if index else self.name, self, n)
            for n, index in enumerate(indices)
        ]


class Element(NamedTuple):
    name: str
    variable: Variable
    offset: int


class Array(NamedTuple):
    elements: list[Element]  # row by row
    shape: tuple[int, ...]


def split_index(name: str) -> tuple[str, tuple[int, ...]]:
    """Both `x[1,2]` and `x[1][2]` give `("x", (1, 2))`."""
    if not (match := _INDEXED.fullmatch(name)):
        return name, ()
    return match[1], tuple(map(int, re.findall(r"\d+", match[2])))


class Variables:
    def __init__(self, variables: Iterable[Variable]) -> None:
        self.all = list(variables)
        self._named = {name: each for each in self.all for name in (each.name, *each.aliases)}
        self._scalars: dict[str, dict[tuple[int, ...], Variable]] = {}
        for name, variable in self._named.items():
            base, index = split_index(name)
            if index and not variable.shape:
                self._scalars.setdefault(base, {})[index] = variable

    def names(self, *causalities: str) -> list[str]:
        """With an array of scalars named once."""
        found = (split_index(each.name)[0] for each in self.all if each.causality in causalities)
        return list(dict.fromkeys(found))

    def causality(self, name: str) -> str | None:
        variable = self._named.get(name) or next(iter(self._scalars.get(name, {}).values()), None)
        return variable.causality if variable else None

    def find(self, name: str) -> Array | None:
        """Raises ValueError for an array that lacks an element."""
        if variable := self._named.get(name):
            return Array(variable.elements, variable.shape)
        if scalars := self._scalars.get(name):
            return _joined(name, scalars)
        base, index = split_index(name)
        if not (variable := self._named.get(base)) or not variable.shape:
            return None
        elements = variable.elements
        if found := [each for each in elements if split_index(each.name)[1] == index]:
            return Array(found, ())
        span = f"{elements[0].name} to {elements[-1].name}" if elements else "none"
        raise ValueError(f"the FMU has no {name}; the elements of that array are {span}")


def _joined(name: str, scalars: dict[tuple[int, ...], Variable]) -> Array:
    """Exporters count from 0 or from 1."""
    if len(set(map(len, scalars))) == 1:
        shape = tuple(max(each) + (0 in each) for each in zip(*scalars, strict=True))
        if math.prod(shape) == len(scalars):
            return Array([scalars[index].elements[0] for index in sorted(scalars)], shape)
    found = ", ".join(variable.name for variable in scalars.values())
    raise ValueError(f"the FMU's {name} is not a whole array, as it has only {found}")
