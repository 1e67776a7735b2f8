"""The serial port under python-can's slcan bus.

python-can opens the adapter and writes its frames. Reading is done here: its reader takes lines of
the wrong length as frames, fails for ever after one that is not UTF-8, stops at acknowledgements,
hides refusals, and makes two system calls for each byte.
"""

from __future__ import annotations

import contextlib
import math
import sys

import serial

from firmware_iface import slcan
from hil.errors import DeviceError
from hil.log import logged
from hil.ports import CanFrame, Clock

from .serial_claim import exclude_others, open_port, prepare_for_a_kill
from .serial_link import (
    WRITE_TIMEOUT_S,
    ask_for_low_latency,
    read_waiting,
    write_without_false_timeouts,
)

_MOST_REFUSALS = 20  # in a second; opening an adapter brings a few


class NotTakenError(DeviceError):
    """The bus takes no frames, as when no other node is there to acknowledge them."""


def lock_port(channel: str, until: contextlib.ExitStack) -> None:
    """Take pyserial's lock first: merely opening a bus would reset another run's adapter."""
    if sys.platform != "win32" and "://" not in channel:
        import fcntl

        port = channel.partition("@")[0]
        fcntl.flock(open_port(port, until), fcntl.LOCK_EX | fcntl.LOCK_NB)
        prepare_for_a_kill(port, until)


class SlcanAdapter:
    def __init__(self, port: serial.Serial, name: str, clock: Clock) -> None:
        self._port, self._name, self._clock = port, name, clock
        self.parser = slcan.Parser()
        self._counted_from_s, self._refusals_then = -math.inf, 0
        port.timeout, port.write_timeout = 0, WRITE_TIMEOUT_S
        # python-can would wait for the port to drain, with no limit, after each frame.
        port.flush = lambda: None  # type: ignore[method-assign]
        ask_for_low_latency(port)
        write_without_false_timeouts(port)
        exclude_others(port)

    def receive(self) -> list[CanFrame]:
        if (now_s := self._clock()) - self._counted_from_s > 1:
            self._counted_from_s, self._refusals_then = now_s, self.parser.refusals
        frames = self.parser.feed(read_waiting(self._port, self._name))
        if self.parser.refusals - self._refusals_then > _MOST_REFUSALS:
            self._refusals_then = self.parser.refusals
            raise NotTakenError(f"{self._name} refuses frames; check the bus's wiring and bitrate")
        return [CanFrame(*frame) for frame in frames]

    def drop_unsent(self) -> None:
        """Old torques must not go out when a stalled adapter wakes."""
        with logged(f"dropping the unsent frames of {self._name}"):
            self._port.reset_output_buffer()
            self._port.write(slcan.OK)  # ends a line that was cut
