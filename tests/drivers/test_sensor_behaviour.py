"""When each gyro's samples were measured, and what each serial sensor does when it restarts."""

import numpy as np
import pytest

from hil.config.faults import Fault
from tests.sensor_benches import harness, xsens_bench
from tests.support import bench_data, merged

STEP_S = 1 / 1600  # every window ends on one of these


@pytest.mark.parametrize(
    ("driver", "rate_hz"), [("xsens", 100), ("xsens", 20), ("vectornav", 200), ("vectornav", 50)]
)
def test_a_rate_is_dated_when_the_body_had_it(stack, driver, rate_hz):
    quiet = {"angle_random_walk_deg_rt_h": 0, "bias_instability_deg_h": 0}
    bench = bench_data({"imu": {"rate_hz": rate_hz, "device": {"driver": driver}, **quiet}})
    rig = harness(stack, bench, "imu", rate_deg_s=(0, 0, 0))
    rig.come_up()
    wheel = rig.emulator.simulation.wheels[0]
    wheel.arm()
    wheel.set_torque(0.003)
    times_s, rates, samples = [], [], []
    for _ in range(640):
        rig.now_s += STEP_S
        rig.emulator.step()
        rig.link.pump()
        samples += rig.driver.read()
        times_s.append(rig.now_s)
        rates.append(abs(rig.truth.rate_rad_s[0]))
    later = samples[len(samples) // 2 :]
    true_s = np.interp([abs(sample.rate_rad_s[0]) for sample in later], rates, times_s)
    assert len(later) >= 4
    assert [sample.time_s for sample in later] == pytest.approx(true_s, abs=2e-4)


@pytest.mark.parametrize(
    ("bench", "name"),
    [(bench_data(), "imu"), (bench_data(), "tracker"), (xsens_bench(), "imu")],
    ids=["vectornav", "sagitta", "xsens"],
)
def test_a_sensor_that_restarts_is_set_up_again(stack, bench, name):
    rig = harness(stack, bench, name)
    rig.come_up()
    rig.run(1.0)
    device = rig.emulator.devices[name]
    if bench["imu"]["device"]["driver"] == "xsens":
        device.settings.measures_at_start = False
    device.restart(rig.now_s)
    assert len(rig.run(0.8)) <= 1
    rig.run(2.4)
    samples = rig.run(1.0)
    assert len(samples) == pytest.approx(rig.spec.rate_hz, abs=1)
    assert rig.now_s - 0.35 < samples[-1].time_s <= rig.now_s
    assert rig.driver.waiting_for() == ""


@pytest.mark.parametrize(
    ("bench", "name"),
    [(bench_data(), "imu"), (bench_data(), "tracker"), (xsens_bench(), "imu")],
    ids=["vectornav", "sagitta", "xsens"],
)
def test_a_long_delay_is_no_restart_so_old_samples_never_look_fresh(stack, bench, name):
    bench = merged(bench, {"imu": {"rate_hz": 50}})
    rig = harness(stack, bench, name, [Fault(0.0, name, "delay", 4.0, delay_s=2.5)])
    rig.come_up()
    rig.start_faults()
    rig.run(0.1)
    assert all(sample.time_s < rig.now_s - 2.5 for sample in rig.run(3.8))
    assert rig.run(1.2)[-1].time_s > rig.now_s - 0.35
