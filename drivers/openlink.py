"""Wheels, a gyro and an attitude sensor on a lab's own microcontroller."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from firmware_iface import can_frames
from firmware_iface import openlink as ol
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec
from hil.devices.wheel import WheelSpec
from hil.ports import AttitudeSample, Clock, Description, GyroSample, Needs, WheelSample
from hil.schema import Table

from .openlink_line import Peer
from .sensors.attitudes import attitude_sample
from .wheels.limits import limited, require_watchdog, unlimited_torque

_CAN_FRAME_BITS, _ = can_frames.bits(8, extended=False, fd=False)
_SERIAL_BYTE_BITS = 10.5  # with an allowance for escapes
_LEAST_TICKS = 3  # in a timeout
_SILENT_S = 1.0


class OpenlinkOptions(Table, frozen=True):
    node: Annotated[int, Meta(ge=0, lt=ol.NODES)]


class OpenlinkWheelOptions(OpenlinkOptions, frozen=True):
    watchdog_s: Annotated[float, Meta(ge=0.001, le=ol.LONGEST_TIMEOUT_MS / 1e3)] = 0.25
    report_hz: Annotated[float, Meta(ge=20, le=1000)] = 100.0  # the firmware's; it sets nothing


def _bits(link_kind: str, kind: int) -> float:
    if link_kind == "can":
        return _CAN_FRAME_BITS * len(ol.can_ids(kind, 0))
    return _SERIAL_BYTE_BITS * ol.serial_bytes(kind)


def _can_ids(link_kind: str, node: int, *kinds: int) -> frozenset[tuple[int, bool]]:
    kinds = (*kinds, ol.HELLO, ol.INFO) if link_kind == "can" else ()
    return frozenset((can_id, False) for kind in kinds for can_id in ol.can_ids(kind, node))


class SerialWheel:
    role: ClassVar[str] = "wheel"
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = OpenlinkWheelOptions

    @classmethod
    def needs(cls, spec: WheelSpec, options: OpenlinkWheelOptions, loop_rate_hz: float) -> Needs:
        require_watchdog(options.watchdog_s, loop_rate_hz, _LEAST_TICKS)
        out = _bits(cls.link_kind, ol.TORQUE) * loop_rate_hz
        back = _bits(cls.link_kind, ol.WHEEL) * options.report_hz
        load = out + back if cls.link_kind == "can" else max(out, back)
        ids = _can_ids(cls.link_kind, options.node, ol.IDLE, ol.TORQUE, ol.SPEED, ol.ARM, ol.WHEEL)
        return Needs(load, f"{options.node} (wheel)", options.watchdog_s, can_ids=ids)

    def __init__(
        self, spec: WheelSpec, options: OpenlinkWheelOptions, link: Any, clock: Clock
    ) -> None:
        self._spec, self._clock = spec, clock
        self._peer = Peer(link, self.link_kind, ol.WHEEL, options.node, clock)
        self._mode = ol.SPEED if spec.command == "speed" else ol.TORQUE
        self._timeout_ms = round(options.watchdog_s * 1e3)
        self._time_s, self._speed_rad_s = -math.inf, math.nan
        self._state, self._code, self._offered = ol.IDLING, 0, 0
        self._token: int | None = None  # the one that this driver has asked to arm with
        self._was_armed = False
        self._fault = ""
        self._sequence = 0

    def read(self) -> WheelSample:
        for time_s, values in self._peer.samples():
            self._time_s = time_s
            self._speed_rad_s, self._state, self._code, self._offered = values
            if (self._state, self._offered) == (ol.ARMED, self._token):
                self._was_armed = True
            elif self._was_armed:
                self._fault = self._fault or self._why_lost()
        valid = math.isfinite(self._speed_rad_s) and self._clock() - self._time_s < _SILENT_S
        armed = self._state == ol.ARMED
        return WheelSample(self._time_s, valid, self._speed_rad_s, armed, self._fault)

    def _why_lost(self) -> str:
        if self._state == ol.ARMED:
            return "another program has armed it"
        if self._state == ol.TIMED_OUT:
            return "its command timeout expired"
        if self._code:
            return f"its firmware reports fault {self._code}"
        if self._state == ol.IDLING:
            return "it has restarted, or another program has idled it"
        return "it stopped on a fault"

    def _objection(self) -> str:
        """Why it must not be asked to arm."""
        name = self._peer.name
        if waiting := self._peer.waiting_for():
            return waiting
        if not self._peer.modes & self._mode:
            return f'{name} does not offer command = "{self._spec.command}"'
        if self._code:
            return f"{name} reports its firmware's fault {self._code}"
        if not math.isfinite(self._speed_rad_s):
            return f"{name} gives no speed"
        if self._state == ol.ARMED and not self._was_armed:
            return f"{name} is already armed; it must be idle at the start"
        return ""

    def waiting_for(self) -> str:
        unanswered = self._token is not None and not self._was_armed
        return self._objection() or (f"{self._peer.name} does not arm" if unanswered else "")

    def describe(self) -> Description:
        timeout = f"arming sets a command timeout of {self._timeout_ms} ms"
        return self._peer.describe(timeout, *unlimited_torque(self._spec))

    def arm(self) -> None:
        if self._was_armed:  # a wheel that has dropped out stays so until `idle`
            if math.isfinite(self._speed_rad_s):  # this feeds its timeout while others arm
                self._command(self._mode, self._speed_rad_s if self._mode == ol.SPEED else 0.0)
        elif not self._objection():
            self._token = self._offered
            self._command(ol.ARM, self._timeout_ms, self._mode, ol.VERSION)

    def set_torque(self, torque_nm: float) -> None:
        self._command(ol.TORQUE, limited(self._spec, "torque", torque_nm, self.idle))

    def set_speed(self, speed_rad_s: float) -> None:
        self._command(ol.SPEED, limited(self._spec, "speed", speed_rad_s, self.idle))

    def _command(self, kind: int, *values: float) -> None:
        if self._token is not None:
            self._sequence = (self._sequence + 1) % 0x10000
            self._peer.send(kind, self._sequence, self._token, *values)

    def idle(self) -> None:
        self._token, self._was_armed, self._fault = None, False, ""
        self._peer.send(ol.IDLE)


class _Sensor:
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = OpenlinkOptions
    role: ClassVar[str]
    _kind: ClassVar[int]

    @classmethod
    def needs(
        cls, spec: ImuSpec | TrackerSpec, options: OpenlinkOptions, loop_rate_hz: float
    ) -> Needs:
        load = _bits(cls.link_kind, cls._kind) * spec.rate_hz
        ids = _can_ids(cls.link_kind, options.node, cls._kind)
        return Needs(load, f"{options.node} ({cls.role})", can_ids=ids)

    def __init__(self, spec: Any, options: OpenlinkOptions, link: Any, clock: Clock) -> None:
        self._spec = spec
        self._peer = Peer(link, self.link_kind, self._kind, options.node, clock)

    def waiting_for(self) -> str:
        return self._peer.waiting_for()

    def describe(self) -> Description:
        return self._peer.describe()


class SerialGyro(_Sensor):
    role, _kind = "imu", ol.GYRO

    def read(self) -> Sequence[GyroSample]:
        return [
            GyroSample(time_s, math.isfinite(sum(rate)), rate)
            for time_s, rate in self._peer.samples()
        ]


class SerialAttitude(_Sensor):
    role, _kind = "tracker", ol.ATTITUDE

    def read(self) -> Sequence[AttitudeSample]:
        # Stamps steady the spacing, but cannot show a delay that every sample has.
        return [
            attitude_sample(time_s - self._spec.latency_s, True, xyzw)
            for time_s, xyzw in self._peer.samples()
        ]


class CanWheel(SerialWheel):
    link_kind = "can"


class CanGyro(SerialGyro):
    link_kind = "can"


class CanAttitude(SerialAttitude):
    link_kind = "can"


DRIVERS = (SerialWheel, SerialGyro, SerialAttitude, CanWheel, CanGyro, CanAttitude)
