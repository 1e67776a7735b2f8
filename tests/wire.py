"""Real drivers on real links, against the emulator over ptys, in lockstep."""

import contextlib
import itertools
import os
import select
from collections import deque

import msgspec
from hil.bundled.drivers.emulator.server import Emulator

from hil import plugins
from hil.config.wiring import link_kind, wire_up
from tests.support import FakeClock, bench_data, make_setup, scenario_data

TICK_S = 0.01


class Loop:
    """`host` is the bench as the host believes it, where that differs from the emulated one."""

    def __init__(self, stack, bench=None, scenario=None, host=None, links=None):
        self.clock = FakeClock(1000.0)
        setup = make_setup(scenario_data(scenario), bench or bench_data())
        self.emulator = Emulator(setup.bench, setup.scenario, self.clock)
        stack.callback(self.emulator.close)
        self.truth, self.devices = self.emulator.truth, self.emulator.devices
        self.links = {}
        for name, spec in self.emulator.links.items():
            spec = msgspec.structs.replace(spec, **(links or {}).get(name, {}))
            self.links[name] = plugins.load("link", link_kind(spec))(spec, self.clock)
            stack.callback(self.links[name].close)
        self.connect(host or bench)

    def connect(self, bench=None):
        """Make new drivers, as the next run would."""
        *self.wheels, self.imu, self.tracker = self.drivers = [
            wire.driver(wire.spec, wire.options, self.links[wire.link_name], self.clock)
            for wire in wire_up(make_setup(bench=bench).bench, 1 / TICK_S)
        ]
        self.speeds, self.rates, self.fixes = [], [], []

    def exchange(self):
        self.emulator.step()  # so that commands act from when they were sent
        self.clock.sleep(TICK_S)
        self.emulator.step()
        for link in self.links.values():
            link.pump()

    def tick(self):
        self.exchange()
        self.speeds = [wheel.read() for wheel in self.wheels]
        self.rates += self.imu.read()
        self.fixes += self.tracker.read()

    def run(self, seconds, torques=()):
        for _ in range(round(seconds / TICK_S)):
            for wheel, torque in zip(self.wheels, torques, strict=False):
                wheel.set_torque(torque)
            self.tick()

    def until(self, done, each=None):
        for _ in range(300):
            self.tick()
            if done():
                return
            for wheel in self.wheels if each else ():
                each(wheel)
        raise AssertionError([driver.waiting_for() for driver in self.drivers])

    def come_up(self):
        self.until(lambda: not any(driver.waiting_for() for driver in self.drivers))

    def arm(self):
        self.come_up()
        self.until(lambda: all(s.armed for s in self.speeds), lambda wheel: wheel.arm())

    def idle(self):
        self.until(lambda: not any(s.armed for s in self.speeds), lambda wheel: wheel.idle())


def odrives(**options):
    """The sample bench, with these options on each drive."""
    return bench_data(each_wheel={"device": options})


class ScriptedLink:
    """A CAN or serial link whose far end is the test."""

    def __init__(self):
        self.clock, self.queue, self.sent = FakeClock(1000.0), deque(), []

    def listen(self, can_ids=(), extended=None):
        return self.queue

    def send(self, item):
        self.sent.append(item)

    def arrive(self, *items):
        self.queue.extend((self.clock(), item) for item in items)


def scripted(name, bench=None):
    """The named device's driver, and its link."""
    link = ScriptedLink()
    wire = next(w for w in wire_up(make_setup(bench=bench).bench, 100) if w.spec.name == name)
    return wire.driver(wire.spec, wire.options, link, link.clock), link


class FarEnd:
    """A pty whose device end is the test."""

    def __init__(self):
        self.fd, self._host_fd = os.openpty()
        self.port = os.ttyname(self._host_fd)
        self._open = [self.fd, self._host_fd]

    def write(self, data):
        assert os.write(self.fd, data) == len(data)
        select.select([self._host_fd], [], [], 1)

    def read(self):
        data = b""
        while select.select([self.fd], [], [], 0)[0]:
            data += os.read(self.fd, 65536)
        return data

    def unplug(self):
        while self._open:
            with contextlib.suppress(OSError):
                os.close(self._open.pop())


def pieces(data, random, longest=40):
    """The bytes as reads of random lengths."""
    cuts = [0]
    while cuts[-1] < len(data):
        cuts.append(cuts[-1] + random.randint(1, longest))
    return [data[start:end] for start, end in itertools.pairwise(cuts)]
