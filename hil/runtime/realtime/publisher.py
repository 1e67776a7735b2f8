"""The process that owns the telemetry socket, so that no subscriber costs the loop anything."""

from __future__ import annotations

import contextlib
import time
from typing import Any, NamedTuple

from hil.runtime.realtime.channel import Channel
from hil.runtime.realtime.children import is_cut, mapped
from hil.runtime.realtime.ring_buffer import RingReader
from hil.telemetry.sockets import Publisher

_LOOK_S = 0.004
_TELL_S = 0.5


class PublisherOrders(NamedTuple):
    endpoint: str
    ring_fd: int
    lifeline_fd: int


class Listening(NamedTuple):
    """The recorder can subscribe here."""

    endpoint: str


class LastWords(NamedTuple):
    """The result, from the supervisor, for a run whose control process is lost."""

    message: dict[str, Any]


def main(channel: Channel, orders: PublisherOrders, _heard: list[str]) -> None:
    """It outlasts both control and the supervisor, and shows the latter that it is alive."""
    ring, tell_s = RingReader(mapped(orders.ring_fd)), 0.0
    with contextlib.closing(Publisher(orders.endpoint)) as publisher:
        private = publisher.bind("tcp://127.0.0.1:*")
        publisher.let_subscribers_join()
        channel.send(Listening(private))
        last = False
        while not last:
            time.sleep(_LOOK_S)
            last = is_cut(orders.lifeline_fd)
            channel.pump()
            for topic, payload in ring.messages():
                publisher.send_packed(topic, payload)
            while channel.inbox:
                publisher.send("result", channel.inbox.popleft().message)
            if time.monotonic() > tell_s:
                tell_s = time.monotonic() + _TELL_S
                channel.send("")
