"""A run as a test drives it: in lockstep in this process, or in real time beside it."""

from __future__ import annotations

import contextlib
import queue
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Protocol

from hil.config.faults import Fault
from hil.errors import AbortError
from hil.executive.input_log import Cue, Stop
from hil.executive.messages import FROM_TEST
from hil.executive.operator import Operator
from hil.outcome import Event
from hil.runtime import signals
from hil.runtime.job import Job
from hil.runtime.lockstep import RecordedLockstep
from hil.safety.stop_sequence import ASKING_FOR_RELEASE
from hil.telemetry.sockets import Message, Subscriber
from hil.verdict.result import Result
from hil.verdict.status import Score

Instruction = Cue | Operator | Stop
TOPICS = "state", "event"
_POLL_S = 0.02


class Runner(Protocol):
    """Times are those of the messages' `timestamp`. A signal stops the run, and then pytest."""

    def handling_signals(self) -> contextlib.AbstractContextManager[None]:
        """To be entered round every other call."""

    def send(self, instruction: Instruction) -> None: ...

    def receive(self) -> tuple[str, Message] | None:
        """The next of `TOPICS`, in the order in which they were made. None once the run is over."""

    def now(self) -> float: ...

    def inject(self, fault: Fault) -> float:
        """Returns a time from which it is in force."""

    def finish(self) -> Result:
        """Wait for the end, through any signal."""


class LockstepRunner:
    """Time passes only while the test is waiting, so a script gives the same run every time."""

    def __init__(self, job: Job, scripted: bool) -> None:
        self._listening = scripted
        self._messages: deque[tuple[str, Message]] = deque()
        self._heard: list[str] = []
        with contextlib.ExitStack() as stack:
            self._run = RecordedLockstep(job, stack, listener=self._hear, injectable=scripted)
            self._stack = stack.pop_all()
        if scripted:
            self.send(Cue("stay"))

    def _hear(self, topic: str, message: Message) -> None:
        if self._listening and topic in TOPICS:
            self._messages.append((topic, message))

    @contextlib.contextmanager
    def handling_signals(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            self._heard = stack.enter_context(signals.caught())
            if (law := self._run.executive.law) and not self._run.job.debugging:
                stack.enter_context(_alarm_kept())
                stack.enter_context(law.interruptible())
            yield
        _pass_on(self._heard)

    def send(self, instruction: Instruction) -> None:
        if not self._run.executive.done:
            self._run.loop.input_log.tell(instruction)

    def receive(self) -> tuple[str, Message] | None:
        while not (self._messages or self._run.executive.done):
            self._run.attend(1, self._heard)
            _pass_on(self._heard)
        return self._messages.popleft() if self._messages else None

    def now(self) -> float:
        return self._run.stream.timestamp

    def inject(self, fault: Fault) -> float:
        next(link for link in self._run.rig.links if hasattr(link, "inject")).inject(fault)
        return self.now()

    def finish(self) -> Result:
        self._listening = False
        with self._stack:
            return self._run.conclude(self._heard)


def _pass_on(heard: list[str]) -> None:
    if heard:
        raise KeyboardInterrupt(heard[0])


@contextlib.contextmanager
def _alarm_kept() -> Iterator[None]:
    """A law is timed by the process's only alarm, which pytest-timeout may have set."""
    if not hasattr(signal, "setitimer"):
        yield
        return
    (left_s, _), began_s = signal.setitimer(signal.ITIMER_REAL, 0), time.monotonic()
    try:
        yield
    finally:
        if left_s:
            signal.setitimer(signal.ITIMER_REAL, max(1e-3, left_s - time.monotonic() + began_s))


class RealTimeRunner:
    """The supervisor has a thread of its own, so the rig is watched whatever the test is doing."""

    def __init__(self, job: Job, scripted: bool, say: Callable[[str], None]) -> None:
        # These need a POSIX system.
        from hil.testing.remote import Remote, RemoteSupervisor, RemoteWatchingSupervisor

        self._job, self._say, self._where = job, say, ""
        supervisor = RemoteWatchingSupervisor if job.info.watched else RemoteSupervisor
        self._remote = remote = Remote(TOPICS if scripted else ())
        self._heard: list[str] = []
        self._result: Future[Result] = Future()
        if scripted:
            self.send(Cue("stay"))

        def work() -> None:
            try:
                with contextlib.ExitStack() as stack:
                    result = supervisor(job, self, stack, remote).run()
                self._result.set_result(result)
            except BaseException as error:
                self._result.set_exception(error)

        self._thread = threading.Thread(target=work, name="hil supervisor", daemon=True)
        self._thread.start()

    def event(self, event: Event) -> None:
        if event.kind == "start":
            self._where = event.text
        elif event.text == ASKING_FOR_RELEASE:
            if self._job.info.backend == "hardware":
                self._say(f"{event.text}; {self._where}")
            else:  # there is no table to take in hand
                self.send(Operator(FROM_TEST, "release", None, None))

    def progress(self, score: Score, planned_s: float) -> None:
        """pytest shows its own."""

    @contextlib.contextmanager
    def handling_signals(self) -> Iterator[None]:
        with signals.caught() as self._heard:
            self._remote.signals = [*filter(None, self._remote.signals), self._heard]
            yield
        _pass_on(self._heard)

    def send(self, instruction: Instruction) -> None:
        self._remote.instructions.put(instruction)

    def receive(self) -> tuple[str, Message] | None:
        while True:
            _pass_on(self._heard)
            over, subscriber = self._result.done(), self._remote.subscriber
            if subscriber is None:
                self._thread.join(_POLL_S)
            elif received := subscriber.receive(_POLL_S):
                _require_all(subscriber)
                return received
            if over:
                return None

    def now(self) -> float:
        return time.monotonic() + self._remote.unix_offset_s

    def inject(self, fault: Fault) -> float:
        self._remote.instructions.put(fault)
        while not self._result.done():
            with contextlib.suppress(queue.Empty):
                return self._remote.injected_s.get(timeout=_POLL_S) + self._remote.unix_offset_s
        return self.now()

    def finish(self) -> Result:
        while not self._result.done():
            self._thread.join(_POLL_S)
        if self._remote.subscriber:
            self._remote.subscriber.close()
        return self._result.result()


def _require_all(subscriber: Subscriber) -> None:
    if subscriber.lost:
        raise AbortError(
            f"the test fell so far behind the run that it lost {subscriber.lost} messages"
        )
