"""The supervisor of a real-time run that a test drives from another thread."""

from __future__ import annotations

import contextlib
import queue
from collections.abc import Sequence
from dataclasses import dataclass, field

from hil.config.faults import Fault
from hil.executive.input_log import Cue, Stop
from hil.executive.operator import Operator
from hil.runtime.job import Job, Watcher
from hil.runtime.realtime.supervisor import Supervisor
from hil.runtime.watching.supervisor import WatchingSupervisor
from hil.telemetry.sockets import Subscriber


@dataclass
class Remote:
    """All that the two threads share."""

    topics: Sequence[str]
    # From the test.
    instructions: queue.SimpleQueue[Cue | Operator | Stop | Fault] = field(
        default_factory=queue.SimpleQueue
    )
    signals: list[list[str]] = field(default_factory=list)  # only the main thread hears them
    # From the supervisor.
    subscriber: Subscriber | None = None
    unix_offset_s: float = 0.0
    injected_s: queue.SimpleQueue[float] = field(default_factory=queue.SimpleQueue)


class RemoteSupervisor(Supervisor):
    def __init__(
        self, job: Job, watcher: Watcher, stack: contextlib.ExitStack, remote: Remote
    ) -> None:
        super().__init__(job, watcher, stack)
        self._remote = remote

    def _before_first_tick(self, endpoint: str) -> None:
        if self._remote.topics:
            self._remote.subscriber = Subscriber(endpoint, self._remote.topics)

    def _problem_in(self, message: object) -> str:
        if not isinstance(message, float):
            return super()._problem_in(message)
        self._remote.injected_s.put(message)
        return ""

    def _pass_on(self) -> None:
        remote = self._remote
        remote.unix_offset_s = self._unix_offset_s
        self._heard[:] = [name for names in remote.signals for name in names]
        super()._pass_on()
        while not remote.instructions.empty():
            instruction = remote.instructions.get()
            if child := self._children.get(
                "emulator" if isinstance(instruction, Fault) else "control"
            ):
                child.channel.send(instruction)


class RemoteWatchingSupervisor(WatchingSupervisor):
    """A test can only stop such a run."""

    def __init__(
        self, job: Job, watcher: Watcher, stack: contextlib.ExitStack, remote: Remote
    ) -> None:
        super().__init__(job, watcher, stack)
        self._remote = remote

    def _pass_on(self) -> None:
        remote = self._remote
        self._heard[:] = [name for names in remote.signals for name in names]
        super()._pass_on()
        while not remote.instructions.empty():
            if isinstance(instruction := remote.instructions.get(), Stop):
                self._stop(instruction.cause)
