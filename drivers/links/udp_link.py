"""Datagrams to and from one host, and from a multicast group that it sends to."""

from __future__ import annotations

import socket
from collections import deque

from hil.config.udp import UdpSpec
from hil.errors import DeviceError
from hil.ports import Clock, Description

_QUEUE = 1024
_MOST_BYTES = 65535
_MOST_READS = 256  # in one pump, so that a flood cannot hold up the tick


class UdpLink:
    def __init__(self, spec: UdpSpec, clock: Clock) -> None:
        self._spec, self._clock = spec, clock
        self._queues: list[deque[tuple[float, bytes]]] = []
        self._sockets: list[socket.socket] = []
        self._strays = 0
        try:
            self._local = _local_address(spec)
            # Not connected: the host may stream from another port than the one that it listens on.
            self._open().bind((self._local, 0))
            if spec.multicast:
                self._join()
        except OSError as error:
            self.close()
            raise DeviceError(f"cannot open {spec.place}: {error.strerror or error}") from None

    def _open(self) -> socket.socket:
        self._sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._sockets[-1].setblocking(False)
        return self._sockets[-1]

    def _join(self) -> None:
        group, member = self._spec.multicast, self._open()
        member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # beside other clients
        member.bind((group, self._spec.multicast_port))
        membership = socket.inet_aton(group) + socket.inet_aton(self._local)
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)

    def describe(self) -> Description:
        spec, settings = self._spec, [f"from {self._local}"]
        if spec.multicast:
            settings.append(f"multicast {spec.multicast}:{spec.multicast_port}")
        if self._strays:
            settings.append(f"{self._strays} datagrams from other hosts were ignored")
        return Description(spec.place, tuple(settings))

    def listen(self) -> deque[tuple[float, bytes]]:
        self._queues.append(deque(maxlen=_QUEUE))
        return self._queues[-1]

    def pump(self) -> None:
        for source in self._sockets:
            for _ in range(_MOST_READS):
                try:
                    datagram, (host, _) = source.recvfrom(_MOST_BYTES)
                except BlockingIOError:
                    break
                except OSError as error:
                    raise DeviceError(f"cannot read from {self._spec.place}: {error}") from None
                if host != self._spec.host:
                    self._strays += 1
                    continue
                arrival = self._clock(), datagram
                for queue in self._queues:
                    queue.append(arrival)

    def send(self, data: bytes) -> None:
        try:
            self._sockets[0].sendto(data, (self._spec.host, self._spec.port))
        except BlockingIOError:
            return  # lost, as any datagram may be
        except OSError as error:
            raise DeviceError(f"cannot write to {self._spec.place}: {error}") from None

    def close(self) -> None:
        for each in self._sockets:
            each.close()


def _local_address(spec: UdpSpec) -> str:
    """This computer's address on the way to the host. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((spec.host, spec.port))
        return str(probe.getsockname()[0])
