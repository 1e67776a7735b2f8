"""One physical unit that is several of a bench's devices, such as a gyro and its own attitude."""

from __future__ import annotations

from typing import Generic, TypeVar

S = TypeVar("S")


class PartOfUnit(Generic[S]):
    """The first on a line answers the host for all. Each sends its own readings."""

    def __init__(self, settings: S) -> None:
        self.settings, self.answers = settings, True
        self.parts: list[PartOfUnit[S]] = [self]

    def join(self, first: object) -> None:
        if isinstance(first, PartOfUnit):
            self.settings, self.parts, self.answers = first.settings, first.parts, False
            self.parts.append(self)
