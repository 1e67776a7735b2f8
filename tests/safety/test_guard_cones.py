"""The guard with cones that move, ride on the partner, or have a budget."""

import math

import numpy as np
import pytest

from hil.gnc.guidance.sas.planner import plan_slew
from tests.gnc.guidance.test_moving_cones import hold, scenario, slew, sun
from tests.safety.hostile import failures, run_guarded
from tests.safety.hostile_cones import CONE_KINDS, cone_case

SEEDS = [4, 6, 8, 12, 16, 17, 18, 20, 23, 137]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_hostile_law_enters_no_hard_cone_and_overspends_no_budget(seed):
    assert not failures(seed, run_guarded(*cone_case(seed)), CONE_KINDS)


@pytest.mark.parametrize(("seed", "wrong"), [(6, "incursion"), (16, "incursion"), (8, "overspent")])
def test_the_same_laws_do_without_the_guard(seed, wrong):
    changes, bench, meddle = cone_case(seed)
    bench["body"]["max_rate_deg_s"] = 500  # or the monitor may stop it first
    guarded = run_guarded({**changes, "safety": {"guard": False}}, bench, meddle)
    assert wrong in failures(seed, guarded, CONE_KINDS)


def pushing(cone, yaw_nm, duration_s, **more):
    step = {"do": "torque", "body_nm": [0, 0, yaw_nm], "duration_s": duration_s}
    return scenario(cone, step, rate_hz=50, **more)


def test_a_resting_body_gives_way_to_a_cone_but_not_to_one_that_misses_it():
    guarded = run_guarded(pushing(sun(35, -4), 0, 10))
    assert 0.5 < guarded.clearance_deg < 2
    assert set(guarded.cause) == {-1, 0}
    assert not run_guarded(pushing(sun(20, -4, 22.2), 0, 10)).guard_nm.any()


def test_a_fixed_limit_holds_when_a_moving_cone_drives_the_body_against_it():
    fence = {**sun(0), "name": "fence", "half_angle_deg": 10}
    guarded = run_guarded(pushing(sun(25, -2), 0, 14, keep_in=[fence]))
    assert guarded.cones_deg[0].min() < -5  # there is no room for both
    assert guarded.cones_deg[1].min() > 0.3


def test_a_body_that_idles_in_a_soft_cone_is_taken_out_in_time():
    guarded = run_guarded(pushing(sun(5, exposure_budget_s=10), 0, 14))
    assert 0.85 < guarded.exposure_share <= 1
    assert not guarded.guard_nm[:200].any()
    assert guarded.cause.max() == 0


def test_a_spent_budget_leaves_a_hard_cone():
    guarded = run_guarded(pushing(sun(25, exposure_budget_s=1.5), 1, 10))
    assert 0.3 < guarded.exposure_share <= 1
    assert guarded.cones_deg[0][-1] == pytest.approx(1.1, abs=0.2)


@pytest.mark.parametrize(("rate_deg_s", "elevation_deg"), [(3, 0), (8, 12), (15, 0), (None, 5)])
def test_a_plan_that_crosses_with_a_twentieth_of_the_budget_to_spare_is_left_alone(
    rate_deg_s, elevation_deg, monkeypatch
):
    # SAS would go round, so it is not shown the cone.
    monkeypatch.setattr("hil.executive.steps.slew.method", lambda _: _heedless)
    step = {"do": "slew", "to": slew(100)["to"]}
    step |= {"max_rate_deg_s": rate_deg_s} if rate_deg_s else {}

    def crossing(budget_s, guard):
        cone = sun(35, None, elevation_deg, exposure_budget_s=budget_s)
        return run_guarded(scenario(cone, step, hold(0.1), rate_hz=50, safety={"guard": guard}))

    inside_s = float(crossing(1, guard=False).exposure_share)
    guarded = crossing(1.05 * inside_s + 0.15, guard=True)
    assert inside_s > 40 * math.cos(math.radians(3 * elevation_deg)) / 15.5
    assert not guarded.trouble
    assert not np.any(guarded.guard_nm)


def _heedless(step, situation):
    return plan_slew(step, situation._replace(cones=()))
