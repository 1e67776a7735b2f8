"""A rigid body that OptiTrack's Motive streams, as a tracker."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from firmware_iface import natnet
from firmware_iface.natnet import Message
from hil.devices.tracker import TrackerSpec
from hil.limits import MAX_LATENCY_S
from hil.ports import AttitudeSample, Clock, DatagramLink, Description, Needs
from hil.schema import Table

from ..timing import ClockMap, Every
from .attitudes import attitude_sample

_ASK_S = 0.5
_QUIET_S = 1.0  # then it connects again: the server may have restarted, and forgotten us
_OVERTAKEN_S = 1.0  # a frame that is older still means that the server's clock has restarted
_MOST_UP_REQUESTS = 4
_UP_AXES = {response: axis for axis, response in natnet.UP_AXES.items()}


class NatNetOptions(Table, frozen=True):
    body: Annotated[int, Meta(ge=0, lt=2**31)]  # its streaming id
    up_axis: Literal["y", "z"]  # as Motive streams


class NatNet:
    """The reference axes have z up, whichever way Motive streams. It changes nothing in Motive."""

    role: ClassVar[str] = "tracker"
    link_kind: ClassVar[str] = "udp"
    Options: ClassVar[type[Table]] = NatNetOptions

    @staticmethod
    def needs(spec: TrackerSpec, options: NatNetOptions, loop_rate_hz: float) -> Needs:
        return Needs(0.0, options.body)

    def __init__(
        self, spec: TrackerSpec, options: NatNetOptions, link: DatagramLink, clock: Clock
    ) -> None:
        self._latency_s, self._options = spec.latency_s, options
        self._link, self._clock, self._datagrams = link, clock, link.listen()
        self._times, self._asking = ClockMap(), Every(_ASK_S)
        self._server: natnet.Server | None = None
        self._version: natnet.Version | None = None  # of its frames, once it is one that we read
        self._up_axis, self._up_requests = "", 0  # as the server says
        self._up_said = False  # since it last connected
        self._bodies: tuple[natnet.Body, ...] | None = None  # in the last frame
        self._frame_s = self._sent_s = self._time_s = -math.inf
        self._age_s: float | None = None  # of the last exposure when it was sent, if known
        self._bad_frames = 0
        self._streaming = self._editing = False

    def read(self) -> Sequence[AttitudeSample]:
        samples: list[AttitudeSample] = []
        while self._datagrams:
            arrival_s, datagram = self._datagrams.popleft()
            if (message := natnet.decode(datagram)) is None:
                self._bad_frames += 1
            elif message.ident == natnet.SERVER_INFO:
                self._take_server(natnet.server_in(message.data))
            elif message.ident == natnet.RESPONSE:
                self._take_response(message.data)
            elif message.ident == natnet.FRAME:
                samples += self._take_frame(message.data, arrival_s)
        if self._asking.due(now_s := self._clock()):
            if not self._server or now_s - self._frame_s > _QUIET_S:
                self._link.send(natnet.encode(natnet.connect()))
            if self._server and not self._server.multicast:
                self._link.send(natnet.encode(Message(natnet.KEEP_ALIVE)))
            # A server that answers is asked for ever, as the setting may change during a run.
            if self._version and (self._up_axis or self._up_requests < _MOST_UP_REQUESTS):
                self._ask_up_axis()
        return samples

    def _take_server(self, server: natnet.Server | None) -> None:
        if server is None:
            self._bad_frames += 1
            return
        self._server, self._version, self._up_requests, self._up_said = server, None, 0, False
        if natnet.OLDEST <= server.version <= natnet.NEWEST:
            self._version = server.version
            self._ask_up_axis()
        elif server.version > natnet.NEWEST and not server.multicast:
            self._request(natnet.name_bitstream(natnet.FALLBACK))
            self._request(natnet.BITSTREAM)

    def _take_response(self, data: bytes) -> None:
        """A number does not say what it answers, so the up axis is asked for last, and alone."""
        if self._version and data in _UP_AXES:
            self._up_axis, self._up_said = _UP_AXES[data], True
        elif not self._version and natnet.bitstream_in(data) == natnet.FALLBACK:
            self._version = natnet.FALLBACK
            self._ask_up_axis()

    def _ask_up_axis(self) -> None:
        self._up_requests += 1
        self._request(natnet.UP_AXIS)

    def _request(self, text: bytes) -> None:
        self._link.send(natnet.encode(Message(natnet.REQUEST, text)))

    def _take_frame(self, data: bytes, arrival_s: float) -> list[AttitudeSample]:
        if not (server := self._server) or not self._version or self._refusal():
            return []
        if (frame := natnet.frame_in(data, self._version)) is None:
            self._bad_frames += 1
            return []
        self._frame_s, self._bodies, self._editing = arrival_s, frame.bodies, frame.editing
        body = next((body for body in frame.bodies if body.ident == self._options.body), None)
        sent_s = frame.sent_ticks / server.ticks_per_s
        if body is None or 0 <= self._sent_s - sent_s < _OVERTAKEN_S:
            return []
        if not self._up_said and self._up_requests < _MOST_UP_REQUESTS:
            return []  # one fix in the wrong axes would start the estimate there
        self._sent_s, self._streaming = sent_s, True
        age_s = (frame.sent_ticks - frame.exposed_ticks) / server.ticks_per_s
        self._age_s = age_s if frame.exposed_ticks and 0 <= age_s <= MAX_LATENCY_S else None
        time_s = self._times.host_time_s(sent_s, arrival_s)
        time_s -= self._latency_s if self._age_s is None else self._age_s
        self._time_s = max(self._time_s, time_s)
        x, y, z, w = body.attitude_xyzw
        # The room's axes and the body's both turn, so that a level body stays at the identity.
        attitude = (x, -z, y, w) if self._options.up_axis == "y" else (x, y, z, w)
        return [attitude_sample(self._time_s, body.tracked and not frame.editing, attitude)]

    def _refusal(self) -> str:
        if (server := self._server) and not self._version:
            fallback = _dotted(natnet.FALLBACK)
            if server.version < natnet.OLDEST:
                advice = "update Motive"
            elif server.multicast:
                advice = f"set Motive to stream by unicast, so that it can be asked for {fallback}"
            else:
                advice = f"the server has not agreed to send {fallback}"
            return (
                f"the server speaks NatNet {_dotted(server.version)}, and this driver reads "
                f"only {_dotted(natnet.OLDEST)} to {_dotted(natnet.NEWEST)}; {advice}"
            )
        if self._up_axis not in ("", self._options.up_axis):
            return f"Motive streams with {self._up_axis} up; change that, or the bench's up_axis"
        return ""

    def describe(self) -> Description:
        if (server := self._server) is None:
            return Description(bad_frames=self._bad_frames)
        identity = f"{server.name} {_dotted(server.own_version)}, NatNet {_dotted(server.version)}"
        if self._version and self._version != server.version:
            identity += f", sending {_dotted(self._version)}"
        latency = (
            "it gives no exposure times, so latency_s is used"
            if self._age_s is None
            else f"{self._age_s * 1e3:.1f} ms from exposure to sending"
        )
        unsure = "" if self._up_axis else " (the server does not say)"
        settings = (f"body {self._options.body}, {self._options.up_axis} up{unsure}", latency)
        return Description(identity, settings if self._streaming else (), (), self._bad_frames)

    def waiting_for(self) -> str:
        if self._editing:
            return "Motive is in Edit mode, so it streams a recorded take; switch it to Live"
        if (refusal := self._refusal()) or self._streaming:
            return refusal
        if (server := self._server) is None:
            return "no reply; check the host and port (1510), the firewall and Motive's streaming"
        if self._bodies is not None:
            known = [body.ident for body in self._bodies]
            if self._options.body in known:
                return "the server has yet to say which axis is up"
            streamed = ", ".join(map(str, known[:20])) or "none"
            return f"rigid body {self._options.body} is not streamed; the ids there are: {streamed}"
        if self._bad_frames:
            version = _dotted(self._version or server.version)
            return f"its frames are not those of NatNet {version}, which it reports"
        if server.multicast:
            return (
                f'no frames; Motive multicasts, so the link needs multicast = "{server.multicast}" '
                f"and multicast_port = {server.data_port}, and the firewall must pass them"
            )
        return "no frames; check the firewall, and that Motive is live and streaming"


def _dotted(version: natnet.Version) -> str:
    return f"{version[0]}.{version[1]}"
