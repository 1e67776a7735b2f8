"""`run.log`: kept in memory while a run lasts, by all its processes, and written at its end."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO

from hil.escaping import escaped_lines
from hil.files import replacing
from hil.log import logged, logger, trace
from hil.outcome import Event
from hil.runtime.job import Job

_LIBRARIES = ("can",)  # whose warnings say what a link met
_MOST_LINES = 5000  # of one level from one process, as trouble may come in every tick


class _Handler(logging.StreamHandler[TextIO]):
    def __init__(self, stream: TextIO, process: str) -> None:
        super().__init__(stream)
        self.setFormatter(logging.Formatter(f"%(asctime)s {process} %(levelname)s %(message)s"))
        self._counts: dict[int, int] = {}

    def format(self, record: logging.LogRecord) -> str:
        return escaped_lines(super().format(record))

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        if not isinstance(sys.exception(), OSError):  # `ulimit -f` limits shared memory too
            super().handleError(record)

    def emit(self, record: logging.LogRecord) -> None:
        self._counts[record.levelno] = count = self._counts.get(record.levelno, 0) + 1
        if count <= _MOST_LINES:
            super().emit(record)
        if count == _MOST_LINES:
            with contextlib.suppress(OSError):
                self.stream.write(f"later {record.levelname} lines of this process are left out\n")


@contextlib.contextmanager
def collecting(stream: TextIO, process: str) -> Iterator[None]:
    """Send this process's log to a stream, with any exception that ends the block."""
    handler, loggers = _Handler(stream, process), [logger, *map(logging.getLogger, _LIBRARIES)]
    with contextlib.ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)
        for each in loggers:
            each.addHandler(handler)
            stack.callback(each.removeHandler, handler)
            # A lab's own handlers may print or write, which an armed loop must not do.
            stack.callback(setattr, each, "propagate", each.propagate)
            each.propagate = False
        try:
            yield
        except Exception as error:
            logger.error("ended by %s", trace(error))
            raise


def shared_stream(log_fd: int) -> TextIO:
    """Processes that inherit a descriptor share its offset, so their lines never overlap."""
    unbuffered = open(log_fd, "wb", 0, closefd=False)  # noqa: SIM115
    return io.TextIOWrapper(unbuffered, "utf-8", "backslashreplace", write_through=True)


def shared_text(log_fd: int) -> str:
    return os.pread(log_fd, os.fstat(log_fd).st_size, 0).decode(errors="replace")


def log_event(event: Event) -> None:
    logger.info("at %.3f s, %s: %s", event.t_s, event.kind, event.text)


def write_log(job: Job, text: str) -> None:
    if job.folder:
        with logged("writing run.log"), replacing(job.folder / "run.log") as draft:
            draft.write_text(text, "utf-8", "backslashreplace")


@contextlib.contextmanager
def run_log(job: Job, log_fd: int | None = None) -> Iterator[None]:
    """Round a whole run. With `log_fd`, its other processes can add to the log."""
    memory, setup = io.StringIO(), job.setup
    try:
        with collecting(memory if log_fd is None else shared_stream(log_fd), "main"):
            logger.info("%s", job.info)
            logger.info(
                "scenario %s, bench %s", setup.scenario_source.path, setup.bench_source.path
            )
            yield
    finally:
        write_log(job, memory.getvalue() if log_fd is None else shared_text(log_fd))
