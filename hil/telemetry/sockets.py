"""The two ends of the ZeroMQ stream."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from typing import Any, Self

import msgspec
import zmq

from hil.errors import InputError
from hil.telemetry.dictionary import DEFAULT_ENDPOINT

Message = dict[str, Any]

_QUEUE = 20_000  # messages for each subscriber; past that, it alone loses the newest
_LINGER_MS = 2000
_JOIN_S = 0.35  # a waiting subscriber tries to connect every 100 to 200 ms
_LARGEST_SUBSCRIPTION = 1024


def cannot_bind(purpose: str, endpoint: str, errno: int | None, example: str) -> InputError:
    busy, cause = errno == zmq.EADDRINUSE, zmq.strerror(errno or 0)
    advice = "is another run going? Choose another" if busy else "give an endpoint"
    return InputError(f"cannot {purpose} on {endpoint}: {cause}; {advice} like {example}")


class Publisher:
    """Sending never waits, whatever the subscribers do."""

    def __init__(self, endpoint: str) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.linger = _QUEUE, _LINGER_MS
        self._socket.maxmsgsize = _LARGEST_SUBSCRIPTION
        self._encode = msgspec.msgpack.Encoder().encode
        try:
            self.endpoint = self.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            example = "--telemetry tcp://127.0.0.1:9880"
            raise cannot_bind("publish", endpoint, error.errno, example) from None
        self._bound_s = time.monotonic()

    def bind(self, endpoint: str) -> str:
        """Returns the endpoint with any wildcard filled in."""
        self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def let_subscribers_join(self) -> None:
        """So that those who were already waiting get the first message."""
        time.sleep(max(0.0, self._bound_s + _JOIN_S - time.monotonic()))
        for _ in range(3):  # a subscription takes a turn of the socket's own to be noticed
            self._socket.getsockopt(zmq.EVENTS)
            time.sleep(0.005)

    def send(self, topic: str, message: Message) -> None:
        self.send_packed(topic, self._encode(message))

    def send_packed(self, topic: str, payload: bytes) -> None:
        if topic == "inputs":  # its bytes go as base64, as in JSON: displays do not take binary
            payload = self._encode(msgspec.to_builtins(msgspec.msgpack.decode(payload)))
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(payload)

    def close(self) -> None:
        self._socket.close()
        self._context.term()


class Subscriber:
    """Iterate for each topic and message. `lost` counts those that it missed since its first."""

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT, topics: Iterable[str] = ("",)) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.rcvhwm, self._socket.linger = _QUEUE, 0
        self.lost = 0
        self.next_seq: dict[str, int] = {}
        for topic in [topics] if isinstance(topics, str) else topics:
            self._socket.subscribe(topic)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot subscribe to {endpoint}: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[tuple[str, Message]]:
        while True:
            if received := self.receive(1.0):
                yield received

    def receive(self, timeout_s: float) -> tuple[str, Message] | None:
        """None if nothing came, or something that is not our telemetry."""
        if not self._socket.poll(round(timeout_s * 1000)):
            return None
        try:
            name, payload = self._socket.recv_multipart()
            topic, message = name.decode(), msgspec.msgpack.decode(payload)
            seq = int(message["seq"])
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            return None
        self.lost += max(0, seq - self.next_seq.get(topic, seq))
        self.next_seq[topic] = seq + 1
        return topic, message

    def close(self) -> None:
        self._socket.close()
        self._context.term()
