"""OptiTrack NatNet 3.0 to 4.3: one little-endian message in each UDP datagram.

A frame does not say which version it is in; the server's reply to a connection does.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

CONNECT, SERVER_INFO, REQUEST, RESPONSE, FRAME, KEEP_ALIVE = 0, 1, 2, 3, 7, 10
UP_AXIS = b"UpAxis\0"  # a request
UP_AXES = {"y": b"\1\0\0\0", "z": b"\2\0\0\0"}  # and its responses
BITSTREAM = b"Bitstream\0"  # a request for the version in which this client is sent frames

Version = tuple[int, int]
OLDEST, NEWEST = (3, 0), (4, 3)
FALLBACK = (4, 1)  # asked of a newer server
_SIZED = (4, 1)  # from here on, each section gives its length, and a frame says if it is live

_HEADER = struct.Struct("<HH")
_SENDER = struct.Struct("<256s4B4B")
_CONNECTION = struct.Struct("<QH?4B")  # from 3.0
_BODY = struct.Struct("<i3f4ffH")
_TIMES = struct.Struct("<8xdQQQ")  # after the timecode
_POINT_BYTES, _MARKER_BYTES = 12, 26
_END = struct.Struct("<H4x")  # the frame's flags
_PRECISION_BYTES = 8
_EDIT_MODE = 1 << 2


class Message(NamedTuple):
    ident: int
    data: bytes = b""


class Server(NamedTuple):
    name: str
    own_version: Version
    version: Version  # of NatNet
    ticks_per_s: int = 0
    data_port: int = 0
    multicast: str = ""  # the group, unless it streams by unicast


class Body(NamedTuple):
    ident: int
    position_m: tuple[float, float, float]
    attitude_xyzw: tuple[float, float, float, float]
    tracked: bool


class Frame(NamedTuple):
    number: int
    bodies: tuple[Body, ...]
    time_s: float
    exposed_ticks: int  # 0 with USB cameras, and in playback
    sent_ticks: int
    editing: bool = False  # Motive is in Edit mode, so the poses are those of a recorded take


def encode(message: Message) -> bytes:
    return _HEADER.pack(message.ident, len(message.data)) + message.data


def decode(datagram: bytes) -> Message | None:
    if len(datagram) < _HEADER.size:
        return None
    ident, size = _HEADER.unpack_from(datagram)
    data = datagram[_HEADER.size :]
    return Message(ident, data) if len(data) == size else None


def connect() -> Message:
    """With no version, so that the server streams in the one that it reports."""
    return Message(CONNECT, bytes(_SENDER.size))


def name_bitstream(version: Version) -> bytes:
    """As a request it sets the version, on unicast only. It is also the response to `BITSTREAM`."""
    return b"Bitstream,%d.%d.0\0" % version


def bitstream_in(data: bytes) -> Version | None:
    match = re.match(rb"(?i)Bitstream, ?(\d{1,3})\.(\d{1,3})", data)
    return (int(match[1]), int(match[2])) if match else None


def pack_server(server: Server) -> Message:
    data = _SENDER.pack(server.name.encode(), *server.own_version, 0, 0, *server.version, 0, 0)
    if server.version >= OLDEST:
        group = map(int, (server.multicast or "0.0.0.0").split("."))
        data += _CONNECTION.pack(server.ticks_per_s, server.data_port, server.multicast, *group)
    return Message(SERVER_INFO, data)


def server_in(data: bytes) -> Server | None:
    """Of any version, so that one which is not supported can be named."""
    if len(data) < _SENDER.size:
        return None
    text, *numbers = _SENDER.unpack_from(data)
    name = "".join(chr(byte) for byte in text.partition(b"\0")[0] if 32 <= byte < 127)
    server = Server(name, (numbers[0], numbers[1]), (numbers[4], numbers[5]))
    if server.version < OLDEST:
        return server
    if len(data) < _SENDER.size + _CONNECTION.size:
        return None
    ticks_per_s, port, multicast, *group = _CONNECTION.unpack_from(data, _SENDER.size)
    address = ".".join(map(str, group)) if multicast else ""
    return Server(*server[:3], ticks_per_s, port, address) if ticks_per_s else None


def pack_frame(frame: Frame, version: Version) -> Message:
    """With rigid bodies alone."""
    sized = version >= _SIZED
    bodies = b"".join(
        _BODY.pack(body.ident, *body.position_m, *body.attitude_xyzw, 0.0, body.tracked)
        for body in frame.bodies
    )
    empty = bytes(8 if sized else 4)
    data = struct.pack("<i", frame.number) + 2 * empty + struct.pack("<I", len(frame.bodies))
    data += (struct.pack("<I", len(bodies)) if sized else b"") + bodies + (4 + sized) * empty
    data += _TIMES.pack(frame.time_s, frame.exposed_ticks, frame.sent_ticks, frame.sent_ticks)
    end = _END.pack(_EDIT_MODE if sized and frame.editing else 0)
    return Message(FRAME, data + bytes(sized * _PRECISION_BYTES) + end)


class _Reader:
    """Raises ValueError past the end, so that no count can outrun the datagram."""

    def __init__(self, data: bytes, sized: bool) -> None:
        self._data, self._sized, self.at = data, sized, 0

    def take(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self._data):
            raise ValueError
        return self._data[self.at - size : self.at]

    def count(self) -> int:
        return int.from_bytes(self.take(4), "little")

    def records(self, size: int) -> bytes:
        """A section of records that are all of this size."""
        length = self.count() * size
        if self._sized and self.count() != length:
            raise ValueError
        return self.take(length)

    def skip(self, skip_one: Callable[[], None] | None = None) -> None:
        count = self.count()
        if self._sized or skip_one is None:
            self.take(self.count())
        else:
            for _ in range(count):
                skip_one()

    def marker_set(self) -> None:
        self.at = self._data.index(b"\0", self.at) + 1
        self.take(self.count() * _POINT_BYTES)

    def skeleton(self) -> None:
        self.take(4)
        self.take(self.count() * _BODY.size)

    def channels(self) -> None:
        self.take(4)
        for _ in range(self.count()):
            self.take(self.count() * 4)


def frame_in(data: bytes, version: Version) -> Frame | None:
    """None unless it is, to the last byte, a frame of this version."""
    if not OLDEST <= version <= NEWEST:
        return None
    sized = version >= _SIZED
    reader = _Reader(data, sized)
    try:
        number = int.from_bytes(reader.take(4), "little", signed=True)
        reader.skip(reader.marker_set)
        reader.records(_POINT_BYTES)
        rows = _BODY.iter_unpack(reader.records(_BODY.size))
        reader.skip(reader.skeleton)
        if sized:
            reader.skip()  # assets
        reader.records(_MARKER_BYTES)
        reader.skip(reader.channels)  # force plates
        reader.skip(reader.channels)  # other devices
        time_s, exposed, _, sent = _TIMES.unpack(reader.take(_TIMES.size))
        reader.take(sized * _PRECISION_BYTES)
        (flags,) = _END.unpack(reader.take(_END.size))
    except ValueError:
        return None
    if reader.at != len(data):
        return None
    bodies = tuple(Body(row[0], row[1:4], row[4:8], bool(row[9] & 1)) for row in rows)
    return Frame(number, bodies, time_s, exposed, sent, sized and bool(flags & _EDIT_MODE))
