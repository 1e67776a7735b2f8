"""Where each field of the dictionary lies in which packet.

Ground systems keep these offsets for ever. Add a field at the end of a packet, or add a packet;
change no order, size, APID or number of slots.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from hil.fields import Field
from hil.telemetry.dictionary import TOPICS

HEADER = struct.Struct(">HHHQ")  # the primary header, then Unix milliseconds
MISSING_INTEGER = -(2**63)
UNKNOWN_LABEL, MISSING_LABEL = 254, 255

SLOTS = {"wheel": 8, "device": 13, "cone": 8}
CONE_COUNT = Field("cone_count", "", "How many cones there are, sent or not", kind="integer")
_NAME_BYTES = 101  # the longest name that a file may give, in ASCII, and its terminator


class Entry(NamedTuple):
    """A field as flat parameters: one, or one for each component or slot."""

    field: Field
    names: tuple[str, ...]
    labels: tuple[str, ...]
    text_bytes: int

    @property
    def code(self) -> str:
        """One parameter's format for `struct`."""
        if self.labels:
            return "B"
        return {"number": "d", "integer": "q", "string": f"{self.text_bytes}s"}[self.field.kind]


class Packet(NamedTuple):
    name: str
    apid: int
    topic: str
    entries: tuple[Entry, ...]
    least_rate_hz: float | None  # below which a ground system should call its values stale

    @property
    def body(self) -> struct.Struct:
        return struct.Struct(">" + "".join(entry.code * len(entry.names) for entry in self.entries))


def _entry(topic: str, field: Field, text_bytes: int) -> Entry:
    name = f"{topic}_{field.name}"
    if field.size is None:
        names = [name]
    elif isinstance(field.size, int):
        names = [f"{name}_{'xyzw'[index]}" for index in range(field.size)]
    else:
        names = [f"{name}_{index}" for index in range(SLOTS[field.size])]
    labels = ("false", "true") if field.kind == "boolean" else field.labels
    return Entry(field, tuple(names), labels, text_bytes)


def _packet(name: str, apid: int, topic: str, least_rate_hz: float | None, order: str) -> Packet:
    """`order` names the fields. `text:512` gives a string that many bytes."""
    fields = {field.name: field for field in (*TOPICS[topic], CONE_COUNT)}
    words = (word.partition(":") for word in order.split())
    entries = (_entry(topic, fields[key], int(size or _NAME_BYTES)) for key, _, size in words)
    return Packet(name, apid, topic, tuple(entries), least_rate_hz)


PACKETS = (
    _packet(
        "state",
        100,
        "state",
        1.0,
        """timestamp seq t_s step mode estimate_xyzw reference_xyzw gyro_rad_s rate_rad_s
        reference_rate_rad_s bias_rad_s sigma_rad wheel_speed_rad_s wheel_torque_nm error_deg
        clearance_deg truth_xyzw truth_rate_rad_s partner_xyzw potential guard_nm guard_cause
        compute_s late_s missed""",
    ),
    _packet("health", 101, "health", 1.0, "timestamp seq t_s condition silence_s"),
    _packet("event", 102, "event", None, "timestamp seq t_s kind:32 source text:768"),
    _packet("result", 103, "result", None, "timestamp seq verdict ticks reason:768"),
    _packet(
        "setup",
        104,
        "setup",
        0.5,
        """timestamp seq run_id:32 scenario title:256 bench backend:32 replay rate_hz
        max_rate_rad_s wheel_max_speed_rad_s wheel_max_torque_nm""",
    ),
    _packet("setup_devices", 105, "setup", 0.5, "device_names"),
    _packet(
        "setup_cones",
        106,
        "setup",
        0.5,
        "cone_count cone_names cone_keep_in cone_soft cone_half_angle_rad cone_margin_rad",
    ),
)
