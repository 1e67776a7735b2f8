"""arcsec Sagitta star tracker, as the University of Tokyo's flight driver speaks to it."""

from __future__ import annotations

import functools
import struct
from typing import NamedTuple

import xxhash

from firmware_iface import slip

ADDRESS = 0x21
SET_PARAMETER, GET_PARAMETER, GET_TELEMETRY, ACTION = range(4)
REPLY = 0x80  # added to the request's kind
SUBSCRIBED = 0x84
BOOT, SUBSCRIPTION, SOLUTION = 1, 18, 24
SOLUTION_WIRE_BYTES = 89  # before escaping

_HASH_SEED = 1425
_LONGEST = 368
_SUBSCRIPTION_SLOTS = 16
# Status, counter, time, quaternion; two other quaternions and star counts; valid, stable count.
_SOLUTION = struct.Struct("<BIQ4f45xBIx")


class Packet(NamedTuple):
    kind: int
    ident: int
    data: bytes = b""
    address: int = ADDRESS


class Solution(NamedTuple):
    counter: int
    time_us: int
    attitude_wxyz: tuple[float, float, float, float]  # sensor to reference
    valid: bool
    stable_count: int = 0


def encode(packet: Packet) -> bytes:
    body = bytes([packet.address, packet.kind, packet.ident]) + packet.data
    return slip.encode(body + _digest(body))


def _digest(body: bytes) -> bytes:
    return xxhash.xxh32_intdigest(body, _HASH_SEED).to_bytes(4, "little")


def boot() -> Packet:
    """Leave the bootloader for the application in region 1."""
    return Packet(ACTION, BOOT, b"\x01")


def subscribe(*telemetry: int) -> Packet:
    return Packet(SET_PARAMETER, SUBSCRIPTION, bytes(telemetry).ljust(_SUBSCRIPTION_SLOTS, b"\0"))


def pack_solution(solution: Solution) -> bytes:
    counter, time_us, wxyz, valid, stable_count = solution
    return _SOLUTION.pack(0, counter, time_us, *wxyz, valid, stable_count)


def solution_in(packet: Packet) -> Solution | None:
    if packet.kind not in (SUBSCRIBED, GET_TELEMETRY + REPLY) or packet.ident != SOLUTION:
        return None
    if len(packet.data) != _SOLUTION.size:  # another firmware's layout must not become a reading
        return None
    status, counter, time_us, w, x, y, z, valid, stable_count = _SOLUTION.unpack(packet.data)
    return Solution(counter, time_us, (w, x, y, z), valid == 1 and status == 0, stable_count)


def _packet_in(frame: bytes) -> Packet:
    if len(frame) < 7 or frame[-4:] != _digest(frame[:-4]):
        raise ValueError
    return Packet(frame[1], frame[2], frame[3:-4], frame[0])


Parser = functools.partial(slip.Parser, _LONGEST, _packet_in)
