"""Benches, messages and damage for openlink's tests."""

import re
import struct
import tomllib
from pathlib import Path

from firmware_iface import openlink as ol
from hil.config.setup import bundled
from tests.support import bench_data, merged

PAGE = (Path(__file__).parents[3] / "docs/reference/devices/openlink.md").read_text()
LINKS = {
    "serial": {"kind": "serial", "port": "/dev/ttyACM0", "baud": 460800},
    "can": {"kind": "can", "interface": "socketcan", "channel": "can0", "bitrate": 500000},
}
GOLDEN = {
    "IDLE": ol.Message(ol.IDLE, 1),
    "TORQUE": ol.Message(ol.TORQUE, 1, (2, 7, -0.015625)),
    "SPEED": ol.Message(ol.SPEED, 2, (219, 7, 100.0)),
    "ARM": ol.Message(ol.ARM, 1, (1, 7, 250, ol.TORQUE, 1)),
    "HELLO": ol.Message(ol.HELLO, 1, (1,)),
    "WHEEL": ol.Message(ol.WHEEL, 1, (ol.stamp(5, 1000000), -2.0, ol.ARMED, 0, 7)),
    "GYRO": ol.Message(ol.GYRO, 1, (ol.stamp(5, 1000000), 0.25, -0.5, 1.0)),
    "ATTITUDE": ol.Message(ol.ATTITUDE, 1, (ol.stamp(5, 1000000), 0.5, -0.5, 0.5, 0.5)),
    "INFO": ol.Message(ol.INFO, 1, (1, ol.WHEEL, 3, 1, 0x00C0FFEE)),
}


def golden_frames(name):
    """From the specification: the serial frame, and the CAN frames."""
    row = re.search(rf"^\| {name},.*`c0.*$", PAGE, re.MULTILINE)[0]
    serial, *can = re.findall("`(.*?)`", row)
    return bytes.fromhex(serial), [(int(text[:3], 16), bytes.fromhex(text[4:])) for text in can]


def single_axis(kind="serial", **wheel):
    data = tomllib.loads(bundled("bench")["single-axis"].read_text())
    data["wheels"] = [merged(data["wheels"][0], wheel)]
    return data if kind == "serial" else {**data, "links": {"board": LINKS[kind]}}


def four_wheels(kind):
    """The sample bench, all on one board."""
    data = bench_data()
    for devices in (data["wheels"], [data["imu"]], data["trackers"]):
        for node, device in enumerate(devices, 1):
            device["device"] = {"driver": "openlink", "link": "board", "node": node}
    return {**data, "links": {"board": LINKS[kind]}}


def single(value):
    return struct.unpack("f", struct.pack("f", value))[0]


def random_message(random, kinds=None):
    kind, bits = random.choice(kinds or [m.kind for m in GOLDEN.values()]), random.getrandbits
    x, y, z, w = (single(random.uniform(-1, 1) * 10 ** random.randint(-9, 3)) for _ in range(4))
    values = {
        ol.IDLE: (),
        ol.TORQUE: (bits(16), bits(16), x),
        ol.SPEED: (bits(16), bits(16), x),
        ol.ARM: (bits(16), bits(16), bits(16), bits(8), bits(8)),
        ol.HELLO: (bits(8),),
        ol.WHEEL: (bits(32), x, bits(8), bits(8), bits(16)),
        ol.GYRO: (bits(32), x, y, z),
        ol.ATTITUDE: (bits(32), x, y, z, w),
        ol.INFO: (bits(8), bits(8), bits(8), bits(8), bits(32)),
    }
    return ol.Message(kind, bits(4), values[kind])


def spoilt(frame, random):
    """A serial frame that is cut short, has a wrong bit or an extra byte, or is all noise."""
    at = random.randrange(2, len(frame) - 2)
    return random.choice(
        [
            frame[:at],
            frame[:at] + bytes([frame[at] ^ 1 << random.randrange(8)]) + frame[at + 1 :],
            frame[:at] + random.randbytes(1) + frame[at:],
            random.randbytes(random.randrange(300)),
            bytes(random.choices(b"\xc0\xdb\xdc\xdd\0", k=random.randrange(100))),
        ]
    )
