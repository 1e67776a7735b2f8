"""A wheel that does just what its keys and its DBC file say."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from hil.devices.wheel import WheelSpec
from hil.ports import CanFrame

from ..timing import Every
from ..wheels.dbc_layout import Layout, Reading
from ..wheels.dbc_options import DbcOptions
from .faults import DrivenWheel


def _other_than(reading: Reading, taken: Collection[float | None]) -> float:
    """A raw number for the signal, with a name if there is one."""
    return next(raw for raw in (*reading.field.names, *range(len(taken) + 1)) if raw not in taken)


class DbcEmulator:
    def __init__(
        self,
        spec: WheelSpec,
        options: DbcOptions,
        wheel: DrivenWheel,
        send: Callable[[CanFrame], None],
    ) -> None:
        self._layout = layout = Layout(spec, options)
        self._wheel, self._send = wheel, send
        self._watchdog_s = options.watchdog_s or math.inf
        self._apply = wheel.set_speed if spec.command == "speed" else wheel.set_torque
        self._cycles = [
            (frame, readings, Every(1 / max(reading.rate_hz for reading in readings)))
            for frame, readings in layout.cycles().items()
        ]
        self.armed = self._timed_out = False
        self._setpoint_si = 0.0  # kept through idle, as the worse kind of wheel would
        self._fed_s, self._count = -math.inf, math.nan
        self.commanded_s = -math.inf
        self._arming = 0  # how many of the messages that arm it have come, in order

    def receive(self, frame: CanFrame, now_s: float) -> None:
        layout = self._layout
        if self._wheel.deaf:
            return
        if layout.command.matches(frame):
            self._execute(frame.data, now_s)
        elif any(idle.matches(frame) for idle in layout.idle):
            self._disarm()
        if layout.arm and layout.arm[self._arming].matches(frame):
            self._arming = (self._arming + 1) % len(layout.arm)
            if not self._arming:
                self._arm(now_s)

    def _execute(self, data: bytes, now_s: float) -> None:
        layout = self._layout
        if layout.counter:
            last, self._count = self._count, layout.counter.get(data)
            if last == self._count:  # a host that has hung
                return
        signal = layout.setpoint.signal
        if math.isfinite(value := signal.value(signal.get(data))):
            self._setpoint_si, self._fed_s = value * layout.setpoint_si, now_s
            if not layout.arm:
                self._arm(now_s)
            self._apply(self._setpoint_si)
            if self.armed:
                self.commanded_s = now_s

    def _arm(self, now_s: float) -> None:
        if not (self.armed or self._wheel.tripped):
            self.armed, self._timed_out, self._fed_s = True, False, now_s
            self._wheel.arm()
            self._apply(self._setpoint_si)

    def _disarm(self) -> None:
        self.armed = False
        self._wheel.idle()

    def step(self, now_s: float) -> None:
        if self.armed:
            self._timed_out = now_s - self._fed_s > self._watchdog_s
            if self._timed_out or self._wheel.tripped:
                self._disarm()
        for frame, readings, every in self._cycles:
            if every.due(now_s):
                data = frame.data
                for reading in readings:
                    data = reading.field.signal.put(data, self._raw(reading))
                self._send(CanFrame(frame.can_id, data, frame.extended, fd=frame.fd))

    def _raw(self, reading: Reading) -> float:
        layout = self._layout
        if reading is layout.feedback:
            speed = self._wheel.read().speed_rad_s / layout.feedback_si
            signal = reading.field.signal
            return signal.nearest(speed) if math.isfinite(speed) else self._no_speed(speed)
        if reading is layout.state:
            return self._state(reading)
        if self._wheel.tripped:
            return _other_than(reading, (*layout.ok, layout.timeout))
        if self._timed_out and layout.timeout is not None:
            return layout.timeout
        if layout.state and layout.one_signal_for_state_and_fault:
            return self._state(layout.state)
        return layout.ok[0]

    def _no_speed(self, speed: float) -> float:
        signal = self._layout.feedback.field.signal
        return signal.raw_range[1] if signal.step else speed

    def _state(self, reading: Reading) -> float:
        layout = self._layout
        if self.armed:
            return layout.armed[0]
        healthy = layout.ok if layout.one_signal_for_state_and_fault else []
        idle = (raw for raw in healthy if raw not in layout.armed)
        return next(idle, _other_than(reading, layout.armed))
