"""ODrive CANSimple, firmware 0.5 and 0.6.

The two share their commands but not the heartbeat: the same bytes name different errors.
"""

from __future__ import annotations

import struct
from typing import Literal, NamedTuple

Firmware = Literal["0.5", "0.6"]

VERSION = 0x00  # 0.6 only
HEARTBEAT = 0x01
ESTOP = 0x02
SET_STATE = 0x07
ENCODER = 0x09
ENCODER_COUNT = 0x0A  # 0.5 only
SET_MODE = 0x0B
SET_VELOCITY = 0x0D
SET_TORQUE = 0x0E
SET_LIMITS = 0x0F
IQ = 0x14
REBOOT = 0x16
CLEAR_ERRORS = 0x18

UNDEFINED, IDLE, CLOSED_LOOP = 0, 1, 8
TORQUE_CONTROL, VELOCITY_CONTROL, POSITION_CONTROL = 1, 2, 3
PASSTHROUGH = 1

PAYLOADS = {
    VERSION: struct.Struct("<8B"),  # protocol, hardware (3), firmware (4)
    SET_STATE: struct.Struct("<I4x"),
    ENCODER: struct.Struct("<ff"),  # turns, turns/s
    ENCODER_COUNT: struct.Struct("<ii"),  # since power-up, and within the turn
    SET_MODE: struct.Struct("<II"),  # control mode, input mode
    SET_VELOCITY: struct.Struct("<ff"),  # turns/s, feedforward in N m
    SET_TORQUE: struct.Struct("<f4x"),  # N m
    SET_LIMITS: struct.Struct("<ff"),  # turns/s, A
    IQ: struct.Struct("<ff"),  # setpoint and measured, in A
}

WATCHDOG, ESTOPPED, OVERSPEED = "watchdog expired", "emergency stop", "overspeed"
MOTOR_FAILED, ENCODER_FAILED, CONTROLLER_FAILED = "motor error", "encoder error", "controller error"
ERROR_BITS: dict[Firmware, dict[int, str]] = {
    "0.5": {
        0x1: "invalid state (is the motor calibrated?)",
        0x40: MOTOR_FAILED,
        0x80: "sensorless estimator error",
        0x100: ENCODER_FAILED,
        0x200: CONTROLLER_FAILED,
        0x800: WATCHDOG,
        0x1000: "min endstop pressed",
        0x2000: "max endstop pressed",
        0x4000: ESTOPPED,
        0x20000: "homing without endstop",
        0x40000: "overtemperature",
        0x80000: "unknown position",
    },
    "0.6": {
        0x1: "initializing",
        0x2: "system error",
        0x4: "timing error",
        0x8: "missing estimate",
        0x10: "bad configuration",
        0x20: "gate driver fault",
        0x40: "missing input",
        0x100: "bus overvoltage",
        0x200: "bus undervoltage",
        0x400: "bus overcurrent",
        0x800: "regen overcurrent",
        0x1000: "current limit violation",
        0x2000: "motor overtemperature",
        0x4000: "inverter overtemperature",
        0x8000: OVERSPEED,
        0x10000: "position limit violation",
        0x20000: "requested current too high",
        0x1000000: WATCHDOG,
        0x2000000: ESTOPPED,
        0x4000000: "spinout",
        0x8000000: "brake resistor disarmed",
        0x10000000: "thermistor disconnected",
        0x40000000: "calibration error",
    },
}
RESULTS = {3: "disarmed", 13: "invalid state", 14: "not calibrated"}  # 0.6 only
_FLAGS = (MOTOR_FAILED, ENCODER_FAILED, CONTROLLER_FAILED)  # 0.5.6: bit 0 of bytes 5 to 7


class Heartbeat(NamedTuple):
    state: int
    errors: tuple[str, ...] = ()
    result: int = 0  # of the last state request


def can_id(node: int, command: int) -> int:
    return node << 5 | command


def split_id(identifier: int) -> tuple[int, int]:
    """The node and the command."""
    return identifier >> 5, identifier & 0x1F


def pack(command: int, *values: float) -> bytes:
    return PAYLOADS[command].pack(*values)


def unpack(command: int, data: bytes) -> tuple[float, ...] | None:
    """None if the frame is cut short. Padding may be missing, as some hosts leave it off."""
    layout = PAYLOADS[command]
    if len(data) not in (layout.size, struct.calcsize(layout.format.removesuffix("4x"))):
        return None
    return layout.unpack(data.ljust(layout.size, b"\0"))


def clear_errors(firmware: Firmware) -> bytes:
    return b"" if firmware == "0.5" else b"\0"


def decode_heartbeat(data: bytes, firmware: Firmware) -> Heartbeat | None:
    if len(data) < (8 if firmware == "0.5" else 7):
        return None
    mask, known = int.from_bytes(data[:4], "little"), ERROR_BITS[firmware]
    bits = (1 << place for place in range(mask.bit_length()) if mask >> place & 1)
    errors = [known.get(bit, f"error {bit:#x}") for bit in bits]
    if firmware == "0.6":
        return Heartbeat(data[4], tuple(errors), data[5])
    errors += [name for name, byte in zip(_FLAGS, data[5:8], strict=True) if byte & 1]
    return Heartbeat(data[4], tuple(dict.fromkeys(errors)))


def encode_heartbeat(heartbeat: Heartbeat, firmware: Firmware) -> bytes:
    mask = sum(bit for bit, name in ERROR_BITS[firmware].items() if name in heartbeat.errors)
    if firmware == "0.6":
        return struct.pack("<IBBBx", mask, heartbeat.state, heartbeat.result, 1)
    return struct.pack("<I4B", mask, heartbeat.state, *(f in heartbeat.errors for f in _FLAGS))
