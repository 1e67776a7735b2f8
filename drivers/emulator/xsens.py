"""An Xsens MTi that starts measuring, with outputs other than those that its driver wants."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from firmware_iface import xsens
from firmware_iface.xsens import Message
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec

from ..sensors.xsens import XsensOptions
from .averaging import Averaging
from .shared_unit import PartOfUnit

_WRAPS_AFTER_S = 2.0  # so that every run crosses a wrap
_WAKE_UP_S = 0.5  # for which it waits to be kept from measuring
_MOST_RAD_S = 2047.0  # that every number format holds
_WHOLES = {xsens.COUNTER: 2, xsens.TIME: 4, xsens.STATUS: 4}  # and their sizes


@dataclass
class _Settings:
    measuring: bool = True
    outputs: dict[int, int] = field(default_factory=dict)
    wrap_ticks: int = xsens.WRAP_TICKS[0]
    flash_writes: int = 0
    counter: int = 0
    measures_at_start: bool = True  # the 1 series has an option flag that turns this off
    awake_s: float = -math.inf


class _Output(PartOfUnit[_Settings]):
    kind: ClassVar[int]

    def __init__(
        self,
        spec: ImuSpec | TrackerSpec,
        options: XsensOptions,
        sensor: Any,
        send: Callable[[bytes], None],
    ) -> None:
        self.rate_hz = round(spec.rate_hz)
        outputs = {xsens.COUNTER: xsens.EVERY_MESSAGE, self.kind: self.rate_hz}
        super().__init__(_Settings(outputs=outputs))
        self._sensor, self._send, self._parser = sensor, send, xsens.Parser()
        self._latency_s = spec.latency_s if isinstance(spec, TrackerSpec) else 0.0
        self._range_rad_s = min(math.radians(spec.max_rate_deg_s), _MOST_RAD_S)
        self._count, self._epoch_s = 0, math.inf
        self._averaging = Averaging()

    def restart(self, now_s: float) -> None:
        """Its outputs are in its flash, so they stay."""
        self.settings.measuring = self.settings.measures_at_start
        self.settings.awake_s = now_s + _WAKE_UP_S
        for part in self.parts:
            if isinstance(part, _Output):
                part._epoch_s = now_s
        self._send(xsens.encode(Message(xsens.WAKE_UP)))

    def receive(self, data: bytes, now_s: float) -> None:
        for request in self._parser.feed(data) if self.answers else ():
            self._send(xsens.encode(self._reply(request)))

    def _reply(self, request: Message) -> Message:
        settings, data = self.settings, b""
        if request.ident == xsens.GO_TO_CONFIG:
            settings.measuring = False
        elif settings.measuring:
            return _error(xsens.INVALID_MESSAGE)
        elif request.ident == xsens.GO_TO_MEASUREMENT:
            settings.measuring = True
        elif request.ident == xsens.PRODUCT_CODE:
            data = b"MTi-300-2A5G4"
        elif request.ident == xsens.OUTPUT_CONFIGURATION:
            if request.data and not self._configure(xsens.outputs_in(request.data)):
                return _error(xsens.INVALID_PARAMETER)
            data = xsens.pack_outputs(settings.outputs)
        else:
            return _error(xsens.INVALID_MESSAGE)
        return Message(request.ident + 1, data)

    def _configure(self, outputs: dict[int, int]) -> bool:
        own_hz = {part.kind: part.rate_hz for part in self.parts if isinstance(part, _Output)}
        for item, rate_hz in outputs.items():
            if item in _WHOLES:
                outputs[item] = xsens.EVERY_MESSAGE
            elif item & ~3 not in own_hz:
                return False
            elif not rate_hz or own_hz[item & ~3] % rate_hz:  # it can be thinned but not hurried
                outputs[item] = own_hz[item & ~3]
        self.settings.outputs = outputs
        self.settings.flash_writes += 1
        return True

    def _samples(self, now_s: float) -> Any:
        self._epoch_s = min(self._epoch_s, now_s + _WRAPS_AFTER_S)
        return self._sensor.read()

    def _offer(self, time_s: float, status: int, values: Sequence[float]) -> None:
        settings = self.settings
        self._count += 1
        own = next((item for item in settings.outputs if item & ~3 == self.kind), None)
        measuring = settings.measuring and time_s >= settings.awake_s
        if not (measuring and own) or self._count % (self.rate_hz // settings.outputs[own]):
            return
        settings.counter = (settings.counter + 1) % 2**16
        ticks = round((time_s + self._latency_s - self._epoch_s) * xsens.TICKS_PER_S)
        wholes = (settings.counter, ticks % settings.wrap_ticks, status)
        known = {
            item: whole.to_bytes(size, "big")
            for (item, size), whole in zip(_WHOLES.items(), wholes, strict=True)
        } | {own: xsens.pack_reals(own, values)}
        items = {item: known[item] for item in settings.outputs if item in known}
        self._send(xsens.encode(xsens.pack_items(items)))


class XsensEmulator(_Output):
    role, kind = "imu", xsens.RATE_OF_TURN

    def step(self, now_s: float) -> None:
        most = self._range_rad_s
        for sample in self._averaging.finished(self._samples(now_s), 0.5 / self.rate_hz, now_s):
            clipped = 0 if sample.valid else xsens.GYRO_CLIPPED
            for axis, rate in enumerate(sample.rate_rad_s):
                clipped |= (abs(rate) >= most) * xsens.GYRO_X_CLIPPED << axis
            status = clipped | xsens.ANY_CLIPPED if clipped else xsens.FILTER_VALID
            self._offer(
                sample.time_s, status, [min(most, max(-most, r)) for r in sample.rate_rad_s]
            )


class XsensAttitudeEmulator(_Output):
    role, kind = "tracker", xsens.QUATERNION

    def step(self, now_s: float) -> None:
        for sample in self._samples(now_s):
            x, y, z, w = sample.attitude_xyzw
            self._offer(sample.time_s, xsens.FILTER_VALID if sample.valid else 0, (w, x, y, z))


def _error(code: int) -> Message:
    return Message(xsens.ERROR, bytes([code]))


EMULATORS = (XsensEmulator, XsensAttitudeEmulator)
