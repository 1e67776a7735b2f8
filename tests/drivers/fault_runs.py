"""A rig with faults on either simulated backend, and a log of what its ports gave."""

import contextlib
import functools
import math

import numpy as np
from hil.bundled.drivers.sim.rig import simulated_rig

from hil.errors import DeviceError, FaultError
from tests.support import FakeClock, bench_data, make_setup, scenario_data
from tests.wire import TICK_S, Loop

AT_S, UNTIL_S, END_S = 0.205, 0.605, 0.8  # between ticks, so that no rounding decides
TORQUE_NM, SPIN_KG_M2 = 1e-3, 5e-5
START = {"rate_deg_s": [1, 0.5, 0], "wheel_speeds_rpm": [0, 500, 0, 0]}
DEVICES = ["rw2", "imu", "tracker"]


def fault(device, kind, **keys):
    return {"at_s": AT_S, "duration_s": UNTIL_S - AT_S, "device": device, "kind": kind, **keys}


def make_bench(**drive):
    fast = {"rate_hz": 100, "latency_s": 0, "max_rate_deg_s": 100}
    bench = bench_data(each_wheel={"device": drive}, each_tracker=fast)
    bench["links"]["usb"] = bench["links"].pop("imu")  # else the device's name hides it
    bench["imu"]["device"]["link"] = "usb"
    return bench


class Run:
    """Times count from when the first wheel was armed."""

    def __init__(self, stack, backend, faults, seed=1, **drive):
        bench, changes = make_bench(**drive), {"faults": faults, "initial": START, "seed": seed}
        if backend == "sim":
            setup, self.clock = make_setup(scenario_data(changes), bench), FakeClock(1000.0)
            rig = simulated_rig(setup.bench, setup.scenario, self.clock)
            self.emulator, self.simulation, self.links = None, rig.links[0], rig.links
            self.wheels, self.imu, self.tracker = rig.wheels, rig.imu, rig.trackers[0]
        else:
            self.loop = loop = Loop(stack, bench, changes)
            self.emulator, self.simulation = loop.emulator, loop.emulator.simulation
            self.clock, self.links = loop.clock, list(loop.links.values())
            self.wheels, self.imu, self.tracker = loop.wheels, loop.imu, loop.tracker
            # Ticks follow the end of the gyro's window, so no sample straddles a fault's start.
            self.emulator.step()
            self.clock.sleep(0.002)
            loop.come_up()
        self.log, self.errors, self.true_speeds = {name: [] for name in DEVICES}, [], []
        self.wheel, self._speed_s = self.wheels[1], None
        for _ in range(30):  # longer than AT_S, which must not count from the start
            self.tick()
        while math.isinf(self.simulation.armed_s):
            self.wheel.arm()
            self.tick()

    @property
    def now_s(self):
        return self.clock() - self.simulation.armed_s

    def attempt(self, action, *arguments):
        try:
            return action(*arguments)
        except (DeviceError, FaultError) as error:
            self.errors.append((self.now_s, str(error)))

    def tick(self):
        if self.emulator:
            self.emulator.step()
        self.clock.sleep(TICK_S)
        if self.emulator:
            self.emulator.step()
        for link in self.links:
            self.attempt(link.pump)
        self.sample = self.attempt(self.wheel.read) or self.sample
        fresh, self._speed_s = self.sample.time_s != self._speed_s, self.sample.time_s
        news = [[self.sample] if fresh else [], self.imu.read(), self.tracker.read()]
        if self.now_s > 0:
            self.true_speeds.append((self.now_s, self.simulation.truth.wheel_speed_rad_s[1]))
            for name, samples in zip(DEVICES, news, strict=True):
                self.log[name] += [(self.now_s, sample) for sample in samples]

    def until(self, end_s, torque_nm=TORQUE_NM, each=None):
        while self.now_s < end_s - 1e-6:
            self.attempt(each or functools.partial(self.wheel.set_torque, torque_nm))
            self.tick()
        return self

    def samples(self, device, start_s=AT_S, end_s=UNTIL_S):
        """By their time of arrival."""
        return [sample for time_s, sample in self.log[device] if start_s < time_s < end_s]

    def readings(self, device, *span):
        return np.array([reading(sample) for sample in self.samples(device, *span)])

    def torque_nm(self, start_s=AT_S + 0.02, end_s=UNTIL_S):
        """By the true speed."""
        span = np.array([row for row in self.true_speeds if start_s < row[0] < end_s])
        return np.polyfit(*span.T, 1)[0] * SPIN_KG_M2


def reading(sample):
    fields = ("speed_rad_s", "rate_rad_s", "attitude_xyzw")
    return np.atleast_1d(next(getattr(sample, name) for name in fields if hasattr(sample, name)))


def run_with_faults(backend, *faults, **options):
    with contextlib.ExitStack() as stack:
        return Run(stack, backend, list(faults), **options).until(END_S)


healthy = functools.cache(run_with_faults)
