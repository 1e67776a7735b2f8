"""The observer, joined to the shared status and the telemetry."""

from __future__ import annotations

import time

from hil.jit import bind, new
from hil.runtime.watching.observer import Observer
from hil.runtime.watching.sighting import Sighting
from hil.runtime.watching.terms import unknown_fields
from hil.state import Truth
from hil.telemetry.stream import Stream
from hil.verdict import timing
from hil.verdict.scoring import scorer
from hil.verdict.status import Status


class WatchingLoop:
    def __init__(self, observer: Observer, status: Status, stream: Stream, *, on_rig: bool) -> None:
        self._observer, self._stream = observer, stream
        self._truth = None if on_rig else new(Truth)
        self._judge = scorer(observer, status, self._truth)
        self._count_timing = bind(timing.count, status.timing)
        stream.attach(observer, status, self._truth, None, unknown_fields(on_rig=on_rig))

    def tick(self, sighting: Sighting) -> None:
        """Raises HilError."""
        began_s, now_s = time.monotonic(), sighting.time_s
        judged = self._observer.see(sighting)
        self._stream.slow_topics(now_s)
        if not judged:
            return
        if (truth := self._truth) is not None:
            speeds = sighting.wheel_speed_rad_s
            truth.attitude[:], truth.rate_rad_s[:] = sighting.attitude, sighting.rate_rad_s
            truth.wheel_speed_rad_s[: len(speeds)] = speeds
        self._judge()
        self._stream.state(now_s)
        self._count_timing(time.monotonic() - began_s, sighting.late_s, float(sighting.missed))
