"""Objects between two of a run's own processes. Neither end ever waits for the other."""

from __future__ import annotations

import pickle
import select
import socket
import struct
from collections import deque
from typing import Any

_LENGTH = struct.Struct("I")


class Channel:
    """Over one of a private pair of sockets, which is why unpickling is safe."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._socket = end
        poller = select.poll()
        poller.register(end, select.POLLIN)
        self._poll = poller.poll
        self._unsent, self._partial = bytearray(), bytearray()
        self.inbox: deque[Any] = deque()
        self.hung_up = False

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, item: object) -> None:
        data = pickle.dumps(item)
        self._unsent += _LENGTH.pack(len(data)) + data
        self.pump()

    def pump(self) -> None:
        """Send what fits, and put what has come in the inbox."""
        try:
            if self._unsent:
                del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()
        if not self._poll(0):  # far quicker than a read that fails
            return
        try:
            while data := self._socket.recv(1 << 16):
                self._partial += data
            self.hung_up = True
        except BlockingIOError:
            pass
        except OSError:
            self.hung_up = True
        while len(self._partial) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(self._partial)[0]
            if len(self._partial) < end:
                break
            self.inbox.append(pickle.loads(self._partial[_LENGTH.size : end]))
            del self._partial[:end]

    def wait(self, timeout_s: float) -> None:
        """For a process that has nothing else to do."""
        if not (self.inbox or self.hung_up):
            select.select([self], [self] if self._unsent else [], [], timeout_s)
        self.pump()

    def next(self) -> Any:
        """Wait for an item; None if the other end has gone."""
        while not (self.inbox or self.hung_up):
            self.wait(1.0)
        return self.inbox.popleft() if self.inbox else None

    def close(self) -> None:
        self._socket.close()
