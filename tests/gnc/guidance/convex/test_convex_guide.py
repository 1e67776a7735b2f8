"""Plans and their references, with no plant: limits, late and failed solves, and refusals."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.errors import HilError, NoSafePlanError
from hil.executive.planning import initial_situation, plan_step, plan_steps
from hil.executive.scenario_file import load_setup
from hil.gnc.guidance.convex import programme
from hil.gnc.guidance.interface import ControlLoop
from hil.jit import new
from hil.state import Reference, State
from tests.gnc.guidance.convex.convex_runs import LEVEL
from tests.runs import angles_deg
from tests.support import make_setup, scenario_data

Z = [0, 0, 1]
GOAL = Rotation.from_euler("y", 110, degrees=True)
SUN = {"name": "sun", "boresight": Z, "direction": [0.82, 0.17, 0.57], "half_angle_deg": 20}
MOON = {**SUN, "name": "moon", "direction": [0.82, -0.4, 0.57], "axis": Z, "rate_deg_s": 2}
TICK_S = 0.05


def slew(**changes):
    step = {"do": "slew", "guidance": "convex", "to": {"attitude_xyzw": GOAL.as_quat().tolist()}}
    return {**step, "max_rate_deg_s": 5, "max_accel_deg_s2": 1, **changes}


def plans(steps, cones=(SUN,), **more):
    setup = make_setup(
        scenario_data({"initial": LEVEL, "keep_out": list(cones), "steps": steps, **more})
    )
    return list(plan_steps(setup, initial_situation(setup)))


def planned(cones=(SUN,), **changes):
    return plans([slew(**changes)], cones)[0]


class SlowAside:
    """Answers through a pickle, after as many ticks as `delay` gives for each piece's number."""

    def __init__(self, delay):
        self.delay, self.count, self.work = delay, 0, None

    def submit(self, work):
        self.work, self.wait, self.count = (
            pickle.dumps(work),
            self.delay(self.count),
            self.count + 1,
        )

    def collect(self):
        self.wait -= 1
        if self.work is None or self.wait > 0:
            return None
        work, self.work = pickle.loads(self.work), None
        return pickle.loads(pickle.dumps(work()))


class Followed:
    def __init__(self, plan, background=None, tick_s=TICK_S, began_s=0.0):
        state, reference, rows, self.error = new(State), new(Reference), [], ""
        guide, done = (
            pickle.loads(pickle.dumps(plan)).guide(
                ControlLoop(state, reference, 0, tick_s, background)
            ),
            0,
        )
        while not done:
            assert len(rows) * tick_s < 1000
            state.time_s = began_s + len(rows) * tick_s
            try:
                done = guide(len(rows) * tick_s)
            except NoSafePlanError as error:
                done = self.error = str(error)
            rows.append([*reference.attitude, *reference.rate_rad_s, *reference.accel_rad_s2])
        table, self.tick_s = np.array(rows), tick_s
        self.times_s = tick_s * np.arange(len(rows))
        self.attitudes = Rotation.from_quat(table[:, :4])
        self.rates, self.accels = np.degrees(table[:, 4:7]), np.degrees(table[:, 7:])
        self.speeds = np.linalg.norm(self.rates, axis=1)

    def clearances_deg(self, cone, began_s=0.0):
        spins = np.outer(began_s + self.times_s, Z) * cone.get("rate_deg_s", 0)
        seen = (Rotation.from_rotvec(-spins, degrees=True) * self.attitudes).apply(Z)
        return angles_deg(seen, cone["direction"]) - cone["half_angle_deg"]

    def is_smooth_and_ends_at_rest(self):
        turns = (self.attitudes[:-1].inv() * self.attitudes[1:]).as_rotvec(degrees=True)
        assert np.abs(turns / self.tick_s - (self.rates[1:] + self.rates[:-1]) / 2).max() < 0.02
        assert np.linalg.norm(np.diff(self.rates, axis=0), axis=1).max() <= 1.0001 * self.tick_s
        assert self.speeds.max() <= 5.0001
        assert self.speeds[-1] < 1e-9
        return True

    @property
    def arrived(self):
        return not self.error and (GOAL.inv() * self.attitudes[-1]).magnitude() < 1e-4


@pytest.mark.parametrize("tick_s", [0.1, 1 / 37, 0.002])
def test_the_guide_follows_the_rehearsal_at_any_loop_rate(tick_s):
    plan = planned()
    path = Followed(plan, tick_s=tick_s)
    assert path.arrived
    assert path.is_smooth_and_ends_at_rest()
    assert 2 <= path.clearances_deg(SUN).min() < 2.5
    assert path.times_s[-1] == pytest.approx(plan.duration_s, abs=1.001 * tick_s)
    assert path.attitudes[-1].as_quat() == pytest.approx(plan.end.attitude, abs=1e-12)
    assert np.diff(path.rates, axis=0) / tick_s == pytest.approx(path.accels[:-1], abs=1e-6)


def test_ticks_longer_than_a_period_only_thin_the_samples():
    path = Followed(planned(), tick_s=2.9)
    assert path.arrived
    assert path.clearances_deg(SUN).min() >= 2


def test_the_guide_solves_nothing_itself(monkeypatch):
    plan, background = planned(), SlowAside(lambda _: np.inf)
    monkeypatch.setattr(programme, "solve", None)
    assert "no safe solution came in time" in Followed(plan, background).error
    assert background.count == 1


@pytest.mark.parametrize(
    ("delay", "stops"),
    [(lambda _: 60, False), (lambda number: 300 if number == 2 else 1, True)],
    ids=["always late", "one very late"],
)
def test_late_solves_slow_the_slew_but_it_arrives_clear(delay, stops):
    plan = planned()
    path = Followed(plan, SlowAside(delay))
    assert path.arrived
    assert path.is_smooth_and_ends_at_rest()
    assert path.clearances_deg(SUN).min() >= 2
    assert path.times_s[-1] > plan.duration_s
    assert (path.speeds[20:-100].min() < 1e-9) == stops


@pytest.mark.parametrize("last", [1, 3, 6])
def test_a_solver_that_falls_silent_leaves_the_reference_at_rest_and_clear(last):
    path = Followed(planned(), SlowAside(lambda number: 1 if number < last else np.inf))
    assert "has stopped at attitude [" in path.error
    assert path.is_smooth_and_ends_at_rest()
    assert path.clearances_deg(SUN).min() >= 2


def test_among_moving_cones_it_does_not_wait_past_what_was_checked():
    plan = planned([MOON])
    path = Followed(plan, SlowAside(lambda _: np.inf))
    assert path.error
    assert path.times_s[-1] <= 10 * plan.problem.period_s + 1.001 * TICK_S
    assert path.clearances_deg(MOON).min() >= 2


def spoil(monkeypatch, calls, answer):
    solve, made = programme.solve, []

    def spoilt(*arguments):
        made.append(1)
        return answer(solve, *arguments) if len(made) in calls else solve(*arguments)

    monkeypatch.setattr(programme, "solve", spoilt)


BAD_ANSWERS = {
    "infeasible": lambda *_: None,
    "too fast": lambda _, *given: given[1].rates_rad_s * np.r_[1, [3] * 10][:, None],
    "through the cone": lambda solve, problem, *given: solve(
        problem._replace(cones=()), *given[:-1], []
    ),
}


@pytest.mark.parametrize("kind", BAD_ANSWERS)
def test_failed_solves_end_in_a_safe_stop_and_a_report(monkeypatch, kind):
    wide = {**SUN, "half_angle_deg": 45}
    plan = planned([wide])
    spoil(monkeypatch, range(1, 10**6), BAD_ANSWERS[kind])
    path = Followed(plan, SlowAside(lambda _: 2))
    assert "convex guidance stalls at attitude [" in path.error
    assert path.is_smooth_and_ends_at_rest()
    assert path.clearances_deg(wide).min() >= 2


def test_a_few_infeasible_solves_are_ridden_out(monkeypatch):
    plan = planned()
    spoil(monkeypatch, range(2, 10), BAD_ANSWERS["infeasible"])
    path = Followed(plan)
    assert path.arrived
    assert path.is_smooth_and_ends_at_rest()


def test_a_moving_cone_is_avoided_where_it_is_when_the_plan_came_late():
    setup = make_setup(scenario_data({"initial": LEVEL, "keep_out": [MOON], "steps": [slew()]}))
    plan = plan_step(setup.scenario.steps[0], initial_situation(setup)._replace(time_s=100.0))
    for late_s in (-3, 0, 3):  # both ways, whichever side it passes on
        path = Followed(plan, began_s=100 + late_s)
        assert path.arrived
        assert 2 <= path.clearances_deg(MOON, late_s).min() < 3


def test_it_waits_for_a_cone_to_leave_the_goal():
    passing = {**MOON, "direction": GOAL.apply(Z).tolist(), "rate_deg_s": 0.4}
    path = Followed(planned([passing]))
    assert path.arrived
    assert path.times_s[-1] > 22 / 0.4
    assert path.clearances_deg(passing).min() >= 1.99


@pytest.mark.parametrize(("budget_s", "least_s"), [(0.1, 0), (5, 2), (12, 6.5)])
def test_a_budget_is_used_and_kept(budget_s, least_s):
    soft = {**SUN, "exposure_budget_s": budget_s}
    path = Followed(planned([soft]))
    assert path.arrived
    assert least_s <= TICK_S * np.sum(path.clearances_deg(soft) < 0) <= budget_s


def test_a_later_slew_has_only_what_is_left_of_a_budget():
    soft = {**SUN, "exposure_budget_s": 10}
    both = plans([slew(), slew(to={"attitude_xyzw": [0, 0, 0, 1]})], [soft])
    there, back = (TICK_S * np.sum(Followed(plan).clearances_deg(soft) < 0) for plan in both)
    assert there > 6.5
    assert there + back <= 10


@pytest.mark.parametrize("end", [Z, GOAL.apply(Z).tolist()], ids=["start", "goal"])
def test_an_end_may_lie_in_a_soft_cone_if_the_budget_allows(end):
    soft = {**SUN, "direction": end, "exposure_budget_s": 12}
    path = Followed(planned([soft]))
    assert path.arrived
    assert 6 < TICK_S * np.sum(path.clearances_deg(soft) < 0) <= 12
    with pytest.raises(NoSafePlanError, match="keep-out cone 'sun'"):
        planned([{**soft, "exposure_budget_s": 2}], convex={"restarts": 0})


def test_a_plan_leaves_the_partner_and_its_cones_at_the_goal():
    setup = load_setup("convex-mixed")
    step, before = setup.scenario.steps[0], initial_situation(setup)
    after, goal = plan_step(step, before).leaves(before), step.partner_to.attitude
    assert after.partner_start.attitude == pytest.approx(goal, abs=2e-5)
    carried = Rotation.from_quat(goal).apply(before.cones[3].carried)
    assert after.cones[3].direction == pytest.approx(carried, abs=4e-5)


def test_a_cone_dead_ahead_is_passed():
    ahead = {**SUN, "direction": [0.82, 0, 0.57]}
    path = Followed(planned([ahead]))
    assert path.arrived
    assert path.clearances_deg(ahead).min() >= 2


def test_a_start_in_a_margin_goes_no_deeper_and_a_goal_may_lie_on_one():
    def beside(angle_deg):
        direction = Rotation.from_euler("y", angle_deg, degrees=True).apply(Z).tolist()
        return {**SUN, "name": str(angle_deg), "direction": direction}

    first, last = beside(21), beside(88)
    path = Followed(planned([first, last]))
    assert path.arrived
    assert path.clearances_deg(first).min() >= 1 - 1e-3
    assert path.clearances_deg(last).min() >= 2 - 1e-3


def test_a_moving_start_and_a_free_roll():
    to = {"boresight": Z, "direction": GOAL.apply(Z).tolist()}
    (plan,) = plans([slew(to=to)], initial={**LEVEL, "rate_deg_s": [2, -3, 1]})
    path = Followed(plan)
    assert path.rates[0] == pytest.approx([2, -3, 1])
    assert path.is_smooth_and_ends_at_rest()
    assert angles_deg(path.attitudes[-1].apply(Z), to["direction"]) < 0.002


def test_a_slew_to_where_it_is_takes_no_time():
    assert planned(to={"attitude_xyzw": [0, 0, 0, -1]}).duration_s == 0


def test_the_settings_set_the_period_and_the_horizon():
    background = SlowAside(lambda _: 1)
    plan = planned(convex={"period_s": 0.5, "horizon_steps": 4})
    path = Followed(plan, background)
    assert path.arrived
    assert background.count == pytest.approx(plan.duration_s / 0.5, abs=5)
    assert path.speeds.max() <= 2  # all that it can stop from within the horizon


def test_a_goal_behind_a_wall_is_a_stall_that_says_where_and_at_what():
    wall = [
        {**SUN, "name": f"c{i}", "direction": way, "half_angle_deg": 50}
        for i, way in enumerate([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    ]
    said = (
        r"stalls at attitude \[.*\], 1\d\d deg from the goal, blocked by keep-out cone 'c.*tried: 1"
    )
    with pytest.raises(NoSafePlanError, match=said):
        planned(wall, to={"boresight": Z, "direction": [0.2, 0.1, -1]}, convex={"restarts": 1})


FAST = {"initial": {**LEVEL, "rate_deg_s": [0, 10, 0]}}


@pytest.mark.parametrize(
    ("step", "more", "said"),
    [
        ({"final_rate_deg_s": 1}, {}, "final_rate_deg_s.*ends at rest"),
        ({"max_accel_deg_s2": 50}, {}, "max_accel_deg_s2.*they can deliver"),
        ({"convex": {"period_s": 0.01}}, {}, "convex.period_s"),
        ({"convex": {"period_s": 0.3}}, FAST, "convex.period_s.*takes to stop"),
        ({"to": {"boresight": Z, "direction": SUN["direction"]}}, {}, "the goal is inside"),
        ({}, {"cones": [{**SUN, "direction": Z}]}, "the start is inside"),
        ({}, {"cones": [{**SUN, "direction": [0.45, 0, 1]}], **FAST}, "cannot keep .* 'sun'"),
        ({}, {"cones": [{**MOON, "rate_deg_s": 360}], **FAST}, "'moon' .* moves too fast"),
    ],
)
def test_what_cannot_be_run_is_refused(step, more, said):
    with pytest.raises(HilError, match=said):
        plans([slew(**step)], **more)


def test_a_slew_of_too_many_periods_is_refused(monkeypatch):
    monkeypatch.setattr("hil.gnc.guidance.convex.method._MOST_SOLVES", 5)
    with pytest.raises(HilError, match=r"convex\.period_s.*over 5 periods"):
        planned()
