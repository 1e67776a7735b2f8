"""The process that owns the links and runs the paced loop."""

from __future__ import annotations

import contextlib
import time
from typing import Any, NamedTuple

from msgspec import structs

from hil import plugins
from hil.config.bench import LinkSpec
from hil.config.wiring import wire_up
from hil.errors import AbortError, DeviceError
from hil.executive.executive import Executive
from hil.executive.input_log import Cue, InputLog, Stop
from hil.executive.messages import COMPILING, Done, PlanAnswer, Preview
from hil.executive.operator import Operator
from hil.jit import cell, new, on_first_compile
from hil.outcome import Ending, Event
from hil.ports import Rig
from hil.runtime.job import History, Job, judge, write_result
from hil.runtime.loop import Loop
from hil.runtime.pacing import CONTROL_PRIORITY, LOADING_PRIORITY, Pacer, change_priority, real_time
from hil.runtime.realtime.cache_warmer import CacheWarmer
from hil.runtime.realtime.channel import Channel
from hil.runtime.realtime.children import mapped
from hil.runtime.realtime.ring_buffer import RingWriter
from hil.runtime.realtime.truth_link import TruthLink
from hil.runtime.rigs import open_rig
from hil.runtime.run_log import shared_text, write_log
from hil.software.process_link import link_for
from hil.telemetry.setup_message import setup_fields
from hil.telemetry.stream import Stream, result_message
from hil.verdict.result import Result
from hil.verdict.status import Status

_ORPHANED = "the supervisor is gone"


class ControlOrders(NamedTuple):
    job: Job
    status_fd: int
    truth_fd: int
    ring_fd: int
    log_fd: int


class Built(NamedTuple):
    """Control is ready for its links."""


class Start(NamedTuple):
    links: dict[str, LinkSpec]


class Started(NamedTuple):
    granted: dict[str, Any]
    unix_offset_s: float


class Finished(NamedTuple):
    """The run is over and the links are closed."""

    ending: Ending | None
    completed: bool
    sent: dict[str, int]


class Control:
    def __init__(self, channel: Channel, orders: ControlOrders) -> None:
        self._channel, self._orders = channel, orders
        self._ring = RingWriter(mapped(orders.ring_fd))
        self._job = job = orders.job
        self._status, self._history = new(Status, mapped(orders.status_fd)), History()
        self._executive = Executive(job.setup, may_arm=job.arm, realtime=True)
        self._warmer = CacheWarmer(job.setup)
        self._unix_offset_s = time.time() - time.monotonic()
        self._stream = Stream(
            [self._ring.send], setup_fields(job.setup, job.info, job.commands), self._unix_offset_s
        )

    def run(self, heard: list[str]) -> None:
        channel, executive = self._channel, self._executive
        channel.send(Built())
        while not (channel.inbox or channel.hung_up):
            self._stream.announce(time.monotonic())  # the recorder shows that it is there by this
            channel.wait(0.05)
        if not isinstance(start := channel.next(), Start):
            return
        rig, clock = self._open(start.links), time.monotonic
        if self._job.info.backend == "emulated":
            link = TruthLink(mapped(self._orders.truth_fd), clock)
            rig, clock = rig._replace(truth=link.truth), link.now_s
        software = link_for(self._job.setup, realtime=True)
        loop = Loop(executive, rig, clock, self._status, self._stream, software)
        with contextlib.closing(loop), executive.law_timed(), real_time() as self._history.granted:
            channel.send(Started(self._history.granted, self._unix_offset_s))
            self._pace(loop, heard)
        channel.send(Finished(executive.ending, executive.completed, self._stream.sent))
        while (result := channel.next()) and not isinstance(result, Result):
            pass
        if result is None:  # with no supervisor, nobody else will say what happened
            self._history.ending, self._history.completed = executive.ending, executive.completed
            self._history.note_trouble(AbortError(_ORPHANED), self._status.score.t_s)
            write_result(self._job, result := judge(self._job, self._status, self._history))
            write_log(self._job, shared_text(self._orders.log_fd))
        self._ring.send("result", result_message(result, self._stream.timestamp))

    def _open(self, links: dict[str, LinkSpec]) -> Rig:
        setup = self._job.setup
        if self._job.info.backend == "sim":
            rig: Rig = plugins.load("backend", "sim")(
                setup.bench, setup.scenario, time.monotonic, true_bench=setup.true_bench
            )
            return rig
        bench = structs.replace(setup.bench, links=links)
        try:
            return open_rig(
                bench, wire_up(bench, setup.scenario.rate_hz), time.monotonic, named=True
            )
        except DeviceError as error:
            lines = (f"{setup.bench_source.path}: {line}" for line in str(error).splitlines())
            raise DeviceError("\n".join(lines)) from None

    def _pace(self, loop: Loop, heard: list[str]) -> None:
        executive, channel, beat = self._executive, self._channel, cell(self._status, "beat_s")
        live = cell(self._status, "live")
        pacer = Pacer(executive.setup.period_s, time.monotonic, time.sleep, self._warmer)
        change_priority(LOADING_PRIORITY)
        while not executive.done:
            late_s, missed = pacer.wait(loop.pump)
            if loading := not live[0]:
                missed = 0  # code is loaded before arming, and what that costs harms nothing
            beat[0] = began_s = time.monotonic()
            loop.tick()
            if loading and live[0]:
                change_priority(CONTROL_PRIORITY)
            channel.pump()
            if channel.inbox or channel.hung_up or heard:
                self._listen(loop.input_log, heard)
            if loop.outbox:
                for item in loop.take_outbox():
                    channel.send(item)
                    if isinstance(item, Event):
                        self._history.events.append(item)
            loop.count_timing(time.monotonic() - began_s, late_s, missed)
        live[0] = 0  # while it has its priority: a busy host may then stall it, which is no hang

    def _listen(self, input_log: InputLog, heard: list[str]) -> None:
        channel = self._channel
        while channel.inbox:
            match channel.inbox.popleft():
                case (PlanAnswer() | Done()) as answer:
                    input_log.deliver(answer)
                case Preview() as preview:
                    self._stream.show_plan(preview)
                case (Stop() | Cue() | Operator()) as call:
                    input_log.tell(call)
        if heard:
            input_log.tell(Stop(f"the control process was interrupted by {heard.pop()}"))
        if channel.hung_up and self._executive.attended:
            input_log.tell(Stop(_ORPHANED, for_good=True))


def main(parent: Channel, orders: ControlOrders, heard: list[str]) -> None:
    on_first_compile(lambda: parent.send(COMPILING))
    Control(parent, orders).run(heard)
