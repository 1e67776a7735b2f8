"""Every kind of fault on every kind of device, in the example's slew, judged by the truth."""

import numpy as np
import pytest

from hil.config.faults import CAN_KINDS
from hil.devices.kinds import SENSOR_FAULTS
from hil.devices.wheel import WheelSpec
from tests.runs import SHORT, Run, run_to_end
from tests.support import bench_data, mostly_slow

RIDDEN_OUT, DONE_WITHOUT, STOPPED = "ridden out", "done without", "stopped"
NOISE = dict.fromkeys(("outlier", "corrupt", "loss"), RIDDEN_OUT)
TABLE = {
    "rw2": {**dict.fromkeys(WheelSpec.fault_kinds, DONE_WITHOUT), **NOISE, "deaf": STOPPED},
    "imu": {**dict.fromkeys(SENSOR_FAULTS, STOPPED), **NOISE},
    "tracker": {**dict.fromkeys(SENSOR_FAULTS, STOPPED), **NOISE, "delay": RIDDEN_OUT},
}
CELLS = [(device, kind) for device, row in TABLE.items() for kind in row]
ROUGH = {"coulomb_friction_nm": 5e-5, "viscous_friction_nm_s": 2e-7, "torque_lag_s": 0.005}


def guarded_bench(**wheel):
    return bench_data(each_wheel={"device": {"watchdog_s": 0.1}, **wheel})


def faulty(device, kind, at_s=10, **more):
    return {"faults": [{"at_s": at_s, "device": device, "kind": kind, **more}]}


# Braking towards the cone, and blind along its edge.
@pytest.mark.parametrize("at_s", mostly_slow([10, 30], quick=1))
@pytest.mark.parametrize(
    ("device", "kind"),
    [pytest.param(*cell, marks=[pytest.mark.slow] * (n % 4 > 0)) for n, cell in enumerate(CELLS)],
)
def test_each_cell(device, kind, at_s):
    run = run_to_end(faulty(device, kind, at_s), guarded_bench())
    assert run.least_clearance_deg() > 0
    if TABLE[device][kind] == RIDDEN_OUT:
        assert (run.result.verdict, run.troubles) == ("pass", [])
        return
    assert run.troubles[0].source == device
    assert run.troubles[0].t_s >= at_s + 2
    if TABLE[device][kind] == DONE_WITHOUT:
        assert (run.result.verdict, len(run.troubles)) == ("pass", 1)
    else:
        assert run.result.verdict == "aborted"
        assert run.result.reason.startswith(f"{device}: ")
    if device in ("imu", "tracker"):
        assert run.rate_deg_s < 0.2
        assert run.wheels_idle


@pytest.mark.parametrize("kind", [kind for kind in WheelSpec.fault_kinds if kind not in NOISE])
def test_a_wheel_that_cannot_be_spared_stops_the_run(kind):
    bench = guarded_bench()
    del bench["wheels"][3]
    steps = [{"do": "slew", "to": {"attitude_xyzw": [0.3, -0.5, 0.2, 1]}, "max_rate_deg_s": 4}]
    run = run_to_end({**SHORT, "steps": steps, **faulty("rw2", kind, 1)}, bench)
    assert run.result.verdict == "aborted"
    assert run.result.reason.startswith("rw2: ")
    if kind in ("silent", "stuck", "bias", "delay"):  # it still obeys, so it helps to stop
        assert run.rate_deg_s < 0.3


@pytest.mark.parametrize("batch", mostly_slow(range(20), quick=1))
def test_200_seeds_without_a_fault_raise_no_alarm(batch):
    for seed in range(10 * batch, 10 * batch + 10):
        random = np.random.default_rng(seed)
        truth = {
            "inertia_scale": random.uniform(0.85, 1.15),
            "wheel_torque_scale": random.uniform(0.9, 1.1),
            "friction_scale": random.uniform(0.5, 2),
            "wheel_misalignment_deg": random.uniform(0, 2),
        }
        coarse = {"speed_resolution_rpm": float(random.choice([0, 1]))}
        run = run_to_end(
            {"seed": seed, "truth": truth}, guarded_bench(**ROUGH, **coarse), keep=False
        )
        alarms = [e for e in run.history.events if e.kind in ("fault", "degraded", "warning")]
        assert (seed, run.result.verdict, alarms) == (seed, "pass", [])


@pytest.mark.parametrize("kind", CAN_KINDS)
def test_with_its_bus_gone_the_body_coasts_and_the_result_says_where_to(kind):
    past, towards = (run_to_end(faulty("can0", kind, at_s), guarded_bench()) for at_s in (30, 10))
    for run in (past, towards):
        assert run.result.reason.startswith("can0: ")
        assert "rw4: told to idle, but did not confirm it; cut its power" in run.said
    assert past.least_clearance_deg() > 0
    assert not towards.check("sun_clearance_deg").passed


def test_a_wheel_that_keeps_its_torque_unheard_is_found_out_by_the_gyro():
    run = run_to_end(faulty("rw2", "unplugged"))
    assert run.result.reason == "rw2: was told to idle, but is still driven"
    assert run.least_clearance_deg() > 0


def test_a_lost_wheel_lowers_limits_that_the_others_cannot_deliver():
    slew = {"do": "slew", "to": {"attitude_xyzw": [1, 0, 0, 2]}, "max_accel_deg_s2": 3.5}
    steps = [slew, {"do": "hold", "duration_s": 5}]
    run = run_to_end({**SHORT, "steps": steps, **faulty("rw1", "error", 1)})
    assert run.result.verdict == "pass"
    assert run.said.count("step 0: slew") == 2
    assert not run.column("wheel_torque_nm")[320:, 0].any()


def test_a_second_wheel_is_one_too_many():
    faults = faulty("rw2", "error")["faults"] + faulty("rw3", "error", 25)["faults"]
    run = run_to_end({"faults": faults})
    assert run.result.reason.startswith("rw3: ")
    assert run.wheels_idle


@pytest.mark.parametrize("kind", ["silent", "stuck", "reversed", "bias"])
def test_a_second_tracker_carries_on(kind):
    bench = bench_data()
    bench["trackers"].append({**bench["trackers"][0], "name": "spare"})
    del bench["trackers"][1]["device"]
    run = run_to_end(faulty("tracker", kind), bench)
    assert run.result.verdict == "pass"
    assert [(event.kind, event.source) for event in run.troubles] == [("degraded", "tracker")]


def test_a_short_silence_of_the_tracker_is_only_a_warning():
    run = run_to_end(faulty("tracker", "silent", duration_s=5))
    assert run.result.verdict == "pass"
    assert "tracker: has sent nothing for" in run.said


def test_uncertainty_that_outgrows_the_margin_stops_the_run():
    hold = {"steps": [{"do": "hold", "duration_s": 3000}]}
    run = run_to_end({**SHORT, **hold, **faulty("tracker", "error", 0)})
    assert "estimate: its uncertainty, 2 deg at three sigma" in run.result.reason
    assert run.least_clearance_deg() > 60


def test_a_modest_jump_of_the_estimate_is_told_and_a_large_one_refused():
    modest, large = (run_to_end(faulty("tracker", "bias", 75, size_deg=size)) for size in (1, 3))
    assert "tracker: corrected the estimate by" in modest.said
    assert large.result.reason.startswith("tracker: disagrees with the gyro by 3")


@pytest.mark.parametrize("sign", [1, -1])
def test_over_rate_either_way(sign):
    push = {"do": "torque", "body_nm": [0, 0, sign * 0.004], "duration_s": 20}
    run = run_to_end({**SHORT, "steps": [push], "safety": {"guard": False}})
    assert run.result.reason.startswith("body: over its rate limit")
    assert run.rate_deg_s < 0.2


@pytest.mark.parametrize("sign", [1, -1])
def test_overspeed_either_way(sign):
    run = Run({**SHORT, "steps": [{"do": "hold", "duration_s": 60}]}).until(3)
    world = run.rig.links[0].world
    run.executive.core.monitor.wheels.max_speed_rad_s[1] = 5.0  # as if the wheel's were that low
    world.plant.disturbance_nm[:] = sign * 2e-4 * world.plant.wheels.axes[1]
    assert f"rw2: overspeed, at {sign * 48} rpm" in run.finish().result.reason


def test_a_push_on_the_table_is_a_fault_that_slack_allows_for():
    def pushed(slack):
        run = Run({**SHORT, "checks": None}, bench_data({"safety": {"monitor_slack": slack}}))
        run.until(4).rig.links[0].world.plant.momentum_nms[2] += 0.002
        return run.finish().result

    assert "something pushed the table" in pushed(1).reason
    assert pushed(10).verdict == "pass"


@pytest.mark.parametrize(("every", "verdict"), [(3, "aborted"), (1, "pass")])
def test_the_budget_of_missed_deadlines(every, verdict):
    run = Run({**SHORT, "steps": [{"do": "hold", "duration_s": 20}]}).until(3)
    run._ticks += 40  # one stall is within it
    while not run.executive.done:
        run._ticks += every - 1
        run.advance(1)
    assert run.finish().result.verdict == verdict
    assert ("loop: more than 50% of its deadlines" in run.said) == (verdict == "aborted")


@pytest.mark.parametrize(
    ("fault", "expected", "verdict"),
    [
        (("imu", "stuck"), "imu", "pass"),
        (("rw2", "error"), "rw2", "pass"),
        (("can0", "bus-off"), "can0", "pass"),
        (("rw2", "outlier"), "rw2", "fail"),
        (("rw2", "error"), "rw1", "fail"),
        (("imu", "stuck"), "rw1", "aborted"),
    ],
)
def test_an_expected_fault_must_be_the_one_that_is_found(fault, expected, verdict):
    run = run_to_end({**faulty(*fault, 30), "checks": {"expect_fault": expected}}, guarded_bench())
    assert run.result.verdict == verdict
    assert run.check("expect_fault").passed == (verdict == "pass")


def test_an_expected_fault_that_comes_before_its_injection_does_not_count():
    run = Run({**faulty("imu", "silent", 50), "checks": {"expect_fault": "imu"}}).until(5)
    run.rig.imu.read = list
    assert run.finish().result.verdict == "aborted"


def test_a_spare_trackers_broken_driver_does_not_spoil_the_end():
    bench = bench_data()
    bench["trackers"].append({**bench["trackers"][0], "name": "spare"})
    del bench["trackers"][1]["device"]
    run = Run(SHORT, bench).until(3)
    run.rig.trackers[1].read = None
    assert run.finish().result.verdict == "pass"
    assert [event.source for event in run.troubles] == ["spare"]
