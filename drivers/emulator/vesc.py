"""A VESC as it leaves the factory, but set up for a motor with a position sensor.

Its limits are raised where the wheel needs more. For speed commands, its current limits are the
wheel's, as the driver requires.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

from firmware_iface import vesc
from hil.devices.wheel import WheelSpec
from hil.ports import CanFrame
from hil.units import RPM

from ..timing import Every
from ..wheels.vesc import VescCanOptions, VescOptions
from .faults import DrivenWheel

_VERSION = vesc.ASK_VERSION + bytes([7, 1]) + b"emulated\0" + bytes(12)
_GATE_DRIVER_FAULT = 3
_STATUS_EVERY_S = 0.02
_FACTORY_LIMIT_A, _FACTORY_LIMIT_ERPM = 60.0, 100_000.0
_SETTINGS = {kind: command for command, kind in vesc.CAN_SET.items()}


class _Drive:
    role: ClassVar[str] = "wheel"

    def __init__(self, spec: WheelSpec, options: VescOptions, wheel: DrivenWheel) -> None:
        self._spec, self._options, self._wheel = spec, options, wheel
        self.killed = False  # its kill switch
        wheel_a = spec.max_torque_nm / options.torque_constant_nm_a
        limit_a = wheel_a if spec.command == "speed" else max(wheel_a, _FACTORY_LIMIT_A)
        self.limits = vesc.CurrentLimits(limit_a, limit_a)
        wheel_erpm = spec.max_speed_rpm * options.pole_pairs
        self.limit_erpm = max(_FACTORY_LIMIT_ERPM, wheel_erpm / vesc.FULL_CURRENT_SHARE)
        self.timeout = vesc.Timeout(options.watchdog_s, 0.0)
        self._fed_s = self.commanded_s = -math.inf
        self._stepped_s = self._read_s = math.nan
        self._charge_as = 0.0
        self._last_rad_s = wheel.true_speed_rad_s
        self._behind_rad_s = 0.0  # how far its estimate of the speed trails the truth
        self._release()
        self._limit()

    def _release(self) -> None:
        self._current_a, self._live, self._holds_speed = 0.0, False, False
        self._wheel.idle()

    def _timed_out(self, now_s: float) -> bool:
        return 0 < self.timeout.after_s < now_s - self._fed_s

    def _answer(self, packet: bytes, now_s: float) -> bytes | None:
        self._advance(now_s)
        if setting := vesc.unpack_setting(packet):
            self._fed_s = now_s
            if not (self._wheel.deaf or self._wheel.tripped or self.killed):
                self._execute(*setting)
                self.commanded_s = now_s
        elif packet == vesc.ASK_VERSION:
            return _VERSION
        elif packet == vesc.ASK_APP_SETTINGS:
            return vesc.pack_timeout(self.timeout)
        elif packet == vesc.ASK_MOTOR_SETTINGS:
            return vesc.pack_current_limits(self.limits)
        elif packet in (vesc.ASK_VALUES, vesc.ASK_SOME_VALUES):
            elapsed_s = now_s - self._read_s
            mean_a = self._charge_as / elapsed_s if elapsed_s > 0 else self._current_a
            self._charge_as, self._read_s = 0.0, now_s
            fault = _GATE_DRIVER_FAULT if self._wheel.tripped else 0
            timed_out = self._timed_out(now_s)
            values = vesc.Values(mean_a, self._erpm(), fault, timed_out, self.killed)
            return vesc.pack_values(packet, values)
        return None

    def _erpm(self) -> int:
        speed_rad_s = self._wheel.read().speed_rad_s - self._behind_rad_s
        return int(speed_rad_s / RPM * self._options.pole_pairs)

    def _execute(self, command: int, value: int) -> None:
        options = self._options
        self._release()
        if command == vesc.SET_CURRENT and value == 0:
            return
        self._live = True
        self._wheel.arm()
        if command == vesc.SET_ERPM and abs(value) >= options.min_speed_erpm:
            self._holds_speed = True
            self._wheel.set_speed(value * RPM / options.pole_pairs)
        elif command == vesc.SET_CURRENT and abs(value) / 1000 >= options.min_current_a:
            self._current_a = value / 1000
            self._wheel.set_torque(self._current_a * options.torque_constant_nm_a)
        self._limit()

    def _limit(self) -> None:
        """The limit on driving current falls to nothing as the speed nears its own limit."""
        options = self._options
        top_rad_s = self.limit_erpm * RPM / options.pole_pairs
        room = (1 - abs(self._last_rad_s) / top_rad_s) / (1 - vesc.FULL_CURRENT_SHARE)
        self._most_a = max(options.min_current_a, self.limits.driving_a * min(1.0, room))
        if self._current_a * self._last_rad_s < 0:
            self._most_a = self.limits.braking_a
        self._wheel.set_limits(self._most_a * options.torque_constant_nm_a, top_rad_s)

    def _advance(self, now_s: float) -> None:
        step_s, self._stepped_s = now_s - self._stepped_s, now_s
        before, self._last_rad_s = self._last_rad_s, self._wheel.true_speed_rad_s
        gained_rad_s = self._last_rad_s - before
        if self._holds_speed:  # the current that the change in speed took
            impulse_nms = gained_rad_s * self._spec.inertia_kg_m2
            self._charge_as += impulse_nms / self._options.torque_constant_nm_a
        elif self._current_a:
            self._charge_as += min(self._most_a, max(-self._most_a, self._current_a)) * step_s
        if step_s > 0 and (lag_s := self._options.speed_lag_s):  # first order, exact for a ramp
            settled_rad_s = gained_rad_s / step_s * lag_s
            self._behind_rad_s -= (settled_rad_s - self._behind_rad_s) * math.expm1(-step_s / lag_s)
        self._limit()
        if self._live and (self._timed_out(now_s) or self._wheel.tripped or self.killed):
            self._release()

    def step(self, now_s: float) -> None:
        self._advance(now_s)


class VescOnUartEmulator(_Drive):
    link_kind: ClassVar[str] = "serial"

    def __init__(
        self,
        spec: WheelSpec,
        options: VescOptions,
        wheel: DrivenWheel,
        send: Callable[[bytes], None],
    ) -> None:
        super().__init__(spec, options, wheel)
        self._send, self._parser = send, vesc.Parser()

    def receive(self, data: bytes, now_s: float) -> None:
        for packet in self._parser.feed(data):
            if reply := self._answer(packet, now_s):
                self._send(vesc.encode(reply))


class VescOnCanEmulator(_Drive):
    link_kind: ClassVar[str] = "can"

    def __init__(
        self,
        spec: WheelSpec,
        options: VescCanOptions,
        wheel: DrivenWheel,
        send: Callable[[CanFrame], None],
    ) -> None:
        super().__init__(spec, options, wheel)
        self._node, self._send = options.node, send
        self.board_node = options.node  # one less, if this is a board's second motor
        self.sends_status = False
        self._status = Every(_STATUS_EVERY_S)

    def receive(self, frame: CanFrame, now_s: float) -> None:
        (kind, node), data = divmod(frame.can_id, 256), frame.data
        if not frame.extended or node not in (self._node, vesc.BROADCAST):
            return
        if kind in _SETTINGS:
            self._answer(bytes([_SETTINGS[kind]]) + data, now_s)
        elif kind == vesc.CAN_SHORT and len(data) > 2 and data[1] == vesc.ASKING:
            reply = self._answer(data[2:], now_s)
            sender = self.board_node
            for piece in vesc.packet_frames(data[0], sender, vesc.REPLYING, reply) if reply else ():
                self._send(CanFrame(*piece, extended=True))

    def step(self, now_s: float) -> None:
        super().step(now_s)
        if self.sends_status and self._status.due(now_s):
            data = vesc.pack_status(self._erpm(), self._current_a, 0.0)
            self._send(CanFrame(vesc.can_id(vesc.CAN_STATUS, self._node), data, extended=True))


EMULATORS = (VescOnCanEmulator, VescOnUartEmulator)
