"""A CAN bus through any of python-can's interfaces."""

from __future__ import annotations

import contextlib
import errno
import logging
import time
from collections import deque
from collections.abc import Iterable
from typing import Any, cast

import can

from firmware_iface.can_frames import padded
from hil.config.bench import CanSpec
from hil.errors import DeviceError
from hil.log import logged
from hil.ports import CanFrame, Clock, Description

from . import vendor_adapters
from .serial_link import WRITE_TIMEOUT_S, cannot_open, describe_port
from .slcan_adapter import NotTakenError, SlcanAdapter, lock_port
from .socketcan import ERROR_BUS_OFF, SocketCan
from .socketcan_setup import BUS_OFF

_QUEUE = 256
_MOST_FRAMES = 256  # in one pump, so that a flooded bus cannot hold up the tick
_CONGESTION_S = 0.25  # a frame that has waited this long meets a failure, not a burst
_CLOSING_TRIES = 50  # a millisecond apart

logging.getLogger("can").addHandler(logging.NullHandler())  # the loop must not print


def _cause(error: Exception) -> str:
    """python-can often wraps the reason in an error that gives none."""
    return str(error.__cause__ or "") or str(error)


def _means_full(error: Exception) -> bool:
    """Most interfaces give a full queue no code. Nor do they give one to a failure beneath them."""
    if (code := getattr(error, "error_code", 0)) is None:
        return not isinstance(error.__cause__, OSError) and not vendor_adapters.says_bus_off(error)
    return bool(code == errno.ENOBUFS)


def _shut_down(bus: can.BusABC) -> None:
    with logged("shutting down the CAN bus"):
        bus.shutdown()


class PythonCanLink:
    def __init__(self, spec: CanSpec, clock: Clock) -> None:
        self._clock, self._name = clock, f"{spec.interface} channel {spec.channel}"
        self._spec = spec
        self._switches = spec.data_bitrate not in (None, spec.bitrate)
        self._queues: dict[tuple[int, bool | None], deque[tuple[float, CanFrame]]] = {}
        self._others: deque[tuple[float, CanFrame]] | None = None
        self._unsent: deque[tuple[float, can.Message]] = deque()
        self._adapter: SlcanAdapter | None = None
        self._bad_frames = 0
        self._echoes = vendor_adapters.echoes(spec)
        self._refusal = ""  # the interface's words for its full queue
        vendor_adapters.require_supported(spec, self._name)
        self._kernel = SocketCan(spec, self._name, clock) if spec.interface == "socketcan" else None
        self._held = contextlib.ExitStack()
        try:
            self._open(spec)
        except Exception as error:  # vendors' back ends raise all sorts
            self._held.close()
            if spec.interface == "slcan":
                raise cannot_open(str(spec.channel), error) from None
            raise DeviceError(f"cannot open {self._name}: {error}") from None

    def _open(self, spec: CanSpec) -> None:
        if spec.interface == "slcan":
            lock_port(str(spec.channel), self._held)
        options = spec.options
        if spec.data_bitrate:
            options = {"fd": True, "data_bitrate": spec.data_bitrate, **options}
        self._bus = can.Bus(
            spec.channel, spec.interface, ignore_config=True, bitrate=spec.bitrate, **options
        )
        if self._kernel:
            self._kernel.attach(self._bus)
        if (port := getattr(self._bus, "serialPortOrig", None)) is not None:
            self._held.callback(port.close)  # python-can leaves it open after a hang-up
            self._adapter = SlcanAdapter(port, self._name, self._clock)
            if self._switches:  # python-can's slcan ignores the argument
                self._held.callback(_shut_down, self._bus)
                cast(Any, self._bus).set_bitrate(spec.bitrate, spec.data_bitrate)

    @property
    def bad_frames(self) -> int:
        return self._adapter.parser.bad_frames if self._adapter else self._bad_frames

    def describe(self) -> Description:
        speed = f"{self._spec.bitrate} bit/s"
        if self._spec.data_bitrate:
            speed += f", CAN FD data at {self._spec.data_bitrate} bit/s"
        problems = vendor_adapters.problems(self._spec)
        if self._kernel:
            checked, problems = self._kernel.inspect()
            speed += "" if checked else " in the bench; the kernel does not know the real bitrate"
        found = Description(settings=(speed,), problems=problems)
        if self._adapter:
            found = describe_port(str(self._spec.channel).partition("@")[0], speed)
        return found._replace(identity=self._name, bad_frames=self.bad_frames)

    def listen(
        self, can_ids: Iterable[int], extended: bool | None = None, /
    ) -> deque[tuple[float, CanFrame]]:
        queue: deque[tuple[float, CanFrame]] = deque(maxlen=_QUEUE)
        self._queues.update({(can_id, extended): queue for can_id in can_ids})
        if self._kernel:
            self._kernel.keep_only(self._queues)
        return queue

    def listen_to_all(self) -> deque[tuple[float, CanFrame]]:
        """In place of `listen`."""
        self._others = deque(maxlen=_QUEUE)
        return self._others

    def pump(self) -> None:
        if self._adapter:
            for frame in self._adapter.receive():
                self._deliver(self._clock(), frame)
        else:
            try:
                self._receive()
            except DeviceError:
                self._drop_unsent()
                raise
        self._send_unsent()

    def _deliver(self, arrival_s: float, frame: CanFrame) -> None:
        either = self._queues.get((frame.can_id, None), self._others)
        if (queue := self._queues.get((frame.can_id, frame.extended), either)) is not None:
            queue.append((arrival_s, frame))

    def _receive(self) -> None:
        kernel, started_s = self._kernel, self._clock()
        if kernel:
            kernel.require_recovered()
        for _ in range(_MOST_FRAMES):
            try:
                message = self._bus.recv(0)
            except (ValueError, IndexError):  # an interface that speaks text, on a bad line
                self._bad_frames += 1
                continue
            except (can.CanError, OSError) as error:
                raise self._failure("receive", error) from None
            if message is None:
                if kernel:
                    kernel.was_empty(started_s)
                break
            self._take(message)
        if kernel:
            kernel.count_drops()

    def _take(self, message: can.Message) -> None:
        kernel, data, remote = self._kernel, bytes(message.data), message.is_remote_frame
        if message.is_error_frame:
            if not kernel and message.arbitration_id & ERROR_BUS_OFF:
                raise DeviceError(f"{self._name} {BUS_OFF}")
            self._bad_frames += kernel.take_error_frame(message) if kernel else 1
        elif not (remote or message.dlc == len(data)):
            self._bad_frames += 1
        elif message.is_rx or not self._echoes:
            # The other interfaces' stamps are on clocks of their own.
            arrival_s = kernel.arrival_s(message) if kernel else self._clock()
            can_id, extended = message.arbitration_id, message.is_extended_id
            self._deliver(arrival_s, CanFrame(can_id, data, extended, remote, message.is_fd))

    def _failure(self, verb: str, error: Exception) -> DeviceError:
        if self._kernel and (failure := self._kernel.explain(error)):
            return failure
        if vendor_adapters.says_bus_off(error):
            return DeviceError(f"{self._name} {BUS_OFF} ({error})")
        return DeviceError(
            f"cannot {verb} on {self._name}: {_cause(error)}; check the adapter and its cables"
        )

    def send(self, frame: CanFrame) -> None:
        if frame.fd and not self._spec.data_bitrate:
            raise DeviceError(f"cannot send CAN FD on {self._name}, which has no data_bitrate")
        if self._kernel:
            self._kernel.require_recovered()
        message = can.Message(
            arbitration_id=frame.can_id,
            data=padded(frame.data) if frame.fd else frame.data,
            is_extended_id=frame.extended,
            is_remote_frame=frame.remote,
            is_fd=frame.fd,
            bitrate_switch=frame.fd and self._switches,
        )
        self._unsent.append((self._clock(), message))
        self._send_unsent(congested=len(self._unsent) > 1)

    def _send_unsent(self, *, congested: bool = True) -> None:
        """Frames that meet a full queue wait here, in order.

        SocketCAN's queue holds ten, fewer than arming takes, and a drive that missed its mode but
        not the request to arm would brake its wheel.
        """
        while self._unsent:
            since_s, message = self._unsent[0]
            if congested and self._clock() - since_s > _CONGESTION_S:
                self._drop_unsent()
                raise self._queue_full()
            try:
                self._bus.send(message, WRITE_TIMEOUT_S if self._adapter else 0)
            except (can.CanError, OSError) as error:
                if not self._adapter and _means_full(error):
                    self._refusal = str(error)
                    return
                self._drop_unsent()
                raise self._failure("send", error) from None
            self._unsent.popleft()

    def _queue_full(self) -> DeviceError:
        text = f"cannot send on {self._name}: its queue stays full"
        check = "check the wiring, power and bitrate"
        if self._kernel:
            return NotTakenError(f"{text}; {check}. {self._kernel.full_queue_advice}")
        return NotTakenError(f"{text} ({self._refusal}); {check}")

    def _drop_unsent(self) -> None:
        self._unsent.clear()  # old torques must not go out when the bus recovers
        if self._adapter:
            self._adapter.drop_unsent()

    def close(self) -> None:
        with logged(f"sending the last frames on {self._name}"):
            for _ in range(_CLOSING_TRIES):  # the last frames are those that idle the wheels
                self._send_unsent()
                if not self._unsent:
                    break
                time.sleep(0.001)
        self._unsent.clear()
        with logged(f"closing {self._name}"), self._held:
            _shut_down(self._bus)
