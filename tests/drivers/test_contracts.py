import pytest
from hil.bundled.drivers.wheels.odrive import ODrive

from hil.config.bench import parse_bench
from hil.testing.contract import ImuContract, TrackerContract, WheelContract
from tests.support import bench_data


class TestODrive(WheelContract):
    bench, device = "cubesat", "rw2"

    def test_the_contract_catches_a_wrong_sign(self, start, monkeypatch):
        right = ODrive.set_torque
        monkeypatch.setattr(ODrive, "set_torque", lambda wheel, torque: right(wheel, -torque))
        with pytest.raises(AssertionError):
            self.test_torque_and_speed_have_the_right_sign_and_size(start, 1)


class TestOldODrive(WheelContract):
    device = "rw2"

    @pytest.fixture
    def loaded(self):
        return parse_bench(
            bench_data(each_wheel={"device": {"firmware": "0.5", "watchdog_s": 0.2}})
        )


class TestVectorNav(ImuContract):
    bench, device = "cubesat", "imu"


class TestSagitta(TrackerContract):
    bench, device = "cubesat", "tracker"
