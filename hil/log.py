"""The diagnostic log, for what went wrong in a way that a run's events do not show."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("hil")


def trace(error: BaseException) -> str:
    """Python's own traceback reads the source files, and an armed loop must not touch the disk."""
    frames = traceback.walk_tb(error.__traceback__)
    places = (f"\n    {f.f_code.co_filename}:{line}, in {f.f_code.co_name}" for f, line in frames)
    return repr(error) + "".join(places)


@contextmanager
def logged(doing: str) -> Iterator[None]:
    """For work whose failure must not keep what follows from being done, such as closing."""
    try:
        yield
    except Exception as error:
        logger.warning("%s failed: %s", doing, trace(error))
