"""NASA NOS3's generic star tracker.

Its replies have no time and no checksum, so it is polled several times for each solution. The
poll at which the reply changes gives the time, and a second reply that agrees is the check.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

from firmware_iface import nos3
from hil.devices.tracker import TrackerSpec
from hil.errors import BadKeyError
from hil.ports import AttitudeSample, Clock, Description, Needs, SerialLink
from hil.schema import Table

_LEAST_POLL_S = 0.008  # it drops two requests that reach it together
_SURE_POLL_HZ = 1 / (2 * _LEAST_POLL_S)  # at any faster loop rate
_POLLS_PER_SOLUTION = 3
_EVER_CHANGING = 20  # sound replies in a row, no two alike: it solves afresh for each poll


class Nos3Options(Table, frozen=True):
    """It has no settings."""


class Nos3:
    role: ClassVar[str] = "tracker"
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = Nos3Options

    @staticmethod
    def needs(spec: TrackerSpec, options: Nos3Options, loop_rate_hz: float) -> Needs:
        most_hz = min(loop_rate_hz, _SURE_POLL_HZ) / _POLLS_PER_SOLUTION
        if spec.rate_hz > most_hz:
            raise BadKeyError(
                "rate_hz",
                f"each solution takes {_POLLS_PER_SOLUTION} polls, so a loop at "
                f"{loop_rate_hz:g} Hz can follow {most_hz:.3g} Hz at most",
            )
        return Needs(10 * nos3.REPLY_BYTES / _LEAST_POLL_S)

    def __init__(
        self, spec: TrackerSpec, options: Nos3Options, link: SerialLink, clock: Clock
    ) -> None:
        self._period_s, self._latency_s = 1 / spec.rate_hz, spec.latency_s
        self._link, self._clock, self._chunks = link, clock, link.listen()
        self._parser = nos3.Parser()
        self._polled_s = self._replied_s = self._given_s = -math.inf
        self._last: nos3.Solution | None = None
        self._trusted: nos3.Solution | None = None
        self._changed_s = self._solved_s = -math.inf  # when those two first came
        self._changes = self._contradicted = 0
        self._heard = self._streaming = False

    def read(self) -> Sequence[AttitudeSample]:
        samples = []
        while self._chunks:
            arrival_s, data = self._chunks.popleft()
            self._heard, bad_before = True, self._parser.bad_frames
            solutions = self._parser.feed(data)
            if self._parser.bad_frames > bad_before:
                self._changes = 0
            for solution in solutions:
                if (
                    self._trust(solution, arrival_s)
                    and (time_s := self._due(arrival_s)) is not None
                ):
                    self._given_s, self._streaming = time_s, True
                    time_s -= self._latency_s
                    samples.append(AttitudeSample(time_s, solution.valid, solution.attitude_xyzw))
        if (now_s := self._clock()) - self._polled_s >= _LEAST_POLL_S:
            self._polled_s = now_s
            self._link.send(nos3.POLL)
        return samples

    def _trust(self, solution: nos3.Solution, arrival_s: float) -> bool:
        gap_s, self._replied_s = arrival_s - self._replied_s, arrival_s
        repeated, self._last = solution == self._last, solution
        self._changes = 0 if repeated else self._changes + 1
        if gap_s > self._period_s / 2:  # its age is unknown, so wait for the next
            self._given_s, self._changed_s, self._changes = arrival_s, arrival_s, 0
        elif not repeated:
            self._changed_s = arrival_s - gap_s / 2
        if self._changes >= _EVER_CHANGING:
            self._trusted, self._solved_s = solution, arrival_s
        elif solution == self._trusted:
            self._contradicted += self._changes == 2  # one odd reply between two that agree
            self._changes = 0
        elif repeated:
            self._trusted, self._solved_s = solution, self._changed_s
        return solution == self._trusted

    def _due(self, arrival_s: float) -> float | None:
        """The time of the trusted solution, if it has yet to be given."""
        periods = 0.95 if self._changes >= _EVER_CHANGING else 0.5
        if self._solved_s - self._given_s > periods * self._period_s:
            return self._solved_s
        if arrival_s - self._given_s > 1.5 * self._period_s:  # at rest, or with no lock
            return max(self._given_s + self._period_s, arrival_s - self._period_s)
        return None

    def describe(self) -> Description:
        identity = "NOS3 generic star tracker" if self._last else ""
        return Description(identity, bad_frames=self._parser.bad_frames + self._contradicted)

    def waiting_for(self) -> str:
        if self._streaming:
            return ""
        if self._last:
            return "no two of the tracker's replies agree yet; check its cable and rate_hz"
        if self._heard:
            return "no valid reply; check the baud rate (115200)"
        return "the tracker is silent; check that it is enabled, its port and its baud rate"
