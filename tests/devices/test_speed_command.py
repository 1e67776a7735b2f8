import math

import numpy as np
import pytest

from hil.devices.speed_command import SpeedCommanded
from hil.errors import DeviceError
from hil.ports import WheelSample
from tests.runs import run_to_end
from tests.support import FakeClock, bench_data, make_setup


class Obedient:
    def __init__(self, clock):
        self.clock, self.speed, self.commands, self.follows = clock, 100.0, [], True

    def read(self):
        return WheelSample(self.clock(), True, self.speed, True)

    def set_speed(self, speed):
        self.commands.append(speed)
        self.speed = speed if self.follows else self.speed

    def idle(self):
        self.commands.append("idle")


@pytest.fixture
def pair():
    clock = FakeClock()
    inner = Obedient(clock)
    wheel = SpeedCommanded(inner, make_setup().bench.wheels[0], clock)

    def push(torque_nm, seconds):
        for _ in range(round(seconds * 100)):
            wheel.read()
            wheel.set_torque(torque_nm)
            clock.sleep(0.01)

    return inner, push


def test_it_starts_from_the_measured_speed_and_integrates(pair):
    inner, push = pair
    push(0.001, 1.01)
    assert inner.commands[0] == 100
    assert inner.commands[-1] == pytest.approx(100 + 0.001 / 5e-5)


def test_a_wheel_that_cannot_follow_does_not_wind_it_up(pair):
    inner, push = pair
    inner.follows = False
    push(0.004, 60)
    assert inner.commands[-1] < 110
    push(-0.004, 0.15)
    assert inner.commands[-1] < 100


def test_it_stays_within_the_speed_limit_and_ignores_a_wild_reading(pair):
    inner, push = pair
    push(-0.004, 30)
    assert inner.commands[-1] == pytest.approx(-200 * math.pi)
    inner.speed, inner.follows = 500, False
    push(0.0, 0.1)
    assert inner.commands[-1] == pytest.approx(-200 * math.pi)


def test_nan_idles_it(pair):
    inner, push = pair
    with pytest.raises(DeviceError):
        push(math.nan, 0.01)
    assert inner.commands == ["idle"]


def test_the_example_passes_on_wheels_that_take_only_speeds():
    wheel = {"command": "speed", "torque_lag_s": 0.03, "coulomb_friction_nm": 2e-4, "device": None}
    run = run_to_end({"checks": {"max_tracking_error_deg": 0.2}}, bench_data(each_wheel=wheel))
    assert run.result.verdict == "pass", run.result.reason
    assert np.abs(run.column("wheel_speed_rad_s")).max() > 50
    assert run.wheels_idle
