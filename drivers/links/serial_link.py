"""A serial port through pyserial."""

from __future__ import annotations

import contextlib
import errno
import os
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import serial

from hil.config.bench import SerialSpec
from hil.errors import DeviceError
from hil.log import logged
from hil.ports import Clock, Description

from .serial_claim import exclude_others, other_holders, prepare_for_a_kill

_QUEUE = 1024
_READ_BYTES = 4096  # all that a terminal hands over at once
_MOST_READS = 4  # in one pump, so that a babbling device cannot hold up the tick
# Reached only when an adapter has stopped taking bytes. At 0, pyserial would spin for ever.
WRITE_TIMEOUT_S = 0.05
_CLOSING_TRIES = 100  # a millisecond apart
_TERMINALS = Path("/sys/class/tty")
_MOST_TIMER_MS = 2


def cannot_open(port: str, error: BaseException) -> DeviceError:
    """Say why a serial port would not open, and the fix."""
    cause = error.__cause__ or error
    code = getattr(cause, "errno", None) or 0
    if code in (errno.EAGAIN, errno.EBUSY):
        path = port.partition("@")[0]  # python-can lets a baud rate follow
        who = ", ".join(other_holders(path)) or f"`sudo fuser -v {path}` names it"
        return DeviceError(f"cannot open {port}: another program has it open: {who}")
    fix = {
        errno.ENOENT: "no such port; is it plugged in? Names under /dev/serial/by-id do not change",
        errno.EACCES: "permission denied; add yourself to the port's group, often dialout",
    }.get(code, str(cause))
    return DeviceError(f"cannot open {port}: {fix}")


def ask_for_low_latency(port: serial.Serial) -> None:
    """Shorten an FTDI adapter's 16 ms timer. Other ports and systems have no such setting."""
    with contextlib.suppress(ValueError, NotImplementedError, AttributeError):
        port.set_low_latency_mode(True)


def write_without_false_timeouts(port: serial.Serial) -> None:
    """pyserial times out if this process is paused in a write, though the bytes have gone."""
    if os.name != "posix" or type(port) is not serial.Serial:  # one of pyserial's URLs
        return
    waiting_write = port.write

    def write(data: Any) -> int:
        try:
            sent = os.write(port.fileno(), data)
        except BlockingIOError:
            sent = 0
        if sent < len(data):
            waiting_write(data[sent:])
        return len(data)

    port.write = write  # type: ignore[method-assign]


def describe_port(port: str, *settings: str) -> Description:
    """With its other holders, and the latency timer on adapters that have one."""
    problems = tuple(
        f"{port} is also open in {holder}, which can take the device's bytes; close that program"
        for holder in other_holders(port)
    )
    timer = _TERMINALS / Path(os.path.realpath(port)).name / "device/latency_timer"
    try:
        timer_ms = int(timer.read_text())
    except (OSError, ValueError):
        return Description(port, settings, problems)
    slow = (
        f"its FTDI latency timer holds bytes back for {timer_ms} ms; run "
        f"`echo 1 | sudo tee {timer}`, and again after replugging"
    )
    problems += (slow,) if timer_ms > _MOST_TIMER_MS else ()
    return Description(port, (*settings, f"latency timer {timer_ms} ms"), problems)


def read_waiting(port: serial.Serial, name: str) -> bytes:
    data = b""
    try:
        for _ in range(_MOST_READS):
            if not (more := port.read(_READ_BYTES)):
                break
            data += more
    except OSError as error:
        raise DeviceError(f"{name} is gone; was it unplugged? ({error})") from None
    return data


class PySerialLink:
    def __init__(self, spec: SerialSpec, clock: Clock) -> None:
        self._clock, self._name = clock, spec.port
        self._queues: list[deque[tuple[float, bytes]]] = []
        self._turn: Callable[[], bool] | None = None
        self._unsent = False
        self._held = contextlib.ExitStack()
        try:
            self._port = serial.Serial(
                spec.port, spec.baud, timeout=0, write_timeout=WRITE_TIMEOUT_S, exclusive=True
            )
            self._held.callback(self._port.close)
            prepare_for_a_kill(spec.port, self._held)
            exclude_others(self._port)
        except (OSError, ValueError) as error:
            self._held.close()
            raise cannot_open(spec.port, error) from None
        ask_for_low_latency(self._port)
        write_without_false_timeouts(self._port)

    def describe(self) -> Description:
        return describe_port(self._name, f"{self._port.baudrate} baud")

    def listen(self) -> deque[tuple[float, bytes]]:
        self._queues.append(deque(maxlen=_QUEUE))
        return self._queues[-1]

    def each_pump(self, turn: Callable[[], bool]) -> None:
        """For a half-duplex line: `turn` may send, and says if commands are still waiting."""
        self._turn = turn

    def pump(self) -> None:
        if data := read_waiting(self._port, self._name):
            arrival = self._clock(), data
            for queue in self._queues:
                queue.append(arrival)
        if self._turn:
            self._unsent = self._turn()

    def send(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError as error:
            raise DeviceError(f"cannot write to {self._name}: {error}") from None

    def fileno(self) -> int:
        return self._port.fileno()

    def send_or_lose(self, data: bytes) -> None:
        """As a device does, whether or not the other end is reading. It needs a POSIX system."""
        try:
            os.write(self.fileno(), data)
        except BlockingIOError:
            return
        except OSError as error:
            raise DeviceError(f"cannot write to {self._name}: {error}") from None

    def close(self) -> None:
        with logged(f"sending the last commands on {self._name}"):
            # The last commands are those that idle the wheels, and a reply may be holding them up.
            for _ in range(_CLOSING_TRIES if self._turn and self._port.is_open else 0):
                self.pump()
                if not self._unsent:
                    break
                time.sleep(0.001)
        with logged(f"closing {self._name}"):
            self._held.close()
