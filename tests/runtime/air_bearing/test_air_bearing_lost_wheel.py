"""Carrying on with a wheel lost, and without a tracker that has jumped."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from hil.config.bench import parse_bench
from hil.errors import InputError
from hil.gnc.control import allocation
from hil.gnc.control.envelope import can_spare, envelope_of
from hil.gnc.guidance.interface import ControlLoop
from hil.state import SPIN_DOWN, TORQUE
from hil.units import RPM
from tests.drivers.sim.testbed import Bed, make_bench
from tests.gnc.control.loop import Control, Loop
from tests.gnc.estimation.filtering import Filter
from tests.runtime.air_bearing.tables import plans, pose, scenario, slew, turntable, wheel
from tests.support import bench_data

SKEWED = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
SIX = [*SKEWED, [1, -1, 0], [0, 1, -1]]


def bench_on(axes):
    return make_bench({"wheels": [wheel(f"rw{i}", axis) for i, axis in enumerate(axes)]})


def without(control, bench, *lost):
    control.envelope = envelope_of(bench, lost=lost)
    allocation.configure(control.allocator, control.envelope, control.gains.delay_s)
    return control


def test_a_wheel_can_be_spared_if_the_rest_span_three_axes():
    assert all(can_spare(make_bench(), [lost]) for lost in range(4))
    assert not can_spare(make_bench(), [0, 2])
    doubled = bench_on([*SKEWED[:3], [0, 0, -1]])
    assert [can_spare(doubled, [lost]) for lost in range(4)] == [False, False, True, True]


@pytest.mark.parametrize(("axes", "lost"), [(SKEWED, [0]), (SKEWED, [3]), (SIX, [1, 4])])
@pytest.mark.slow
def test_the_rest_give_all_that_a_linear_program_can(axes, lost):
    bench, random = bench_on(axes), np.random.default_rng(1)
    control = without(Control(bench), bench, *lost)
    bounds = [(0, 0) if index in lost else (-10, 10) for index in range(len(axes))]  # mN m
    for body_nm in random.normal(0, 0.008, (20, 3)):
        rows = np.column_stack([bench.wheel_axes.T, 1e3 * body_nm])
        best = linprog([0] * len(axes) + [-1], A_eq=rows, b_eq=[0] * 3, bounds=[*bounds, (0, 1)])
        control.reference.kind, control.reference.torque_nm[:] = TORQUE, body_nm
        torques = control.tick(random.uniform(-400, 400, len(axes)))
        assert_allclose(-torques @ bench.wheel_axes, best.x[-1] * body_nm, atol=1e-9)
        assert not torques[lost].any()


def test_balancing_evens_out_the_rest_and_leaves_the_body_alone():
    bench = bench_on(SIX)
    bed = Bed(bench, initial={"wheel_speeds_rpm": [2000, -1000, 500, 3000, 0, -1500]})
    loop, before = without(Loop(bed, 20), bench, 0), bed.speeds
    assert np.abs(loop.run(40)).max() < 1e-3
    even = np.linalg.lstsq(bench.wheel_axes[1:].T, before[1:] @ bench.wheel_axes[1:])[0]
    assert_allclose(bed.speeds, [before[0], *even], atol=0.2)


@pytest.mark.parametrize(
    ("bench", "first_rpm", "last_rpm"),
    [
        (make_bench(), [2000, -2500, 1000, 0], [2000, -2000, 2000, -2000]),
        (parse_bench(turntable([0, 0, 1], [0, 0, 1])), [1000, -1200], [1000, -1000]),
        # To cancel it all, the skewed wheel would need 8660 rpm.
        (bench_on(SKEWED), [5000, 3000, 3000, -5200], [5000, 3395, 3395, -5880]),
    ],
)
def test_spin_down_leaves_the_rest_cancelling_the_lost_wheel(bench, first_rpm, last_rpm):
    control, speeds = without(Control(bench), bench, 0), np.array(first_rpm) * RPM
    control.reference.kind = SPIN_DOWN
    for _ in range(1000):
        speeds += 0.02 * control.tick(speeds) / bench.wheel_inertias_kg_m2
    assert_allclose(speeds / RPM, last_rpm, atol=1)


def test_a_lenient_plan_lowers_the_limits_to_what_the_rest_can_give():
    steps = scenario(slew(pose("x", 20), max_accel_deg_s2=3))
    bench = make_bench()
    envelope = envelope_of(bench, lost=[1])
    assert plans(steps, bench_data())[0].legs[0].accel_rad_s2 == pytest.approx(math.radians(3))
    with pytest.raises(InputError, match="cannot deliver 3 deg/s"):
        plans(steps, bench_data(), envelope=envelope)
    (plan,) = plans(steps, bench_data(), envelope=envelope, lenient=True)
    loop = without(Loop(Bed(bench)), bench, 1)
    guide = plan.guide(ControlLoop(loop.state, loop.reference, 0.0, 0.01))
    assert np.abs(loop.run(plan.duration_s + 1, lambda _, time_s: guide(time_s))).max() < 0.02
    assert_allclose(loop.bed.attitude.as_rotvec(degrees=True), [20, 0, 0], atol=0.01)
    assert np.abs(loop.speeds[:, 1]).max() < 0.2


def test_a_lenient_plan_keeps_limits_that_can_be_met():
    steps = scenario(slew(pose("x", 20), max_rate_deg_s=1, max_accel_deg_s2=50))
    (plan,) = plans(steps, bench_data(), lenient=True)
    assert plan.legs[0].peak_rate_rad_s == pytest.approx(math.radians(1))


@pytest.mark.parametrize(("most_deg", "adopted"), [(0, True), (6, True), (4, False)])
def test_a_tracker_that_jumps_too_far_is_never_adopted(most_deg, adopted):
    bed = Bed()
    ours = Filter(bed.bench).follow(bed, 8)
    ours.gate.most_jump_rad = math.radians(most_deg)

    def jump(_gyro, fixes):
        for fix in fixes:
            fix[3:] = pose("y", 5)["attitude_xyzw"]

    ours.follow(bed, 5, jump)
    assert ours.gate.adoptions == adopted
    assert ours.error_deg(bed) == pytest.approx(5 * adopted, abs=0.1)
