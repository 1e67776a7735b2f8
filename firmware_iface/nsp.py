"""The Nanosatellite Protocol of Sinclair (Rocket Lab) wheels, as public drivers speak it."""

from __future__ import annotations

import binascii
import functools
import struct
from typing import Literal, NamedTuple

from firmware_iface import slip

HOST = 0x11
POLL, ACK = 0x80, 0x20  # in the control byte; a request without POLL gets no reply
PING, INIT, READ_FILE, WRITE_FILE = 0, 1, 7, 8
MODE_FILE = 0
IDLE = 0  # the one mode whose number is the same on every model
BYTE_BITS = 10

_COMMAND_BITS = 0x1F
_LONGEST = 264
_MODE, _VALUE = struct.Struct("<BBf"), struct.Struct("<Bf")
_MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Profile(NamedTuple):
    baud: int
    application: int  # its address in memory
    speed_mode: int
    torque_mode: int
    speed_file: int
    inertia_file: int


Model = Literal["rw4-12", "sinclair-2015"]
PROFILES: dict[Model, Profile] = {
    "rw4-12": Profile(
        115200, 0x20050000, speed_mode=0x03, torque_mode=0x12, speed_file=0x15, inertia_file=0x28
    ),
    # Its mode 0x03 is a power in watts.
    "sinclair-2015": Profile(
        57600, 0x1000, speed_mode=0x05, torque_mode=0x16, speed_file=0x05, inertia_file=0x1A
    ),
}


class Packet(NamedTuple):
    destination: int
    source: int
    control: int
    data: bytes = b""

    @property
    def command(self) -> int:
        return self.control & _COMMAND_BITS


def model_named(identity: str) -> Model | None:
    """In the reply to a ping. Only an RW4-12's bootloader is known to name its model."""
    return "rw4-12" if "RW4-12" in identity.upper() else None


def crc(body: bytes) -> bytes:
    """CRC-16/MCRF4XX, low byte first: the mirror image of the standard library's."""
    return binascii.crc_hqx(body.translate(_MIRROR), 0xFFFF).to_bytes(2, "big").translate(_MIRROR)


def encode(packet: Packet) -> bytes:
    body = bytes(packet[:3]) + packet.data
    return slip.encode(body + crc(body))


def ping(node: int) -> Packet:
    return Packet(node, HOST, POLL | PING)


def start(node: int, profile: Profile) -> Packet:
    """Leave the bootloader."""
    return Packet(node, HOST, POLL | INIT, profile.application.to_bytes(4, "little"))


def read_file(node: int, file: int) -> Packet:
    return Packet(node, HOST, POLL | READ_FILE, bytes([file]))


def set_mode(node: int, mode: int, value: float) -> Packet:
    return Packet(node, HOST, POLL | WRITE_FILE, pack_mode(mode, value))


def unpolled(request: Packet) -> Packet:
    return request._replace(control=request.control & ~POLL)


def reply_to(request: Packet, data: bytes, *, accepted: bool = True) -> Packet:
    control = request.control | ACK if accepted else request.control & ~ACK
    return Packet(request.source, request.destination, control, data)


def answers(reply: Packet, request: Packet) -> bool:
    """By both addresses, the command and the file. Only a reading must name its file."""
    if (reply.source, reply.destination, reply.command) != (*request[:2], request.command):
        return False
    if request.command == READ_FILE and reply.control & ACK:
        layout = _MODE if request.data[0] == MODE_FILE else _VALUE
        return len(reply.data) == layout.size and reply.data[0] == request.data[0]
    return request.command not in (READ_FILE, WRITE_FILE) or request.data.startswith(reply.data[:1])


def pack_mode(mode: int, value: float) -> bytes:
    return _MODE.pack(MODE_FILE, mode, value)


def unpack_mode(data: bytes) -> tuple[int, float] | None:
    return _MODE.unpack(data)[1:] if len(data) == _MODE.size and data[0] == MODE_FILE else None


def pack_value(file: int, value: float) -> bytes:
    return _VALUE.pack(file, value)


def value_in(reply: Packet) -> float:
    """Of an accepted reply that `answers` a read of any file but the mode's."""
    return float(_VALUE.unpack(reply.data)[1])


def _packet_in(frame: bytes) -> Packet:
    if not 5 <= len(frame) <= _LONGEST or frame[-2:] != crc(frame[:-2]):
        raise ValueError
    return Packet(frame[0], frame[1], frame[2], frame[3:-2])


Parser = functools.partial(slip.Parser, _LONGEST, _packet_in)
