"""What every driver must do. Subclass one of the three contracts, and name a bench and a device:

class TestMyWheel(WheelContract):
    bench, device = "bench.toml", "rw1"
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.bench import Bench
from hil.config.faults import Fault, Kind
from hil.config.scenario import Initial
from hil.config.setup import load_bench
from hil.errors import DeviceError
from hil.testing.harness import Harness
from hil.units import ARCSEC, RPM

Start = Callable[..., Harness]
_ATTITUDE = (0.1, -0.2, 0.3, 0.9)


class _Contract:
    bench: ClassVar[str]  # a path or a bundled name; or override the fixture `loaded`
    device: ClassVar[str]

    @pytest.fixture
    def loaded(self) -> Bench:
        return load_bench(self.bench)[0]

    @pytest.fixture
    def start(self, loaded: Bench) -> Iterator[Start]:
        """Makes a harness, in which the device has a fault for a second if a kind is given."""
        turning = loaded.table_axis or (0.6, -0.48, 0.64)
        slowest = min(loaded.body.max_rate_deg_s, *(t.max_rate_deg_s for t in loaded.trackers))
        x, y, z = 0.5 * slowest * np.array(turning)
        with contextlib.ExitStack() as stack:

            def make(kind: Kind | None = None, rpm: float = 0.0, **size: Any) -> Harness:
                faults = [Fault(1.0, self.device, kind, 1.0, **size)] if kind else []
                speeds = (rpm,) * len(loaded.wheels)
                initial = Initial(_ATTITUDE, rate_deg_s=(x, y, z), wheel_speeds_rpm=speeds)
                return Harness(stack, loaded, self.device, initial, faults)

            yield make

    def test_with_no_device_it_says_what_it_waits_for_and_has_no_reading(
        self, start: Start
    ) -> None:
        rig = start()
        rig.emulator.step = lambda: None
        assert not any(sample.valid for sample in rig.run(1.0))
        assert rig.driver.waiting_for()

    def test_a_silent_device_gives_nothing_new(self, start: Start) -> None:
        rig = start("silent")
        rig.come_up()
        rig.start_faults()
        rig.run(1.2)
        assert not any(sample.valid and sample.time_s > rig.now_s - 0.7 for sample in rig.run(0.7))

    def test_damaged_bytes_raise_nothing_and_it_recovers(self, start: Start) -> None:
        rig = start("corrupt", share=0.7)
        rig.come_up()
        rig.start_faults()
        rig.run(2.5)
        assert any(sample.valid and sample.time_s > rig.now_s - 2.0 for sample in rig.run(1.5))

    def test_its_times_are_the_clocks_and_never_go_back(self, start: Start) -> None:
        rig = start()
        rig.come_up()
        times_s = [sample.time_s for sample in rig.run(2.0) if sample.valid]
        assert all(first <= second for first, second in itertools.pairwise(times_s))
        assert rig.now_s - 2.0 < times_s[-1] <= rig.now_s


class WheelContract(_Contract):
    def test_coming_up_leaves_a_turning_wheel_alone(self, start: Start) -> None:
        rig = start(rpm=200)
        rig.come_up()
        assert not any(sample.armed or sample.fault for sample in rig.run(1.0))
        assert not rig.really_armed

    @pytest.mark.parametrize("rpm", [-200, 200])
    def test_arming_does_not_jolt_a_turning_wheel(self, start: Start, rpm: float) -> None:
        rig = start(rpm=rpm)
        rig.arm()
        rig.push(0.0, 0.3)
        spec = rig.spec
        leeway = (0.01 * spec.max_torque_nm + spec.worst_friction_nm) / spec.inertia_kg_m2
        assert rig.really_armed
        assert abs(rig.true_speed_rad_s - rpm * RPM) < leeway + spec.speed_resolution_rpm * RPM

    @pytest.mark.parametrize("sign", [1, -1])
    def test_torque_and_speed_have_the_right_sign_and_size(self, start: Start, sign: int) -> None:
        rig = start()
        rig.arm()
        spec, torque_nm = rig.spec, 0.5 * sign * rig.spec.max_torque_nm
        seconds = min(1.0, 0.3 * spec.max_speed_rad_s * spec.inertia_kg_m2 / abs(torque_nm))
        rig.push(torque_nm, seconds / 2)
        before_s, before = rig.now_s, rig.true_speed_rad_s
        sample = rig.push(torque_nm, seconds)[-1]
        given_nm = (rig.true_speed_rad_s - before) * spec.inertia_kg_m2 / (rig.now_s - before_s)
        assert given_nm == pytest.approx(
            torque_nm, abs=0.05 * abs(torque_nm) + spec.worst_friction_nm
        )
        assert (sample.valid, sample.armed, sample.fault) == (True, True, "")
        assert sample.speed_rad_s == pytest.approx(rig.true_speed_rad_s, rel=0.1)

    def test_its_speed_is_measured_and_not_its_command(self, start: Start) -> None:
        rig = start("seized")
        rig.arm()
        rig.push(0.0, 1.0)
        sample = rig.push(0.5 * rig.spec.max_torque_nm, 0.5)[-1]
        assert abs(sample.speed_rad_s) < 0.002 * rig.spec.max_speed_rad_s

    def test_it_idles_and_arms_again_with_no_old_torque(self, start: Start) -> None:
        rig = start()
        rig.arm()
        rig.push(0.5 * rig.spec.max_torque_nm, 0.3)
        rig.until(lambda: not rig.samples[-1].armed, rig.driver.idle)
        before = rig.true_speed_rad_s
        assert not rig.really_armed
        rig.arm()
        assert rig.true_speed_rad_s < 1.02 * before + rig.spec.speed_resolution_rpm * RPM

    def test_a_new_driver_idles_it_at_once_as_the_supervisor_would(self, start: Start) -> None:
        rig = start()
        rig.arm()
        rig.push(0.2 * rig.spec.max_torque_nm, 0.2)
        rig.connect()
        rig.driver.idle()
        rig.run(0.1, rig.driver.idle)
        assert not rig.really_armed
        rig.until(lambda: rig.samples[-1].valid and not rig.samples[-1].armed, rig.driver.idle)

    def test_a_torque_that_is_not_finite_is_refused(self, start: Start) -> None:
        rig = start()
        rig.arm()
        with pytest.raises(DeviceError):
            rig.driver.set_torque(math.nan)
        rig.run(0.2)
        assert abs(rig.true_speed_rad_s) < 0.002 * rig.spec.max_speed_rad_s

    def test_its_watchdog_is_as_declared(self, start: Start) -> None:
        rig = start()
        rig.arm()
        rig.push(0.1 * rig.spec.max_torque_nm, 0.2)
        watchdog_s = rig.wire.needs.watchdog_s
        rig.wait((watchdog_s or 1.0) + 0.05)
        assert watchdog_s is None or rig.really_armed == (watchdog_s == 0)
        assert math.isfinite(rig.true_speed_rad_s)


class ImuContract(_Contract):
    def test_its_rates_are_the_bodys_in_its_own_axes_at_its_rate(self, start: Start) -> None:
        rig = start()
        rig.come_up()
        samples, spec = rig.run(2.0), rig.spec
        expected = Rotation.from_quat(spec.mounting_xyzw).inv().apply(rig.truth.rate_rad_s.copy())
        noise = 5 * spec.angle_walk_rad_rt_s + 1e-4
        assert all(sample.valid for sample in samples)
        assert len(samples) == pytest.approx(2 * spec.rate_hz, rel=0.05)
        assert np.mean([s.rate_rad_s for s in samples], axis=0) == pytest.approx(
            expected, abs=noise
        )


class TrackerContract(_Contract):
    def test_its_attitudes_are_those_of_the_times_that_it_gives(self, start: Start) -> None:
        rig = start()
        rig.come_up()
        spec, rate = rig.spec, rig.truth.rate_rad_s.copy()
        samples = rig.run(max(2.0, 4 / spec.rate_hz))
        now = Rotation.from_quat(rig.truth.attitude.copy())
        noise_rad = 6 * max(spec.noise_arcsec) * ARCSEC + 1e-4
        allowed_rad = noise_rad + np.linalg.norm(rate) * (0.025 + 5 * spec.time_jitter_s)
        assert len(samples) >= 3
        for sample in samples:
            then = now * Rotation.from_rotvec(rate * (sample.time_s - rig.now_s))
            sensor = then * Rotation.from_quat(spec.mounting_xyzw)
            assert sample.valid
            assert (
                sensor.inv() * Rotation.from_quat(sample.attitude_xyzw)
            ).magnitude() < allowed_rad

    def test_a_lost_lock_is_no_valid_reading(self, start: Start) -> None:
        rig = start("error")
        rig.come_up()
        rig.start_faults()
        began_s = rig.now_s
        assert not any(s.valid and 1.1 < s.time_s - began_s < 1.9 for s in rig.run(4.0))
        assert rig.samples[-1].valid
