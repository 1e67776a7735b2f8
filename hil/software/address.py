"""Where hosted software finds the harness: the value of HIL_ADDRESS.

A lab's program is given a TCP port on loopback, which every language can open. On Linux our own
hosts are given an abstract Unix socket, which takes a sixth off the cost of a tick.
"""

from __future__ import annotations

import os
import socket
import sys

_ABSTRACT = "@"


def listen(*, for_host: bool) -> tuple[socket.socket, str]:
    if for_host and sys.platform == "linux":
        name = f"hil-{os.urandom(8).hex()}"
        return socket.create_server(f"\0{name}", family=socket.AF_UNIX), _ABSTRACT + name
    listener = socket.create_server(("127.0.0.1", 0))
    return listener, f"127.0.0.1:{listener.getsockname()[1]}"


def connect(address: str) -> socket.socket:
    if address.startswith(_ABSTRACT):
        connection = socket.socket(socket.AF_UNIX)
        connection.connect("\0" + address.removeprefix(_ABSTRACT))
    else:
        host, _, port = address.rpartition(":")
        send_at_once(connection := socket.create_connection((host, int(port))))
    return connection


def send_at_once(connection: socket.socket) -> None:
    if connection.family == socket.AF_INET:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
