"""Whose turn it is on a half-duplex NSP line."""

from __future__ import annotations

import math
import threading
from collections import Counter, deque
from typing import NamedTuple, Protocol

from firmware_iface import nsp
from hil.ports import Clock, SerialLink

_LATENCY_S = 0.02  # allowed to a reply beyond its bytes; covers an FTDI adapter's slowest timer
_REPLY_BYTES, _PING_REPLY_BYTES = 20, 270


class PolledDevice(Protocol):
    """Called with the line's lock held, on any thread."""

    def next_request(self, now_s: float) -> nsp.Packet | None: ...

    def take_reply(self, request: nsp.Packet, reply: nsp.Packet | None, time_s: float) -> None:
        """The reply is None if none came in time. `time_s` is when the wheel had the request."""


class _Outstanding(NamedTuple):
    request: nsp.Packet
    sent_by_s: float
    until_s: float


class Line:
    """Nothing is sent while a reply is due.

    Commands ask for no reply and go first. Requests go round the wheels, one at a time.
    """

    def __init__(self, link: SerialLink, clock: Clock) -> None:
        self.lock = threading.RLock()
        self.echoes = False
        self.strays: Counter[int] = Counter()  # whole packets that answer nothing, by sender
        self.parser = nsp.Parser()
        self._link, self._clock = link, clock
        self._arrivals: deque[tuple[float, bytes]] | None = None
        self._pumped = False
        self._devices: dict[int, PolledDevice] = {}  # the next to be asked is first
        self._commands: dict[int, nsp.Packet] = {}
        self._outstanding: _Outstanding | None = None
        self._byte_s, self._sent_by_s = 0.0, -math.inf

    def join(self, node: int, device: PolledDevice, baud: int) -> None:
        with self.lock:
            if self._arrivals is None:
                self._arrivals = self._link.listen()
                if each_pump := getattr(self._link, "each_pump", None):
                    each_pump(self._turn)
                    self._pumped = True
            self._devices[node] = device
            self._byte_s = max(self._byte_s, nsp.BYTE_BITS / baud)

    def command(self, packet: nsp.Packet) -> None:
        """Sent as soon as the line is free, unless a newer one for that wheel comes first."""
        with self.lock:
            self._commands[packet.destination] = nsp.unpolled(packet)
            self._serve(asking=False)

    def tick(self) -> None:
        """Requests wait for a pump, so that the line is free for this tick's commands."""
        if not self._pumped:
            self._turn()

    def _turn(self) -> bool:
        """Says whether commands are still waiting."""
        # A shared link holds its own lock here, which the holder of ours may be waiting for.
        if not self.lock.acquire(blocking=False):
            return True
        try:
            self._serve(asking=True)
            return bool(self._commands)
        finally:
            self.lock.release()

    def _serve(self, *, asking: bool) -> None:
        while self._arrivals:
            time_s, data = self._arrivals.popleft()
            for packet in self.parser.feed(data):
                self._take(packet, time_s)
        now_s = self._clock()
        # Only just after a pump is it known that the reply is not waiting in the port.
        if asking and self._outstanding and now_s > self._outstanding.until_s:
            self._settle(self._outstanding.request, None, now_s)
        if self._outstanding:
            return
        request = self._next_request(now_s) if asking else None
        packets = [*self._commands.values(), *([request] if request else [])]
        self._commands.clear()
        if packets:
            data = b"".join(map(nsp.encode, packets))
            self._link.send(data)
            # Bounded, as a line that is faster than the model's must not build up a debt.
            start_s = min(max(self._sent_by_s, now_s), now_s + _LATENCY_S)
            self._sent_by_s = start_s + len(data) * self._byte_s
        if request:
            size = _PING_REPLY_BYTES if request.command == nsp.PING else _REPLY_BYTES
            until_s = self._sent_by_s + size * self._byte_s + _LATENCY_S
            self._outstanding = _Outstanding(request, self._sent_by_s, until_s)

    def _take(self, packet: nsp.Packet, time_s: float) -> None:
        if packet.source == nsp.HOST:
            self.echoes = True
        elif self._outstanding and nsp.answers(packet, self._outstanding.request):
            # A wheel answers at once, but the adapter may hold the reply back.
            asked_s = min(self._outstanding.sent_by_s, time_s)
            self._settle(self._outstanding.request, packet, asked_s)
        else:
            self.strays[packet.source] += 1

    def _settle(self, request: nsp.Packet, reply: nsp.Packet | None, time_s: float) -> None:
        self._outstanding = None
        self._devices[request.destination].take_reply(request, reply, time_s)

    def _next_request(self, now_s: float) -> nsp.Packet | None:
        for node, device in self._devices.items():
            if request := device.next_request(now_s):
                self._devices[node] = self._devices.pop(node)
                return request
        return None
