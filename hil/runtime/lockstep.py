"""A simulated run in one process, as fast as it will go."""

from __future__ import annotations

import contextlib
import time

from hil import plugins
from hil.errors import AbortError
from hil.executive.executive import Flight
from hil.executive.input_log import Stop
from hil.executive.messages import PlanAnswer, PlanRequest, Reply, answer, preview_of
from hil.jit import new
from hil.outcome import Event
from hil.runtime import signals
from hil.runtime.job import Account, Job, Watcher, judge, write_result
from hil.runtime.loop import Loop
from hil.telemetry.recording import Recorder
from hil.telemetry.setup_message import setup_fields
from hil.telemetry.sockets import Publisher
from hil.telemetry.stream import Sink, Stream, result_message
from hil.verdict.result import Result, as_json
from hil.verdict.status import Board

_BATCH = 1000  # ticks between looks at the world outside


class Lockstep:
    def __init__(
        self, job: Job, sinks: list[Sink], watcher: Watcher | None = None, injectable: bool = False
    ) -> None:
        setup = job.setup
        self.board, self.account = new(Board), Account()
        self.flight = Flight(setup)
        self.stream = Stream(sinks, setup_fields(setup, job.info), job.info.started)
        self.replies: list[Reply] = []
        self.planning_cpu_s = 0.0  # beside the loop, once armed
        self.now_s, self._ticks = 0.0, 0
        self._watcher, self._planned_s, self._heard = watcher, 0.0, bool(sinks)
        simulated_rig = plugins.load("backend", "sim")
        self.rig = simulated_rig(
            setup.bench, setup.scenario, self._clock, injectable, setup.true_bench
        )
        self.loop = Loop(
            self.flight, self.rig, self._clock, self.board, self.stream if sinks else None
        )

    def _clock(self) -> float:
        return self.now_s

    def advance(self, ticks: int) -> None:
        """Or fewer, if the flight ends."""
        flight, loop, rate_hz = self.flight, self.loop, self.flight.setup.scenario.rate_hz
        for self._ticks in range(self._ticks + 1, self._ticks + ticks + 1):  # noqa: B020
            if flight.done:
                break
            began_s = time.perf_counter()
            self.now_s = self._ticks / rate_hz
            loop.tick()
            loop.count_timing(time.perf_counter() - began_s, 0.0, 0.0)
            if loop.outbox:
                self._serve()
        self.account.ending, self.account.flown = flight.ending, flight.flown
        if self._watcher:
            self._watcher.progress(self.board.score, self._planned_s)

    def _serve(self) -> None:
        for item in self.loop.take_outbox():
            if isinstance(item, Event):
                self.account.events.append(item)
                if self._watcher:
                    self._watcher.event(item)
            elif isinstance(item, Reply):
                self.replies.append(item)
            else:
                began_s = time.process_time()
                reply = answer(self.flight.setup, item)
                if not (isinstance(item, PlanRequest) and item.whole):
                    self.planning_cpu_s += time.process_time() - began_s
                if isinstance(reply, PlanAnswer) and reply.samples:
                    self._planned_s = self.board.score.t_s + reply.duration_s
                self.loop.journal.deliver(reply)
                if self._heard and (preview := preview_of(self.flight.setup, item, reply)):
                    self.stream.show_plan(preview)


def run_lockstep(job: Job, watcher: Watcher | None = None) -> Result:
    with contextlib.ExitStack() as stack:
        heard = stack.enter_context(signals.caught())
        publisher = recorder = None
        if job.telemetry:
            publisher = stack.enter_context(contextlib.closing(Publisher(job.telemetry)))
        if job.record and job.folder:
            recorder = Recorder(job.folder / "run.mcap", job.recording_header, in_loop=True)
        sinks: list[Sink] = [end.send for end in (publisher, recorder) if end]
        run = Lockstep(job, sinks, watcher)
        stack.callback(run.loop.close)
        if run.flight.law:
            stack.enter_context(run.flight.law.interruptible())
        if publisher:
            publisher.let_subscribers_join()
        while not run.flight.done:
            if heard and not run.flight.ending:
                run.loop.journal.tell(Stop(f"interrupted by {heard[0]}"))
            run.advance(_BATCH)
            if recorder:
                recorder.sync_if_due()
                if recorder.problem and not run.flight.ending:
                    run.loop.journal.tell(Stop(recorder.problem))
        return conclude(job, run, recorder, publisher)


def conclude(
    job: Job, run: Lockstep, recorder: Recorder | None, publisher: Publisher | None
) -> Result:
    result = judge(job, run.board, run.account)
    if recorder:
        recorder.send("result", result_message(result, run.stream.timestamp))
        recorder.close(as_json(result).decode())
        if recorder.problem:
            run.account.note_trouble(AbortError(recorder.problem), result.duration_s)
            result = judge(job, run.board, run.account)
    if publisher:
        publisher.send("result", result_message(result, run.stream.timestamp))
    write_result(job, result)
    return result
