"""The command's side of a watched run. Nothing here has a deadline, so it does the judging too."""

from __future__ import annotations

import contextlib
import math
import shlex
import time
from collections import deque

from msgspec import structs

from hil.config.bench import LinkSpec
from hil.errors import AbortError, FaultError, HilError, InputError
from hil.executive.messages import COMPILING, PlanAnswer, Preview, Reply
from hil.executive.operator import Operator
from hil.files import shared_file
from hil.log import logger
from hil.outcome import Ending, Event
from hil.runtime import served_bench
from hil.runtime.job import Job, Watcher
from hil.runtime.lock import rig_lock
from hil.runtime.realtime import ring_buffer
from hil.runtime.realtime.children import mapped
from hil.runtime.realtime.emulator import EmulatorOrders
from hil.runtime.realtime.publisher import Listening
from hil.runtime.realtime.supervisor import LOOK_S, START_WAIT_S, Supervisor
from hil.runtime.realtime.trackers import TrackerOrders
from hil.runtime.watching.launch import address_of, filled_in
from hil.runtime.watching.loop import WatchingLoop
from hil.runtime.watching.observer import Observer
from hil.runtime.watching.sighting import Sighting
from hil.runtime.watching.terms import tracker_wires
from hil.software.program import Program
from hil.telemetry.setup_message import setup_fields
from hil.telemetry.stream import Stream
from hil.verdict.result import Result

_BATCH = 200  # of sightings that have waited, between looks at the rest


class WatchingSupervisor(Supervisor):
    def __init__(self, job: Job, watcher: Watcher, stack: contextlib.ExitStack) -> None:
        super().__init__(job, watcher, stack)
        self._on_rig = job.info.backend == "hardware"
        self._source = "trackers" if self._on_rig else "emulator"
        self._observer = Observer(job.setup, on_rig=self._on_rig)
        self._sightings: deque[Sighting] = deque()
        self._awaited = 0  # answers from the planner
        self._stream: Stream | None = None
        self._program: Program | None = None
        self._program_ended: tuple[float, str] = math.inf, ""  # when it was noticed, and how
        self._entered: set[int] = set()  # cones

    def _start(self) -> None:
        job = self._open_router()
        ring_fd = self._owned(shared_file(ring_buffer.SIZE))
        self._spawn_telemetry(ring_fd)
        self._spawn_source()
        ring = ring_buffer.RingWriter(mapped(ring_fd))
        fields = setup_fields(job.setup, job.info, job.commands)
        stream = Stream([ring.send], fields, self._unix_offset_s)
        self._loop = WatchingLoop(self._observer, self._status, stream, on_rig=self._on_rig)
        endpoint = self._expect("publisher", Listening, START_WAIT_S).endpoint
        if (job.telemetry or "").endswith("*"):
            self._watcher.event(Event(0.0, "telemetry", f"its telemetry is on {endpoint}"))
        self._stream = stream
        self._start_recording(job, endpoint)
        self._links: dict[str, LinkSpec] = self._expect(self._source, dict, START_WAIT_S)
        self._silences_s[self._source] = 0.0

    def _spawn_source(self) -> None:
        job, lifeline_fd = self._job, self._lifeline_fd
        if self._on_rig:
            bench = job.setup.bench
            names = (wire.link_name for wire in tracker_wires(bench, job.setup.scenario.rate_hz))
            ours = structs.replace(bench, links={name: bench.links[name] for name in names})
            self._stack.enter_context(rig_lock(ours))
            self._spawn("trackers", lifeline_fd).channel.send(TrackerOrders(job.setup, lifeline_fd))
        else:
            orders = EmulatorOrders(job.setup, self._truth_fd, lifeline_fd, job.ports, watched=True)
            self._spawn("emulator", self._truth_fd, lifeline_fd).channel.send(orders)

    def _while_expecting(self) -> None:
        super()._while_expecting()
        if self._stream and not self._recording:  # the recorder shows that it is there by this
            self._stream.announce(time.monotonic())

    def _problem_in(self, message: object) -> str:
        if isinstance(message, HilError):  # at once, or its process's end would take the blame
            raise AbortError(str(message))
        if not isinstance(message, Sighting):
            return super()._problem_in(message)
        self._sightings.append(message)
        return ""

    def _stop(self, problem: str) -> None:
        raise AbortError(problem)

    def _tell(self, event: Event) -> None:
        super()._tell(event)
        if self._stream and event != COMPILING:
            self._stream.event(event, time.monotonic())

    def _watch(self) -> dict[str, int]:
        """Returns how many messages were sent."""
        assert self._stream
        observer, history, looked_s = self._observer, self._history, time.monotonic()
        try:
            while not observer.done:
                if self._awaited or not self._sightings:
                    self._children[self._source].channel.wait(LOOK_S)
                waited_s, looked_s = time.monotonic() - looked_s, time.monotonic()
                self._watch_others(min(waited_s, 5 * LOOK_S))
                self._watch_program()
                self._pass_on()
                self._judge_sightings()
                self._watcher.progress(self._status.score, self._planned_s)
        except HilError as error:
            self._note_ending(error)
        finally:
            if self._program:
                self._program.close()
        history.completed, history.limit_checks = observer.completed, observer.limit_checks
        return self._stream.sent

    def _note_ending(self, error: HilError) -> None:
        text, source = str(error), error.source if isinstance(error, FaultError) else ""
        if source and self._program:
            printed = self._program.last_printed()
            text += f". It last printed:\n{printed}" if printed else ". It printed nothing"
        self._history.ending = Ending(error.exit_status, text)
        self._tell(Event(self._observer.vehicle.t_s, "fault" if source else "stop", text, source))

    def _pass_on(self) -> None:
        assert self._stream
        if self._heard:
            raise AbortError(f"interrupted by {self._heard[0]}")
        while not self._answers.empty():
            if isinstance(reply := self._answers.get(), Preview):
                self._stream.show_plan(reply)
                continue
            self._awaited -= 1
            self._observer.follower.deliver(reply)
            if isinstance(reply, PlanAnswer) and reply.samples:
                self._planned_s = reply.duration_s
        if self._router:
            self._router.serve(self._obey)

    def _obey(self, command: Operator) -> None:
        assert self._router
        aborts = command.verb == "abort"
        text = "abort: done" if aborts else "the firmware flies this run, so it can only be aborted"
        if aborts and self._on_rig:
            text = "the run is aborted, but the harness only watches and cannot stop the table"
        self._router.pass_back(Reply(command.ticket, aborts, text))
        if aborts:
            raise AbortError("aborted by the operator")

    def _judge_sightings(self) -> None:
        observer = self._observer
        for _ in range(_BATCH):
            if observer.done or self._awaited or not self._sightings:
                return
            sighting = self._sightings.popleft()
            if sighting.time_s > self._program_ended[0]:
                raise FaultError("software", f"{self._program_ended[1]} {self._when(sighting)}")
            try:
                self._loop.tick(sighting)
            finally:
                self._empty_outbox()
            self._note_entry()
            if observer.ready and observer.offered_s == math.inf:
                self._offer()
                observer.offered_s = time.monotonic()

    def _when(self, sighting: Sighting) -> str:
        observer = self._observer
        if (started_s := observer.vehicle.started_s) is not None:
            return f"at {sighting.time_s - started_s:.2f} s, before the last step's end"
        since_s = sighting.time_s - observer.offered_s
        start = "the steps began" if self._on_rig else "it armed a wheel"
        return f"{since_s:.2f} s after it was launched, before {start}"

    def _empty_outbox(self) -> None:
        outbox = self._observer.outbox
        while outbox:
            self._awaited += not isinstance(outbox[0], Event)
            self._serve(outbox.pop(0))

    def _note_entry(self) -> None:
        """The check says when the body was deepest in a cone, and this says when it went in."""
        score = self._status.score
        if score.swept_clearance_deg < 0 and (index := score.nearest_cone) not in self._entered:
            self._entered.add(index)
            text = f"the body has crossed the edge of {self._job.setup.cones[index].label}"
            self._tell(Event(float(score.t_s), "warning", text))

    def _offer(self) -> None:
        """Make the links known, and start the program if there is one. Raises InputError."""
        job, setup, spec = self._job, self._job.setup, self._job.setup.scenario.software
        assert spec
        assert job.folder
        bench = setup.bench_source.path
        if not self._on_rig:
            bench = job.served_bench or job.folder / served_bench.NAME
            served_bench.write_served_bench(setup, self._links, bench)
            ends = self._links | job.ports
            where = ", ".join(f"{name} at {address_of(link)}" for name, link in ends.items())
            self._tell(Event(0.0, "serving", f"the links are in {bench}: {where}"))
        if spec.launch:
            command = filled_in(spec.launch, self._links, bench)
            logger.info("launching %s", shlex.join(command))
            try:
                self._program = Program(command, setup.software_folder, {}, realtime=True)
            except OSError as error:
                raise InputError(f"cannot launch {command[0]}: {error.strerror}") from None

    def _watch_program(self) -> None:
        """Its end counts when the sightings get to it, as the steps may have ended first."""
        if self._program and not self._program_ended[1]:
            flooded = "" if self._program.allow_more() else "flooded its output"
            if how := flooded or self._program.fate():
                self._program.kill()
                self._program_ended = time.monotonic(), how


def run_watched(job: Job, watcher: Watcher) -> Result:
    with contextlib.ExitStack() as stack:
        return WatchingSupervisor(job, watcher, stack).run()
