"""Deciding which of an FMU's variables each of our fields and options goes to, or comes from."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hil.errors import BadKeyError
from hil.schema import suggestion
from hil.software import interface
from hil.software.fmu_names import FIELDS, INPUT, OUTPUT, PARAMETER
from hil.software.hosts.fmu_variables import (
    FLOATS,
    INTEGERS,
    NUMERIC,
    STRUCTURAL,
    Array,
    Element,
    Variables,
    split_index,
)
from hil.software.hosts.host import Fields
from hil.software.interface import MAX_TELEMETRY, TELEMETRY, Field

_CAUSALITIES = {PARAMETER: (PARAMETER, STRUCTURAL, INPUT), INPUT: (INPUT,), OUTPUT: (OUTPUT,)}
_TYPES = {
    interface.NUMBER: (FLOATS, "a real variable"),
    interface.INTEGER: ((*FLOATS, *INTEGERS), "an integer or real variable"),
    interface.FLAG: (NUMERIC, "a Boolean or numeric variable"),
}
_TORQUES = ("wheel_torque_nm", "body_torque_nm")
_MOST_LISTED = 40


def flattened(value: Any) -> list[Any]:
    """Row by row."""
    if not isinstance(value, list | tuple):
        return [value]
    return [each for row in value for each in flattened(row)]


def dotted(options: Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _shape_of(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list):
        return ()
    if len(shapes := set(map(_shape_of, value))) > 1:
        raise ValueError("its rows must all be of one length")
    return (len(value), *next(iter(shapes), ()))


def _fits(found: Sequence[int], wanted: Sequence[int]) -> bool:
    """A column is as good as a row, and a matrix may be written out row by row."""
    sizes = [[size for size in shape if size != 1] for shape in (found, wanted)]
    same = sizes[0] == sizes[1] or min(map(len, sizes)) <= 1
    return same and math.prod(found) == math.prod(wanted)


def _size(shape: Sequence[int]) -> str:
    return " by ".join(map(str, shape)) or "1"


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return (", ".join(names[:_MOST_LISTED]) or "none") + more


def _guess(name: str, known: Sequence[str]) -> str:
    """Nothing unless one is near."""
    spelling = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name.lower(), spelling, n=1, cutoff=0.5)
    return f" (did you mean '{spelling[nearest[0]]}'?)" if nearest else ""


def _converted(value: Any, element: Element) -> Any:
    kind, number = element.variable.type, isinstance(value, int | float)
    if (kind == "String" and isinstance(value, str)) or (kind in FLOATS and number):
        return value
    if kind == "Boolean" and value in (False, True):
        return bool(value)
    if kind in INTEGERS and number and value % 1 == 0 and int(value) in INTEGERS[kind]:
        return int(value)
    raise ValueError(f"the FMU's {element.name} is of type {kind}, which cannot hold {value!r}")


class Wiring:
    """Raises BadKeyError. What `names` and `options` give goes before any default name."""

    def __init__(
        self, variables: Variables, names: Fields, parameters: Fields, options: Fields
    ) -> None:
        self._variables, self._parameters = variables, parameters
        self.constants: dict[Element, Any] = {}
        self.inputs: dict[Element, tuple[str, int]] = {}  # a field, and a place in it when flat
        self._outputs: dict[str, dict[int, Element]] = {}
        self._wired: set[tuple[str, str]] = set()  # each field's role and name
        self._spare: dict[str, BadKeyError] = {}  # raised unless the FMU is given that count
        self._taken: set[Element] = set()
        self._chosen: list[Element] | None = None  # for telemetry
        for wire, table, entries in (
            (self._wire_name, "names", names.items()),
            (self._wire_option, "options", dotted(options)),
        ):
            for key, value in entries:
                try:
                    wire(key, value)
                except ValueError as error:
                    raise BadKeyError(f"{table}.{key}", str(error)) from None
        try:
            self._wire_defaults()
        except ValueError as error:
            raise BadKeyError("fmu", str(error)) from None
        for count, mistake in self._spare.items():
            if (PARAMETER, count) not in self._wired:
                raise mistake
        self._require_inputs_fed()
        self.outputs = self._whole_outputs()
        self.telemetry = self._telemetry()

    def _find(self, name: str, causalities: Sequence[str]) -> Array:
        if found := self._variables.find(name):
            return found
        known = self._variables.names(*causalities)
        kinds = [f"{kind}s" for kind in causalities if kind != STRUCTURAL]
        raise ValueError(
            f"the FMU has no variable '{name}'{_guess(name, known)}; "
            f"its {' and '.join(kinds)} are: {_listed(known)}"
        )

    def _find_all(self, target: Any, causalities: Sequence[str]) -> Array:
        if not all(isinstance(name, str) for name in flattened(target)):
            raise ValueError("must be the name of one of the FMU's variables, or a list of names")
        if isinstance(target, str):
            return self._find(target, causalities)
        elements = [e for name in flattened(target) for e in self._find(name, causalities).elements]
        return Array(elements, (len(elements),))

    def _wire_name(self, key: str, target: Any) -> None:
        if key == TELEMETRY:
            self._chosen = self._find_all(target, (OUTPUT, "local")).elements
            _require_type(self._chosen, key, interface.FLAG)
            return
        name, index = split_index(key)
        roles = {role: each for role in FIELDS for each in FIELDS[role] if each.name == name}
        if not roles:
            known = [*(field.name for fields in FIELDS.values() for field in fields), TELEMETRY]
            raise ValueError(f"is not one of the harness's fields; {suggestion(name, known)}")
        found = self._find_all(target, [each for role in roles for each in _CAUSALITIES[role]])
        # `estimate_xyzw` is both an input and an output.
        theirs = {element.variable.causality for element in found.elements}
        role = next((role for role in roles if role in theirs), next(iter(roles)))
        label = target if isinstance(target, str) else "list"
        self._wire(role, roles[role], index, found, f"names.{key}", label)

    def _wire_option(self, name: str, value: Any) -> None:
        found = self._find(name, _CAUSALITIES[PARAMETER])
        _require_causality(found.elements, "an option", PARAMETER)
        if not _fits(found.shape, shape := _shape_of(value)):
            raise ValueError(f"has size {_size(shape)}, but the FMU's has {_size(found.shape)}")
        for element, each in zip(found.elements, flattened(value), strict=True):
            self._take(element)
            self.constants[element] = _converted(each, element)

    def _wire_defaults(self) -> None:
        named_torque = any(name in self._outputs for name in _TORQUES)
        for role, fields in FIELDS.items():
            for field in fields:
                name, causality = field.name, self._variables.causality(field.name)
                # A parameter with an input's name is a mistake, and a local variable is not.
                ours = causality in _CAUSALITIES[PARAMETER if role == INPUT else role]
                if not ours or (role, name) in self._wired or (named_torque and name in _TORQUES):
                    continue
                if self._taken.isdisjoint((found := self._find(name, ())).elements):
                    self._wire(role, field, (), found, "fmu", name)

    def _shape(self, field: Field) -> list[int]:
        counts = self._parameters
        return [counts[f"{size}_count"] if isinstance(size, str) else size for size in field.shape]

    def _wire(
        self, role: str, field: Field, index: tuple[int, ...], found: Array, key: str, label: str
    ) -> None:
        """Joins a field, or its row or element at `index`, to what was found."""
        name, shape = field.name, self._shape(field)
        if len(index) > len(shape) or any(n >= size for n, size in zip(index, shape, strict=False)):
            raise ValueError(f"is outside {name}, which has size {_size(shape)} and counts from 0")
        _require_causality(found.elements, name, role)
        _require_type(found.elements, name, field.kind)
        part = shape[len(index) :]
        if not _fits(found.shape, part):
            ours = name + "".join(f"[{n}]" for n in index)
            cause = f"{ours} has size {_size(part)} here, but "
            cause += f"the FMU's {label} has size {_size(found.shape)}"
            each = field.shape[0] if field.shape and not index else None
            rows = len(found.elements) // math.prod(part[1:])
            roomy = isinstance(each, str) and rows > part[0]
            if not (roomy and _fits(found.shape, [rows, *part[1:]])):
                raise ValueError(cause)
            cause += f"; it may have spare rows only if it takes {each}_count"
            self._spare[f"{each}_count"] = BadKeyError(key, cause)
        self._wired.add((role, name))
        first = sum(n * math.prod(shape[axis + 1 :]) for axis, n in enumerate(index))
        for place, element in enumerate(found.elements, first):
            self._join(role, name, place if place < math.prod(shape) else None, element)

    def _join(self, role: str, name: str, place: int | None, element: Element) -> None:
        """An element of a spare row has no place."""
        if role == OUTPUT:
            self._taken.add(element)
            given = self._outputs.setdefault(name, {})
            if place is not None and given.setdefault(place, element) != element:
                raise ValueError(f"element {place} of {name} is named twice")
            return
        self._take(element)
        if place is None:
            self.constants[element] = 0
        elif role == INPUT:
            self.inputs[element] = name, place
        else:
            value = flattened(self._parameters[name])[place]
            if name == "seed" and element.variable.type in INTEGERS:
                value %= INTEGERS[element.variable.type].stop  # a campaign's seeds have 63 bits
            self.constants[element] = _converted(value, element)

    def _take(self, element: Element) -> None:
        if element in self._taken:
            raise ValueError(f"the FMU's {element.name} is given two values")
        self._taken.add(element)

    def _require_inputs_fed(self) -> None:
        """And that no parameter is fed in part, as an FMI 3 array can only be set whole."""
        fed = {element.variable for element in self.constants}
        usable = (each for each in self._variables.all if each.type != "Binary")  # no field fits it
        wanted = (each for each in usable if each.causality == INPUT or each in fed)
        unfed = [e.name for each in wanted for e in each.elements if e not in self._taken]
        if unfed:
            ours = [field.name for role in (INPUT, PARAMETER) for field in FIELDS[role]]
            word = split_index(unfed[0])[0].rpartition(".")[2]
            hint = _guess(word, ours[: len(FIELDS[INPUT])]) or _guess(word, ours)
            raise BadKeyError(
                "fmu",
                f"nothing feeds the FMU's {_listed([unfed[0] + hint, *unfed[1:]])}. Give each a "
                "field in [software.names], or a constant in options. "
                f"Its inputs are: {_listed(self._variables.names(INPUT))}. "
                f"The harness's fields are: {', '.join(ours)}",
            )

    def _whole_outputs(self) -> dict[str, list[Element]]:
        if (count := sum(name in self._outputs for name in _TORQUES)) != 1:
            both, word = ("both", "and") if count else ("neither", "nor")
            raise BadKeyError(
                "fmu",
                f"has {both} {_TORQUES[0]} {word} {_TORQUES[1]} as an output. Name one of them in "
                f"[software.names]. Its outputs are: {_listed(self._variables.names(OUTPUT))}",
            )
        outputs = {}
        for field in (field for field in FIELDS[OUTPUT] if field.name in self._outputs):
            places, given = range(math.prod(self._shape(field))), self._outputs[field.name]
            if missing := [f"{field.name}[{place}]" for place in places if place not in given]:
                raise BadKeyError("names", f"names no variable for {_listed(missing)}")
            outputs[field.name] = [given[place] for place in places]
        return outputs

    def _telemetry(self) -> list[Element]:
        if (elements := self._chosen) is None:
            outputs = (each for each in self._variables.all if each.causality == OUTPUT)
            numbers = (e for each in outputs if each.type in NUMERIC for e in each.elements)
            elements = [element for element in numbers if element not in self._taken]
        if len(elements) > MAX_TELEMETRY:
            cause = f"the FMU has {len(elements)} numbers to publish; list at most {MAX_TELEMETRY}"
            raise BadKeyError(f"names.{TELEMETRY}", cause)
        return elements


def _require_causality(elements: Iterable[Element], name: str, role: str) -> None:
    for element in elements:
        if (causality := element.variable.causality) not in _CAUSALITIES[role]:
            wanted = "parameter or input" if role == PARAMETER else role
            cause = f"has causality {causality}, but {name} needs causality {wanted}"
            raise ValueError(f"the FMU's {element.name} {cause}")


def _require_type(elements: Iterable[Element], name: str, kind: Any) -> None:
    types, wanted = _TYPES[kind]
    for element in elements:
        if element.variable.type not in types:
            cause = f"is of type {element.variable.type}, but {name} needs {wanted}"
            raise ValueError(f"the FMU's {element.name} {cause}")
