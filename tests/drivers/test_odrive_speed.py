"""The ODrive's velocity mode."""

import math

import pytest

from firmware_iface import odrive
from hil.config.bench import parse_bench
from hil.errors import DeviceError
from hil.testing.contract import WheelContract
from tests.support import bench_data
from tests.wire import TICK_S


class TestODriveSpeed(WheelContract):
    device, firmware = "rw2", "0.6"
    limit = (("torque_constant_nm_a", 0.02),)

    @pytest.fixture
    def loaded(self):
        device = {"firmware": self.firmware, "watchdog_s": 0.2, **dict(self.limit)}
        return parse_bench(bench_data(each_wheel={"command": "speed", "device": device}))

    def test_speeds_are_sent_in_turns_and_held_to_the_limit(self, start, monkeypatch):
        rig, sent = start(), []
        rig.arm()
        monkeypatch.setattr(rig.link, "send", sent.append)
        for speed_rad_s in (math.tau, -1e9):
            rig.driver.set_speed(speed_rad_s)
        speeds = [odrive.unpack(odrive.SET_VELOCITY, frame.data) for frame in sent]
        assert speeds == [(1, 0), (-100, 0)]
        with pytest.raises(DeviceError, match="a speed of nan"):
            rig.driver.set_speed(math.nan)
        sent.clear()
        rig.driver.set_speed(1.0)
        assert sent == []


class TestOldODriveSpeed(TestODriveSpeed):
    """It reports zero until it is armed, and arming must not hold the wheel to that."""

    firmware = "0.5"


class TestODriveSpeedWithNoTorqueLimit(TestODriveSpeed):
    """A bench from before the key was known, whose drive gives all that its current allows."""

    limit = ()


@pytest.mark.parametrize("firmware", ["0.5", "0.6"])
@pytest.mark.parametrize(
    ("options", "most_nm", "is_problem"),
    [
        ({"torque_constant_nm_a": 0.02}, 0.004, False),
        ({"torque_constant_nm_a": 0.02, "current_limit_a": 0.1}, 0.002, False),
        ({}, 0.4, True),
    ],
)
def test_only_the_torque_constant_holds_the_speed_loop_to_the_torque_limit(
    make_loop, firmware, options, most_nm, is_problem
):
    device = {"firmware": firmware, **options}
    loop = make_loop(bench_data(each_wheel={"command": "speed", "device": device}))
    loop.arm()
    loop.wheels[0].set_speed(600.0)
    loop.tick()
    assert loop.truth.wheel_speed_rad_s[0] * 5e-5 / TICK_S == pytest.approx(most_nm, rel=0.01)
    problems = loop.wheels[0].describe().problems
    assert ["give torque_constant_nm_a" in text for text in problems] == [True] * is_problem
