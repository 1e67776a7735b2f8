"""The firmware project above its board, built for this computer and run on a scripted clock."""

import math
import os
import random
import subprocess
import tomllib
from pathlib import Path

import pytest
from scipy.spatial.transform import Rotation

from firmware_iface import openlink as ol
from hil.cli.starting import write_templates
from tests.cli.templates.projects import SANITIZED, require_tools, succeed

PERIOD_S, TOKEN = 0.02, 0xC0DB  # whose bytes both need an escape
WHEELS = [(0, ol.WHEEL, node) for node in (1, 2, 3)]
GYRO, TRACKER = (1, ol.GYRO, 1), (2, ol.ATTITUDE, 1)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    require_tools("c")
    write_templates(folder := tmp_path_factory.mktemp("firmware"), "firmware")
    sources = ["main.c", "devices.c", "adcs.c", Path(__file__).with_name("scripted_board.c")]
    succeed("cc", "-std=c99", *SANITIZED.split(), "-O0", "-I.", "-o", "fw", *sources, cwd=folder)
    return folder


class Rig:
    """Devices on a body that stays where it is."""

    def __init__(self, program, project):
        self.program, self.now_s, self.version = program, 0.0, ol.VERSION
        bench = tomllib.loads((project / "bench.toml").read_text())
        self.mounting = Rotation.from_quat(bench["trackers"][0]["mounting_xyzw"])
        self.values = {wheel: [0.0, ol.IDLING, 0, TOKEN] for wheel in WHEELS}
        self.values |= {GYRO: [0.0] * 3, TRACKER: self.mounting.as_quat()}
        self.spoil = bytes
        self._parsers, self._replies = [ol.SerialParser() for _ in range(3)], []
        program.stdout.readline()

    def run(self, duration_s):
        """Returns the messages that were sent meanwhile, but for any HELLO."""
        sent = []
        for _ in range(round(duration_s / PERIOD_S)):
            self.now_s += PERIOD_S
            stamp = ol.stamp(0, round((self.now_s + 16) * 1e6))  # which soon wraps
            samples = [(key, key[1], (stamp, *values)) for key, values in self.values.items()]
            pairs = [
                f"{uart} {byte}"
                for (uart, _, node), kind, values in self._replies + samples
                for byte in self.spoil(ol.encode_serial(ol.Message(kind, node, values)))
            ]
            self._replies.clear()
            print(self.now_s, len(pairs), *pairs, file=self.program.stdin, flush=True)
            line = self.program.stdout.readline()
            assert line, "it has crashed"
            numbers = list(map(int, line.split()))
            for uart, byte in zip(numbers[::2], numbers[1::2], strict=True):
                for message in self._parsers[uart].feed(bytes([byte])):
                    self._obey(uart, *message)
                    sent += [message] * (message.kind != ol.HELLO)
        return sent

    def _obey(self, uart, kind, node, values):
        key = uart, (ol.WHEEL, ol.GYRO, ol.ATTITUDE)[uart], node
        if kind == ol.HELLO:
            self._replies.append((key, ol.INFO, (self.version, key[1], ol.TORQUE, 0, 0)))
        elif kind == ol.ARM:
            assert values[1:] == (TOKEN, 1000, ol.TORQUE, ol.VERSION)
            self.values[key][1] = ol.ARMED

    def kinds(self, duration_s):
        return {(message.kind, message.node) for message in self.run(duration_s)}


@pytest.fixture
def rig(project):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    with subprocess.Popen([project / "fw"], env=environment, **pipes) as program:
        yield Rig(program, project)
    assert program.returncode == 0


def to_each_wheel(kind):
    return {(kind, node) for _, _, node in WHEELS}


def test_it_arms_and_turns_towards_the_scenarios_goal(rig, project):
    goal = tomllib.loads((project / "scenario.toml").read_text())["steps"][0]["to"]
    short_rad = [1e-3, -2e-3, 3e-3]
    body = Rotation.from_quat(goal["attitude_xyzw"]) * Rotation.from_rotvec(short_rad).inv()
    rig.values[TRACKER] = (body * rig.mounting).as_quat()
    sent = rig.run(0.3)
    assert [message.kind for message in sent[:6]] == [ol.ARM] * 3 + [ol.TORQUE] * 3
    inertia_kg_m2, kp_kd = [0.110, 0.085, 0.050], 0.8 * 4
    wanted_nm = [-kp_kd * j * angle for j, angle in zip(inertia_kg_m2, short_rad, strict=True)]
    assert [message.values[2] for message in sent[3:6]] == pytest.approx(wanted_nm, rel=1e-3)
    assert [message.values[:2] for message in sent[3::3]][:2] == [(2, TOKEN), (3, TOKEN)]


@pytest.mark.parametrize("silent", [True, False])
@pytest.mark.parametrize(("device", "limit_s"), [(GYRO, 1), (WHEELS[1], 1), (TRACKER, 5)])
def test_it_idles_for_good_when_a_device_gives_no_reading(rig, device, limit_s, silent):
    rig.run(0.5)
    sound = rig.values.pop(device)
    if not silent:
        rig.values[device] = [math.nan, *sound[1:]]
    assert rig.kinds(limit_s - 0.1) == to_each_wheel(ol.TORQUE)
    rig.run(0.2)
    rig.values[device] = sound
    assert rig.kinds(0.5) == to_each_wheel(ol.IDLE)


@pytest.mark.parametrize(("place", "value"), [(1, ol.TIMED_OUT), (3, TOKEN + 1)])
def test_it_idles_when_a_wheel_drops_out_or_is_anothers(rig, place, value):
    rig.run(0.5)
    rig.values[WHEELS[2]][place] = value
    assert rig.kinds(0.3) == to_each_wheel(ol.IDLE)


def test_it_does_not_arm_without_a_fix(rig):
    sound, rig.values[TRACKER] = rig.values[TRACKER], [math.nan] * 4
    assert rig.run(1) == []
    rig.values[TRACKER] = sound
    assert rig.kinds(0.2) >= to_each_wheel(ol.ARM)


def test_it_does_not_arm_devices_of_another_version(rig):
    rig.version = ol.VERSION + 1
    assert rig.run(1) == []


def test_it_believes_no_damaged_frame(rig):
    draw = random.Random(1)

    def spoil(frame):
        return frame[:5] + bytes([frame[5] ^ 1]) + frame[6:] + draw.randbytes(draw.randrange(60))

    rig.run(0.5)
    rig.spoil = spoil
    rig.run(1.1)
    assert rig.kinds(0.1) == to_each_wheel(ol.IDLE)
