"""The command's side of a real-time run: it plans, watches, and steps in if control fails."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import queue
import threading
import time
from typing import Any, TypeVar

from msgspec import structs

from hil.config.setup import blaming
from hil.config.wiring import wire_up
from hil.errors import AbortError, HilError
from hil.executive.input_log import Stop
from hil.executive.messages import COMPILING, Done, PlanAnswer, PlanRequest, Preview, Reply, Work
from hil.executive.planning import answer, preview_of
from hil.files import shared_file
from hil.jit import layout, new
from hil.log import logger, trace
from hil.outcome import Ending, Event
from hil.runtime import signals
from hil.runtime.job import History, Job, Watcher, judge, write_result
from hil.runtime.lock import rig_lock
from hil.runtime.realtime import ring_buffer, truth_link
from hil.runtime.realtime.children import Child, mapped
from hil.runtime.realtime.command_router import CommandRouter
from hil.runtime.realtime.control import Built, ControlOrders, Finished, Start, Started
from hil.runtime.realtime.emulator import EmulatorOrders
from hil.runtime.realtime.publisher import LastWords, Listening, PublisherOrders
from hil.runtime.realtime.recorder import Drain, Finish, RecorderOrders
from hil.runtime.run_log import log_event, run_log
from hil.safety.failsafe import Failsafe
from hil.telemetry.command_wire import DEFAULT_ENDPOINT as DEFAULT_COMMANDS
from hil.telemetry.commands import CommandServer
from hil.telemetry.dictionary import DEFAULT_ENDPOINT
from hil.telemetry.stream import result_message
from hil.verdict.result import Result, as_json
from hil.verdict.status import Status

T = TypeVar("T")
LOOK_S = 0.01
_HUNG_S = 0.25  # without a tick, while a wheel may be armed
START_WAIT_S = 600.0  # compiling on a small computer
_RECORDER_WAIT_S = 20.0
_HELPER_HUNG_S = 5.0


class Supervisor:
    def __init__(self, job: Job, watcher: Watcher, stack: contextlib.ExitStack) -> None:
        self._job, self._watcher, self._stack = job, watcher, stack
        self._history = History()
        self._log_fd = self._owned(shared_file(0))
        stack.enter_context(run_log(job, self._log_fd))
        self._heard = stack.enter_context(signals.caught())
        self._signals_obeyed = 0
        self._answers: queue.SimpleQueue[PlanAnswer | Done | Preview] = queue.SimpleQueue()
        self._planned_s, self._unix_offset_s = 0.0, time.time() - time.monotonic()
        self._status_fd = self._owned(shared_file(layout(Status).itemsize))
        self._truth_fd = self._owned(shared_file(truth_link.SIZE))
        self._status = new(Status, mapped(self._status_fd))
        self._lifeline_fd, self._held_fd = os.pipe()
        self._owned(self._lifeline_fd)
        self._children: dict[str, Child] = {}
        self._failsafe: Failsafe | None = None
        self._recording, self._silences_s = False, {"recorder": 0.0, "publisher": 0.0}
        self._dead: list[Child] = []
        self._router: CommandRouter | None = None
        stack.callback(self._dismiss)

    def _owned(self, descriptor: int) -> int:
        self._stack.callback(os.close, descriptor)
        return descriptor

    def _spawn(self, role: str, *shared_fds: int) -> Child:
        self._children[role] = child = Child(f"{__package__}.{role}", shared_fds, self._log_fd)
        return child

    def _dismiss(self) -> None:
        os.close(self._held_fd)
        for child in [*self._children.values(), *self._dead]:  # control first: the rest outlast it
            child.close()

    def run(self) -> Result:
        sent = None
        try:
            self._start()
            sent = self._watch()
            self._await_true_idling()
        except HilError as error:
            self._end(error)
        finally:
            if sent is None:
                self._step_in()
        return self._conclude(sent)

    def _tell(self, event: Event) -> None:
        if event != COMPILING:
            self._history.events.append(event)
            log_event(event)
        self._watcher.event(event)

    def _end(self, error: HilError) -> None:
        if event := self._history.note_trouble(error, self._status.score.t_s):
            log_event(event)
            self._watcher.event(event)

    def _open_router(self) -> Job:
        """Returns the job with the endpoint that was bound."""
        job = self._job
        usual = job.telemetry in (None, DEFAULT_ENDPOINT)  # then no other run can have the port
        endpoint = job.commands or (DEFAULT_COMMANDS if usual else "tcp://127.0.0.1:*")
        server = CommandServer(endpoint, job.info.id, job.command_keys)
        router = CommandRouter(server, self._status.score, self._history.events)
        self._router = self._stack.enter_context(contextlib.closing(router))
        self._watcher.event(
            Event(0.0, "start", f"run {job.info.id} takes commands on {server.endpoint}")
        )
        return dataclasses.replace(job, commands=server.endpoint)

    def _start(self) -> None:
        bench = self._job.setup.bench
        on_hardware = self._job.info.backend == "hardware"
        lock_fds = self._stack.enter_context(rig_lock(bench)) if on_hardware else []
        job = self._open_router()
        ring_fd = self._owned(shared_file(ring_buffer.SIZE))
        shared_fds = self._status_fd, self._truth_fd, ring_fd
        control = self._spawn("control", *shared_fds, self._held_fd, *lock_fds)
        control.channel.send(ControlOrders(job, *shared_fds, self._log_fd))
        self._spawn_telemetry(ring_fd)
        if job.info.backend == "emulated":
            emulator = self._spawn("emulator", self._truth_fd, self._lifeline_fd)
            emulator.channel.send(EmulatorOrders(job.setup, self._truth_fd, self._lifeline_fd))
        endpoint = self._expect("publisher", Listening, START_WAIT_S).endpoint
        self._expect("control", Built, START_WAIT_S)
        self._start_recording(job, endpoint)
        if job.info.backend == "emulated":
            bench = structs.replace(bench, links=self._expect("emulator", dict, START_WAIT_S))
        if job.info.backend != "sim":
            with blaming(job.setup.bench_source.path):
                self._failsafe = Failsafe(bench, wire_up(bench, job.setup.scenario.rate_hz))
        self._before_first_tick(endpoint)
        control.channel.send(Start(bench.links))
        self._history.granted, self._unix_offset_s = self._expect("control", Started, START_WAIT_S)

    def _spawn_telemetry(self, ring_fd: int) -> None:
        job = self._job
        self._spawn("publisher", ring_fd, self._lifeline_fd).channel.send(
            PublisherOrders(job.telemetry or DEFAULT_ENDPOINT, ring_fd, self._lifeline_fd)
        )
        if job.record and job.folder:
            self._spawn("recorder", self._lifeline_fd)

    def _start_recording(self, job: Job, endpoint: str) -> None:
        if job.record and job.folder:
            orders = RecorderOrders(
                job.folder / "run.mcap", job.recording_header, endpoint, self._lifeline_fd
            )
            self._children["recorder"].channel.send(orders)
            if problem := self._expect("recorder", str, _RECORDER_WAIT_S):
                raise AbortError(problem)
            self._recording = True

    def _while_expecting(self) -> None:
        if self._router:
            self._router.serve(None)

    def _before_first_tick(self, endpoint: str) -> None:
        """For a subclass, which may subscribe there."""

    def _problem_in(self, message: object) -> str:
        """What a helper process's message says is wrong."""
        return str(message)

    def _expect(self, role: str, kind: type[T], patience_s: float, *, patient: bool = False) -> T:
        """Raises the child's own error, or AbortError; on a signal too, unless `patient`."""
        channel, until_s = self._children[role].channel, time.monotonic() + patience_s
        while time.monotonic() < until_s:
            if self._heard and not patient:
                raise AbortError(f"interrupted by {self._heard[0]}")
            for child in self._children.values():
                child.channel.pump()
            self._while_expecting()
            channel.wait(LOOK_S)
            while channel.inbox:
                if isinstance(item := channel.inbox.popleft(), kind):
                    return item
                if isinstance(item, HilError):
                    raise item
                if isinstance(item, Event):
                    self._tell(item)
            if channel.hung_up:
                raise AbortError(self._loss_of(role))
        raise AbortError(f"the {role} process does not answer")

    def _loss_of(self, role: str) -> str:
        self._children[role].end(0.05)
        return f"the {role} process {self._children[role].fate()}"

    def _watch(self) -> dict[str, int]:
        """Returns how many messages control sent. Raises AbortError if control is lost."""
        channel, status = self._children["control"].channel, self._status
        hung_s = max(_HUNG_S, 3 * self._job.setup.period_s)
        beat_s, looked_s, silence_s = 0.0, time.monotonic(), 0.0
        while True:
            channel.wait(LOOK_S)
            while channel.inbox:
                if isinstance(item := channel.inbox.popleft(), Finished):
                    self._history.ending, self._history.completed = item.ending, item.completed
                    return item.sent
                self._serve(item)
            if channel.hung_up:
                raise AbortError(self._loss_of("control"))
            # A pause of the whole machine, or of this process, is not control's silence.
            now_s = time.monotonic()
            waited_s, looked_s = now_s - looked_s, now_s
            silence_s = silence_s + min(waited_s, 5 * LOOK_S) if status.beat_s == beat_s else 0.0
            beat_s = status.beat_s
            if silence_s > (hung_s if status.live else _RECORDER_WAIT_S):
                raise AbortError(f"the control process hung for {silence_s:.2f} s")
            self._pass_on()
            self._watch_others(min(waited_s, 5 * LOOK_S))
            self._watcher.progress(status.score, self._planned_s)

    def _await_true_idling(self) -> None:
        """An emulated wheel's word can reach control's last tick before its true state does."""
        armed = self._status.score.wheel_armed
        if self._job.info.backend == "emulated" and armed.any():
            link = truth_link.TruthLink(mapped(self._truth_fd), time.monotonic)
            until_s = time.monotonic() + _HUNG_S
            while armed.any() and time.monotonic() < until_s:
                time.sleep(LOOK_S)
                link.now_s()
                armed &= link.truth.wheel_armed

    def _serve(self, item: Any) -> None:
        if isinstance(item, PlanRequest | Work):  # on a thread, so that watching goes on
            threading.Thread(target=self._plan, args=[item], daemon=True).start()
        elif isinstance(item, Reply) and self._router:
            self._router.pass_back(item)
        else:
            self._tell(item)

    def _plan(self, request: PlanRequest | Work) -> None:
        kind = Done if isinstance(request, Work) else PlanAnswer
        reply = kind(request.number, error=AbortError("the planner crashed"))
        try:
            reply = answer(self._job.setup, request)
        except Exception as error:
            logger.error("the planner raised %s", trace(error))
        finally:
            self._answers.put(reply)
        if preview := preview_of(self._job.setup, request, reply):
            self._answers.put(preview)

    def _pass_on(self) -> None:
        """Give control its plans, and any reason to stop."""
        control = self._children["control"].channel
        while not self._answers.empty():
            control.send(reply := self._answers.get())
            if isinstance(reply, PlanAnswer) and reply.samples:
                self._planned_s = self._status.score.t_s + reply.duration_s
        if len(self._heard) > self._signals_obeyed:
            urgent = signals.is_urgent(self._heard)
            if urgent or not self._signals_obeyed:
                again = " again; idling at once" if urgent else ""
                control.send(Stop(f"interrupted by {self._heard[-1]}{again}", urgent))
            self._signals_obeyed = len(self._heard)
        if self._router:
            self._router.serve(control.send)

    def _watch_others(self, waited_s: float) -> None:
        for role in self._children.keys() - {"control"}:
            channel, problem = self._children[role].channel, ""
            channel.pump()
            if role in self._silences_s:
                self._silences_s[role] = 0.0 if channel.inbox else self._silences_s[role] + waited_s
            while channel.inbox:
                problem = problem or self._problem_in(channel.inbox[0])
                channel.inbox.popleft()
            hung = self._silences_s.get(role, 0.0) > _HELPER_HUNG_S
            if hung or channel.hung_up:
                hint = "; is its disk stuck?" * (role == "recorder")
                problem = f"the {role} hung{hint}" if hung else self._loss_of(role)
                self._children[role].process.kill()
                self._dead.append(self._children.pop(role))
            if problem and not self._history.trouble:
                self._history.trouble = Ending(AbortError.exit_status, problem)
                self._stop(problem)

    def _stop(self, problem: str) -> None:
        self._children["control"].channel.send(Stop(problem))

    def _step_in(self) -> None:
        if control := self._children.get("control"):
            control.end(0.0)  # or it could wake and drive the wheels again
        if not (self._status.live and (failsafe := self._failsafe)):
            return
        t_s, setup = float(self._status.score.t_s), self._job.setup
        failed = {e.source for e in self._history.events if e.kind in ("fault", "degraded")}
        with failsafe.keeping_links():
            left = failsafe.idle_wheels()  # first, as a wheel may still have control's last torque
            if setup.bench.stop.brake and not left:
                urgent = functools.partial(signals.is_urgent, self._heard)
                try:
                    cause = failsafe.brake(setup.period_s, failed, urgent)
                finally:
                    left = failsafe.idle_wheels()
                words = f"did not stop the body: {cause}" if cause else "braked the body"
                self._tell(Event(t_s, "warning" if cause else "stop", f"the supervisor {words}"))
        if left:
            self._end(AbortError(f"could not idle {', '.join(left)}; cut the power"))
        else:
            self._tell(Event(t_s, "idle", "the supervisor idled the wheels"))

    def _conclude(self, sent: dict[str, int] | None) -> Result:
        job = self._job
        self._ask_recorder(Drain(sent))
        result = judge(job, self._status, self._history)
        message = result_message(result, time.monotonic() + self._unix_offset_s)
        self._ask_recorder(Finish(message, as_json(result).decode()))
        result = judge(job, self._status, self._history)
        write_result(job, result)
        control_sends = sent is not None and "control" in self._children
        if not control_sends and (publisher := self._children.get("publisher")):
            publisher.channel.send(LastWords(message))
        elif control := self._children.get("control"):
            control.channel.send(result)
            until_s = time.monotonic() + 3.0
            while not control.channel.hung_up and time.monotonic() < until_s:
                control.channel.wait(LOOK_S)
        return result

    def _ask_recorder(self, request: Drain | Finish) -> None:
        """A run whose recording is not whole never passes."""
        if "recorder" not in self._children or not self._recording:
            return
        self._children["recorder"].channel.send(request)
        try:
            reply: Any = self._expect("recorder", type(request), _RECORDER_WAIT_S, patient=True)
            problem = reply.problem
        except HilError as error:
            problem, self._recording = str(error), False
        if problem:
            self._end(AbortError(problem))


def run_realtime(job: Job, watcher: Watcher) -> Result:
    with contextlib.ExitStack() as stack:
        return Supervisor(job, watcher, stack).run()
