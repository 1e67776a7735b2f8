"""The emulator's truth, carried to the control process through shared memory."""

from __future__ import annotations

import mmap
import struct
import zlib

from hil.geometry.quaternions import quat, turned
from hil.geometry.vectors import put, scale, vec3
from hil.jit import box, layout, new
from hil.ports import Clock
from hil.state import Truth

_HEAD = struct.Struct("dI")  # when it was true, and the checksum that shows a torn read
SIZE = _HEAD.size + layout(Truth).itemsize


def post(memory: mmap.mmap, truth: Truth, now_s: float) -> None:
    body = box(truth).tobytes()
    memory[:SIZE] = _HEAD.pack(now_s, zlib.crc32(body + struct.pack("d", now_s))) + body


class TruthLink:
    def __init__(self, memory: mmap.mmap, clock: Clock) -> None:
        self._memory, self._clock = memory, clock
        self._body = bytearray(layout(Truth).itemsize)
        self.truth = new(Truth, self._body)
        self._attitude, self._rate = self.truth.attitude, self.truth.rate_rad_s

    def now_s(self) -> float:
        """The loop's clock. It brings the truth to the very instant that the reference is for."""
        now_s = self._clock()
        for _ in range(3):
            posted = self._memory[:SIZE]
            (time_s, checksum), body = _HEAD.unpack_from(posted), posted[_HEAD.size :]
            if zlib.crc32(body + struct.pack("d", time_s)) == checksum:
                self._body[:] = body
                turn = scale(vec3(self._rate), now_s - time_s)
                put(self._attitude, turned(quat(self._attitude), turn))
                break
        return now_s
