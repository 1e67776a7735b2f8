"""A Sagitta that starts in its bootloader and says nothing until it is asked."""

from __future__ import annotations

import math
from collections.abc import Callable

from firmware_iface import sagitta
from firmware_iface.sagitta import Packet
from hil.devices.tracker import TrackerSpec
from hil.ports import Tracker

from ..sensors.sagitta import SagittaOptions

_BOOT_S = 0.3


class SagittaEmulator:
    def __init__(
        self,
        spec: TrackerSpec,
        options: SagittaOptions,
        tracker: Tracker,
        send: Callable[[bytes], None],
    ) -> None:
        self._address, self._tracker, self._send = options.address, tracker, send
        self._parser = sagitta.Parser()
        self._running_from_s = math.inf
        self._subscribed = False
        self._solution = sagitta.Solution(0, 0, (1.0, 0.0, 0.0, 0.0), valid=False)

    def restart(self, now_s: float) -> None:
        self._running_from_s, self._subscribed = math.inf, False

    def receive(self, data: bytes, now_s: float) -> None:
        for packet in self._parser.feed(data):
            request, running = packet[:2], now_s >= self._running_from_s
            if packet.address != self._address:
                continue
            if request == (sagitta.ACTION, sagitta.BOOT):
                self._running_from_s = min(self._running_from_s, now_s + _BOOT_S)
                self._reply(packet, b"\0")
            elif running and request == (sagitta.SET_PARAMETER, sagitta.SUBSCRIPTION):
                self._subscribed = sagitta.SOLUTION in packet.data
                self._reply(packet, b"\0")
            elif running and request == (sagitta.GET_TELEMETRY, sagitta.SOLUTION):
                self._reply(packet, sagitta.pack_solution(self._solution))

    def step(self, now_s: float) -> None:
        for sample in self._tracker.read():
            if sample.time_s < self._running_from_s:
                continue
            x, y, z, w = sample.attitude_xyzw
            self._solution = sagitta.Solution(
                counter=self._solution.counter + 1,
                time_us=round((sample.time_s - self._running_from_s) * 1e6),
                attitude_wxyz=(w, x, y, z),
                valid=sample.valid,
                stable_count=self._solution.stable_count + 1 if sample.valid else 0,
            )
            if self._subscribed:
                data = sagitta.pack_solution(self._solution)
                self._transmit(Packet(sagitta.SUBSCRIBED, sagitta.SOLUTION, data))

    def _reply(self, request: Packet, data: bytes) -> None:
        self._transmit(Packet(request.kind + sagitta.REPLY, request.ident, data))

    def _transmit(self, packet: Packet) -> None:
        self._send(sagitta.encode(packet._replace(address=self._address)))
