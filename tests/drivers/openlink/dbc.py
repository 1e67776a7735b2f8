"""Writes openlink.dbc from the codec: python -m tests.drivers.openlink.dbc

The format has no templates, so the file repeats every frame for each node.
"""

import re
import struct
from pathlib import Path

from firmware_iface import openlink as ol

PATH = Path(ol.__file__).with_suffix(".dbc")
# A message's frames, and its fields in the codec's order.
NAMES = {
    ol.IDLE: ("Idle", ""),
    ol.TORQUE: ("Torque", "Sequence Token Torque"),
    ol.SPEED: ("Speed", "Sequence Token Speed"),
    ol.ARM: ("Arm", "Sequence Token Timeout Mode Version"),
    ol.HELLO: ("Hello", "Version"),
    ol.WHEEL: ("WheelSpeed WheelState", "Stamp Speed State Fault Token"),
    ol.GYRO: ("GyroX GyroY GyroZ", "Stamp RateX RateY RateZ"),
    ol.ATTITUDE: ("AttitudeX AttitudeY AttitudeZ AttitudeW", "Stamp Qx Qy Qz Qw"),
    ol.INFO: ("Info", "Version Role Modes Firmware BoardId"),
}
UNITS = {"Torque": "N*m", "Timeout": "ms", "Time": "us"}
UNITS |= dict.fromkeys(["Speed", "RateX", "RateY", "RateZ"], "rad/s")
CHOICES = {
    "Mode": {ol.TORQUE: "torque", ol.SPEED: "speed"},
    "State": {
        ol.IDLING: "idle",
        ol.ARMED: "armed",
        ol.TIMED_OUT: "timed out",
        ol.FAULTED: "faulted",
    },
    "Role": {ol.WHEEL: "wheel", ol.GYRO: "gyro", ol.ATTITUDE: "attitude"},
}
HEAD = (
    f'VERSION "{ol.VERSION}"\n\nNS_ :\n\tCM_\n\tVAL_\n\tSIG_VALTYPE_\n\nBS_:\n\nBU_: Host Device\n'
)
COMMENT = (
    f"openlink version {ol.VERSION}. The frames of one sample have the same Sequence and Time."
)


def signals(kind, word):
    """In one frame: each one's name, first bit and length, and whether it is a float."""
    codes = re.sub(r"(\d+)(\w)", lambda run: int(run[1]) * run[2], ol._LAYOUTS[kind].format[1:])
    places = [(code, 8 * struct.calcsize(f"<{codes[:at]}")) for at, code in enumerate(codes)]
    fields = [place for place in places if place[0] != "x"]
    for name, (code, bit) in zip(NAMES[kind][1].split(), fields, strict=True):
        if name == "Stamp":
            yield from [("Sequence", 0, 8, False), ("Time", 8, 24, False)]
        elif bit // 32 in (0, word + 1):
            yield name, min(bit, 32 + bit % 32), 8 * struct.calcsize(f"<{code}"), code == "f"


def frames():
    for node in range(ol.NODES):
        for kind in ol._LAYOUTS:
            named = zip(NAMES[kind][0].split(), ol.can_ids(kind, node), strict=True)
            ends = ("Host", "Device") if kind < ol.WHEEL else ("Device", "Host")
            for word, (name, can_id) in enumerate(named):
                yield can_id, f"Node{node}_{name}", *ends, signals(kind, word)


def text():
    lines, choices, floats = [HEAD], [], []
    for can_id, frame, sender, receiver, found in frames():
        lines.append(f"BO_ {can_id} {frame}: 8 {sender}")
        for name, bit, size, is_float in found:
            form = "- (1,0) [0|0]" if is_float else f"+ (1,0) [0|{2**size - 1}]"
            lines.append(f' SG_ {name} : {bit}|{size}@1{form} "{UNITS.get(name, "")}" {receiver}')
            if is_float:
                floats.append(f"SIG_VALTYPE_ {can_id} {name} : 1;")
            if name in CHOICES:
                table = " ".join(f'{value} "{word}"' for value, word in CHOICES[name].items())
                choices.append(f"VAL_ {can_id} {name} {table} ;")
        lines.append("")
    return "\n".join([*lines, f'CM_ "{COMMENT}";', *choices, *floats, ""])


if __name__ == "__main__":
    PATH.write_text(text())
