"""The interface's messages as ctypes structs, which are made once and filled in each step."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from hil.software import c_layout, interface
from hil.software.c_layout import Member
from hil.software.interface import Message

Writer = Callable[[Any], None]
_TYPES: dict[str, Any] = {
    interface.NUMBER: ctypes.c_double,
    interface.INTEGER: ctypes.c_int64,
    interface.FLAG: ctypes.c_int32,
    interface.TEXT: ctypes.c_char_p,
}


def _element_type(member: Member) -> Any:
    kind = struct_type(member.kind) if isinstance(member.kind, Message) else _TYPES[member.kind]
    for size in reversed(member.sizes):
        kind *= c_layout.SIZES[size] if isinstance(size, str) else size
    return kind


@functools.cache
def struct_type(message: Message) -> Any:
    fields = [
        (each.name, ctypes.POINTER(_element_type(each)) if each.pointer else _element_type(each))
        for each in c_layout.members(message)
    ]
    return type(f"hil_{message.name}", (ctypes.Structure,), {"_fields_": fields})


def writer_for(message: Message, struct: Any) -> Writer:
    """A function that copies a message's fields into the struct."""
    given = (member for member in c_layout.members(message) if member.meaning)  # and not counts
    writers = [(member.name, _member_writer(member, struct)) for member in given]
    if message is c_layout.TRACKER_SAMPLES:  # which only C needs: the message has a bare list
        return writers[0][1]

    def write(fields: Any) -> None:
        for name, writer in writers:
            writer(fields[name])

    return write


def _member_writer(member: Member, struct: Any) -> Writer:
    if member.pointer:
        return _list_writer(member, struct)
    if member.sizes or isinstance(member.kind, Message):
        return _writer_into(getattr(struct, member.name), member)
    if member.kind == interface.TEXT:
        return lambda text: setattr(struct, member.name, text.encode())
    return functools.partial(setattr, struct, member.name)


def _writer_into(place: Any, member: Member) -> Writer:
    """For a struct or an array."""
    if isinstance(place, ctypes.Structure):
        assert isinstance(member.kind, Message)
        return writer_for(member.kind, place)
    if not isinstance(place[0], ctypes.Structure | ctypes.Array):
        return functools.partial(place.__setitem__, slice(None))
    writers = [_writer_into(element, member) for element in place]

    def write(values: Any) -> None:
        for writer, value in zip(writers, values, strict=False):
            writer(value)

    return write


def _list_writer(member: Member, struct: Any) -> Writer:
    """Its array is made again only when a list does not fit it."""
    length, count, into = 0, f"{member.name}_count", None
    grows = isinstance(member.kind, Message)  # other lists keep their length

    def write(values: Any) -> None:
        nonlocal length, into
        if len(values) > length:
            length = len(values) * (2 if grows else 1)
            setattr(struct, member.name, array := (_element_type(member) * length)())
            into = _writer_into(array, member)
        if into:
            into(values)
        if member.counted:
            setattr(struct, count, len(values))

    return write
