"""SLIP framing (RFC 1055), with an end byte on both sides of a frame."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
_END, _ESC = b"\xc0", b"\xdb"


def encode(body: bytes) -> bytes:
    return _END + body.replace(_ESC, _ESC + b"\xdd").replace(_END, _ESC + b"\xdc") + _END


class Parser(Generic[T]):
    """`decode` is given whatever lies between two end bytes, and raises ValueError for noise.

    It returns None for a sound frame that is to be skipped.
    """

    def __init__(self, longest: int, decode: Callable[[bytes], T | None]) -> None:
        self._longest = 2 * longest  # if every byte is escaped
        self._decode, self._partial = decode, b""
        self.bad_frames = 0

    def feed(self, data: bytes) -> list[T]:
        *frames, partial = (self._partial + data).split(_END)
        self._partial, messages = partial[-self._longest :], []
        for frame in filter(None, frames):
            body = frame.replace(_ESC + b"\xdc", _END).replace(_ESC + b"\xdd", _ESC)
            try:
                if (message := self._decode(body)) is not None:
                    messages.append(message)
            except ValueError:
                self.bad_frames += 1
        return messages
