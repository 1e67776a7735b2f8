"""A VN-100 that starts with its ASCII output on and its binary outputs off."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from firmware_iface import vectornav as vn
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec
from hil.geometry.quaternions import conjugate, multiply

from ..sensors.vectornav import NED_TO_ENU, VectorNavOptions
from ..timing import Every
from .averaging import Averaging
from .shared_unit import PartOfUnit

_UPTIME_S = 12.0  # when the emulator starts: a device's clock is never the host's
_NO_READING = (math.nan,) * 4  # these fields have no flag for an invalid sample


@dataclass
class _Settings:
    ascii_on: bool = True
    gyro_window: int = 4  # of the raw gyro, in samples at 800 Hz, whatever the output's rate
    # By register: the fields, and how many simulated samples there are to one that is sent.
    outputs: dict[int, tuple[tuple[vn.Field, ...], int]] = field(default_factory=dict)


class _Output(PartOfUnit[_Settings]):
    """Only time and one reading are modelled in each output; other fields are sent as zeros."""

    register: ClassVar[int]

    def __init__(
        self,
        spec: ImuSpec | TrackerSpec,
        options: VectorNavOptions,
        sensor: Any,
        send: Callable[[bytes], None],
    ) -> None:
        super().__init__(_Settings())
        self._port, self._sensor, self._send = options.serial_port, sensor, send
        self._latency_s = spec.latency_s if isinstance(spec, TrackerSpec) else 0.0
        self.own_divisor = round(vn.IMU_RATE_HZ / spec.rate_hz)
        self._parser, self._ascii = vn.Parser(), Every(1 / 40)
        self._count = 0
        self._epoch_s = math.inf
        self._averaging = Averaging()

    def restart(self, now_s: float, error: int | None = None) -> None:
        """Nothing was saved to its flash, so it comes back as new."""
        if error is not None:
            self._transmit(*_error(error))
        settings = _Settings()
        for part in self._outputs().values():
            part.settings, part._epoch_s = settings, now_s

    def _outputs(self) -> dict[int, _Output]:
        """The part that sends each register's output. The first sends those that have none."""
        parts = [part for part in self.parts if isinstance(part, _Output)]
        return dict.fromkeys(vn.OUTPUTS, parts[0]) | {part.register: part for part in parts}

    def receive(self, data: bytes, now_s: float) -> None:
        refused = self._parser.bad_frames
        for message in self._parser.feed(data) if self.answers else ():
            if isinstance(message, vn.Sentence):
                self._transmit(*self._reply(message.words))
        if self._parser.bad_frames > refused:
            self._transmit(*_error(vn.BAD_CHECKSUM))

    def _reply(self, words: tuple[str, ...]) -> tuple[str, ...]:
        try:
            request = words[0], int(words[1])
            if request == ("VNRRG", vn.MODEL):
                return *words, "VN-100T-CR"
            if request == ("VNWRG", vn.ASCII_OUTPUT):
                self.settings.ascii_on = int(words[2]) != 0
            elif request == ("VNWRG", vn.FILTERING):
                _, _, window, _, _, _, _, mode, _, _ = map(int, words[2:])
                self.settings.gyro_window = window if mode & 1 else 1
            elif request[0] == "VNWRG" and (part := self._outputs().get(request[1])):
                masks = [int(word, 16) for word in words[4:]]
                part.configure(request[1], int(words[2]), int(words[3]), masks)
            else:
                return _error(vn.INVALID_REGISTER)
        except (ValueError, IndexError):
            return _error(vn.INVALID_PARAMETER)
        return words

    def configure(self, register: int, ports: int, divisor: int, masks: list[int]) -> None:
        fields = vn.fields_in(masks[0], masks[1:]) if ports & self._port else ()
        # The simulated sensor samples at the bench's rate, so it can be thinned but not hurried.
        if fields is None or (fields and (divisor < 1 or divisor % self.own_divisor)):
            raise ValueError
        self.settings.outputs[register] = fields, max(1, divisor // self.own_divisor)

    def _samples(self, now_s: float) -> Any:
        self._epoch_s = min(self._epoch_s, now_s - _UPTIME_S)
        return self._sensor.read()

    def _offer(self, time_s: float, reading: vn.Field, values: tuple[float, ...]) -> None:
        self._count += 1
        uptime_s = time_s + self._latency_s - self._epoch_s
        if uptime_s < 0:  # it was measured before a restart
            return
        known = {
            vn.UPTIME_NS: struct.pack("<Q", round(uptime_s * 1e9)),
            reading: struct.pack(f"<{len(values)}f", *values),
        }
        for register, (wanted, every) in self.settings.outputs.items():
            if wanted and not self._count % every and self._outputs()[register] is self:
                fields = {(g, b): known.get((g, b), bytes(vn.FIELD_BYTES[g][b])) for g, b in wanted}
                self._send(vn.encode_binary(vn.Binary(fields)))

    def _transmit(self, *words: str) -> None:
        self._send(vn.encode_sentence(vn.Sentence(words)))


class VectorNavEmulator(_Output):
    role, register = "imu", vn.BINARY_OUTPUT

    def step(self, now_s: float) -> None:
        delay_s = vn.window_delay_s(self.settings.gyro_window)
        for sample in self._averaging.finished(self._samples(now_s), delay_s, now_s):
            rate = sample.rate_rad_s if sample.valid else _NO_READING[:3]
            self._offer(sample.time_s, vn.RAW_GYRO, rate)
            if self.settings.ascii_on and self._ascii.due(now_s):
                self._transmit("VNYMR", *["+000.000"] * 9, *(f"{r:+010.6f}" for r in rate))


class VectorNavAttitudeEmulator(_Output):
    role, register = "tracker", vn.SECOND_OUTPUT

    def step(self, now_s: float) -> None:
        for sample in self._samples(now_s):
            ned = multiply(conjugate(NED_TO_ENU), sample.attitude_xyzw)
            self._offer(sample.time_s, vn.QUATERNION, ned if sample.valid else _NO_READING)


def _error(code: int) -> tuple[str, str]:
    return "VNERR", f"{code:02X}"


EMULATORS = (VectorNavEmulator, VectorNavAttitudeEmulator)
