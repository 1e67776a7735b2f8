"""Benches of NSP and VESC wheels, and all of a bench's wheels against the emulator."""

import threading
import time

from hil.bundled.drivers.emulator.server import Emulator
from msgspec import structs

from hil.config.bench import parse_bench
from hil.config.wiring import wire_up
from hil.runtime.rigs import open_rig
from hil.safety.failsafe import Failsafe
from tests.support import FakeClock, bench_data, make_setup, scenario_data

RATE_HZ = 50
_SLICES = 10


def _bench(devices, links, command):
    data = bench_data({"links": {"can0": None, **links}}, each_wheel={"command": command})
    data["wheels"] = data["wheels"][: len(devices)]
    for wheel, device in zip(data["wheels"], devices, strict=True):
        wheel["device"] = device
    return data


def nsp_bench(command="torque", model="rw4-12", baud=115200, **options):
    device = {"driver": "nsp", "link": "rs485", "model": model}
    devices = [{**device, "node": 0x20 + index, **options} for index in range(4)]
    links = {"rs485": {"kind": "serial", "port": "/dev/ttyUSB2", "baud": baud}}
    return {**_bench(devices, links, command), "safety": {"accept_no_watchdog": True}}


def vesc_bench(kind="can", command="torque", **options):
    device = {"driver": "vesc", "torque_constant_nm_a": 0.004, "pole_pairs": 7}
    if command == "speed":
        device["min_speed_erpm"] = 0
    if kind == "can":
        links = {"bus": {"kind": "can", "interface": "slcan", "channel": "x", "bitrate": 500000}}
        devices = [{**device, "link": "bus", "node": 23 + i, **options} for i in range(4)]
    else:
        links = {f"u{i}": {"kind": "serial", "port": f"p{i}", "baud": 115200} for i in range(4)}
        devices = [{**device, "link": name, **options} for name in links]
    return _bench(devices, links, command)


class Wheels:
    """Opened and pumped as in a run. `host` is the bench as the host believes it."""

    def __init__(self, stack, bench, host=None, faults=(), clock=None):
        self.clock = clock or FakeClock(1000.0)
        setup = make_setup(scenario_data({"rate_hz": RATE_HZ, "faults": list(faults)}), bench)
        self.emulator = Emulator(setup.bench, setup.scenario, self.clock)
        stack.callback(self.emulator.close)
        self.devices = [self.emulator.devices[wheel.name] for wheel in setup.bench.wheels]
        self.speeds_rad_s = self.emulator.truth.wheel_speed_rad_s
        self.bench = parse_bench(host or bench)
        self.wires = wire_up(self.bench, RATE_HZ)
        self.bench = structs.replace(self.bench, links=self.emulator.links)
        rig = open_rig(self.bench, self.wires, self.clock, named=True)
        self.wheels, self.links = rig.wheels, rig.links
        stack.callback(self.close)

    def close(self):
        while self.links:
            self.links.pop().close()

    @property
    def driven(self):
        return [wheel.read().armed for wheel in self.emulator.simulation.wheels]

    def run(self, seconds, each=None):
        """Returns each tick's samples."""
        ticks = []
        for _ in range(round(seconds * RATE_HZ)):
            for _ in range(_SLICES):
                self.emulator.step()
                self.clock.sleep(1 / (RATE_HZ * _SLICES))
                self.emulator.step()
                for link in self.links:
                    link.pump()
            self.samples = [wheel.read() for wheel in self.wheels]
            ticks.append(self.samples)
            for wheel in self.wheels if each else ():
                each(wheel)
        return ticks

    def push(self, torque_nm, seconds):
        return self.run(seconds, lambda wheel: wheel.set_torque(torque_nm))

    def arm(self):
        for _ in range(30):
            if all(sample.armed for sample in self.run(0.06, lambda wheel: wheel.arm())[-1]):
                return self
        raise AssertionError([wheel.waiting_for() for wheel in self.wheels])

    def take_over(self):
        """Drops the links as a killed process would, and returns what the supervisor reports."""
        self.close()
        done = threading.Event()

        def serve():
            while not done.is_set():
                self.clock.sleep(0.001)
                self.emulator.step()
                time.sleep(0.001)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            return Failsafe(self.bench, self.wires).idle_wheels()
        finally:
            done.set()
            thread.join()
