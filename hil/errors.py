"""The failures that users are told about in a sentence, each with its exit status."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class HilError(Exception):
    """Base of every failure that is reported without a traceback."""

    exit_status = 2


class InputError(HilError):
    """A file or an option is wrong."""


class DeviceError(HilError):
    """A device or its link cannot be opened, or has stopped working."""


class NoSafePlanError(HilError):
    """Guidance found no way to the goal that keeps every constraint."""

    exit_status = 1


class AbortError(HilError):
    """A fault, a signal or the operator ended the run."""

    exit_status = 3


class FaultError(AbortError):
    """`source` is a device, a link, or "body", "estimate", "law", "loop" or "software"."""

    def __init__(self, source: str, cause: str) -> None:
        super().__init__(source, cause)
        self.source, self.cause = source, cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


class BadKeyError(InputError):
    """A wrong value, raised where the key is known but the file is not."""

    def __init__(self, key: str, cause: str, others: Sequence[BadKeyError] = ()) -> None:
        super().__init__(key, cause)
        self.key, self.cause, self.others = key, cause, tuple(others)

    def __str__(self) -> str:
        ours = f"{self.key}: {self.cause}" if self.key else self.cause
        return "\n".join([ours, *map(str, self.others)])

    def each(self) -> list[BadKeyError]:
        return [BadKeyError(self.key, self.cause), *self.others]

    def under(self, parent: str) -> BadKeyError:
        key = ".".join(filter(None, [parent, self.key]))
        return BadKeyError(key, self.cause, [other.under(parent) for other in self.others])

    def in_file(self, path: object) -> InputError:
        return InputError("\n".join(f"{path}: {error}" for error in self.each()))


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Put a table's key before those of errors within it."""
    try:
        yield
    except BadKeyError as error:
        raise error.under(parent) from None


class SpoiltError(AttributeError):
    """A check needs a part of the file that is already known to be wrong."""


class _Spoilt:
    def _refuse(self, *_: object) -> NoReturn:
        raise SpoiltError

    __getattr__ = __bool__ = __iter__ = __len__ = __getitem__ = __float__ = _refuse


SPOILT: Any = _Spoilt()
"""Stands in for a wrong part of a file. A check that uses it is skipped, as it would mislead."""


class Mistakes:
    """Gathers what is wrong with a file. As a context, it raises them all at its end."""

    def __init__(self) -> None:
        self.found: list[BadKeyError] = []

    def __enter__(self) -> Mistakes:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and self.found:
            first, *others = self.found
            raise BadKeyError(first.key, first.cause, others)

    def add(self, key: str, cause: str) -> None:
        self.found.append(BadKeyError(key, cause))

    def lines(self, path: object) -> list[str]:
        return [str(error.in_file(path)) for error in self.found]

    @contextmanager
    def noting(self, parent: str = "") -> Iterator[None]:
        """A mistake ends only this block."""
        try:
            yield
        except BadKeyError as error:
            self.found += error.under(parent).each()
        except SpoiltError:
            pass

    def sift(self, part: T, require: Callable[..., object], *more: object) -> T:
        """The part if `require(part, *more)` passes, and otherwise SPOILT."""
        with self.noting():
            require(part, *more)
            return part
        spoilt: T = SPOILT
        return spoilt

    def sift_each(
        self, parts: tuple[T, ...], require: Callable[[T, str], object], key: str
    ) -> tuple[T, ...]:
        """Each part's own key is given to `require`."""
        with self.noting():  # the whole list may be spoilt
            return tuple(self.sift(part, require, f"{key}[{i}]") for i, part in enumerate(parts))
        return parts
