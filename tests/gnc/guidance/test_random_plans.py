import dataclasses

import pytest
from msgspec.structs import replace

from benchmarks import sas_plans
from hil.executive.planning import plan_step


def test_random_plans_are_safe_and_every_refusal_has_a_cause():
    tally = sas_plans.run(300, seed=2)
    assert tally.failures == []
    assert tally.counts["direct slew enters the margin"] > 150
    assert set(tally.counts) > set(sas_plans.KINDS)
    assert len(tally.refusals) == 2


@pytest.fixture
def problem():
    problems = (sas_plans.draw(1, index) for index in range(100))
    return next(
        problem
        for problem in problems
        if problem.kind == "in plane"
        and problem.step.to.pointing
        and not (problem.step.final_rate_deg_s or any(problem.situation.start.rate_rad_s))
    )


def faults(problem, plan):
    return " ".join(sas_plans.faults(sas_plans.measure(problem.step, problem.situation, plan)))


def test_the_checker_sees_a_plan_that_ignores_the_cone(problem):
    plan = plan_step(problem.step, problem.situation._replace(cones=()))
    assert "depth in the margin" in faults(problem, plan)


def test_the_checker_sees_a_plan_past_its_limits(problem):
    plan = plan_step(problem.step, problem.situation)
    slower = problem._replace(step=replace(problem.step, max_rate_deg_s=0.5))
    gentler = problem._replace(step=replace(problem.step, max_accel_deg_s2=0.5))
    assert faults(slower, plan).startswith("rate / limit")
    assert faults(gentler, plan).startswith("change of rate / limit")


def test_the_checker_sees_a_wrong_sign_and_an_early_end(problem):
    plan = plan_step(problem.step, problem.situation)
    short = dataclasses.replace(plan, duration_s=0.99 * plan.duration_s)
    assert "error at the goal" in faults(problem, short)
    plan.phases[0, 5:11] *= -1
    assert "differenced attitude" in faults(problem, plan)


@pytest.mark.parametrize("reason", ["every route is blocked", "too fast to stop", "run-up"])
def test_the_checker_excuses_no_refusal_from_rest_to_rest(problem, reason):
    assert not sas_plans.justified(problem, reason)
