"""A simulated run in one process, as fast as it will go."""

from __future__ import annotations

import contextlib
import time

from hil import plugins
from hil.config.setup import Setup
from hil.errors import AbortError, InputError
from hil.executive.executive import Executive
from hil.executive.input_log import Stop
from hil.executive.messages import PlanAnswer, PlanRequest, Reply
from hil.executive.planning import answer, preview_of
from hil.jit import new
from hil.outcome import Event
from hil.runtime import signals
from hil.runtime.job import History, Job, Watcher, judge, write_result
from hil.runtime.loop import Loop
from hil.runtime.run_log import log_event, run_log
from hil.software.process_link import link_for
from hil.telemetry.recording import Recorder
from hil.telemetry.setup_message import setup_fields
from hil.telemetry.sockets import Publisher
from hil.telemetry.stream import Backlog, Sink, Stream, result_message
from hil.verdict.result import Result, as_json
from hil.verdict.status import Status

_BATCH = 1000  # ticks between looks at the world outside


def require_lockstep(setup: Setup) -> None:
    """For commands that only simulate. Raises InputError."""
    if setup.scenario.software and not setup.scenario.hosted:
        raise InputError(
            f"{setup.scenario_source.path}: software.firmware: runs only in real time, and this "
            "command simulates; build the same code as a library to use it here"
        )


class Lockstep:
    def __init__(
        self, job: Job, sinks: list[Sink], watcher: Watcher | None = None, injectable: bool = False
    ) -> None:
        self.job, setup = job, job.setup
        self.status, self.history = new(Status), History()
        self.executive = Executive(setup)
        self.stream = Stream(sinks, setup_fields(setup, job.info), job.info.started)
        self.replies: list[Reply] = []
        self.planning_cpu_s = 0.0  # beside the loop, once armed
        self.now_s, self._ticks = 0.0, 0
        self._watcher, self._planned_s, self._heard = watcher, 0.0, bool(sinks)
        simulated_rig = plugins.load("backend", "sim")
        self.rig = simulated_rig(
            setup.bench, setup.scenario, self._clock, injectable, setup.true_bench
        )
        self._heard_signals: list[str] = []
        self._software = software = link_for(setup, realtime=False, debugging=job.debugging)
        if software:
            software.interruption = lambda: "".join(self._heard_signals[:1])
        stream = self.stream if sinks else None
        self.loop = Loop(self.executive, self.rig, self._clock, self.status, stream, software)

    def _clock(self) -> float:
        return self.now_s

    def advance(self, ticks: int) -> None:
        """Or fewer, if the run ends."""
        executive, timer = self.executive, time.perf_counter
        rate_hz = executive.setup.scenario.rate_hz
        tick, count_timing, outbox = self.loop.tick, self.loop.count_timing, self.loop.outbox
        first, self._ticks = self._ticks + 1, self._ticks + ticks
        for number in range(first, first + ticks):
            if executive.done:
                break
            began_s, self.now_s = timer(), number / rate_hz
            tick()
            count_timing(timer() - began_s, 0.0, 0.0)
            if outbox:
                self._serve()
        if self._watcher:
            self._watcher.progress(self.status.score, self._planned_s)

    def verdict(self) -> Result:
        self.history.ending = self.executive.ending
        self.history.completed = self.executive.completed
        return judge(self.job, self.status, self.history)

    def _note(self, event: Event) -> None:
        self.history.events.append(event)
        if self._watcher:
            self._watcher.event(event)

    def _serve(self) -> None:
        for item in self.loop.take_outbox():
            if isinstance(item, Event):
                self._note(item)
            elif isinstance(item, Reply):
                self.replies.append(item)
            else:
                began_s = time.process_time()
                reply = answer(self.executive.setup, item)
                if not (isinstance(item, PlanRequest) and item.whole):
                    self.planning_cpu_s += time.process_time() - began_s
                if isinstance(reply, PlanAnswer) and reply.samples:
                    self._planned_s = self.status.score.t_s + reply.duration_s
                self.loop.input_log.deliver(reply)
                if self._heard and (preview := preview_of(self.executive.setup, item, reply)):
                    self.stream.show_plan(preview)


class RecordedLockstep(Lockstep):
    """With the job's telemetry, recording and log, which last until `stack` is closed."""

    def __init__(
        self,
        job: Job,
        stack: contextlib.ExitStack,
        watcher: Watcher | None = None,
        *,
        listener: Sink | None = None,
        injectable: bool = False,
    ) -> None:
        stack.enter_context(run_log(job))
        self._publisher = self._recorder = None
        if job.telemetry:
            self._publisher = stack.enter_context(contextlib.closing(Publisher(job.telemetry)))
        if job.record and job.folder:
            self._recorder = Recorder(job.folder / "run.mcap", job.recording_header, in_loop=True)
        sinks: list[Sink] = [end.send for end in (self._publisher, self._recorder) if end]
        self._backlog = backlog = Backlog(sinks)
        if sinks and job.setup.scenario.hosted:  # they are sent while the software steps
            sinks = [backlog.add]
        super().__init__(job, [*sinks, listener] if listener else sinks, watcher, injectable)
        stack.callback(self.loop.close)
        if self._software:
            self._software.meanwhile = backlog.send
        if self._publisher:
            self._publisher.let_subscribers_join()

    def _note(self, event: Event) -> None:
        log_event(event)
        super()._note(event)

    def advance(self, ticks: int) -> None:
        super().advance(ticks)
        self._backlog.send()

    def attend(self, ticks: int, heard: list[str]) -> None:
        """Advance, and stop the run for a signal that was `heard` or a recording that fails."""
        if heard and not self.executive.ending:
            self.loop.input_log.tell(Stop(f"interrupted by {heard[0]}"))
        self._heard_signals = heard
        self.advance(ticks)
        if self._recorder:
            self._recorder.sync_if_due()
            if self._recorder.problem and not self.executive.ending:
                self.loop.input_log.tell(Stop(self._recorder.problem))

    def conclude(self, heard: list[str]) -> Result:
        """Run to the end, and write the result."""
        while not self.executive.done:
            self.attend(_BATCH, heard)
        result, recorder = self.verdict(), self._recorder
        if recorder:
            recorder.send("result", result_message(result, self.stream.timestamp))
            recorder.close(as_json(result).decode())
            if recorder.problem:
                self.history.note_trouble(AbortError(recorder.problem), result.duration_s)
                result = self.verdict()
        if self._publisher:
            self._publisher.send("result", result_message(result, self.stream.timestamp))
        write_result(self.job, result)
        return result


def run_lockstep(job: Job, watcher: Watcher | None = None) -> Result:
    with contextlib.ExitStack() as stack:
        heard = stack.enter_context(signals.caught())
        run = RecordedLockstep(job, stack, watcher)
        with contextlib.nullcontext() if job.debugging else run.executive.law_timed():
            return run.conclude(heard)
