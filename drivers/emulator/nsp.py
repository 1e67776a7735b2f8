"""An NSP wheel on a half-duplex line, from power-up. It has no command timeout."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from firmware_iface import nsp
from hil.devices.wheel import WheelSpec

from ..wheels.nsp import NspOptions
from .faults import DrivenWheel

_TURNAROUND_S = 1e-4
_BOOT_S = 0.05
_PIECES = re.compile(rb"[^\xc0]*\xc0|[^\xc0]+")  # each ends where a packet could


class NspEmulator:
    """Bytes take the time that they would at the model's baud rate."""

    def __init__(
        self,
        spec: WheelSpec,
        options: NspOptions,
        wheel: DrivenWheel,
        send: Callable[[bytes], None],
    ) -> None:
        self._options, self._wheel, self._send = options, wheel, send
        self._profile = nsp.PROFILES[options.model]
        self.inertia_kg_m2 = spec.inertia_kg_m2  # a setting of the wheel's
        self._byte_s = nsp.BYTE_BITS / self._profile.baud
        self._parser = nsp.Parser()
        self.collisions = 0  # times that the host has talked over this wheel's reply
        self._reply = b""
        self._heard_until_s = self._reply_ends_s = self.commanded_s = -math.inf
        self._garbled = False
        self.restart()

    def restart(self) -> None:
        self._running_from_s = math.inf
        self._enter(nsp.IDLE, 0.0)

    def receive(self, data: bytes, now_s: float) -> None:
        self.step(now_s)
        for piece in _PIECES.findall(data):
            start_s = max(now_s, self._heard_until_s)
            self._heard_until_s = start_s + len(piece) * self._byte_s
            if self._reply and start_s < self._reply_ends_s:  # neither end hears the other
                self.collisions += not self._garbled
                self._garbled = True
                continue
            for packet in self._parser.feed(piece):
                if packet.destination == self._options.node:
                    self._serve(packet, now_s)

    def _serve(self, request: nsp.Packet, now_s: float) -> None:
        if now_s < self._running_from_s < math.inf:
            return
        data = self._execute(request, now_s)
        if request.control & nsp.POLL:
            reply = nsp.reply_to(request, data or request.data, accepted=data is not None)
            self._reply, self._garbled = nsp.encode(reply), False
            sending_s = len(self._reply) * self._byte_s
            self._reply_ends_s = self._heard_until_s + _TURNAROUND_S + sending_s

    def _execute(self, request: nsp.Packet, now_s: float) -> bytes | None:
        """The reply's data, or None to refuse."""
        profile, running = self._profile, now_s >= self._running_from_s
        if request.command == nsp.PING:
            program = "application" if running else "bootloader"
            return f"emulated {self._options.model} {program}".encode()
        if not running:
            wanted = nsp.start(self._options.node, profile)
            if (request.command, request.data) != (wanted.command, wanted.data):
                return None
            self._running_from_s = now_s + _BOOT_S
            return request.data
        if request.command == nsp.READ_FILE and request.data == bytes([profile.speed_file]):
            return nsp.pack_value(profile.speed_file, self._wheel.read().speed_rad_s)
        if request.command == nsp.READ_FILE and request.data == bytes([profile.inertia_file]):
            return nsp.pack_value(profile.inertia_file, self.inertia_kg_m2)
        if request.command == nsp.READ_FILE and request.data == bytes([nsp.MODE_FILE]):
            return nsp.pack_mode(self.mode, self.value)
        if request.command == nsp.WRITE_FILE and (order := nsp.unpack_mode(request.data)):
            known = order[0] in (nsp.IDLE, profile.speed_mode, profile.torque_mode)
            if not known or not math.isfinite(order[1]) or (order[0] and self._wheel.tripped):
                return None
            if not self._wheel.deaf:
                self._enter(*order)
                if self.mode != nsp.IDLE:
                    self.commanded_s = now_s
            return request.data
        return None

    def _enter(self, mode: int, value: float) -> None:
        self.mode, self.value = mode, value
        if mode == nsp.IDLE:
            self._wheel.idle()
            return
        self._wheel.arm()
        by_speed = mode == self._profile.speed_mode
        (self._wheel.set_speed if by_speed else self._wheel.set_torque)(value)

    def step(self, now_s: float) -> None:
        if self.mode != nsp.IDLE and self._wheel.tripped:
            self._enter(nsp.IDLE, 0.0)
        if self._reply and now_s >= self._reply_ends_s:
            reply, self._reply = self._reply, b""
            self._send(bytes(byte & 0x55 for byte in reply) if self._garbled else reply)
