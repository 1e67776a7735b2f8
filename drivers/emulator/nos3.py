"""NOS3's generic star tracker, which answers each poll with its latest solution."""

from __future__ import annotations

from collections.abc import Callable

from firmware_iface import nos3
from hil.devices.tracker import TrackerSpec
from hil.geometry.quaternions import IDENTITY
from hil.ports import Tracker

from ..sensors.nos3 import Nos3Options


class Nos3Emulator:
    def __init__(
        self,
        spec: TrackerSpec,
        options: Nos3Options,
        tracker: Tracker,
        send: Callable[[bytes], None],
    ) -> None:
        self._tracker, self._send = tracker, send
        self._solution = nos3.Solution(IDENTITY, valid=False)

    def receive(self, data: bytes, now_s: float) -> None:
        """As NOS3 does, it ignores any read that is not exactly one request."""
        self.step(now_s)
        if data == nos3.POLL:
            self._send(nos3.encode_reply(self._solution))
        elif data == nos3.request(nos3.NO_OPERATION):
            self._send(data)

    def step(self, now_s: float) -> None:
        for sample in self._tracker.read():
            self._solution = nos3.Solution(sample.attitude_xyzw, sample.valid)
