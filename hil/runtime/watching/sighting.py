"""What is seen of the body at one instant, from the emulator's truth or from the trackers."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hil.config.bench import Bench
from hil.config.setup import Setup
from hil.geometry.quaternions import (
    Quat,
    conjugate,
    magnitude,
    multiply,
    normalized,
    quat,
    turn_between,
)
from hil.geometry.vectors import ZERO, Vec3, scale, vec3
from hil.ports import AttitudeSample

RATE_WINDOW_S = 0.5  # a tracker's noise would swamp the rate between two fixes
_HANDOVER_PERIODS = 1.5  # after this long without a fix, the next tracker is used
_BLANK_EVERY_S = 0.05
_EARLIEST_S = 0.1  # a fix that is dated further ahead than this is wrong


class Sighting(NamedTuple):
    time_s: float  # on the monotonic clock
    attitude: Quat | None  # None if the trackers have nothing new
    rate_rad_s: Vec3 = ZERO
    late_s: float = 0.0
    # From the emulator alone.
    wheel_speed_rad_s: Sequence[float] = ()
    wheel_torque_nm: Sequence[float] = ()
    armed: bool = False  # a wheel has been, at any time
    commanded_s: float = -math.inf  # when a wheel last was
    missed: int = 0  # sightings that were due since the last
    # From the trackers alone.
    trouble: str = ""  # what their drivers are waiting for


class TruthSighter:
    """At the scenario's rate, and at the very step in which the first wheel is armed."""

    def __init__(self, setup: Setup, send: Callable[[Sighting], None]) -> None:
        self._period_s, self._count, self._send = setup.period_s, len(setup.bench.wheels), send
        self._armed, self._due_s = False, -math.inf

    def look(self, emulator: Any, now_s: float) -> None:
        armed = emulator.simulation.armed_s <= now_s
        if armed != self._armed or self._due_s == -math.inf:
            self._armed, self._due_s = armed, now_s
        if now_s < self._due_s:
            return
        missed, late_s = divmod(now_s - self._due_s, self._period_s)
        self._due_s += (missed + 1) * self._period_s
        truth = emulator.truth
        self._send(
            Sighting(
                now_s,
                quat(truth.attitude.tolist()),
                vec3(truth.rate_rad_s.tolist()),
                late_s,
                truth.wheel_speed_rad_s[: self._count].tolist(),
                emulator.commanded_torques_nm,
                armed,
                emulator.commanded_s,
                int(missed),
            )
        )


class TrackerSighter:
    """Every good fix of the bench's first tracker, or of a later one while that has none."""

    def __init__(self, bench: Bench, send: Callable[[Sighting], None]) -> None:
        self._specs, self._send = bench.trackers, send
        self._readings: list[Quat | None] = [None] * len(self._specs)
        self._fixed_s = [-math.inf] * len(self._specs)
        self._recent: list[deque[tuple[float, Quat]]] = [deque() for _ in self._specs]
        self._latency_s = max(spec.latency_s for spec in self._specs)
        self._sighted_s = self._sent_s = -math.inf

    def take(self, index: int, fix: AttitudeSample, now_s: float) -> None:
        spec, reading, time_s = self._specs[index], quat(fix.attitude_xyzw), fix.time_s
        # Noise changes every real reading, so one that repeats is from a tracker that is stuck.
        stuck = any(spec.noise_arcsec) and reading == self._readings[index]
        fresh = self._fixed_s[index] < time_s < now_s + _EARLIEST_S
        if not (fix.valid and fresh and abs(magnitude(reading) - 1) < 0.01) or stuck:
            return
        self._readings[index], self._fixed_s[index] = reading, time_s
        attitude = normalized(multiply(reading, conjugate(normalized(spec.mounting_xyzw))))
        rate = self._rate_rad_s(index, time_s, attitude)
        before = zip(self._specs[:index], self._fixed_s, strict=False)
        outranked = any(
            now_s - fixed_s < other.latency_s + _HANDOVER_PERIODS / other.rate_hz
            for other, fixed_s in before
        )
        if rate and time_s > self._sighted_s and not outranked:
            self._sighted_s, self._sent_s = time_s, now_s
            late_s = max(0.0, now_s - time_s - spec.latency_s)
            self._send(Sighting(time_s, attitude, rate, late_s=late_s))

    def _rate_rad_s(self, index: int, time_s: float, attitude: Quat) -> Vec3 | None:
        """The mean over the window, once the tracker has given that much."""
        recent = self._recent[index]
        recent.append((time_s, attitude))
        while len(recent) > 1 and time_s - recent[1][0] >= RATE_WINDOW_S:
            recent.popleft()
        then_s, then = recent[0]
        if time_s - then_s < RATE_WINDOW_S:
            return None
        return scale(turn_between(then, attitude), 1 / (time_s - then_s))

    def note_time(self, now_s: float, trouble: Callable[[], str]) -> None:
        """So that silence is seen too. A fix that is on its way may be as old as its latency."""
        if now_s - self._sent_s > _BLANK_EVERY_S:
            self._sent_s = now_s
            self._send(Sighting(now_s - self._latency_s, None, trouble=trouble()))
