"""A Motive server that streams one rigid body by unicast, for as long as its client is heard."""

from __future__ import annotations

import math
from collections.abc import Callable

from firmware_iface import natnet
from firmware_iface.natnet import Message
from hil.devices.tracker import TrackerSpec
from hil.geometry.quaternions import IDENTITY
from hil.ports import Tracker

from ..sensors.natnet import NatNetOptions

_TICKS_PER_S = 10_000_000
_UPTIME_S = 5000.0  # when the emulator starts
_FORGETS_S = 5.0


class NatNetEmulator:
    def __init__(
        self,
        spec: TrackerSpec,
        options: NatNetOptions,
        tracker: Tracker,
        send: Callable[[bytes], None],
    ) -> None:
        self._options, self._tracker, self._send = options, tracker, send
        self.server = natnet.Server("Motive", (3, 3), (4, 2), _TICKS_PER_S, 1511)
        self.up_axis, self.editing = options.up_axis, False
        self._bitstream: natnet.Version | None = None  # that its client has asked for
        self._epoch_s, self._client_until_s = math.inf, -math.inf
        self._number, self._attitude = 0, IDENTITY

    def receive(self, datagram: bytes, now_s: float) -> None:
        if (message := natnet.decode(datagram)) is None:
            return
        if message.ident == natnet.CONNECT:
            self._client_until_s, self._bitstream = now_s + _FORGETS_S, None
            self._transmit(natnet.pack_server(self.server))
        elif message.ident == natnet.KEEP_ALIVE and now_s < self._client_until_s:
            self._client_until_s = now_s + _FORGETS_S
        elif message == (natnet.REQUEST, natnet.UP_AXIS):
            self._transmit(Message(natnet.RESPONSE, natnet.UP_AXES[self.up_axis]))
        elif message == (natnet.REQUEST, natnet.BITSTREAM):
            self._transmit(Message(natnet.RESPONSE, natnet.name_bitstream(self._version)))
        elif message.ident == natnet.REQUEST and (version := natnet.bitstream_in(message.data)):
            self._bitstream = version
            self._transmit(Message(natnet.RESPONSE, bytes(4)))

    @property
    def _version(self) -> natnet.Version:
        return self._bitstream or self.server.version

    def step(self, now_s: float) -> None:
        self._epoch_s = min(self._epoch_s, now_s - _UPTIME_S)
        for sample in self._tracker.read():
            self._number = (self._number + 1) % 2**31
            if sample.valid:  # a lost body keeps its last pose
                x, y, z, w = sample.attitude_xyzw
                self._attitude = (x, z, -y, w) if self.up_axis == "y" else (x, y, z, w)
            if now_s < self._client_until_s:
                body = natnet.Body(self._options.body, (0, 0, 0), self._attitude, sample.valid)
                exposed_s, sent_s = sample.time_s - self._epoch_s, now_s - self._epoch_s
                ticks = round(exposed_s * _TICKS_PER_S), round(sent_s * _TICKS_PER_S)
                frame = natnet.Frame(self._number, (body,), exposed_s, *ticks)
                self._transmit(
                    natnet.pack_frame(frame._replace(editing=self.editing), self._version)
                )

    def _transmit(self, message: Message) -> None:
        self._send(natnet.encode(message))
