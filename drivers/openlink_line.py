"""What openlink's drivers share: a link's one parser, and a device's identity and clock."""

from __future__ import annotations

import math
import threading
from collections import deque
from typing import Any

from firmware_iface import openlink as ol
from hil.ports import CanFrame, Clock, Description

from .sharing import shared
from .timing import Every

_INBOX = 1024
_HELLO_EVERY_S = 0.05
# Opening a serial port resets many boards, and any byte holds a Mega in its bootloader for 5 s.
_FIRST_UNPROMPTED_S, _UNPROMPTED_EVERY_S = 2.0, 6.0
_LEAST_HEARD_S = 0.04  # what a USB bridge has kept from before the reset comes within this time
_MOST_DRIFT = 0.01  # many boards have a ceramic resonator, too far off for `ClockMap`
_WRAP_S = ol.TIME_WRAP_US / 1e6
_JUMP_S = 0.25
_ROLES = {ol.WHEEL: "wheel", ol.GYRO: "gyro", ol.ATTITUDE: "attitude sensor"}

Inbox = deque[tuple[float, ol.Message]]


class Codec:
    """Messages to and from what one kind of link carries, at either end."""

    def __init__(self, link_kind: str) -> None:
        self.is_can = link_kind == "can"
        self._can, self._serial = ol.CanParser(), ol.SerialParser()

    @property
    def bad_frames(self) -> int:
        return self._can.bad_frames + self._serial.bad_frames

    def encode(self, message: ol.Message) -> list[Any]:
        if self.is_can:
            return [CanFrame(*frame) for frame in ol.encode_can(message)]
        return [ol.encode_serial(message)]

    def decode(self, item: Any) -> list[ol.Message]:
        if not self.is_can:
            return self._serial.feed(item)
        foreign = item.extended or item.remote or item.fd
        return [] if foreign else self._can.feed(item.can_id, item.data)


class _Line:
    """Sorts a link's messages by role and node. The supervisor uses it from several threads."""

    def __init__(self, link_kind: str) -> None:
        self.codec, self._lock = Codec(link_kind), threading.Lock()
        self._queues: dict[object, deque[tuple[float, Any]]] = {}
        self._inboxes: dict[tuple[int, int], Inbox] = {}
        self._first_heard_s, self._heard_s = math.inf, -math.inf

    def join(self, link: Any, role: int, node: int) -> Inbox:
        with self._lock:
            if self.codec.is_can:
                ids = ol.can_ids(role, node) + ol.can_ids(ol.INFO, node)
                self._queues[role, node] = link.listen(ids, False)
            elif not self._queues:
                self._queues[None] = link.listen()
            self._inboxes[role, node] = deque(maxlen=_INBOX)
            return self._inboxes[role, node]

    def sort(self) -> None:
        with self._lock:
            for queue in self._queues.values():
                while queue:
                    arrival_s, item = queue.popleft()
                    for message in self.codec.decode(item):
                        self._first_heard_s = min(self._first_heard_s, arrival_s)
                        self._heard_s = arrival_s
                        role = message.values[1] if message.kind == ol.INFO else message.kind
                        if (inbox := self._inboxes.get((role, message.node))) is not None:
                            inbox.append((arrival_s, message))

    def was_running_after(self, time_s: float) -> bool:
        return self._heard_s > max(time_s, self._first_heard_s + _LEAST_HEARD_S)


class BoardClock:
    """Puts stamps that wrap on the host's clock. The sample that was least late sets the offset."""

    def __init__(self) -> None:
        self._sequence = self._time_us = 0
        self._arrival_s = self._host_s = math.nan

    def host_time_s(self, stamp: int, arrival_s: float) -> float | None:
        """None for a sample that is repeated, out of order, or the first after a restart."""
        sequence, time_us = ol.split_stamp(stamp)
        host_s, restarted = arrival_s, False
        if not math.isnan(self._host_s):
            step_s = (time_us - self._time_us) / 1e6
            step_s += _WRAP_S * round((arrival_s - self._arrival_s - step_s) / _WRAP_S)
            if -_JUMP_S < step_s <= 0:
                return None
            host_s = min(arrival_s, self._host_s + step_s * (1 + _MOST_DRIFT))
            # One that is late but next in turn was held up on its way, and must keep its age.
            in_turn = sequence == (self._sequence + 1) % 256
            restarted = step_s < 0 or (arrival_s - host_s > _JUMP_S and not in_turn)
        self._sequence, self._time_us, self._arrival_s = sequence, time_us, arrival_s
        self._host_s = arrival_s if restarted else host_s
        return None if restarted else host_s


class Peer:
    """One device. Nothing that it sends is believed until it has given its version."""

    def __init__(self, link: Any, link_kind: str, role: int, node: int, clock: Clock) -> None:
        self._link, self._node, self._clock = link, node, clock
        self._line = shared(link, "openlink", lambda: _Line(link_kind))
        self._inbox = self._line.join(link, role, node)
        self._times, self._hello = BoardClock(), Every(_HELLO_EVERY_S)
        self._greeted_s, self._unprompted_s = -math.inf, clock() + _FIRST_UNPROMPTED_S
        self._version: int | None = None
        self._identity = ""
        self._streaming = False
        self.name, self.modes = f"{_ROLES[role]} {node}", 0

    def send(self, kind: int, *values: float) -> None:
        for item in self._line.codec.encode(ol.Message(kind, self._node, values)):
            self._link.send(item)

    def samples(self) -> list[tuple[float, tuple[Any, ...]]]:
        """The new ones: each one's time, and its values after the stamp."""
        self._line.sort()
        samples = []
        while self._inbox:
            arrival_s, (kind, _, values) = self._inbox.popleft()
            if kind == ol.INFO:
                self._version, _, self.modes, firmware, board = values
                self._identity = f"openlink {self.name}, board 0x{board:08X}, firmware {firmware}"
                continue
            self._streaming = True
            known = self._version == ol.VERSION
            if known and (time_s := self._times.host_time_s(values[0], arrival_s)) is not None:
                samples.append((time_s, values[1:]))
        if self._version != ol.VERSION:
            self._greet(self._clock())
        return samples

    def _greet(self, now_s: float) -> None:
        listening = self._line.codec.is_can or self._line.was_running_after(self._greeted_s)
        if (listening or now_s >= self._unprompted_s) and self._hello.due(now_s):
            self._greeted_s, self._unprompted_s = now_s, now_s + _UNPROMPTED_EVERY_S
            self.send(ol.HELLO, ol.VERSION)

    def waiting_for(self) -> str:
        if self._version == ol.VERSION:
            return "" if self._streaming else f"{self.name} answers, but sends no samples"
        if self._version is not None:
            return f"{self.name} speaks openlink {self._version}, and this driver {ol.VERSION}"
        if self._streaming:
            return f"{self.name} sends samples but does not answer; check the wire to the board"
        speed = "bitrate" if self._line.codec.is_can else "baud rate"
        return f"nothing from {self.name}; check its power, its cable, its node and the {speed}"

    def describe(self, *settings: str) -> Description:
        return Description(self._identity, settings, bad_frames=self._line.codec.bad_frames)
