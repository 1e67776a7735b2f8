"""The recorder of a real-time run: a subscriber like any display."""

from __future__ import annotations

import contextlib
import time
from pathlib import Path
from typing import Any, NamedTuple

from hil.runtime.realtime.channel import Channel
from hil.runtime.realtime.children import is_cut
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.recording import Recorder
from hil.telemetry.sockets import Subscriber

_TOPICS = tuple(TOPICS.keys() - {"result"})  # which the supervisor hands over
_DRAIN_S = 3.0
_TELL_S = 0.5


class RecorderOrders(NamedTuple):
    path: Path
    header: dict[str, str]
    endpoint: str
    lifeline_fd: int


class Drain(NamedTuple):
    """Take in this many messages of each topic. The reply has the problem, if any."""

    sent: dict[str, int] | None
    problem: str = ""


class Finish(NamedTuple):
    """Close the file with this result. The reply has the problem, if any."""

    message: dict[str, Any]
    result_json: str
    problem: str = ""


def _take(subscriber: Subscriber, recorder: Recorder, timeout_s: float) -> bool:
    if received := subscriber.receive(timeout_s):
        recorder.send(*received)
    recorder.sync_if_due()
    return received is not None


def _missing(subscriber: Subscriber, sent: dict[str, int]) -> int:
    return sum(max(0, sent[topic] - subscriber.next_seq.get(topic, 0)) for topic in _TOPICS)


def _drain(subscriber: Subscriber, recorder: Recorder, sent: dict[str, int] | None) -> str:
    if sent is None:  # control is gone, and with it the count
        while _take(subscriber, recorder, 0.1):
            pass
        return recorder.problem
    until_s = time.monotonic() + _DRAIN_S
    while _missing(subscriber, sent) and time.monotonic() < until_s:
        if _take(subscriber, recorder, 0.1):
            until_s = time.monotonic() + _DRAIN_S
    lost = subscriber.lost + _missing(subscriber, sent)
    return recorder.problem or (f"the recording lacks {lost} messages" if lost else "")


def main(channel: Channel, orders: RecorderOrders, _heard: list[str]) -> None:
    """Once attached, it keeps telling the supervisor its problem, which is "" while all is well."""
    recorder = Recorder(orders.path, orders.header)
    with contextlib.closing(Subscriber(orders.endpoint, _TOPICS)) as subscriber:
        tell_s = 0.0
        # If the supervisor dies, control's stop sequence is still worth recording.
        while not is_cut(orders.lifeline_fd):
            _take(subscriber, recorder, 0.02)
            if (subscriber.next_seq or recorder.problem) and time.monotonic() > tell_s:
                tell_s = time.monotonic() + _TELL_S
                channel.send(recorder.problem)
            channel.pump()
            match channel.inbox.popleft() if channel.inbox else None:
                case Drain(sent):
                    channel.send(Drain(None, _drain(subscriber, recorder, sent)))
                case Finish(message, result_json):
                    recorder.send("result", message)
                    recorder.close(result_json)
                    channel.send(Finish({}, "", recorder.problem))
                    return
        _drain(subscriber, recorder, None)
    recorder.close(None)
