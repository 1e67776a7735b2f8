"""The interface's fields as C structs: one layout, for the header and for the library's host."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from hil.limits import MAX_WHEELS
from hil.software import interface
from hil.software.interface import Field, Message

SCALARS = {
    interface.NUMBER: "double",
    interface.INTEGER: "int64_t",
    interface.FLAG: "int32_t",
    interface.TEXT: "const char *",
}
SIZES = {"HIL_MAX_WHEELS": MAX_WHEELS, "HIL_MAX_TELEMETRY": interface.MAX_TELEMETRY}

OPTION = Message(
    "option",
    "One of the options. A table's keys are joined with dots",
    (
        Field("name", "Such as kp, or filter.gain", kind=interface.TEXT),
        Field("text", "Its value if that is text, or else empty", kind=interface.TEXT),
        Field("numbers", "Its numbers in order, where true is 1", ("number",)),
    ),
)
NAMED_NUMBER = Message(
    "named_number",
    "A number of the software's own telemetry",
    (
        Field("name", "It must still be readable after hil_step returns", kind=interface.TEXT),
        Field("value", "It must be finite"),
    ),
)
TRACKER_SAMPLES = Message(
    "tracker_samples",
    "What one tracker has given since the last step",
    (Field("samples", "Oldest first", (interface.EACH_SAMPLE,), interface.TRACKER_SAMPLE),),
)
STRUCTS = (*interface.PARTS, OPTION, NAMED_NUMBER, TRACKER_SAMPLES, *interface.MESSAGES)


class Member(NamedTuple):
    name: str
    kind: str | Message
    meaning: str
    sizes: tuple[int | str, ...] = ()  # of an array; a name is one of SIZES
    pointer: bool = False  # to a list of those
    counted: bool = False  # the member before it has that list's length


def members(message: Message) -> Iterator[Member]:
    for field in message.fields:
        yield from _owned(field) if message is interface.OUTPUTS else _lent(field, message)


def _lent(field: Field, message: Message) -> Iterator[Member]:
    """The harness owns this memory, so a list is a pointer. Most have the config's lengths."""
    name, meaning, shape, kind, _ = field
    if kind == interface.OPTIONS:
        shape, kind = ("option",), OPTION
    elif shape == (interface.EACH_TRACKER, interface.EACH_SAMPLE):
        shape, kind = shape[:1], TRACKER_SAMPLES
    if shape and isinstance(shape[0], str):
        if counted := message is not interface.INPUTS or shape[0] == interface.EACH_SAMPLE:
            yield Member(f"{name}_count", interface.INTEGER, "")
        else:
            meaning += f". One for each {shape[0]}"
        yield Member(name, kind, meaning, shape[1:], pointer=True, counted=counted)
    else:
        yield Member(name, kind, meaning, shape)


def _owned(field: Field) -> Iterator[Member]:
    """The software fills these in, so they are arrays of the largest size."""
    name, meaning, shape, kind, optional = field
    if kind == interface.TELEMETRY:
        yield Member(f"{name}_count", interface.INTEGER, "")
        yield Member(name, NAMED_NUMBER, meaning, ("HIL_MAX_TELEMETRY",))
        return
    if optional:
        yield Member(f"has_{name}", interface.FLAG, "")
    sizes = tuple("HIL_MAX_WHEELS" if size == interface.EACH_WHEEL else size for size in shape)
    yield Member(name, kind, meaning, sizes)
