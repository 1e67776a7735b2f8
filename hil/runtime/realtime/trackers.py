"""The process that reads a real table's trackers, and no other device, while firmware flies it."""

from __future__ import annotations

import contextlib
import time
from typing import Any, NamedTuple

from hil.config.setup import Setup
from hil.config.wiring import open_link
from hil.errors import DeviceError
from hil.runtime.realtime.channel import Channel
from hil.runtime.realtime.children import is_cut
from hil.runtime.watching.sighting import TrackerSighter
from hil.runtime.watching.terms import tracker_wires

_SLICE_S = 0.002  # arrival times are only as good as this


class TrackerOrders(NamedTuple):
    setup: Setup
    lifeline_fd: int


def main(parent: Channel, orders: TrackerOrders, _heard: list[str]) -> None:
    """Raises DeviceError."""
    setup, clock = orders.setup, time.monotonic
    bench = setup.bench
    wires = tracker_wires(bench, setup.scenario.rate_hz)
    sighter = TrackerSighter(bench, parent.send)
    with contextlib.ExitStack() as stack:
        links: dict[str, Any] = {}
        for name in dict.fromkeys(wire.link_name for wire in wires):
            try:
                links[name] = stack.enter_context(contextlib.closing(open_link(bench, name, clock)))
            except DeviceError as error:
                raise DeviceError(f"{setup.bench_source.path}: {error}") from None
        trackers = {wire.spec.name: wire.connect(links[wire.link_name], clock) for wire in wires}

        def trouble() -> str:
            answers = ((name, tracker.waiting_for()) for name, tracker in trackers.items())
            return "; ".join(f"{name}: {answer}" for name, answer in answers if answer)

        parent.send(bench.links)
        while not is_cut(orders.lifeline_fd):
            for link in links.values():
                link.pump()
            for index, tracker in enumerate(trackers.values()):
                for fix in tracker.read():
                    sighter.take(index, fix, clock())
            sighter.note_time(clock(), trouble)
            parent.pump()
            time.sleep(_SLICE_S)
