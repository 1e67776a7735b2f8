"""Seeded one-cone problems and the slew cases under potential guidance, judged with SciPy."""

import argparse
import collections
import time

import numpy as np
from scipy.spatial.transform import Rotation

from hil.errors import NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from hil.gnc.guidance.interface import ControlLoop
from hil.jit import new
from hil.state import Reference, State
from tests.runs import angles_deg, run_to_end
from tests.support import make_setup, scenario_data, slew_cases

KINDS = ("blocked", "goal on margin", "goal near margin", "dead ahead", "half turn", "keep-in")
MARGIN_DEG = 2.0
Z = [0.0, 0.0, 1.0]


def scenario_of(case, *, guard=False):
    """From an entry of slew_cases.json, or one like it."""
    goal = case.get("goal") or {"attitude_xyzw": case["goal_xyzw"]}
    limits = {key: case[key] for key in ("max_rate_deg_s", "max_accel_deg_s2")}
    slew = {"do": "slew", "guidance": "potential", "to": goal, **limits}
    return {
        "format": 1,
        "initial": {"attitude_xyzw": case["start_xyzw"]},
        "keep_out": case["keep_out"],
        "keep_in": case["keep_in"],
        "steps": [slew, {"do": "hold", "duration_s": 10}],
        "safety": {"guard": guard},
        "checks": {"max_final_error_deg": 0.05},
    }


def one_cone_cases():
    return [case for case in slew_cases() if len(case["keep_out"] + case["keep_in"]) == 1]


def cluttered_cases():
    return [case for case in slew_cases() if len(case["keep_out"] + case["keep_in"]) > 1]


def draw(kind, rng):
    """The cone is about z of a random frame, and the ends are on opposite sides of it."""
    edge = rng.uniform(92, 170) if kind == "keep-in" else rng.uniform(3, 80)
    first, last = edge + rng.uniform(0, min(60, 180 - edge), 2)
    round_deg, rolls = rng.uniform(120, 240), rng.uniform(-180, 180, 2)
    if kind == "goal on margin":
        last = edge
        first = rng.choice([first, edge])
    elif kind == "goal near margin":
        last = edge + 10 ** rng.uniform(-3, 0.5)
    elif kind == "dead ahead":
        first, last = rng.uniform(edge, 89, 2)
        round_deg, rolls = 180, [0, 180]
    elif kind == "half turn":
        first = rng.uniform(edge, 180 - edge)
        last, round_deg, rolls = 180 - first, 180, [0, rng.choice([180, rolls[1]])]
    frame = Rotation.identity() if rng.random() < 0.3 else Rotation.random(random_state=rng)
    start = frame * Rotation.from_euler("ZYZ", [0, first, rolls[0]], degrees=True)
    goal = frame * Rotation.from_euler("ZYZ", [round_deg, last, rolls[1]], degrees=True)
    cone = {"boresight": Z, "direction": frame.apply(Z).tolist(), "half_angle_deg": edge - 2}
    case = {"keep_out": [cone], "keep_in": []}
    if kind == "keep-in":
        inward = {"direction": (-frame.apply(Z)).tolist(), "half_angle_deg": 182 - edge}
        case = {"keep_out": [], "keep_in": [cone | inward]}
    if rng.random() < 0.4:
        case["goal"] = {"boresight": Z, "direction": goal.apply(Z).tolist()}
    return case | {
        "start_xyzw": start.as_quat().tolist(),
        "goal_xyzw": goal.as_quat().tolist(),
        "max_rate_deg_s": float(rng.choice([2, 5, 10])),
        "max_accel_deg_s2": float(rng.choice([0.2, 1, 2])),
    }


def plan_of(scenario, bench=None):
    setup = make_setup(scenario, bench)
    return next(plan_steps(setup, initial_situation(setup)))


def run_whole(scenario, bench=None):
    """With none of the sample scenario's keys."""
    initial = {"boresight": None, "direction": None, **scenario["initial"]}
    return run_to_end(dict.fromkeys(scenario_data()) | scenario | {"initial": initial}, bench)


def sample(plan, times_s, period_s=0.01):
    """Attitude, rate, feed-forward and V, as the loop would be given them."""
    reference = new(Reference)
    guide, rows = plan.guide(ControlLoop(new(State), reference, 0.0, period_s)), []
    views = reference.attitude, reference.rate_rad_s, reference.accel_rad_s2
    for time_s in times_s:
        guide(float(time_s))
        rows.append(np.concatenate([*views, [reference.potential]]))
    rows = np.array(rows)
    return Rotation.from_quat(rows[:, :4]), rows[:, 4:7], rows[:, 7:10], rows[:, 10]


def error_deg(goal, attitudes):
    if "direction" in goal:
        return angles_deg(attitudes.apply(goal["boresight"]), goal["direction"])
    return np.degrees((Rotation.from_quat(goal["attitude_xyzw"]).inv() * attitudes).magnitude())


def judge(scenario, plan, period_s=0.02):
    """The worst figures of a plan's reference. Rate and acceleration come from its attitudes."""
    times_s = np.arange(0, plan.duration_s + 3 * period_s, period_s)
    path, _, _, lyapunov = sample(plan, times_s, period_s)
    rates = np.degrees((path[:-1].inv() * path[1:]).as_rotvec()) / period_s
    accels, step, depth = np.diff(rates, axis=0) / period_s, scenario["steps"][0], -np.inf
    for sign, key in ((1, "keep_out"), (-1, "keep_in")):
        for cone in scenario[key]:
            angles = angles_deg(path.apply(cone["boresight"]), cone["direction"])
            depth = max(depth, MARGIN_DEG - (sign * (angles - cone["half_angle_deg"])).min())
    return {
        "error_deg": error_deg(step["to"], path[-1]),
        "margin_depth_deg": depth,
        "rate_over_limit": np.linalg.norm(rates, axis=1).max() / step["max_rate_deg_s"],
        "accel_over_limit": np.linalg.norm(accels, axis=1).max() / step["max_accel_deg_s2"],
        "rise_over_first_v": rise(lyapunov),
    }


def rise(lyapunov):
    """The most by which V exceeds any earlier value, as a share of its first."""
    return (lyapunov - np.minimum.accumulate(lyapunov)).max() / lyapunov[0]


def true_lyapunov(run):
    """V through the first step, as published and by the docs' formula from the true state."""
    setup = run.job.setup
    step, published = setup.scenario.steps[0], run.column("potential")
    sizing = next(plan_steps(setup, initial_situation(setup))).sizing
    ticks = np.flatnonzero(published > 0)
    ticks = np.arange(ticks[0], ticks[-1] + 1)
    path = Rotation.from_quat(run.column("truth_xyzw")[ticks])
    rates, gaussians = run.column("truth_rate_rad_s")[ticks], 0.0
    for cone, width in zip(setup.cones, sizing.widths_rad, strict=True):
        angles = np.radians(angles_deg(path.apply(cone.boresight), cone.direction))
        edge = cone.half_angle_rad + cone.margin_rad
        gaussians += np.exp((edge**2 - angles**2) / (2 * edge * width))
    goal = {"attitude_xyzw": step.to.attitude}
    if step.to.pointing:
        goal = dict(zip(("boresight", "direction"), step.to.pointing, strict=True))
    attraction = 0.5 * sizing.stiffness_nm_rad * np.radians(error_deg(goal, path)) ** 2
    kinetic = 0.5 * np.einsum("ni,ij,nj->n", rates, setup.bench.body.inertia_kg_m2, rates)
    return ticks, published[ticks], kinetic + attraction * (1 + gaussians)


def direct_time_s(scenario):
    """Of the fastest slew if there were no cone."""
    step, start = scenario["steps"][0], Rotation.from_quat(scenario["initial"]["attitude_xyzw"])
    angle, accel = error_deg(step["to"], start), step["max_accel_deg_s2"]
    peak = min(step["max_rate_deg_s"], np.sqrt(angle * accel))
    return angle / peak + peak / accel


def show(title, figures):
    print(title)
    for name, values in figures.items():
        spread = np.min(values), np.median(values), np.max(values)
        print("  {}: least {:.6g}, median {:.6g}, most {:.6g}".format(name, *spread))


def survey(title, cases, *, flown):
    figures, refusals = collections.defaultdict(list), []
    for case in cases:
        scenario, began_s = scenario_of(case), time.process_time()
        try:
            plan = plan_of(scenario)
        except NoSafePlanError as error:
            refusals.append(str(error))
            continue
        found = {"planning_s": time.process_time() - began_s, **judge(scenario, plan)}
        found["time_over_direct"] = plan.duration_s / direct_time_s(scenario)
        if "best_known_s" in case:
            found["time_over_best_known"] = plan.duration_s / case["best_known_s"]
        if flown:
            run, guarded = run_whole(scenario), run_whole(scenario_of(case, guard=True))
            end = Rotation.from_quat(run.column("truth_xyzw")[run.column("step") == 1][-1])
            _, published, true = true_lyapunov(run)
            found |= {
                "passed": float(run.result.verdict == guarded.result.verdict == "pass"),
                "true_error_deg": error_deg(scenario["steps"][0]["to"], end),
                "true_clearance_deg": run.least_clearance_deg(),
                "published_rise": rise(published),
                "true_rise": rise(true),
                "guarded_share_of_ticks": np.mean(guarded.column("guard_nm") > 0),
            }
        for name, value in found.items():
            figures[name].append(value)
    minima = sum("local minimum" in refusal for refusal in refusals)
    arrived = f"{len(cases) - len(refusals)} of {len(cases)} arrive"
    show(f"{title}: {arrived}, {minima} report a local minimum", figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=100, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--fly", action="store_true", help="fly the slew cases in closed loop")
    options = parser.parse_args()
    plan_of(scenario_of(one_cone_cases()[0]))  # compiles
    survey("one-cone cases", one_cone_cases(), flown=options.fly)
    survey("cluttered cases", cluttered_cases(), flown=options.fly)
    rng = np.random.default_rng(options.seed)
    for kind in KINDS:
        survey(kind, [draw(kind, rng) for _ in range(options.each)], flown=False)


if __name__ == "__main__":
    main()
