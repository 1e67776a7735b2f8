"""The failsafe's brake on the simulated rig, judged by the truth."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil import plugins
from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.safety.emergency_brake import EmergencyBrake
from tests.runs import SHORT
from tests.support import FakeClock, bench_data, make_setup, mostly_slow, scenario_data

PERIOD_S = 0.02


class Table:
    def __init__(self, setup=None, bench=None, **changes):
        self.setup = setup = setup or make_setup(scenario_data(SHORT | changes), bench)
        self.clock = FakeClock()
        self.rig = plugins.load("backend", "sim")(setup.bench, setup.scenario, self.clock)
        self.peak_deg_s = self.peak_speed_rad_s = 0.0

    def tick(self):
        self.clock.now_s += PERIOD_S
        for link in self.rig.links:
            link.pump()
        self.peak_deg_s = max(self.peak_deg_s, self.rate_deg_s)
        self.peak_speed_rad_s = max(self.peak_speed_rad_s, *abs(self.rig.truth.wheel_speed_rad_s))

    @property
    def rate_deg_s(self):
        return np.degrees(np.linalg.norm(self.rig.truth.rate_rad_s))

    def spin_up(self, rate_deg_s, shares=(1.0, 0.6, -0.2, 0.3)):
        """By its own wheels, which are then left idle."""
        self.tick()
        pairs = list(zip(self.rig.wheels, self.setup.bench.wheels, shares, strict=False))
        for wheel in self.rig.wheels:
            wheel.arm()
        while self.rate_deg_s < rate_deg_s:
            assert self.clock.now_s < 300
            for wheel, spec, share in pairs:
                wheel.read()
                wheel.set_torque(share * spec.max_torque_nm)
            self.tick()
        for wheel in self.rig.wheels:
            wheel.idle()
        self.rig.imu.read()
        return self

    def brake(self, without=()):
        wheels = {i: wheel for i, wheel in enumerate(self.rig.wheels) if i not in without}
        rounds = EmergencyBrake(self.setup.bench, wheels, self.rig.imu, PERIOD_S).run(
            self.clock, bool
        )
        while True:
            self.tick()
            try:
                next(rounds)
            except StopIteration as end:
                return end.value


@pytest.mark.parametrize("seed", mostly_slow(range(40), quick=3))
def test_it_stops_the_body_whatever_the_gyros_bias_and_mounting(seed):
    random = np.random.default_rng(seed)
    mounting = Rotation.random(random_state=seed).as_quat().tolist()
    wheel = {"command": "speed"} if seed % 3 == 1 else {"coulomb_friction_nm": 5e-5}
    bench = bench_data({"imu": {"mounting_xyzw": mounting}}, each_wheel=wheel)
    table = Table(bench=bench, seed=seed, truth={"inertia_scale": random.uniform(0.9, 1.1)})
    assert table.spin_up(8, random.uniform(-1, 1, 4)).brake() == ""
    assert table.rate_deg_s < 0.15


@pytest.mark.parametrize("name", bundled("bench"))
def test_on_every_bundled_bench(name):
    table = Table(load_setup("z-slew", name))
    table.spin_up(0.1 * table.setup.bench.body.max_rate_deg_s)
    assert (table.brake(), table.rate_deg_s < 0.3) == ("", True)


def test_it_does_without_a_spare_wheel():
    table = Table().spin_up(8)
    assert (table.brake(without=[0]), table.rate_deg_s < 0.3) == ("", True)
    assert not table.rig.truth.wheel_armed[0]


def test_a_body_at_rest_is_left_alone():
    table = Table()
    assert table.brake() == ""
    assert not table.rig.truth.wheel_armed.any()


def test_momentum_from_outside_goes_into_the_wheels_as_far_as_they_have_room():
    thrown = {"initial": {"rate_deg_s": [0, 0, 8]}}
    table = Table(**thrown).spin_up(1)
    assert (table.brake(), table.rate_deg_s < 0.3) == ("", True)
    table = Table(bench=bench_data(each_wheel={"max_speed_rpm": 300}), **thrown).spin_up(1)
    assert table.brake() == "the wheels did not stop it in time"
    assert table.peak_speed_rad_s < 300 * np.pi / 30


@pytest.mark.parametrize(
    ("device", "kind", "cause"),
    [
        ("imu", "reversed", "its rate is rising"),
        ("imu", "stuck", "the gyro and the wheels disagree"),
        ("imu", "silent", "imu gives no data"),
        ("rw2", "silent", "rw2 gives no data"),
        ("rw2", "error", "rw2 does not arm"),
    ],
)
def test_it_gives_up_before_a_bad_device_makes_things_worse(device, kind, cause):
    at_s = Table().spin_up(8).clock.now_s - 3 * PERIOD_S
    table = Table(faults=[{"at_s": at_s, "device": device, "kind": kind}]).spin_up(8)
    table.tick()
    table.rig.imu.read()
    assert table.brake() == cause
    assert table.peak_deg_s < 9.5


def test_friction_does_not_hold_it_short_of_rest():
    bench = bench_data(each_wheel={"coulomb_friction_nm": 1.5e-3})
    table = Table(bench=bench, initial={"rate_deg_s": [0, 0, 3]}).spin_up(1)
    assert (table.brake(), table.rate_deg_s < 0.3) == ("", True)
