"""A wheel's frames, worked out from its keys and its DBC file, for the driver and the emulator."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from firmware_iface.can_signals import Signal, holds
from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError
from hil.ports import CanFrame

from . import dbc_file
from .dbc_file import Conditions, Field, Message
from .dbc_options import UNITS, DbcOptions, Received, Sent

_USUAL_RATE_HZ = 100.0
_SPELLINGS = {"\u00b5Nm": "uNm", "\u03bcNm": "uNm", "RPM": "rpm", "1/min": "rpm", "rps": "rev/s"}


def address(frame: CanFrame) -> tuple[int, bool]:
    return frame.can_id, frame.extended


class Pattern(NamedTuple):
    """A frame, and the values by which others are known for its like."""

    frame: CanFrame
    conditions: Conditions

    def matches(self, frame: CanFrame) -> bool:
        whole = address(frame) == address(self.frame) and len(frame.data) >= len(self.frame.data)
        return whole and (not self.conditions or holds(frame.data, self.conditions))


class Reading(NamedTuple):
    pattern: Pattern
    field: Field
    rate_hz: float


class Layout:
    """Raises BadKeyError, with a key of the device's table."""

    def __init__(self, spec: WheelSpec, options: DbcOptions, *, afresh: bool = False) -> None:
        _require_consistent(spec, options)
        self._options, self._file = options, dbc_file.load(options.file, afresh=afresh)
        command, message = options.command, self._message(options.command.message, "command")
        self.setpoint = message.field(command.signal, "command.signal")
        self.setpoint_si = UNITS[command.unit][1] * (options.torque_constant_nm_a or 1.0)
        self.most_si = spec.max_speed_rad_s if spec.command == "speed" else spec.max_torque_nm
        limit = "max_speed_rpm" if spec.command == "speed" else "max_torque_nm"
        _require_span(
            self.setpoint, command.unit, self.most_si / self.setpoint_si, limit, "command"
        )
        if not (options.idle or self.setpoint.has(0.0)):
            raise BadKeyError("idle", f"is needed, as {command.signal} cannot be exactly zero")
        self.counter: Signal | None = None
        self._counted_if: Conditions = ()
        self.counts = 0, 1  # the counter's first raw number, and one past its last
        if command.counter is not None:
            counter = message.field(command.counter, "command.counter")
            if command.counter == command.signal or not counter.signal.step:
                raise BadKeyError("command.counter", "must be a whole-number signal of its own")
            self.counter = counter.signal
            self._counted_if = message.selectors(command.counter, "command.counter")
            ends = sorted(round(self.counter.nearest(end)) for end in (counter.least, counter.most))
            self.counts = ends[0], ends[1] + 1
        self.command = self._sent(command, "command")
        self.arm = [self._sent(sent, f"arm[{i}]") for i, sent in enumerate(options.arm)]
        self.idle = [self._sent(sent, f"idle[{i}]") for i, sent in enumerate(options.idle)]
        if self.idle and all(self.command.matches(idle.frame) for idle in self.idle):
            raise BadKeyError(
                "idle", "is the same frame as a command; change a fixed value, such as an enable"
            )
        self._lay_out_readings(spec, options)

    def _lay_out_readings(self, spec: WheelSpec, options: DbcOptions) -> None:
        self.feedback = self._reading(options.feedback, "feedback")
        self.feedback_si = UNITS[options.feedback.unit][1]
        most = spec.max_speed_rad_s / self.feedback_si
        _require_span(self.feedback.field, options.feedback.unit, most, "max_speed_rpm", "feedback")
        self.state = self._reading(options.state, "state") if options.state else None
        self.fault = self._reading(options.fault, "fault") if options.fault else None
        self.armed: list[float] = []
        self.ok: list[float] = []
        self.timeout: float | None = None
        if self.state and options.state:
            self.armed = [self.state.field.raw(v, "state.armed") for v in options.state.armed]
        if self.fault and options.fault:
            self.ok = [self.fault.field.raw(value, "fault.ok") for value in options.fault.ok]
            if options.fault.timeout is not None:
                self.timeout = self.fault.field.raw(options.fault.timeout, "fault.timeout")
            if self.timeout in self.ok:
                raise BadKeyError("fault.timeout", "is also among the values of fault.ok")
        places = {(key.message, key.signal) for key in (options.state, options.fault) if key}
        self.one_signal_for_state_and_fault = bool(self.state and self.fault and len(places) == 1)
        if self.one_signal_for_state_and_fault and not set(self.armed) < set(self.ok):
            raise BadKeyError(
                "fault.ok", "must list the armed and the idle values, as state uses the same signal"
            )
        self.readings = [r for r in (self.feedback, self.state, self.fault) if r]

    def _message(self, name: str, key: str) -> Message:
        return Message(self._file, name, self._options.id_offset, key)

    def _sent(self, sent: Sent, key: str) -> Pattern:
        message, command = self._message(sent.message, key), self._options.command
        ours = [command.signal, command.counter] if sent.message == command.message else []
        data, conditions = message.blank.data, []
        for name, value in sent.fixed.items():
            signal = (field := message.field(name, f"{key}.fixed.{name}")).signal
            if name in ours:
                raise BadKeyError(f"{key}.fixed.{name}", "is the command or its counter")
            raw = field.raw(value, f"{key}.fixed.{name}")
            data = signal.put(data, raw)
            conditions.append((signal, [signal.get(data)]))
        present = message.present(data, key)
        # No value is assumed: a zero may well be a limit, or a mode that brakes.
        if missing := [name for name in present if name not in (*sent.fixed, *ours)]:
            raise BadKeyError(f"{key}.fixed", f"needs a value for {', '.join(missing)}")
        for name in (*sent.fixed, *(filter(None, ours) if sent is command else ())):
            if name not in present:
                raise BadKeyError(f"{key}.fixed", f"sets a multiplexer that leaves out {name}")
        _require_apart([message.field(name, key) for name in present], len(data), key)
        if ours and command.signal in present:
            if key.startswith("arm") and UNITS[command.unit][0] == "speed":
                raise BadKeyError(key, "would ask for zero speed; put its values in command.fixed")
            data = self.setpoint.signal.put(data, self.setpoint.signal.nearest(0.0))
        return Pattern(replace(message.blank, data=data), conditions)

    def _reading(self, received: Received, key: str) -> Reading:
        message = self._message(received.message, key)
        field = message.field(received.signal, f"{key}.signal")
        if address(message.blank) in {
            address(p.frame) for p in (self.command, *self.arm, *self.idle)
        }:
            raise BadKeyError(f"{key}.message", f"{received.message} is one that the host sends")
        data, conditions = message.blank.data, message.selectors(received.signal, key)
        for signal, raws in conditions:
            data = signal.put(data, raws[0])
        rate_hz = received.rate_hz or message.rate_hz or _USUAL_RATE_HZ
        return Reading(Pattern(replace(message.blank, data=data), conditions), field, rate_hz)

    def is_counted(self, frame: CanFrame) -> bool:
        """Whether the counter has a place in this frame."""
        same = address(frame) == address(self.command.frame)
        return same and (not self._counted_if or holds(frame.data, self._counted_if))

    def cycles(self) -> dict[CanFrame, list[Reading]]:
        """Each frame that the wheel sends, with the readings in it."""
        frames: dict[CanFrame, list[Reading]] = {}
        for reading in self.readings:
            frames.setdefault(reading.pattern.frame, []).append(reading)
        return frames


def _require_consistent(spec: WheelSpec, options: DbcOptions) -> None:
    unit = options.command.unit
    quantity = UNITS[unit][0]
    if quantity == "speed" and spec.command != "speed":
        raise BadKeyError("command.unit", f'{unit} is a speed; set command = "speed" on the wheel')
    if quantity != "speed" and spec.command == "speed":
        raise BadKeyError(
            "command.unit", f'{unit} is not a speed, but the wheel has command = "speed"'
        )
    if quantity == "current" and not options.torque_constant_nm_a:
        raise BadKeyError("torque_constant_nm_a", f"is needed for a command in {unit}")
    if quantity != "current" and options.torque_constant_nm_a:
        raise BadKeyError("torque_constant_nm_a", f"is only for a current, not for {unit}")
    if not options.idle and quantity == "speed":
        raise BadKeyError("idle", "is needed, as no speed command lets a wheel coast")
    if not options.idle and (options.arm or options.state):
        raise BadKeyError("idle", "is needed with arm or state, or the wheel would stay armed")


def _require_span(field: Field, unit: str, most: float, limit: str, key: str) -> None:
    stated = re.sub(r"[ .*\u00b7-]", "", field.unit)
    if (stated := _SPELLINGS.get(stated, stated)) in UNITS and stated != unit:
        raise BadKeyError(f"{key}.unit", f"the file gives {field.name} in {stated}, not {unit}")
    if not (field.covers(most) and field.covers(-most)):
        span = f"{field.name} spans {field.least:g} to {field.most:g} {unit}"
        raise BadKeyError(f"{key}.signal", f"{span}, but {limit} needs {most:g} each way")
    if field.signal.step > most or not math.isfinite(field.signal.offset):
        raise BadKeyError(f"{key}.signal", f"one step of {field.name} is more than {limit}")


def _require_apart(fields: Sequence[Field], size: int, key: str) -> None:
    taken = 0
    for field in fields:
        if taken & (bits := field.signal.footprint(size)):
            raise BadKeyError(f"{key}.message", f"{field.name} overlaps another signal in the file")
        taken |= bits
