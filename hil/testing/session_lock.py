"""One rig for all of a session's workers, and no more runs on it after one has gone wrong."""

from __future__ import annotations

from pathlib import Path

from hil.errors import AbortError


class SessionLock:
    """Waits for the session's other workers. The rig's own lock keeps other commands out."""

    def __init__(self, folder: Path, test: str, *, on_rig: bool) -> None:
        """Raises AbortError if an earlier run has left the rig in doubt."""
        import fcntl  # needs a POSIX system

        self._on_rig = on_rig
        self._file = (folder / ".turn").open("a+", encoding="utf-8")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX)
            self._file.seek(0)
            if problem := self._file.read():
                raise AbortError(f"the rig is not armed again in this session, since {problem}")
        except BaseException:
            self._file.close()
            raise
        self._record(f"the run of {test} never ended")  # stands if this process is killed

    def _record(self, problem: str) -> None:
        if self._on_rig:
            self._file.truncate(0)
            self._file.write(problem)
            self._file.flush()

    def release(self, problem: str = "") -> None:
        with self._file:
            self._record(problem)
