"""The kernel's side of python-can's SocketCAN bus: its state, filters, time stamps and losses."""

from __future__ import annotations

import errno
import socket
import struct
import time
from collections.abc import Collection

import can
from can.typechecking import CanFilter

from hil.config.bench import CanSpec
from hil.errors import DeviceError
from hil.ports import Clock

from . import netlink
from .socketcan_setup import bus_off, hazards, is_name, obstacle, restart

_MOST_FILTERS = 512  # CAN_RAW_FILTER_MAX
_ID_MASK = 0x1FFFFFFF
_SO_MEMINFO, _MEMINFO_DROPS = 55, struct.Struct("=32xI")
_GONE = "is gone; was it unplugged? Plug it in and start again"

# From <linux/can/error.h>: the classes in an error frame's id, then the details in its data.
_LOST_ARBITRATION, _CONTROLLER, _PROTOCOL, _NO_ACK = 0x2, 0x4, 0x8, 0x20
ERROR_BUS_OFF, _RESTARTED, _COUNTERS = 0x40, 0x100, 0x200
_OVERFLOW, _ACTIVE_AGAIN, _IN_ACK_SLOT = 0x3, 0x40, 0x19


class SocketCan:
    """Made before the bus is opened, to refuse an interface that is unfit. Raises DeviceError."""

    def __init__(self, spec: CanSpec, name: str, clock: Clock) -> None:
        self._spec, self._name, self._clock = spec, name, clock
        if not is_name(spec.channel):
            raise DeviceError(
                'channel must be the name of a SocketCAN interface, such as "can0", '
                f"and {spec.channel!r} is not"
            )
        found = self._read()
        if (why := obstacle(found, spec)) or found is None:
            raise DeviceError(f"cannot open {name}: it {why}")
        self._number = found.number
        self._failed = False
        self._earliest_s = clock()  # no unread frame arrived before this
        self._drops: int | None = None
        self._lost_frames = self._unacknowledged = 0

    def attach(self, bus: can.BusABC) -> None:
        self._bus = bus
        self._socket: socket.socket = bus.socket  # type: ignore[attr-defined]

    def _read(self) -> netlink.Interface | None:
        try:
            return netlink.read_interface(str(self._spec.channel))
        except OSError as error:
            raise DeviceError(f"cannot read the state of {self._name}: {error}") from None

    def keep_only(self, ids: Collection[tuple[int, bool | None]]) -> None:
        """A full socket drops the newest frames, so other nodes' must not get into it."""
        filters: list[CanFilter] = []
        for can_id, extended in ids:
            filters.append({"can_id": can_id, "can_mask": _ID_MASK})
            if extended is not None:
                filters[-1]["extended"] = extended
        # The kernel would refuse too many, and keep the filters that it had.
        self._bus.set_filters(filters if len(filters) <= _MOST_FILTERS else None)

    def arrival_s(self, message: can.Message) -> float:
        """The kernel stamps frames by the wall clock, which can step, so the result is bounded."""
        now_s = self._clock()
        age_s = max(time.time() - message.timestamp, 0.0)
        self._earliest_s = max(now_s - age_s, self._earliest_s)
        return self._earliest_s

    def was_empty(self, time_s: float) -> None:
        self._earliest_s = max(time_s, self._earliest_s)

    def take_error_frame(self, message: can.Message) -> bool:
        """Returns whether it tells of a corrupted frame. Raises DeviceError for bus-off."""
        classes, data = message.arbitration_id, bytes(message.data).ljust(8, b"\0")
        if classes & ERROR_BUS_OFF:
            self._failed = True
            raise DeviceError(f"{self._name} {bus_off(self._spec)}")
        if classes & _NO_ACK or (classes & _PROTOCOL and data[3] == _IN_ACK_SLOT):
            self._unacknowledged += 1
            return False
        harmless = _LOST_ARBITRATION | _RESTARTED | _COUNTERS
        if classes & _CONTROLLER and data[1]:
            self._lost_frames += bool(data[1] & _OVERFLOW)
            if not data[1] & ~(_OVERFLOW | _ACTIVE_AGAIN):
                harmless |= _CONTROLLER
        return bool(classes & ~harmless)

    def count_drops(self) -> None:
        """Raises DeviceError if the news of a failure was among them."""
        try:
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
        except OSError as error:
            if error.errno == errno.ENOPROTOOPT:  # Linux before 4.12 does not say
                return
            raise DeviceError(f"cannot read the state of {self._name}: {error}") from None
        before, (drops,) = self._drops, _MEMINFO_DROPS.unpack(info)
        self._drops = drops
        if before is not None:  # until the first pump, other links were still being opened
            self._lost_frames += drops - before
        if drops != (before or 0) and (failure := self._failure()):
            raise failure

    def require_recovered(self) -> None:
        """The kernel tells of a failure once, and in bus-off it discards frames without a word."""
        if self._failed:
            if failure := self._failure():
                raise failure
            # The fix is to take it down and up, which leaves an error waiting on the socket.
            self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            self._failed = False

    def explain(self, error: Exception) -> DeviceError | None:
        """The interface's state, if that is behind the socket's error."""
        if failure := self._failure():
            return failure
        if getattr(error, "error_code", None) == errno.ENETDOWN:
            return DeviceError(f"{self._name} went down and came up again, so frames were lost")
        return None

    def _failure(self) -> DeviceError | None:
        found = self._read()
        why = obstacle(found, self._spec) if found and found.number == self._number else _GONE
        if not why:
            return None
        self._failed = True
        return DeviceError(f"{self._name} {why}")

    @property
    def full_queue_advice(self) -> str:
        """Closing a socket leaves its frames in the queue, and only root can empty that."""
        return (
            "The kernel still holds old commands, and sends them when the bus recovers. "
            f"Before you reconnect or power the drives, {restart(self._spec)}"
        )

    def inspect(self) -> tuple[bool, tuple[str, ...]]:
        """Whether the kernel knows the bitrate, and the problems that do not stop the link."""
        found = self._read()
        problems = list(hazards(found, self._spec)) if found else []
        if self._lost_frames:
            problems.append(
                f"{self._lost_frames} frames were lost because they were not read in time; "
                "lower the devices' rates or this computer's load"
            )
        if self._unacknowledged:
            problems.append(
                f"its frames got no acknowledgement {self._unacknowledged} times; check that "
                "the drives are powered, connected and set to this bitrate"
            )
        return bool(found and found.bitrate), tuple(problems)
