"""VESC motor controllers: packets over UART, and frames and packets over CAN. All big-endian."""

from __future__ import annotations

import binascii
import re
import struct
from typing import NamedTuple

# The first byte of a packet.
VERSION, GET_VALUES, SET_CURRENT, SET_ERPM, GET_SOME_VALUES = 0, 4, 6, 8, 50
GET_MOTOR_SETTINGS, GET_APP_SETTINGS = 14, 17
# Bits 8 and up of a 29-bit id; the node is the low byte.
CAN_SET = {SET_CURRENT: 1, SET_ERPM: 3}
CAN_FILL, CAN_FILL_FAR, CAN_PROCESS, CAN_SHORT, CAN_STATUS = 5, 6, 7, 8, 9
ASKING, REPLYING = 0, 1  # what the receiver of a packet over CAN is to do with it
BROADCAST = 255
FULL_CURRENT_SHARE = 0.8  # of its speed limit, past which a new drive lowers its current limit

ASK_VERSION, ASK_VALUES = bytes([VERSION]), bytes([GET_VALUES])
ASK_MOTOR_SETTINGS, ASK_APP_SETTINGS = bytes([GET_MOTOR_SETTINGS]), bytes([GET_APP_SETTINGS])
# The q current, the speed, the fault and the status: four frames in place of twelve.
ASK_SOME_VALUES = struct.pack(">BI", GET_SOME_VALUES, 1 << 5 | 1 << 7 | 1 << 15 | 1 << 21)
_LAYOUTS = {
    ASK_VALUES: struct.Struct(">16xi2xi26xB19xB"),
    ASK_SOME_VALUES: struct.Struct(">iiBB"),
}
_SET, _STATUS, _PROCESS = struct.Struct(">Bi"), struct.Struct(">ihh"), struct.Struct(">BBHH")
# Only the first fields, which firmware 5.03 to 7.01 all lay out alike. The rest differ.
_MOTOR_SETTINGS, _APP_SETTINGS = struct.Struct(">B8xff"), struct.Struct(">B5xIf")
_MOTOR_SETTINGS_SIZE, _APP_SETTINGS_SIZE = 489, 285  # in 7.01
_LONGEST, _LONGEST_SHORT, _FILL_BYTES, _FAR_FILL_BYTES = 512, 6, 7, 6
_FAR = 259  # the first piece whose place needs two bytes
_START, _END = re.compile(b"[\x02\x03]"), 3

_FAULTS = (
    "",
    "over-voltage",
    "under-voltage",
    "gate driver fault",
    "over-current",
    "transistors too hot",
    "motor too hot",
    "gate driver over-voltage",
    "gate driver under-voltage",
    "processor under-voltage",
    "processor was reset after hanging",
    "encoder SPI fault",
    "encoder signal too weak",
    "encoder signal too strong",
    "corrupt flash",
    *(f"offset in current sensor {sensor}" for sensor in (1, 2, 3)),
    "unbalanced currents",
    "hardware break input",
    "resolver lost tracking",
    "resolver signal degraded",
    "resolver signal lost",
    "corrupt application settings",
    "corrupt motor settings",
    "encoder has no magnet",
    "encoder magnet too strong",
    "phase filter fault",
    "encoder fault",
    "low-voltage output fault",
    "encoder slip",
    "overspeed",
    "underspeed",
    "absolute overspeed",
)

Frame = tuple[int, bytes]  # an extended id, and data


class Values(NamedTuple):
    current_a: float  # the part that gives torque, averaged since it was last read
    erpm: int  # electrical
    fault: int = 0
    timed_out: bool = False
    killed: bool = False  # by its kill switch


class Timeout(NamedTuple):
    after_s: float  # 0 if it is off
    brake_current_a: float


class CurrentLimits(NamedTuple):
    driving_a: float
    braking_a: float  # positive


def fault_text(code: int) -> str:
    return _FAULTS[code] if code < len(_FAULTS) else f"fault code {code}"


def pack_setting(command: int, value: int) -> bytes:
    """Milliamperes, or electrical rpm."""
    return _SET.pack(command, value)


def unpack_setting(packet: bytes) -> tuple[int, int] | None:
    return _SET.unpack(packet) if len(packet) == _SET.size and packet[0] in CAN_SET else None


def pack_values(request: bytes, values: Values) -> bytes:
    """Other fields are zero."""
    status = values.timed_out | values.killed << 1
    fields = round(values.current_a * 100), values.erpm, values.fault, status
    return request + _LAYOUTS[request].pack(*fields)


def unpack_values(request: bytes, packet: bytes) -> Values | None:
    """Newer firmware adds fields at the end. A shorter reply may have another layout."""
    layout = _LAYOUTS[request]
    if not packet.startswith(request) or len(packet) < len(request) + layout.size:
        return None
    current, erpm, fault, status = layout.unpack_from(packet, len(request))
    return Values(current / 100, erpm, fault, bool(status & 1), bool(status & 2))


def pack_timeout(timeout: Timeout) -> bytes:
    """The app settings, with the others zero."""
    fields = GET_APP_SETTINGS, round(1000 * timeout.after_s), timeout.brake_current_a
    return _APP_SETTINGS.pack(*fields).ljust(_APP_SETTINGS_SIZE, b"\0")


def unpack_timeout(packet: bytes) -> Timeout | None:
    if len(packet) < _APP_SETTINGS.size or packet[0] != GET_APP_SETTINGS:
        return None
    _, after_ms, brake_current_a = _APP_SETTINGS.unpack_from(packet)
    return Timeout(after_ms / 1000, brake_current_a)


def pack_current_limits(limits: CurrentLimits) -> bytes:
    """The motor settings, with the others zero."""
    fields = GET_MOTOR_SETTINGS, limits.driving_a, -limits.braking_a
    return _MOTOR_SETTINGS.pack(*fields).ljust(_MOTOR_SETTINGS_SIZE, b"\0")


def unpack_current_limits(packet: bytes) -> CurrentLimits | None:
    if len(packet) < _MOTOR_SETTINGS.size or packet[0] != GET_MOTOR_SETTINGS:
        return None
    _, most_a, least_a = _MOTOR_SETTINGS.unpack_from(packet)
    return CurrentLimits(most_a, -least_a)


def unpack_version(packet: bytes) -> str | None:
    if len(packet) < 3 or packet[0] != VERSION:
        return None
    board = "".join(chr(byte) for byte in packet[3:].partition(b"\0")[0] if 32 <= byte < 127)
    return f"{packet[1]}.{packet[2]:02}" + (f" on board {board}" if board else "")


def _crc(packet: bytes) -> int:
    return binascii.crc_hqx(packet, 0)


def encode(packet: bytes) -> bytes:
    size = len(packet)
    head = struct.pack(">BB", 2, size) if size < 256 else struct.pack(">BH", 3, size)
    return head + packet + struct.pack(">HB", _crc(packet), _END)


class Parser:
    """Nothing is escaped, so any 2 or 3 may be a false start, with a length that never comes."""

    def __init__(self) -> None:
        self._kept = b""
        self.bad_frames = 0

    def feed(self, data: bytes) -> list[bytes]:
        data, packets = self._kept + data, []
        taken = at = 0
        unfinished = len(data)
        while found := _START.search(data, at):
            start, at = found.span()
            body = start + data[start]  # the start byte is also the header's length
            size = int.from_bytes(data[at:body], "big")
            end = body + size + 3
            if body <= len(data) and not (0 if data[start] == 2 else 255) < size <= _LONGEST:
                continue
            if end > len(data):
                unfinished = min(unfinished, start)
            elif data[end - 1] == _END and not _crc(data[body : end - 1]):
                packets.append(data[body : end - 3])
                self.bad_frames += start > taken
                taken, at, unfinished = end, end, len(data)
        self.bad_frames += unfinished > taken
        self._kept = data[unfinished:]
        return packets


def can_id(kind: int, node: int) -> int:
    return kind << 8 | node


def setting_frame(node: int, command: int, value: int) -> Frame:
    """Always four bytes: firmware disagrees with itself about the order of the six-byte form."""
    return can_id(CAN_SET[command], node), pack_setting(command, value)[1:]


def pack_status(erpm: int, current_a: float, duty: float) -> bytes:
    return _STATUS.pack(erpm, round(current_a * 10), round(duty * 1000))


def erpm_in_status(data: bytes) -> int | None:
    return _STATUS.unpack(data)[0] if len(data) == _STATUS.size else None


def packet_ids(node: int) -> list[int]:
    """Those that carry packets to a node."""
    return [can_id(kind, node) for kind in (CAN_FILL, CAN_FILL_FAR, CAN_PROCESS, CAN_SHORT)]


def packet_frames(node: int, sender: int, purpose: int, packet: bytes) -> list[Frame]:
    if len(packet) <= _LONGEST_SHORT:
        return [(can_id(CAN_SHORT, node), bytes([sender, purpose]) + packet)]
    fills = [
        (can_id(CAN_FILL, node), bytes([at]) + packet[at : at + _FILL_BYTES])
        for at in range(0, min(_FAR, len(packet)), _FILL_BYTES)
    ]
    fills += [
        (can_id(CAN_FILL_FAR, node), at.to_bytes(2, "big") + packet[at : at + _FAR_FILL_BYTES])
        for at in range(_FAR, len(packet), _FAR_FILL_BYTES)
    ]
    last = _PROCESS.pack(sender, purpose, len(packet), _crc(packet))
    return [*fills, (can_id(CAN_PROCESS, node), last)]


class Assembler:
    """Puts together the packets that one node sends over CAN.

    A board's second motor has the next id after the first's, but replies with the first's.
    """

    def __init__(self, node: int) -> None:
        self._senders, self._kept = (node, (node - 1) % BROADCAST), b""
        self.bad_frames = 0

    def feed(self, frame: Frame) -> bytes | None:
        kind, data = frame[0] >> 8, frame[1]
        if kind == CAN_FILL and data:
            self._kept = self._kept[: data[0]] + data[1:]
            return None
        if kind == CAN_FILL_FAR and len(data) > 2:
            self._kept = (self._kept[: int.from_bytes(data[:2], "big")] + data[2:])[:_LONGEST]
            return None
        packet, self._kept = self._kept, b""
        if kind == CAN_SHORT and len(data) > 2 and data[0] in self._senders:
            return data[2:]
        if kind == CAN_PROCESS and len(data) == _PROCESS.size and packet:
            sender, _, size, crc = _PROCESS.unpack(data)
            if sender in self._senders and (size, crc) == (len(packet), _crc(packet)):
                return packet
        self.bad_frames += 1
        return None
