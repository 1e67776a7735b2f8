"""A moteus with its firmware's defaults, but calibrated."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Callable

from firmware_iface import moteus
from hil.devices.wheel import WheelSpec
from hil.ports import CanFrame

from ..wheels.moteus import MoteusOptions
from .faults import DrivenWheel

_BOUND_TURNS, _MOST_TURNS_S, _TIMEOUT_S = 0.01, 500.0, 0.1
_KP_NM_TURN, _KD_NM_S_TURN, _RAMP_TURNS_S2, _TIMEOUT_NM = 4.0, 0.05, 50.0, 5.0
# Assumed: what the motor and its supply can do, over what the bench allows.
_PEAK_TORQUE_SHARE, _NO_LOAD_SPEED_SHARE = 20.0, 1.2
_EVERY_DRIVE = 0x7F
_CONSTANTS = {moteus.VOLTAGE: 24.0, moteus.TEMPERATURE: 30.0, moteus.FIRMWARE: 0x010000}


class Console:
    """The diagnostic stream. The firmware gives out one of its writes for each poll."""

    def __init__(self, settings: dict[str, float]) -> None:
        self._settings, self._heard = settings, b""
        self.unread: deque[bytes] = deque()

    def write(self, text: bytes) -> None:
        *lines, self._heard = re.split(b"[\r\n]", self._heard + text)
        for line in filter(None, lines):
            self.unread += self._answer(line.decode("latin-1"))

    def _answer(self, line: str) -> list[bytes]:
        if line == "tel stop":
            return [b"OK\r\n"]
        if not line.startswith("conf get "):
            return [b"ERR unknown command\r\n"]
        if (value := self._settings.get(line.removeprefix("conf get "))) is None:
            return [b"ERR error reading\r\n"]
        return [(b"%d" if isinstance(value, int) else b"%f") % value, b"\r\n"]

    def read(self, most: int) -> bytes:
        text = self.unread.popleft() if self.unread else b""
        if text[most:]:
            self.unread.appendleft(text[most:])
        return text[:most]


class MoteusEmulator:
    def __init__(
        self,
        spec: WheelSpec,
        options: MoteusOptions,
        wheel: DrivenWheel,
        send: Callable[[CanFrame], None],
    ) -> None:
        self._options, self._wheel, self._send = options, wheel, send
        self._peak_nm = _PEAK_TORQUE_SHARE * spec.max_torque_nm
        self._no_load_rad_s = _NO_LOAD_SPEED_SHARE * spec.max_speed_rad_s
        coasts = options.on_timeout == "coast"
        self.settings: dict[str, float] = {  # only the first has any effect here
            "servo.timeout_mode": moteus.STOPPED if coasts else moteus.ZERO_VELOCITY,
            "servo.fixed_voltage_mode": 0,
            "servo.voltage_mode_control": 0,
            "servo.inertia_feedforward": 0.0,
        }
        self.mode, self.code = moteus.STOPPED, 0
        self.commanded_s = -math.inf
        self.restart()

    def restart(self) -> None:
        self._coast(moteus.STOPPED, 0)
        self.console = Console(self.settings)
        self._command: dict[int, float] = {}
        self._turns = self._uptime_s = 0.0
        self._target_turns = self._target_turns_s = 0.0  # of its position loop
        self._expires_s = self._stepped_s = math.nan

    def receive(self, frame: CanFrame, now_s: float) -> None:
        host, node, wants_reply = moteus.split_id(frame.can_id)
        if frame.can_id >> 16 or node not in (self._options.node, _EVERY_DRIVE):
            return
        if not (found := moteus.decode(frame.data)):
            return
        if wants_reply and (found.reads or found.polls):  # a command acts only after its frame
            values = ((register, kind, self._value(register)) for register, kind in found.reads)
            text = self.console.read(found.polls[0]) if found.polls else None
            reply = moteus.reply_id(self._options.node, host)
            data = moteus.encode_reply(values, text)
            self._send(CanFrame(reply, data, moteus.is_extended(reply), fd=True))
        self.console.write(b"".join(found.text))
        if moteus.MODE in found.writes and not self._wheel.deaf:
            self._execute(found.writes, now_s)

    def _value(self, register: int) -> float | None:
        if register == moteus.VELOCITY:
            return self._wheel.read().speed_rad_s / math.tau
        return {
            moteus.MODE: self.mode,
            moteus.POSITION: self._turns,
            moteus.TORQUE: self._torque_nm,
            moteus.FAULT: self.code,
            moteus.UPTIME_MS: 1000 * self._uptime_s,
            **_CONSTANTS,
        }.get(register)

    def _execute(self, command: dict[int, float], now_s: float) -> None:
        if command[moteus.MODE] == moteus.STOPPED:
            self._coast(moteus.STOPPED, 0)
        elif command[moteus.MODE] == moteus.POSITION_MODE:
            self._command = command
            self._expires_s = now_s + (command.get(moteus.TIMEOUT) or _TIMEOUT_S)  # NaN is never
            if self.mode == moteus.STOPPED:
                self.mode = moteus.ENABLING
            if self.mode == moteus.POSITION_MODE:
                self.commanded_s = now_s

    def _coast(self, mode: int, code: int) -> None:
        self.mode, self.code, self._torque_nm = mode, code, 0.0
        self._wheel.idle()

    def step(self, now_s: float) -> None:
        turns_s = self._wheel.true_speed_rad_s / math.tau
        step_s = 0.0 if math.isnan(self._stepped_s) else now_s - self._stepped_s
        self._turns += turns_s * step_s
        self._uptime_s += step_s
        self._stepped_s = now_s
        if self.mode in (moteus.STOPPED, moteus.FAULTED):
            return
        outside = abs(self._turns) > _BOUND_TURNS and not self._command.get(moteus.IGNORE_BOUNDS)
        if self._wheel.tripped:
            self._coast(moteus.FAULTED, moteus.DRIVER_FAULT)
        elif self.mode == moteus.ENABLING and outside:
            self._coast(moteus.FAULTED, moteus.OUTSIDE_BOUNDS)
        elif self.mode == moteus.ENABLING:
            self.mode = moteus.POSITION_MODE
            self._target_turns, self._target_turns_s = self._turns, turns_s
            self._wheel.arm()
        if self.mode == moteus.POSITION_MODE and now_s > self._expires_s:
            self.mode, self.code = moteus.TIMED_OUT, 0
        self._move_target(step_s)
        if self.mode == moteus.POSITION_MODE:
            self._drive(turns_s, outside)
        elif self.mode == moteus.TIMED_OUT:
            self._time_out(turns_s)

    def _move_target(self, step_s: float) -> None:
        """Under torque commands too, though the wheel does not follow and so leaves it behind."""
        command = self._command if self.mode == moteus.POSITION_MODE else {}
        change = _finite(command.get(moteus.WANTED_VELOCITY, 0.0)) - self._target_turns_s
        most = (_finite(command.get(moteus.ACCELERATION_LIMIT, 0.0)) or _RAMP_TURNS_S2) * step_s
        self._target_turns_s += min(most, max(-most, change))
        self._target_turns += self._target_turns_s * step_s

    def _limit(self, torque_nm: float) -> None:
        self._wheel.set_limits(min(self._peak_nm, torque_nm), self._no_load_rad_s)

    def _time_out(self, turns_s: float) -> None:
        mode, kd_scale = self.settings["servo.timeout_mode"], self._command.get(moteus.KD_SCALE, 1)
        if mode == moteus.POSITION_MODE:  # with its full gains, and no limit but the current's
            pull_turns_s = _KP_NM_TURN / _KD_NM_S_TURN * (self._target_turns - self._turns)
            self._limit(math.inf)
            self._wheel.set_speed((self._target_turns_s + pull_turns_s) * math.tau)
        elif mode == moteus.ZERO_VELOCITY and kd_scale:  # the last command's scale still holds
            self._limit(min(_TIMEOUT_NM, kd_scale * _KD_NM_S_TURN * abs(turns_s)))
            self._wheel.set_speed(0.0)
        elif mode == moteus.BRAKE:  # shorted windings
            self._limit(self._peak_nm * abs(turns_s) * math.tau / self._no_load_rad_s)
            self._wheel.set_speed(0.0)
        else:
            self._coast(moteus.TIMED_OUT, 0)

    def _drive(self, turns_s: float, outside: bool) -> None:
        command, self.code = self._command, 0
        self._limit(command.get(moteus.MAX_TORQUE, math.inf))
        if command.get(moteus.KP_SCALE, 1) or command.get(moteus.KD_SCALE, 1):
            wanted = 0.0 if outside else _finite(command.get(moteus.WANTED_VELOCITY, 0.0))
            self.code, self._torque_nm = moteus.BOUNDS_LIMITED if outside else 0, 0.0
            self._wheel.set_speed(min(_MOST_TURNS_S, max(-_MOST_TURNS_S, wanted)) * math.tau)
            return
        torque_nm = _finite(command.get(moteus.FEEDFORWARD, 0.0))
        if abs(torque_nm) > (most_nm := command.get(moteus.MAX_TORQUE, math.nan)):
            self.code, torque_nm = moteus.TORQUE_LIMITED, math.copysign(most_nm, torque_nm)
        if outside and torque_nm * self._turns > 0:
            self.code, torque_nm = moteus.BOUNDS_LIMITED, 0.0
        if abs(turns_s) > _MOST_TURNS_S and torque_nm * turns_s > 0:
            self.code, torque_nm = moteus.SPEED_LIMITED, 0.0
        self._torque_nm = torque_nm
        self._wheel.set_torque(torque_nm)


def _finite(value: float) -> float:
    return value if math.isfinite(value) else 0.0
