"""Derived limits, against the bench's own figures and a linear programme."""

import math
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from benchmarks import sas_plans
from hil.errors import InputError, NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from tests.support import bench_data, make_setup, scenario_data

RPM = math.tau / 60
DIAGONAL = {"inertia_kg_m2": np.diag([0.1, 0.08, 0.05]).tolist()}
WHEEL = {"inertia_kg_m2": 5e-5, "max_torque_nm": 0.004, "max_speed_rpm": 6000}
TRIAD = [WHEEL | {"name": f"rw{i}", "axis": axis} for i, axis in enumerate(np.eye(3).tolist())]


def plan_of(setup):
    return next(plan_steps(setup, initial_situation(setup)))


def about_z(angle_deg, speeds_rpm=(0, 0, 0), rate_deg_s=0, top_deg_s=90, keys=None, **step):
    """On three wheels along the principal axes, where the limits are a plain calculation."""
    goal = Rotation.from_euler("z", angle_deg, degrees=True).as_quat().tolist()
    scenario = {
        "format": 1,
        "initial": {"wheel_speeds_rpm": list(speeds_rpm), "rate_deg_s": [0, 0, rate_deg_s]},
        "steps": [{"do": "slew", "to": {"attitude_xyzw": goal}, **step}],
    }
    bench = bench_data({"body": DIAGONAL | {"max_rate_deg_s": top_deg_s}, "wheels": TRIAD})
    return make_setup(scenario | (keys or {}), bench)


def least_load(axes, limits, needs):
    """The least share of their limits with which the wheels can give every one of the vectors."""
    count, wheels = len(needs), len(needs) * len(axes)
    gives = sparse.kron(sparse.eye(count), axes.T * limits)
    each, share = sparse.eye(wheels), -np.ones((wheels, 1))
    result = linprog(
        np.r_[np.zeros(wheels), 1],
        A_ub=sparse.bmat([[each, share], [-each, share]]),
        b_ub=np.zeros(2 * wheels),
        A_eq=sparse.hstack([gives, np.zeros((3 * count, 1))]) / limits.max(),
        b_eq=needs.ravel() / limits.max(),
        bounds=(None, None),
    )
    return result.fun


def loads(setup, plan):
    """The shares of the wheels' torque and momentum that a plan needs."""
    wheels, initial = setup.bench.wheels, setup.scenario.initial
    axes = np.array([wheel.axis / np.linalg.norm(wheel.axis) for wheel in wheels])
    spins = np.array([wheel.inertia_kg_m2 for wheel in wheels])
    tops = np.array([wheel.max_speed_rpm for wheel in wheels]) * RPM
    torques = np.array([wheel.max_torque_nm - wheel.coulomb_friction_nm for wheel in wheels])
    inertia = np.array(setup.bench.body.inertia_kg_m2)
    free = inertia - sum(spin * np.outer(a, a) for spin, a in zip(spins, axes, strict=True))
    _, path, rate, accel = sas_plans.sample(plan, 100)
    stored = (spins * np.array(initial.wheel_speeds_rpm) * RPM) @ axes
    total = path.inv().apply(path[0].apply(inertia @ np.radians(initial.rate_deg_s) + stored))
    # The acceleration is a mean until the next sample, so the gyroscopic torque must be one too.
    swirl = np.cross(rate, total)
    torque = accel[:-1] @ free + (swirl[:-1] + swirl[1:]) / 2
    return least_load(axes, torques, torque), least_load(axes, spins * tops, total - rate @ inertia)


@pytest.mark.parametrize("reserve", [0.2, 0.5])
@pytest.mark.parametrize(("angle_deg", "speed_rpm"), [(170, 0), (170, 2000), (-170, 2000)])
def test_limits_about_a_principal_axis(angle_deg, speed_rpm, reserve):
    setup = about_z(angle_deg, (0, 0, speed_rpm), keys={"control": {"reserve": reserve}})
    (leg,) = plan_of(setup).legs
    # Turning the body forwards slows its wheel, so a forward speed is room.
    room_rpm = (1 - reserve) * 6000 + math.copysign(speed_rpm, angle_deg)
    accel = (1 - reserve) * 0.004 / (0.05 - 5e-5)
    rate = min(5e-5 * room_rpm * RPM / 0.05, math.sqrt(accel * math.radians(170)))
    assert (leg.peak_rate_rad_s, leg.accel_rad_s2) == pytest.approx((rate, accel))


def test_a_derived_rate_stays_under_the_bodys_limit():
    (leg,) = plan_of(about_z(170, top_deg_s=10)).legs
    assert math.degrees(leg.peak_rate_rad_s) == pytest.approx(9)


def random_setup(random):
    count = random.integers(3, 9)
    axes = np.r_[np.eye(3), np.zeros((count - 3, 3))] + random.normal(0, 0.2, (count, 3))
    wheels = [
        {
            "name": f"rw{index}",
            "axis": axis.tolist(),
            "inertia_kg_m2": random.uniform(3e-5, 1e-4),
            "max_torque_nm": random.uniform(0.002, 0.008),
            "max_speed_rpm": 6000,
            "coulomb_friction_nm": 2e-4,
        }
        for index, axis in enumerate(axes)
    ]
    step = {"do": "slew", "to": {"attitude_xyzw": random.standard_normal(4).tolist()}}
    step["final_rate_deg_s"] = float(random.choice([0, 1]) * random.uniform(-3, 3))
    initial = {
        "wheel_speeds_rpm": random.uniform(-1500, 1500, count).tolist(),
        "rate_deg_s": (random.choice([0, 1]) * random.uniform(-2, 2, 3)).tolist(),
    }
    scenario = scenario_data({"steps": [step], "initial": initial})
    return make_setup(scenario, bench_data({"wheels": wheels, "body": {"max_rate_deg_s": 90}}))


def test_random_wheels_deliver_their_plans_with_the_reserve():
    random, shares = np.random.default_rng(1), []
    for _ in range(40):
        setup = random_setup(random)
        try:
            shares.append(loads(setup, plan_of(setup)))
        except (NoSafePlanError, InputError):
            continue
    assert len(shares) > 30
    assert np.max(shares) <= 0.8 + 1e-6
    assert np.median(shares, axis=0)[0] > 0.7  # and little is wasted


@pytest.mark.parametrize(
    "keys",
    [
        # Stored momentum across the axis takes torque at the rate that the body has, not the limit.
        {"angle_deg": 170, "speeds_rpm": (1500, 0, -3000), "rate_deg_s": 18, "max_rate_deg_s": 2},
        {"angle_deg": 0.1, "speeds_rpm": (0, 0, 4500), "final_rate_deg_s": 1.8},
        {"angle_deg": 1, "speeds_rpm": (0, 0, 3000), "rate_deg_s": 8},
    ],
)
def test_end_rates_keep_the_reserve(keys):
    setup = about_z(**keys)
    assert max(loads(setup, plan_of(setup))) <= 0.8 + 1e-6


def test_a_run_up_needs_room_to_back_off():
    with pytest.raises(InputError, match=r"final_rate_deg_s: .* rate limit, 1.8 deg/s"):
        plan_of(about_z(1, (0, 0, 4500), final_rate_deg_s=10))


@pytest.mark.parametrize(
    ("key", "most"), [("max_rate_deg_s", "28.8 deg/s"), ("max_accel_deg_s2", "3.67 deg/s^2")]
)
def test_too_much_is_refused_with_a_figure_that_is_accepted(key, most):
    words = rf"^scenario.toml: steps\[0\].{key}: .*cannot deliver 50 .*20%.* {re.escape(most)}$"
    with pytest.raises(InputError, match=words):
        plan_of(about_z(90, **{key: 50}))
    figure = float(most.split()[0])
    assert plan_of(about_z(90, **{key: figure})).legs
    with pytest.raises(InputError):
        plan_of(about_z(90, **{key: 1.01 * figure}))


def test_a_rate_above_the_bodys_limit_is_refused():
    with pytest.raises(InputError, match=r"can deliver 10 deg/s$"):
        plan_of(about_z(90, top_deg_s=10, max_rate_deg_s=11))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        # A plan may use 80% of 5e-5 kg m² at 6000 rpm.
        ({"speeds_rpm": (0, 0, 5000)}, "store 0.0262 N m s, but only 0.0251 N m s"),
        ({"speeds_rpm": (4000, 4000, 0)}, "store 0.0296"),  # half-way round, one wheel holds both
        ({"rate_deg_s": 40}, "store 0.0349"),
        ({"speeds_rpm": (4500, 0, -2000), "rate_deg_s": 12}, "no torque to brake"),
    ],
)
def test_stored_momentum_can_forbid_a_slew(keys, words):
    with pytest.raises(NoSafePlanError, match=words):
        plan_of(about_z(90, **keys))


def test_a_short_stop_needs_room_only_where_the_body_goes():
    setup = about_z(2, (4500, 3000, 0), rate_deg_s=0.5)
    assert max(loads(setup, plan_of(setup))) <= 0.8 + 1e-6
