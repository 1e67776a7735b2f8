"""Starting and ending a run's other processes."""

from __future__ import annotations

import importlib
import mmap
import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence

from hil.errors import HilError
from hil.log import logger, trace
from hil.runtime import signals
from hil.runtime.realtime.channel import Channel
from hil.runtime.run_log import collecting, shared_stream


class Child:
    """Runs `main` of a module, with the other end of the channel.

    It has a session of its own, so the terminal's Ctrl-C and hang-up reach only the supervisor.
    """

    def __init__(self, module: str, shared_fds: Sequence[int] = (), log_fd: int = 2) -> None:
        ours, theirs = socket.socketpair()
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, module, str(theirs.fileno()), str(log_fd)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), log_fd, *shared_fds],
                start_new_session=True,
                env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
            )
        self.channel = Channel(ours)

    def end(self, patience_s: float) -> None:
        """Wait for it to leave by itself, and then kill it."""
        try:
            self.process.wait(patience_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait(5.0)

    def close(self) -> None:
        self.channel.close()
        self.end(3.0)

    def fate(self) -> str:
        status = self.process.returncode
        if status is not None and status < 0:
            return f"was killed by {signal.Signals(-status).name}"
        return "crashed"


def mapped(descriptor: int) -> mmap.mmap:
    return mmap.mmap(descriptor, 0)


def is_cut(lifeline_fd: int) -> bool:
    """A lifeline is a pipe that nobody writes to: it ends when its last holder does."""
    return bool(select.select([lifeline_fd], [], [], 0)[0])


def _be_child(module: str, channel_fd: str, log_fd: str) -> None:
    # No signal ends a child at once: the wheels must be stopped, and the stop recorded.
    log = collecting(shared_stream(int(log_fd)), module.rpartition(".")[2])
    with signals.caught() as heard, log:
        parent = Channel(socket.socket(fileno=int(channel_fd)))
        main = importlib.import_module(module).main
        try:
            if orders := parent.next():
                main(parent, orders, heard)
        except HilError as error:
            logger.info("ended by %s", trace(error))
            parent.send(error)


if __name__ == "__main__":
    _be_child(*sys.argv[1:])
