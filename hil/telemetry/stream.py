"""A run's telemetry messages, numbered and stamped, for whoever takes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.executive.messages import Preview
from hil.jit import cell, cells
from hil.outcome import Event
from hil.state import READING, SENSOR, TIME, VALID, Truth
from hil.telemetry.dictionary import TOPICS
from hil.verdict.result import Result
from hil.verdict.scoring import Judged
from hil.verdict.status import Status, state_views

Sink = Callable[[str, dict[str, Any]], None]
_SETUP_EVERY_S, _PLAN_EVERY_S = 1.0, 2.0  # for displays that join late
_HEALTH_EVERY_S, _CONES_EVERY_S = 0.5, 0.1


def result_message(result: Result, timestamp: float) -> dict[str, Any]:
    fields = {"verdict": result.verdict, "reason": result.reason, "ticks": result.ticks}
    return {"timestamp": timestamp, "seq": 0, **fields}


class Backlog:
    """A sink that keeps messages for others until there is time to send them."""

    def __init__(self, sinks: Sequence[Sink]) -> None:
        self._sinks = sinks
        self._messages: list[tuple[str, dict[str, Any]]] = []

    def add(self, topic: str, message: dict[str, Any]) -> None:
        self._messages.append((topic, message))

    def send(self) -> None:
        for topic, message in self._messages:
            for sink in self._sinks:
                sink(topic, message)
        self._messages.clear()


@dataclass
class _Slow:
    every_s: float
    read: Callable[[], dict[str, Any]]
    times: float = math.inf
    due_s: float = 0.0


class Stream:
    def __init__(self, sinks: Sequence[Sink], setup: dict[str, Any], unix_offset_s: float) -> None:
        """`unix_offset_s` is fixed for the run, so a step of the wall clock never shows."""
        self.sent = dict.fromkeys(TOPICS, 0)
        self.timestamp = 0.0
        self._sinks, self._setup, self._unix_offset_s = sinks, setup, unix_offset_s
        self._slow: dict[str, _Slow] = {}
        self._due_s, self._preview = 0.0, Preview(0, 0.0, [])

    def attach(
        self,
        executive: Judged,
        status: Status,
        truth: Truth | None,
        read_health: Callable[[], dict[str, Any]] | None,
        unknown: Collection[str] = (),
    ) -> None:
        """The `unknown` fields of `state` are sent as NaN, but for a count or an index."""
        setup, core, self._vehicle = executive.setup, executive.core, executive.vehicle
        self._auxiliary, self._hosted = setup.bench.auxiliary, executive.hosted
        self._software_error_deg = cell(status.score, "software_error_deg")
        scalars, lists = state_views(core, status, truth)
        for name in unknown:
            if name in lists:
                lists[name] = np.full(len(lists[name]), math.nan)
            elif name in scalars and isinstance(scalars[name][0], float):
                scalars[name] = cells(np.full(1, math.nan))
        self._scalars = tuple(scalars.items())
        self._lists = tuple((name, cells(array)) for name, array in lists.items())
        self._blank = dict.fromkeys([*scalars, *lists, "timestamp", "seq"])
        self._t_s, self._step = cell(status.score, "t_s"), cell(core, "step")
        self._slow["setup"] = _Slow(_SETUP_EVERY_S, self._setup.copy)
        if read_health:
            self._slow["health"] = _Slow(_HEALTH_EVERY_S, read_health)
        if any(cone.moves or cone.carried for cone in setup.cones):
            sides = np.array([[cone.side] for cone in setup.cones])
            directions = core.cones.direction[: len(sides)]
            self._slow["cones"] = _Slow(
                _CONES_EVERY_S, lambda: {"directions": (sides * directions).ravel().tolist()}
            )

    def show_plan(self, preview: Preview) -> None:
        """It is repeated for as long as it may be followed."""
        if preview.number > self._preview.number:
            self._preview, self._due_s = preview, 0.0
            _, duration_s, path_xyzw = preview
            fields = {"step": self._step[0], "duration_s": duration_s, "path_xyzw": path_xyzw}
            times = 1 + math.floor(preview.duration_s / _PLAN_EVERY_S)
            self._slow["plan"] = _Slow(_PLAN_EVERY_S, fields.copy, times)

    def _send(self, topic: str, message: dict[str, Any], now_s: float) -> None:
        message["timestamp"] = self.timestamp = now_s + self._unix_offset_s
        message["seq"] = self.sent[topic]
        self.sent[topic] += 1
        for sink in self._sinks:
            sink(topic, message)

    def slow_topics(self, now_s: float) -> None:
        """One in a tick at most, which keeps the worst tick short."""
        if now_s < self._due_s:
            return
        topic, slow = min(self._slow.items(), key=lambda item: item[1].due_s)
        message = slow.read()
        if topic != "setup":
            message["t_s"] = self._t_s[0]
        self._send(topic, message, now_s)
        slow.times -= 1
        slow.due_s = now_s + slow.every_s - 1e-9 if slow.times else math.inf
        self._due_s = min(slow.due_s for slow in self._slow.values())

    def announce(self, now_s: float) -> None:
        self._send("setup", self._setup.copy(), now_s)

    def inputs(self, message: dict[str, Any], now_s: float) -> None:
        self._send("inputs", message, now_s)

    def state(self, now_s: float) -> None:
        message = self._blank.copy()  # which is quicker than growing one
        for name, view in self._scalars:
            message[name] = view[0]
        for name, view in self._lists:
            message[name] = view.tolist()
        self._send("state", message, now_s)
        if self._auxiliary:
            self._send_auxiliary(now_s)
        if self._hosted and (answer := self._hosted.answer):
            message = {
                "t_s": self._t_s[0],
                "missed": self._hosted.missed,
                "telemetry": {},
                **answer,
            }
            if "estimate_xyzw" in answer:
                message["estimate_error_deg"] = self._software_error_deg[0]
            self._send("software", message, now_s)

    def _send_auxiliary(self, now_s: float) -> None:
        inputs = self._vehicle.core.inputs
        for row in inputs.auxiliary[: inputs.auxiliary_count].tolist():
            spec, t_s = self._auxiliary[int(row[SENSOR])], self._t_s[0] + row[TIME] - now_s
            reading = row[READING : READING + spec.reading_size]
            message = {"t_s": t_s, "device": spec.name, "valid": bool(row[VALID])}
            self._send(spec.role, message | {spec.field.name: reading}, now_s)

    def event(self, event: Event, now_s: float) -> None:
        self._send("event", event._asdict(), now_s)
