"""A run's telemetry messages, numbered and stamped, for whoever takes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.config.setup import Setup
from hil.executive.messages import Preview
from hil.jit import cell, cells
from hil.outcome import Event
from hil.safety.core import Core
from hil.safety.detection.health import health_reader
from hil.state import Truth
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.setup_message import side
from hil.verdict.result import Result
from hil.verdict.status import Board

Sink = Callable[[str, dict[str, Any]], None]
_SETUP_EVERY_S, _PLAN_EVERY_S = 1.0, 2.0  # for displays that join late
_HEALTH_EVERY_S, _CONES_EVERY_S = 0.5, 0.1


def result_message(result: Result, timestamp: float) -> dict[str, Any]:
    fields = {"verdict": result.verdict, "reason": result.reason, "ticks": result.ticks}
    return {"timestamp": timestamp, "seq": 0, **fields}


def state_views(
    core: Core, board: Board, truth: Truth | None
) -> tuple[dict[str, memoryview[Any]], dict[str, Any]]:
    """Where the fields of `state` are kept: the scalars, and the lists."""
    state, score, timing, count = core.state, board.score, board.timing, core.allocator.count
    scalars = {
        "t_s": cell(score, "t_s"),
        "step": cell(score, "step"),
        "mode": cell(score, "mode"),
        "error_deg": cell(score, "error_deg"),
        "compute_s": cell(timing.compute, "last_s"),
        "late_s": cell(timing.lateness, "last_s"),
        "potential": cell(core.reference, "potential"),
        "guard_nm": cell(core.guard, "change_nm"),
        "guard_cause": cell(core.guard, "cause"),
        "missed": cell(timing, "missed"),
    }
    lists = {
        "estimate_xyzw": state.attitude,
        "reference_xyzw": core.reference.attitude,
        "gyro_rad_s": state.gyro_rad_s,
        "rate_rad_s": state.rate_rad_s,
        "reference_rate_rad_s": core.reference.rate_rad_s,
        "bias_rad_s": state.bias_rad_s,
        "sigma_rad": state.sigma_rad,
        "wheel_speed_rad_s": state.wheel_speed_rad_s[:count],
        "wheel_torque_nm": core.allocator.torque_nm[:count],
    }
    if not core.cones.soft[: core.cones.count].all():
        scalars["clearance_deg"] = cell(score, "clearance_deg")
    if core.surroundings.partnered:
        lists["partner_xyzw"] = state.partner_attitude
    if truth is not None:
        lists |= {"truth_xyzw": truth.attitude, "truth_rate_rad_s": truth.rate_rad_s}
    return scalars, lists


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

    def attach(self, setup: Setup, core: Core, board: Board, truth: Truth | None) -> None:
        scalars, lists = state_views(core, board, truth)
        self._scalars = tuple(scalars.items())
        self._lists = tuple((name, cells(array)) for name, array in lists.items())
        self._blank = dict.fromkeys([*scalars, *lists, "timestamp", "seq"])
        self._t_s, self._step = cell(board.score, "t_s"), cell(core, "step")
        self._slow["setup"] = _Slow(_SETUP_EVERY_S, self._setup.copy)
        self._slow["health"] = _Slow(_HEALTH_EVERY_S, health_reader(core.monitor))
        if any(cone.moves or cone.carried for cone in setup.cones):
            sides = np.array([[side(cone)] for cone in setup.cones])
            directions = core.cones.direction[: len(sides)]
            self._slow["cones"] = _Slow(
                _CONES_EVERY_S, lambda: {"directions": (sides * directions).ravel().tolist()}
            )

    def show_plan(self, preview: Preview) -> None:
        """It is repeated for as long as it may be flown."""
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

    def event(self, event: Event, now_s: float) -> None:
        self._send("event", event._asdict(), now_s)
