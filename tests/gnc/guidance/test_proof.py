"""The checker of clearance, against dense sampling and exact geometry."""

import ast
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hil.errors import NoSafePlanError
from hil.geometry.cones import Cone
from hil.gnc.guidance import proof
from hil.gnc.guidance.legs import LegPlan
from hil.gnc.guidance.sas import planner
from tests.gnc.guidance.min_time.problems import planned, posed
from tests.support import slew_cases

YAWING = np.array([[0, 0, 0, 0, 1, 0, 0, 1.0, 0, 0, 0]])  # one phase, at 1 rad/s
X = (1.0, 0.0, 0.0)


def beside(angle_rad, above_rad, half_angle_rad, **more):
    direction = Rotation.from_euler("yz", [-above_rad, angle_rad]).apply(X)
    return Cone("c", X, tuple(direction), half_angle_rad, 0.0, **more)


@pytest.mark.parametrize("half_angle_rad", [1e-4, 0.1, 1.2])
@pytest.mark.parametrize("depth_rad", [-1e-3, 0, 3e-6, 5e-5])
def test_a_graze_between_the_ends_of_a_phase_is_found(half_angle_rad, depth_rad):
    cone = beside(1.4142, half_angle_rad - depth_rad, half_angle_rad)
    (short_rad,) = proof.shortfalls_rad(YAWING, 3.0, [cone], [0.0])
    assert (short_rad > 0) == (depth_rad > 0)
    assert short_rad <= max(depth_rad, 0) + 1e-9


def test_a_moving_cone_is_taken_where_it_is():
    fleeing, meeting = (beside(1.0, 0, 0.2, spin_rad_s=(0, 0, spin)) for spin in (0.9, -30))
    assert (proof.shortfalls_rad(YAWING, 3.0, [fleeing, meeting], [0, 0]) > 0).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_dense_samples_of_a_twisting_phase(seed):
    random = np.random.default_rng(seed)
    phases = np.array([[0, *Rotation.random(rng=random).as_quat(), *random.normal(size=6)]])
    plan, direction = LegPlan(1.5, None, (), phases), tuple(Rotation.random(rng=random).apply(X))
    cone = Cone("c", X, direction, 0.0, 0.0, spin_rad_s=tuple(random.normal(size=3) * (seed % 2)))
    times_s = np.linspace(0, 1.5, 1000)
    least = min(cone.after(t).clearance_rad(plan.motion_at(t).attitude) for t in times_s)
    found = proof.shortfalls_rad(phases, 1.5, [cone] * 2, [least - 2e-4, least + 1e-5])
    assert (found > 0).tolist() == [False, True]


@pytest.mark.slow
def test_a_plans_attitudes_are_those_that_its_rates_give():
    plan = planned(slew_cases()[0])

    def slope(t, q):
        x, y, z = plan.motion_at(t).rate_rad_s
        return 0.5 * np.array([[0, z, -y, x], [-z, 0, x, y], [y, -x, 0, z], [-x, -y, -z, 0]]) @ q

    end = solve_ivp(slope, (0, plan.duration_s), plan.phases[0, 1:5], max_step=0.05).y[:, -1]
    assert end == pytest.approx(plan.end.attitude, abs=1e-5)


@pytest.mark.parametrize(
    "second", [[1, 0, 0, 0, 1, *[0] * 6], [-1, 0, 0, 0, 1, *[0] * 6], [math.nan] * 11]
)
def test_a_jump_or_nonsense_proves_nothing(second):
    far = beside(0, 1.5, 0.01)
    assert proof.shortfalls_rad(np.vstack([YAWING, second]), 2.0, [far], [0.0]) == [math.inf]


def test_its_work_is_bounded(monkeypatch):
    monkeypatch.setattr(proof, "_MOST_SAMPLES", 10)
    assert proof.shortfalls_rad(YAWING, 3.0, [beside(1.4, 0.1, 0.1)], [0.0]) == [math.inf]


def test_it_imports_nothing_of_ours_to_run():
    with open(proof.__file__) as file:
        imports = [n for n in ast.parse(file.read()).body if isinstance(n, ast.ImportFrom)]
    assert [node.module for node in imports if node.module.startswith("hil")] == []


def test_it_catches_sas_if_its_own_check_fails(monkeypatch):
    from hil.gnc.guidance.sas.method import plan

    monkeypatch.setattr(planner, "_first_entered", lambda *_: None)
    with pytest.raises(NoSafePlanError, match="is not proven clear"):
        plan(*posed(slew_cases()[0]))
