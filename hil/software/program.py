"""A lab's program as a process: starting it, what it prints, and how it ended."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from hil.files import shared_file
from hil.log import logged, logger

_LAUNCHER = str(Path(__file__).with_name("launch.py"))
_BURST_BYTES, _STEP_BYTES = 1 << 20, 1 << 12  # it may print this much, and more with each step
_KEPT_BYTES = 1 << 16  # of the start and of the end, for the log
_LAST_LINES, _LAST_BYTES = 3, 300


class Program:
    """No method waits, but `close`. It prints into memory, so it never waits for us either."""

    def __init__(
        self,
        command: Sequence[str],
        folder: Path,
        environment: Mapping[str, str],
        *,
        realtime: bool,
        on_terminal: bool = False,
    ) -> None:
        """Raises OSError. A program `on_terminal` has ours, for a debugger."""
        self._grouped = os.name == "posix" and not on_terminal
        if os.name == "posix":
            mode = "realtime" if realtime else "lockstep"
            command = [sys.executable, "-I", "-S", _LAUNCHER, str(os.getpid()), mode, *command]
        self._printed_fd = shared_file(0)
        self._first, self._earlier, self._dropped = b"", b"", 0  # of what was cleared from it
        self._allowed = _BURST_BYTES  # how far the file may grow
        output = None if on_terminal else self._printed_fd
        try:
            self._process = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, "PYTHONUNBUFFERED": "1", **environment},
                stdin=None if on_terminal else subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=self._grouped,
            )
        except OSError:
            os.close(self._printed_fd)
            raise

    def _size(self) -> int:
        return os.lseek(self._printed_fd, 0, os.SEEK_END)  # where the program writes anyway

    def _read(self, start: int, count: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._printed_fd, count, start)
        os.lseek(self._printed_fd, start, os.SEEK_SET)
        return os.read(self._printed_fd, count)

    def _end(self, count: int) -> bytes:
        size = self._size()
        return (self._earlier + self._read(max(0, size - count), count))[-count:]

    def floods(self) -> bool:
        return self._size() > self._allowed

    def allow_more(self) -> bool:
        """Once for each step. Returns whether it has kept within what it may print."""
        if (size := self._size()) > self._allowed:
            return False
        self._allowed = min(self._allowed + _STEP_BYTES, size + _BURST_BYTES)
        if size > _BURST_BYTES:
            self._first = self._first or self._read(0, _KEPT_BYTES)
            self._earlier = self._end(_KEPT_BYTES)
            os.ftruncate(self._printed_fd, 0)
            os.lseek(self._printed_fd, 0, os.SEEK_SET)  # the program shares this offset
            self._dropped, self._allowed = self._dropped + size, self._allowed - size
        return True

    def last_printed(self) -> str:
        lines = self._end(_LAST_BYTES).decode(errors="replace").strip().splitlines()
        return "\n".join(lines[-_LAST_LINES:])

    @property
    def status(self) -> int | None:
        """None while it runs, and negative for a signal."""
        return self._process.poll()

    def fate(self) -> str:
        """How it ended, or "" while it runs."""
        if (status := self.status) is None:
            return ""
        if status >= 0:
            return f"exited with status {status}"
        names = {each.value: each.name for each in signal.Signals}
        return f"crashed with {names.get(-status, f'signal {-status}')}"

    def kill(self) -> None:
        """With all that it has started."""
        with contextlib.suppress(ProcessLookupError, PermissionError):  # they have all ended
            if self._grouped:
                self._grouped = False  # its number may be another's later
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def close(self) -> None:
        """Puts what it printed in the log."""
        self.kill()
        with logged("waiting for the software's process to end"):
            self._process.wait(5.0)
        total = self._dropped + self._size()
        text = self._first or self._read(0, _KEPT_BYTES)
        if (rest := min(total - len(text), _KEPT_BYTES)) > 0:
            gap = total - len(text) - rest
            text += f"\n[{gap} bytes are left out]\n".encode() * (gap > 0) + self._end(rest)
        if text:
            logger.info("the software printed:\n%s", text.decode(errors="replace").rstrip())
        os.close(self._printed_fd)
