"""The failures that users are told about in a sentence, each with its exit status."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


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

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause

    def under(self, parent: str) -> BadKeyError:
        return BadKeyError(f"{parent}.{self.key}" if self.key else parent, self.cause)

    def in_file(self, path: object) -> InputError:
        return InputError(f"{path}: {self}")


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Put a table's key before those of errors within it."""
    try:
        yield
    except BadKeyError as error:
        raise error.under(parent) from None
