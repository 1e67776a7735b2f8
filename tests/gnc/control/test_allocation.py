import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from hil.config.bench import spans_three_axes
from hil.gnc.control.allocation import USABLE_SPEED, headroom
from hil.gnc.control.envelope import envelope_of
from hil.state import COAST, SPIN_DOWN, TORQUE
from hil.units import RPM
from tests.drivers.sim.testbed import Bed, make_bench
from tests.gnc.control.loop import Control, Loop

NULL = np.array([1, -1, 1, -1])


def bench_on(axes, random):
    wheels = [
        {
            "name": f"rw{index}",
            "axis": axis,
            "inertia_kg_m2": random.uniform(2e-5, 2e-4),
            "max_torque_nm": random.uniform(0.002, 0.02),
            "max_speed_rpm": random.uniform(2000, 8000),
        }
        for index, axis in enumerate(np.asarray(axes, float).tolist())
    ]
    return make_bench({"wheels": wheels})


def random_bench(count, random):
    while True:
        axes = random.standard_normal((count, 3))
        if spans_three_axes(axes / np.linalg.norm(axes, axis=1)[:, None]):
            return bench_on(axes, random)


def allocated(control, body_nm, speeds=0.0):
    control.reference.kind, control.reference.torque_nm[:] = TORQUE, body_nm
    return control.tick(speeds)


def largest(axes, low, high, step_nm, base_nm=(0, 0, 0)):
    """The largest multiple of a body torque that the wheels can add. The solver sees mN m."""
    result = linprog(
        [0] * len(axes) + [-1],
        A_eq=np.column_stack([axes.T, 1e3 * step_nm]),
        b_eq=-1e3 * np.array(base_nm),
        bounds=[*zip(1e3 * low, 1e3 * high, strict=True), (0, None)],
    )
    assert result.success
    return result.x[-1]


def random_case(control, random):
    """Speeds with some wheels near or past a limit, a torque, and the bounds that follow."""
    wheels = control.envelope
    fractions = random.uniform(-0.9, 0.9, control.count)
    edge = random.random(control.count) < 0.25
    fractions[edge] = (np.sign(fractions) * random.uniform(0.96, 1.01, control.count))[edge]
    speeds, top = fractions * wheels.max_speed_rad_s, USABLE_SPEED * wheels.max_speed_rad_s
    high, low = (
        np.clip(wheels.spin_kg_m2 * room / control.allocator.taper_s, 0, wheels.max_torque_nm)
        for room in (top - speeds, top + speeds)
    )
    return speeds, random.standard_normal(3) * 10 ** random.uniform(-3, -1.3), -low, high


@pytest.mark.parametrize("count", range(3, 9))
def test_gives_all_the_torque_or_the_most_in_its_direction(count):
    random, whole = np.random.default_rng(count), []
    for _ in range(8):
        control = Control(random_bench(count, random))
        axes = control.envelope.axes
        for _ in range(12):
            speeds, body_nm, low, high = random_case(control, random)
            torques = allocated(control, body_nm, speeds)
            best = min(1, largest(axes, low, high, body_nm))
            assert control.allocator.delivered == pytest.approx(best, abs=1e-7)
            assert_allclose(-torques @ axes, control.allocator.delivered * body_nm, atol=1e-12)
            assert np.all((low - 1e-15 <= torques) & (torques <= high + 1e-15))
            whole.append(best == 1)
    assert 5 < sum(whole) < len(whole) - 5


LAYOUTS = {
    "pairs": np.repeat(np.eye(3), 2, axis=0),
    "opposed": np.vstack([np.eye(3), -np.eye(3)]),
    "fan": [[1, 0, 0], [1, 1, 0], [0, 1, 0], [-1, 1, 0], [0, 0, 1]],
    "fan last": [[0, 0, 1], [1, 0, 1], [1, 0, 0], [1, 1, 0], [0, 1, 0], [-1, 1, 0]],
    "corners": list(itertools.product([1, -1], repeat=3)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_axes_that_are_parallel_or_coplanar_or_nearly_so(layout):
    random, worst_nm = np.random.default_rng(1), 0.0
    for off in [0, *np.logspace(-12, -2, 11)]:
        axes = np.array(LAYOUTS[layout], float)
        control = Control(bench_on(axes + off * random.standard_normal(axes.shape), random))
        for case in range(100):
            speeds, body_nm, low, high = random_case(control, random)
            given = -allocated(control, body_nm, speeds) @ control.envelope.axes
            miss = np.linalg.norm(given - control.allocator.delivered * body_nm)
            worst_nm = max(worst_nm, miss)
            if case < 3:
                best = min(1, largest(control.envelope.axes, low, high, body_nm))
                assert control.allocator.delivered == pytest.approx(best, abs=1e-4)
    print("worst miss in N m:", worst_nm)
    assert worst_nm < 1e-7


def test_headroom_from_a_base_torque_even_after_a_saturated_command():
    random = np.random.default_rng(2)
    for count in range(3, 9):
        control = Control(random_bench(count, random))
        axes, most = control.envelope.axes, control.envelope.max_torque_nm
        base_nm = 0.5 * allocated(control, random.standard_normal(3)) @ axes
        step_nm = 1e-3 * random.standard_normal(3)
        room = headroom(control.allocator, tuple(base_nm), tuple(step_nm), math.inf)
        assert room == pytest.approx(largest(axes, -most, most, step_nm, base_nm))


@pytest.mark.parametrize(
    ("body_nm", "speed"), [([math.nan, 0, 0], 0), ([0, math.inf, 0], 0), ([1e-3, 0, 0], math.nan)]
)
def test_input_that_is_not_finite_gives_no_torque(body_nm, speed):
    control = Control(make_bench())
    assert not allocated(control, body_nm, [speed, 10, 0, 0]).any()
    assert (control.allocator.delivered, control.allocator.refused) == (0, 1)


@pytest.mark.parametrize("speed", [math.nan, math.inf])
def test_spin_down_gives_no_torque_on_a_speed_that_is_not_finite(speed):
    control = Control(make_bench())
    control.reference.kind = SPIN_DOWN
    assert not control.tick([speed, 10, 0, 0]).any()
    assert control.allocator.refused == 1


@pytest.mark.parametrize("rate_hz", [10, 100])
@pytest.mark.parametrize("sign", [1, -1])
def test_wheels_stop_short_of_their_speed_limit_and_can_come_back(sign, rate_hz):
    bench = make_bench(each_wheel={"torque_lag_s": 0.05, "max_speed_rpm": 1000})
    loop = Loop(Bed(bench), rate_hz)
    loop.reference.kind, loop.reference.torque_nm[2] = TORQUE, -sign
    loop.run(5)
    assert np.abs(loop.speeds).max() < 0.981 * 1000 * RPM
    assert_allclose(loop.speeds[-1], sign * 980 * RPM, rtol=1e-3)
    loop.reference.torque_nm[2] = sign * 0.005
    loop.run(0.1)
    assert loop.allocator.delivered == 1


@pytest.mark.parametrize("count", range(3, 9))
def test_balancing_reaches_the_least_speeds_with_no_torque_on_the_body(count):
    random = np.random.default_rng(count)
    control = Control(random_bench(count, random))
    wheels = control.envelope
    fractions = random.uniform(-0.3, 0.3, count)
    speeds, to_momentum = (
        fractions * wheels.max_speed_rad_s,
        wheels.axes.T * wheels.max_momentum_nms,
    )
    for _ in range(300):
        torques = allocated(control, [0, 0, 0], speeds)
        assert np.abs(torques @ wheels.axes).max() < 1e-14
        assert np.all(np.abs(torques) <= 0.2001 * wheels.max_torque_nm)
        speeds = speeds + 0.5 * torques / wheels.spin_kg_m2
    least = np.linalg.lstsq(to_momentum, to_momentum @ fractions)[0]
    assert_allclose(speeds / wheels.max_speed_rad_s, least, atol=1e-6)


@pytest.mark.parametrize("rate_hz", [10, 100])
def test_spin_down_stops_wheels_that_cancel_without_turning_the_body(rate_hz):
    initial = {"wheel_speeds_rpm": (1000 * NULL).tolist()}
    loop = Loop(Bed(make_bench(each_wheel={"torque_lag_s": 0.02}), initial=initial), rate_hz)
    loop.reference.kind = SPIN_DOWN
    loop.run(8)
    assert np.abs(loop.speeds[-1]).max() < 0.01
    assert (loop.speeds * NULL).min() > -1e-9
    assert np.abs(loop.rates).max() < 1e-12


def test_spin_down_is_in_proportion_with_half_the_torque_and_coast_is_none():
    control = Control(make_bench())
    control.reference.kind = SPIN_DOWN
    assert_allclose(control.tick([400, -200, 100, 0]), [-0.002, 0.001, -0.0005, 0])
    control.reference.kind = COAST
    assert not control.tick([400, -200, 100, 0]).any()


def test_least_acceleration_is_there_about_every_axis_after_friction():
    wheels = envelope_of(make_bench(each_wheel={"coulomb_friction_nm": 0.001}))
    most, inertia = np.full(4, 0.003), wheels.free_inertia_kg_m2
    turns = np.vstack([np.random.default_rng(1).standard_normal((30, 3)), wheels.normals @ inertia])
    reached = [largest(wheels.axes, -most, most, inertia @ a / np.linalg.norm(a)) for a in turns]
    assert min(reached) == pytest.approx(wheels.least_accel_rad_s2)
