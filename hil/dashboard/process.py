"""The dashboard of `hil run --dashboard`. The run never waits for it, or hears from it."""

from __future__ import annotations

import os
import socket
import time

from hil.dashboard.access import Options
from hil.dashboard.server import Dashboard
from hil.runtime.realtime.channel import Channel

_LINGER_S = 1.5  # for open pages to fetch the verdict


def main(parent: Channel, orders: tuple[Options, int], heard: list[str]) -> None:
    options, listener_fd = orders
    dashboard, until_s = Dashboard(options), time.monotonic() + _LINGER_S

    def finished() -> bool:
        nonlocal until_s
        parent.pump()
        # If the supervisor is killed, control still has its stop sequence to show.
        if not parent.hung_up or dashboard.is_live():
            until_s = time.monotonic() + _LINGER_S
        return bool(heard) or time.monotonic() > until_s

    os.nice(5)
    dashboard.serve(socket.socket(fileno=listener_fd), finished)
