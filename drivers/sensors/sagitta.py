"""An arcsec Sagitta star tracker."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar

from msgspec import Meta

from firmware_iface import sagitta
from hil.devices.tracker import TrackerSpec
from hil.ports import AttitudeSample, Clock, Description, Needs, SerialLink
from hil.schema import Table

from ..timing import ClockMap, Every
from .attitudes import attitude_sample

_RETRY_S = 0.2
_BOOT_EVERY = 15  # requests: the application takes up to two seconds to start
_QUIET_S, _QUIET_PERIODS = 2.0, 5  # after both, it may have restarted into its bootloader
_ESCAPE_ALLOWANCE = 1.1
_NO_PARAMETERS = "this driver uploads no parameters, so it may need them from the vendor's tool"
_SUBSCRIPTION_REPLY = (sagitta.SET_PARAMETER + sagitta.REPLY, sagitta.SUBSCRIPTION)


class SagittaOptions(Table, frozen=True):
    address: Annotated[int, Meta(ge=0, le=255)] = sagitta.ADDRESS


class Sagitta:
    """Boots the tracker and subscribes to its solutions, at whatever rate it is set to."""

    role: ClassVar[str] = "tracker"
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = SagittaOptions

    @staticmethod
    def needs(spec: TrackerSpec, options: SagittaOptions, loop_rate_hz: float) -> Needs:
        return Needs(10 * sagitta.SOLUTION_WIRE_BYTES * _ESCAPE_ALLOWANCE * spec.rate_hz)

    def __init__(
        self, spec: TrackerSpec, options: SagittaOptions, link: SerialLink, clock: Clock
    ) -> None:
        self._latency_s, self._address = spec.latency_s, options.address
        self._link, self._clock, self._chunks = link, clock, link.listen()
        self._parser, self._times, self._retry = sagitta.Parser(), ClockMap(), Every(_RETRY_S)
        self._requests = 0
        self._quiet_s = max(_QUIET_S, _QUIET_PERIODS / spec.rate_hz)
        self._subscribed_s = -math.inf  # when it last showed that it is
        self._heard = self._answered = self._subscribed = self._streaming = self._solved = False

    def read(self) -> Sequence[AttitudeSample]:
        samples = []
        while self._chunks:
            arrival_s, data = self._chunks.popleft()
            self._heard = True
            for packet in self._parser.feed(data):
                # A half-duplex adapter may echo our own requests.
                if packet.address != self._address or packet.kind < sagitta.REPLY:
                    continue
                self._answered = True
                if solution := sagitta.solution_in(packet):
                    samples.append(self._sample(solution, arrival_s))
                    self._streaming, self._subscribed_s = True, arrival_s
                    self._solved |= samples[-1].valid
                elif packet[:2] == _SUBSCRIPTION_REPLY and packet.data[:1] == b"\0":
                    self._subscribed, self._subscribed_s = True, arrival_s
        if (now_s := self._clock()) - self._subscribed_s < self._quiet_s:
            self._requests = 0
        elif self._retry.due(now_s):
            # Not first: what a boot does to a tracker that is running is not published.
            booting = self._requests % _BOOT_EVERY == 1
            request = sagitta.boot() if booting else sagitta.subscribe(sagitta.SOLUTION)
            self._link.send(sagitta.encode(request._replace(address=self._address)))
            self._requests += 1
        return samples

    def _sample(self, solution: sagitta.Solution, arrival_s: float) -> AttitudeSample:
        # Which instant the tracker's time marks is not published, so it only steadies the spacing.
        time_s = self._times.host_time_s(solution.time_us / 1e6, arrival_s) - self._latency_s
        w, x, y, z = solution.attitude_wxyz
        return attitude_sample(time_s, solution.valid, (x, y, z, w))

    def describe(self) -> Description:
        identity = f"Sagitta at address {self._address}" if self._answered else ""
        unsolved = (
            f"it has given no valid solution; if it can see stars, note that {_NO_PARAMETERS}"
        )
        problems = (unsolved,) if self._streaming and not self._solved else ()
        return Description(identity, (), problems, self._parser.bad_frames)

    def waiting_for(self) -> str:
        if self._streaming:
            return ""
        if self._subscribed:
            return (
                "the tracker sends no solution that this driver knows; check its firmware, "
                f"and note that {_NO_PARAMETERS}"
            )
        if self._answered:
            return "the tracker answers but does not take a subscription; it may not have booted"
        if self._heard:
            return "no valid reply; check the baud rate (115200 when new) and the address"
        return "the tracker is silent; check its power, cable, port, baud rate and address"
