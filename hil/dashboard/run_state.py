"""What is known of the newest run, in bounded memory. It has no clock and does no I/O."""

from __future__ import annotations

import itertools
import math
from collections import deque
from typing import Any

import msgspec

from hil.dashboard import messages
from hil.dashboard.messages import require_length
from hil.outcome import DISARMED, FAULTED, MODES
from hil.units import RPM

ROW_S = 0.2
MOST_ROWS = 3000  # ten minutes
MOST_EVENTS = 200
STALE_S = 1.0
_VERDICT_WAIT_S = 30.0  # a run is silent while it writes its files
_LONGEST_TEXT = 1000

Readings = dict[str, list[float]]


def readings(state: messages.State) -> Readings:
    """Each chart's lines, in the units that it shows."""
    rates_deg_s = [*map(math.degrees, state.rate_rad_s)]
    return {
        "error": [state.error_deg],
        "clearance": [state.clearance_deg],
        "rate": [*rates_deg_s, math.hypot(*rates_deg_s)],
        "speed": [speed / RPM for speed in state.wheel_speed_rad_s],
        "torque": [torque * 1e3 for torque in state.wheel_torque_nm],
        "timing": [state.compute_s * 1e3, state.late_s * 1e3],
    }


def limits(setup: messages.Setup) -> Readings:
    """In the same units."""
    return {
        "error": [],
        "clearance": [0.0],
        "rate": [math.degrees(setup.max_rate_rad_s)],
        "speed": [speed / RPM for speed in setup.wheel_max_speed_rad_s],
        "torque": [torque * 1e3 for torque in setup.wheel_max_torque_nm],
        "timing": [1e3 / setup.rate_hz],
    }


def _keep_worst(peaks: Readings, now: Readings) -> None:
    """A NaN stands only until a number comes."""
    for chart, kept in peaks.items():
        for index, value in enumerate(now[chart]):
            worse = value < kept[index] if chart == "clearance" else abs(value) > abs(kept[index])
            if worse or math.isnan(kept[index]):
                kept[index] = value


class RunState:
    """All that it holds has a revision, so that a page asks only for what is new to it."""

    def __init__(self) -> None:
        self.ignored = 0  # messages that could not be used
        self._revision = 0
        self._begin(None)

    def _begin(self, setup: messages.Setup | None) -> None:
        self.setup = setup
        self.result: messages.Result | None = None
        self._began = self._revised()
        self.state: messages.State | None = None
        self._health: messages.Health | None = None
        self._directions = setup.cone_directions if setup else []
        self._plan: tuple[int, list[float]] = 0, []
        self._rows: deque[tuple[int, dict[str, Any]]] = deque(maxlen=MOST_ROWS)
        self.events: deque[tuple[int, messages.Event]] = deque(maxlen=MOST_EVENTS)
        self._peaks: Readings = {}
        self.heard_s, self._idle, self.lost = -math.inf, False, 0

    def _revised(self) -> int:
        self._revision += 1
        return self._revision

    def take(self, topic: str, message: object, now_s: float) -> None:
        try:
            item = msgspec.convert(message, messages.SHAPES[topic])
            if isinstance(item, messages.Setup):
                self._take_setup(item, now_s)
            elif self.setup:
                self._take(item, self.setup, now_s)
        except (KeyError, ValueError, msgspec.ValidationError):
            self.ignored += 1

    def _take_setup(self, setup: messages.Setup, now_s: float) -> None:
        known = self.setup
        # A replay has the id of the run that it repeats, but counts from the start again.
        if known and known.run_id == setup.run_id and known.seq < setup.seq and not self.result:
            known.seq = setup.seq
        else:
            self._begin(setup)
        if self.state is None:
            self.heard_s = now_s

    def _take(self, item: object, setup: messages.Setup, now_s: float) -> None:
        match item:
            case messages.State() if self.state and item.seq <= self.state.seq:
                self._begin(None)  # another run, which has yet to say what it is
            case messages.State():
                require_length(len(setup.wheel_names), item.wheel_speed_rad_s, item.wheel_torque_nm)
                if setup.watched and item.truth_xyzw and item.truth_rate_rad_s:  # and no estimate
                    item.estimate_xyzw, item.rate_rad_s = item.truth_xyzw, item.truth_rate_rad_s
                self._take_state(item)
                self.heard_s = now_s
            case messages.Health():
                require_length(len(setup.device_names), item.condition, item.silence_s)
                self._health = item
            case messages.Cones():
                require_length(len(setup.cone_directions), item.directions)
                self._directions = item.directions
            case messages.Plan() if item.path_xyzw != self._plan[1]:
                self._plan = self._revised(), item.path_xyzw
            case messages.Event():
                item.kind, item.text = item.kind[:_LONGEST_TEXT], item.text[:_LONGEST_TEXT]
                self.events.append((self._revised(), item))
                self._idle |= item.kind == "idle"
            case messages.Result():
                self._close_row()
                self.result = item

    def _take_state(self, state: messages.State) -> None:
        if before := self.state:
            self.lost += state.seq - before.seq - 1
            if state.t_s // ROW_S != before.t_s // ROW_S:
                self._close_row()
        if self._peaks:
            _keep_worst(self._peaks, readings(state))
        else:
            self._peaks = readings(state)
        self.state = state
        self._idle &= state.mode in (DISARMED, FAULTED)

    def _close_row(self) -> None:
        if self.state and self._peaks:
            row = {"t_s": self.state.t_s, "attitude": self.state.estimate_xyzw, **self._peaks}
            self._rows.append((self._revised(), row))
            self._peaks = {}

    def phase(self, now_s: float) -> str:
        if self.setup is None:
            return "waiting"
        if self.result:
            return "ended"
        silence_s = now_s - self.heard_s
        # Before the first state there is only `setup`, once a second.
        if silence_s <= max(STALE_S, 3 / self.setup.rate_hz) + (0 if self.state else 2):
            return "live" if self.state else "starting"
        return "stopped" if self._idle and silence_s < _VERDICT_WAIT_S else "stale"

    def news(self, since: int, now_s: float) -> dict[str, Any]:
        """For a page that has seen up to that revision. With `run`, it must start afresh."""

        def newer(items: deque[tuple[int, Any]]) -> list[Any]:
            fresh = itertools.takewhile(lambda item: item[0] > since, reversed(items))
            return [value for _, value in fresh][::-1]

        state, setup = self.state, self.setup
        news: dict[str, Any] = {
            "revision": self._revision,
            "phase": self.phase(now_s),
            "silence_s": now_s - self.heard_s,
            "rows": newer(self._rows),
            "events": newer(self.events),
            "health": self._health,
            "directions": self._directions,
            "result": self.result,
            "lost": self.lost,
            "ignored": self.ignored,
            "now": state
            and {
                "t_s": state.t_s,
                "mode": MODES[state.mode],
                "step": state.step,
                "attitude": state.estimate_xyzw,
                "guarding": state.guard_nm > 0,
                "missed": state.missed,
                **readings(state),
            },
        }
        if since < self._began:
            kept = {"row_s": ROW_S, "most_rows": MOST_ROWS, "most_events": MOST_EVENTS}
            news["run"] = setup and {"setup": setup, "limits": limits(setup), **kept}
        if since < self._plan[0]:
            news["plan"] = self._plan[1]
        return news
