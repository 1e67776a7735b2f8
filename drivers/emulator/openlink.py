"""Devices that behave as firmware_iface/c/openlink.c does; a test holds the two together.

On a serial line they start behind the bootloader of an Arduino Mega 2560.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from firmware_iface import openlink as ol
from hil.devices.wheel import WheelSpec

from ..openlink import OpenlinkOptions, OpenlinkWheelOptions
from ..openlink_line import Codec
from ..timing import Every
from .faults import DrivenWheel

_UPTIME_S = 15.0  # at the first sample, so that every run meets a wrap
_FIRMWARE, _BOARD_ID = 1, 0x00C0FFEE
_INJECTED_FAULT = 1
# Arduino's stk500v2 bootloader, as timed in simavr. The chip is deaf while its clock starts.
DEAF_S, BOOT_S, HELD_S = 0.065, 0.9, 5.0


class Bootloader:
    """It starts the firmware soon after a reset, but any byte makes it wait for a long silence."""

    def __init__(self) -> None:
        self._reset_s: float | None = None  # the first time that it is told
        self._ends_s = math.inf

    def is_active(self, now_s: float) -> bool:
        if self._reset_s is None:
            self._reset_s, self._ends_s = now_s, now_s + BOOT_S
        return now_s < self._ends_s

    def hear(self, now_s: float) -> None:
        if self._reset_s is not None and now_s - self._reset_s >= DEAF_S:
            self._ends_s = now_s + HELD_S


class _Device:
    link_kind: ClassVar[str] = "serial"
    _kind: ClassVar[int]
    _modes: ClassVar[int] = 0

    def __init__(
        self, spec: Any, options: OpenlinkOptions, port: Any, send: Callable[[Any], None]
    ) -> None:
        self._node, self._port, self._send = options.node, port, send
        self._power_up(_UPTIME_S)

    def _power_up(self, uptime_s: float) -> None:
        self._codec = Codec(self.link_kind)
        self._samples, self._uptime_s = 0, uptime_s
        self._epoch_s: float | None = None
        self.bootloader = None if self._codec.is_can else Bootloader()

    def restart(self) -> None:
        self._power_up(0.0)

    def _running(self, now_s: float) -> bool:
        return not (self.bootloader and self.bootloader.is_active(now_s))

    def receive(self, item: Any, now_s: float) -> None:
        if self.bootloader and self.bootloader.is_active(now_s):
            self.bootloader.hear(now_s)
            return
        for kind, node, values in self._codec.decode(item):
            if node == self._node and kind == ol.HELLO:
                self._transmit(ol.INFO, ol.VERSION, self._kind, self._modes, _FIRMWARE, _BOARD_ID)
            elif node == self._node and kind < ol.HELLO:
                self._execute(kind, values, now_s)

    def _execute(self, kind: int, values: tuple[Any, ...], now_s: float) -> None:
        """A sensor takes no commands."""

    def _measured(self, now_s: float) -> Sequence[Any]:
        """A sensor's new samples. Those from before the firmware started are lost."""
        samples: Sequence[Any] = self._port.read()
        return samples if self._running(now_s) else ()

    def _report(self, time_s: float, *values: float) -> None:
        if self._epoch_s is None:
            self._epoch_s = time_s - self._uptime_s
        time_us = round((time_s - self._epoch_s) * 1e6)
        self._transmit(self._kind, ol.stamp(self._samples, time_us), *values)
        self._samples += 1

    def _transmit(self, kind: int, *values: float) -> None:
        for item in self._codec.encode(ol.Message(kind, self._node, values)):
            self._send(item)


class SerialWheelEmulator(_Device):
    role: ClassVar[str] = "wheel"
    _kind, _modes = ol.WHEEL, ol.TORQUE | ol.SPEED

    def __init__(
        self,
        spec: WheelSpec,
        options: OpenlinkWheelOptions,
        wheel: DrivenWheel,
        send: Callable[[Any], None],
    ) -> None:
        super().__init__(spec, options, wheel, send)
        self._wheel, self._every = wheel, Every(1 / options.report_hz)
        self.state, self._token, self._mode, self._sequence = ol.IDLING, 0, 0, 0
        self._fed_s = self._timeout_s = 0.0
        self.commanded_s = -math.inf

    def restart(self) -> None:
        super().restart()
        self.state, self._token = ol.IDLING, 0
        self._wheel.idle()

    def _execute(self, kind: int, values: tuple[Any, ...], now_s: float) -> None:
        self._check_timeout(now_s)
        if self._wheel.deaf:  # it keeps its last command for as long as the host talks
            self._fed_s = now_s
        elif kind == ol.IDLE:
            self._disarm(ol.IDLING)
        elif values[1] != self._token:
            return
        elif kind == ol.ARM:
            self._arm(values, now_s)
        elif self.state == ol.ARMED and kind == self._mode:
            sequence, _, value = values
            if ol.is_newer(sequence, self._sequence):
                self._drive(sequence, value, now_s)

    def _arm(self, values: tuple[Any, ...], now_s: float) -> None:
        sequence, _, timeout_ms, mode, version = values
        sound = version == ol.VERSION and mode in (ol.TORQUE, ol.SPEED)
        able = self.state != ol.ARMED and not self._wheel.tripped
        if sound and able and 0 < timeout_ms <= ol.LONGEST_TIMEOUT_MS:
            self.state, self._mode, self._timeout_s = ol.ARMED, mode, timeout_ms / 1e3
            self._wheel.arm()
            self._drive(sequence, self._wheel.true_speed_rad_s if mode == ol.SPEED else 0.0, now_s)

    def _drive(self, sequence: int, value: float, now_s: float) -> None:
        self._sequence = sequence
        self._fed_s = self.commanded_s = now_s
        if not math.isfinite(value):
            self._disarm(ol.FAULTED)
        elif self._mode == ol.SPEED:
            self._wheel.set_speed(value)
        else:
            self._wheel.set_torque(value)

    def _disarm(self, state: int) -> None:
        self.state, self._token = state, (self._token + 1) % 0x10000
        self._wheel.idle()

    def _check_timeout(self, now_s: float) -> None:
        if self.state == ol.ARMED and now_s - self._fed_s >= self._timeout_s:
            self._disarm(ol.TIMED_OUT)

    def step(self, now_s: float) -> None:
        self._check_timeout(now_s)
        fault = _INJECTED_FAULT if self._wheel.tripped else 0
        if fault and self.state == ol.ARMED:
            self._disarm(ol.FAULTED)
        if self._running(now_s) and self._every.due(now_s):
            self._report(now_s, self._wheel.read().speed_rad_s, self.state, fault, self._token)


class SerialGyroEmulator(_Device):
    role: ClassVar[str] = "imu"
    _kind = ol.GYRO

    def step(self, now_s: float) -> None:
        for sample in self._measured(now_s):
            self._report(sample.time_s, *(sample.rate_rad_s if sample.valid else [math.nan] * 3))


class SerialAttitudeEmulator(_Device):
    role: ClassVar[str] = "tracker"
    _kind = ol.ATTITUDE

    def step(self, now_s: float) -> None:
        for sample in self._measured(now_s):
            self._report(sample.time_s, *(sample.attitude_xyzw if sample.valid else [math.nan] * 4))


class CanWheelEmulator(SerialWheelEmulator):
    link_kind = "can"


class CanGyroEmulator(SerialGyroEmulator):
    link_kind = "can"


class CanAttitudeEmulator(SerialAttitudeEmulator):
    link_kind = "can"


EMULATORS = (
    SerialWheelEmulator,
    SerialGyroEmulator,
    SerialAttitudeEmulator,
    CanWheelEmulator,
    CanGyroEmulator,
    CanAttitudeEmulator,
)
