"""The tick, joined to a rig, the shared status and the telemetry."""

from __future__ import annotations

import functools

from hil.executive.executive import Executive
from hil.executive.input_log import InputLog
from hil.executive.messages import Outgoing
from hil.executive.tick import skip, tick
from hil.jit import bind, cell
from hil.outcome import Event
from hil.ports import Clock, Rig
from hil.runtime.rig_io import RigIo
from hil.safety.detection.health import health_reader
from hil.software.link import Link
from hil.telemetry.stream import Stream
from hil.verdict import timing
from hil.verdict.scoring import scorer
from hil.verdict.status import Status


class Loop:
    def __init__(
        self,
        executive: Executive,
        rig: Rig,
        clock: Clock,
        status: Status,
        stream: Stream | None,
        software: Link | None = None,
    ) -> None:
        self._vehicle, self._clock, self._stream = executive.vehicle, clock, stream
        self.outbox = executive.outbox
        self.input_log = InputLog(executive, stream.inputs if stream else None)
        devices = RigIo(rig, clock, executive, self.input_log, cell(status, "live"))
        self.pump, self._devices, self._software = devices.pump, devices, software
        if software:
            self.input_log.connect(software)
        judge, publish = scorer(executive, status, rig.truth), self._publish if stream else skip
        self.tick = functools.partial(tick, devices, executive, judge, publish)
        self.count_timing = bind(timing.count, status.timing)
        if stream:
            health = health_reader(executive.core.monitor, executive.response.auxiliary)
            stream.attach(executive, status, rig.truth, health)

    def close(self) -> None:
        try:
            self._devices.close()
        finally:
            if self._software:
                self._software.close()

    def _publish(self) -> None:
        stream, now_s = self._stream, self._vehicle.now_s
        assert stream
        stream.slow_topics(now_s)
        self.input_log.send_if_due(now_s)
        if self._vehicle.started_s is not None:
            stream.state(now_s)

    def take_outbox(self) -> list[Outgoing]:
        """Publishes the events among them."""
        items = self.outbox.copy()
        self.outbox.clear()
        for item in items:
            if self._stream and isinstance(item, Event):
                self._stream.event(item, self._clock())
        return items
