"""Whole slews in lockstep: the real loop and drivers, over a pty, judged on the truth."""

import math

import pytest
from hil.bundled.drivers.emulator.lines import CanLine, SerialLine
from hil.bundled.drivers.emulator.server import Emulator
from hil.bundled.drivers.sim.simulation import Simulation
from hil.bundled.drivers.timing import Every
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from firmware_iface import openlink as ol
from hil.config.wiring import wire_up
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep
from hil.runtime.loop import Loop
from hil.runtime.rigs import open_rig
from tests.drivers.openlink.compiled import Board, arrival
from tests.drivers.openlink.samples import single_axis
from tests.support import make_setup

GOAL = Rotation.from_euler("z", 15, degrees=True)
STEP_S = 0.005


def slew(bench, rate_hz):
    steps = [{"do": "slew", "to": {"attitude_xyzw": GOAL.as_quat().tolist()}}]
    checks = {"max_final_error_deg": 0.5}
    return make_setup({"format": 1, "rate_hz": rate_hz, "steps": steps, "checks": checks}, bench)


class Firmware:
    """The compiled C, with the simulated plant behind its callbacks. Its micros() wraps at 3 s."""

    def __init__(self, stack, program, kind, path, setup, clock):
        self.simulation = Simulation(setup.bench, setup.scenario, clock)
        self.truth = self.simulation.truth
        self._line = (CanLine if kind == "can" else SerialLine)(setup.bench.links["board"], path)
        stack.callback(self._line.pty.close)
        self.links = {"board": self._line.host_spec}
        self._can, self._report = kind == "can", Every(0.01)
        self._board = Board(stack, program, kind, None if self._can else self._line.pty.fd)

    def step(self):
        def micros(time_s):
            return round((time_s - 3) * 1e6) % 2**32

        plant, (wheel,) = self.simulation, self.simulation.wheels
        plant.pump()
        now_us = micros(plant.time_s)
        lines = [arrival(f, now_us) for f in self._line.receive()] if self._can else [f"r {now_us}"]
        lines.append(f"p {now_us}")
        if self._report.due(plant.time_s):
            lines.append(f"w {now_us} 1 {wheel.read().speed_rad_s} 0")
        for sample in plant.imu.read():
            lines.append("g {} {} {} {}".format(micros(sample.time_s), *sample.rate_rad_s))
        for sample in plant.trackers[0].read():
            lines.append("a {} {} {} {} {}".format(micros(sample.time_s), *sample.attitude_xyzw))
        sent, driven = self._board.do(*lines)
        for frame in sent:
            self._line.write(self._line.encode(frame))
        for _, mode, value in driven:
            if mode and not wheel.read().armed:
                wheel.arm()
            if mode:
                (wheel.set_speed if mode == ol.SPEED else wheel.set_torque)(value)
            else:
                wheel.idle()


class WiredRun(Lockstep):
    """On the sim backend, unless `make_far_end` gives something to put behind the real drivers."""

    def __init__(self, stack, setup, make_far_end=None):
        self.job = Job(setup, describe_run(setup, "sim", realtime=False))
        super().__init__(self.job, [])
        self.far_end = make_far_end and make_far_end(self._clock)
        if self.far_end:
            bench = replace(setup.bench, links=self.far_end.links)
            rig = open_rig(bench, wire_up(bench, setup.scenario.rate_hz), self._clock)
            self.rig = rig._replace(truth=self.far_end.truth)
            self.loop = Loop(self.executive, self.rig, self._clock, self.status, None)
            stack.callback(self.loop.close)

    def wait(self, seconds):
        for _ in range(round(seconds / STEP_S) if self.far_end else 0):
            self.far_end.step()  # so that commands act from when they were sent
            self.now_s = round(self.now_s + STEP_S, 6)
            self.far_end.step()
            self.loop.pump()

    def until(self, done):
        while not done():
            assert self.now_s < 20, self.history.events
            self.wait(1 / self.job.setup.scenario.rate_hz)
            self.advance(1)

    def must_pass(self):
        self.until(lambda: self.executive.done)
        assert self.verdict().verdict == "pass", self.history.events
        assert not {"fault", "degraded", "warning"} & {event.kind for event in self.history.events}
        error = GOAL.inv() * Rotation.from_quat(self.rig.truth.attitude.copy())
        assert math.degrees(error.magnitude()) < 0.5
        assert not self.rig.wheels[0].read().armed


@pytest.fixture
def through_c(stack, board_program, tmp_path):
    def make(kind, command="torque", rate_hz=50):
        setup = slew(single_axis(kind, command=command), rate_hz)
        arguments = stack, board_program, kind, tmp_path / "line", setup
        return WiredRun(stack, setup, lambda clock: Firmware(*arguments, clock))

    return make


@pytest.mark.parametrize("command", ["torque", "speed"])
def test_a_slew_through_the_c(through_c, kind, command):
    run = through_c(kind, command)
    run.must_pass()
    assert not run.far_end.simulation.wheels[0].read().armed


def test_the_c_coasts_its_wheel_when_the_host_stalls_in_a_slew(through_c):
    run = through_c("serial")
    speeds, (wheel,) = run.rig.truth.wheel_speed_rad_s, run.far_end.simulation.wheels
    run.until(lambda: abs(speeds[0]) > 5)
    run.wait(0.245)
    assert wheel.read().armed
    run.wait(0.01)
    assert not wheel.read().armed
    run.wait(0.05)
    fastest = abs(speeds[0])
    run.until(lambda: run.executive.done)
    assert 0 < abs(speeds[0]) < fastest
    assert any("command timeout expired" in event.text for event in run.history.events)


@pytest.mark.parametrize("rate_hz", [50, 100])
@pytest.mark.parametrize("backend", ["sim", "emulated"])
def test_the_bundled_bench(stack, backend, rate_hz):
    setup = slew(single_axis(), rate_hz)

    def emulated(clock):
        emulator = Emulator(setup.bench, setup.scenario, clock)
        stack.callback(emulator.close)
        return emulator

    WiredRun(stack, setup, emulated if backend == "emulated" else None).must_pass()
