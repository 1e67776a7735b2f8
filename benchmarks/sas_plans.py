"""Random SAS plans, sampled as the loop samples them and judged with SciPy alone.

PYTHONPATH=. python benchmarks/sas_plans.py [--plans N] [--seed N]
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from hil.config.pose import Pose
from hil.config.setup import load_bench
from hil.errors import HilError
from hil.executive.planning import plan_step
from hil.executive.steps.slew import Slew
from hil.geometry.cones import Cone
from hil.gnc.control.envelope import envelope_of
from hil.gnc.guidance.interface import ControlLoop, Motion, Plan, Situation
from hil.jit import Array, new
from hil.state import Reference, State

ENVELOPE = envelope_of(load_bench("agile")[0])
KINDS = {
    "blocked": 0.5,
    "in plane": 0.05,
    "anywhere": 0.1,
    "wide cone": 0.1,
    "opposite ends": 0.05,
    "equal ends": 0.03,
    "ends on the edge": 0.1,
    "other boresight": 0.07,
}
ANGLE_TOLERANCE_RAD = 2e-7
SAMPLES = 600


class Problem(NamedTuple):
    kind: str
    step: Slew
    situation: Situation


class Samples(NamedTuple):
    time_s: Array
    attitude: Rotation
    rate_rad_s: Array
    accel_rad_s2: Array  # the mean until the next sample


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _angle(a: Array, b: Array) -> Array:
    return np.asarray(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1)))


def _floats(values: Array) -> tuple[float, float, float]:
    x, y, z = values.tolist()
    return x, y, z


def _quat(rotation: Rotation) -> tuple[float, float, float, float]:
    x, y, z, w = rotation.as_quat().tolist()
    return x, y, z, w


def _away(centre: Array, angle_rad: float, random: Generator) -> Array:
    side = _unit(np.cross(centre, random.standard_normal(3)))
    return math.cos(angle_rad) * centre + math.sin(angle_rad) * side


def _aimed(boresight: Array, direction: Array, random: Generator) -> Rotation:
    """With a random roll."""

    def frame(first: Array) -> Array:
        second = _away(first, math.pi / 2, random)
        return np.column_stack([first, second, np.cross(first, second)])

    return Rotation.from_matrix(frame(direction) @ frame(boresight).T)


def _ends(kind: str, sun: Array, epsilon: float, random: Generator) -> tuple[Array, Array]:
    def clear(most: float = math.pi) -> Array:
        return _away(sun, random.uniform(epsilon, most), random)

    if kind == "opposite ends":
        first = clear(math.pi - epsilon)
        return first, -first
    if kind == "equal ends":
        return (first := clear()), first
    if kind == "ends on the edge":
        first, last = clear(epsilon), clear(epsilon)
        return [(first, last), (first, clear()), (clear(), last)][random.integers(3)]
    if kind in ("anywhere", "wide cone"):
        return clear(), clear()
    alpha = 0.0 if kind == "in plane" else random.uniform(-epsilon, epsilon)
    axis = _away(sun, math.pi / 2 - alpha, random)
    nearest = _unit(sun - (sun @ axis) * axis)
    half_chord = math.acos(math.cos(epsilon) / math.cos(alpha))
    before, after, _ = half_chord + (math.pi - 2 * half_chord) * random.dirichlet([1, 1, 1])
    first, last = Rotation.from_rotvec(np.outer([-before, after], axis)).apply(nearest)
    return first, last


def direct_turn(start: Rotation, goal: Pose) -> Array:
    """A rotation vector in reference axes."""
    if goal.attitude_xyzw:
        return (Rotation.from_quat(goal.attitude_xyzw) * start.inv()).as_rotvec()
    first, last = start.apply(np.array(goal.boresight)), np.array(goal.direction)
    normal = np.cross(first, last)
    if np.linalg.norm(normal) < 1e-12:
        normal = np.cross(first, [0.6, 0.8, 0.0])
    return np.asarray(_unit(normal) * _angle(first, last))


def draw(seed: int, index: int) -> Problem:
    """One cone, and ends that are clear of its margin."""
    random = np.random.default_rng([seed, index])
    kind = str(random.choice(list(KINDS), p=list(KINDS.values())))
    epsilon = math.radians(
        random.choice([90, random.uniform(90, 170)], p=[0.1, 0.9])
        if kind == "wide cone"
        else random.uniform(3, 85)
    )
    margin = math.radians(random.choice([0, 2]))
    sun, boresight = (_unit(random.standard_normal(3)) for _ in range(2))
    first, last = _ends(kind, sun, epsilon, random)
    start, end = _aimed(boresight, first, random), _aimed(boresight, last, random)
    if kind == "other boresight":
        other = _unit(random.standard_normal(3))
        goal = Pose(boresight=_floats(other), direction=_floats(end.apply(other)))
    elif random.random() < 0.5:
        goal = Pose(boresight=_floats(boresight), direction=_floats(last))
    else:
        goal = Pose(attitude_xyzw=_quat(end))

    max_rate, max_accel = random.uniform(1, 30), random.uniform(1, 30)
    turn, rate, final_rate = direct_turn(start, goal), np.zeros(3), 0.0
    has_axis = 1e-6 < np.linalg.norm(turn) < math.pi - 1e-6
    if random.random() < 0.25:
        along = has_axis and random.random() < 0.5
        axis = start.inv().apply(turn) if along else random.standard_normal(3)
        rate = _unit(axis) * math.radians(max_rate) * random.uniform(-1, 1)
    if has_axis and random.random() < 0.2:
        final_rate = max_rate * random.uniform(-1, 1)
    step = Slew(goal, "sas", max_rate, max_accel, final_rate)
    cone = Cone("sun", _floats(boresight), _floats(sun), epsilon - margin, margin)
    momentum = _floats(start.apply(ENVELOPE.inertia_kg_m2 @ rate))
    motion = Motion(_quat(start), _floats(rate))
    return Problem(kind, step, Situation(motion, momentum, (cone,), ENVELOPE))


def sample(plan: Plan, count: int = SAMPLES) -> Samples:
    reference, end_s = new(Reference), max(plan.duration_s, 1e-3)
    times_s, period_s = np.linspace(0, end_s, count, retstep=True)
    guide = plan.guide(ControlLoop(new(State), reference, 0.0, float(period_s)))
    views = reference.attitude, reference.rate_rad_s, reference.accel_rad_s2
    attitude, rate, accel = (np.empty((count, len(view))) for view in views)
    for row, time_s in enumerate(times_s.tolist()):
        guide(time_s)
        attitude[row], rate[row], accel[row] = views
    return Samples(times_s, Rotation.from_quat(attitude), rate, accel)


def depth_rad(cone: Cone, attitudes: Rotation) -> float:
    """How far the boresight goes into the margin; negative if it stays out."""
    distance = _angle(attitudes.apply(np.array(cone.boresight)), np.array(cone.direction))
    return cone.half_angle_rad + cone.margin_rad - float(distance.min())


def _goal_error_rad(goal: Pose, end: Rotation) -> float:
    if goal.attitude_xyzw:
        return float((Rotation.from_quat(goal.attitude_xyzw).inv() * end).magnitude())
    return float(_angle(end.apply(np.array(goal.boresight)), np.array(goal.direction)))


def measure(step: Slew, situation: Situation, plan: Plan) -> dict[str, tuple[float, float]]:
    """Each figure with the most that it may be."""
    times_s, attitude, rate, accel = sample(plan)
    period_s, start = times_s[1], Rotation.from_quat(situation.start.attitude)
    first_rate = np.array(situation.start.rate_rad_s)
    max_rate = math.radians(step.max_rate_deg_s or math.inf)
    max_rate = max(min(max_rate, situation.envelope.max_rate_rad_s), math.hypot(*first_rate))
    max_accel = math.radians(step.max_accel_deg_s2 or 0) or max(
        (leg.accel_rad_s2 for leg in plan.legs), default=1.0
    )
    final_rate = np.zeros(3)
    if step.final_rate_deg_s:
        final_rate = _unit(direct_turn(start, step.to)) * math.radians(step.final_rate_deg_s)
    gained = np.diff(rate, axis=0) / period_s
    differenced = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / period_s
    # The trapezium rule is out by up to a T / 4 across a switch of the acceleration.
    slip = (differenced - (rate[:-1] + rate[1:]) / 2) / (max_accel * period_s)

    def peak(vectors: Array) -> float:
        return float(np.linalg.norm(vectors, axis=-1).max())

    depth = max((depth_rad(cone, attitude) for cone in situation.cones), default=0.0)
    return {
        "depth in the margin, rad": (depth, ANGLE_TOLERANCE_RAD),
        "error at the start, rad": (float((start.inv() * attitude[0]).magnitude()), 1e-9),
        "error at the goal, rad": (_goal_error_rad(step.to, attitude[-1]), 1e-8),
        "rate / limit": (peak(rate) / max_rate, 1 + 1e-9),
        "change of rate / limit": (peak(gained) / max_accel, 1 + 1e-6),
        "feed-forward error / limit": (peak(gained - accel[:-1]) / max_accel, 1e-6),
        "rate less differenced attitude / (a T)": (peak(slip), 0.26),
        "initial rate left to feedback, deg/s": (math.degrees(peak(rate[0] - first_rate)), 0.1),
        "final rate error, rad/s": (peak(attitude[-1].apply(rate[-1]) - final_rate), 1e-8),
    }


def faults(figures: dict[str, tuple[float, float]]) -> list[str]:
    return [f"{name}: {value:.3g}" for name, (value, most) in figures.items() if not value <= most]


def _stop_enters(cone: Cone, attitude: Rotation, rate: Array, accel: float) -> bool:
    """Whether a stop from a rate in reference axes, at the step's limit, enters the margin."""
    reach = rate * np.linalg.norm(rate) / (2 * accel)
    path = Rotation.from_rotvec(np.outer(np.linspace(0, 1, 5000), reach)) * attitude
    return depth_rad(cone, path) > 1e-9


def justified(problem: Problem, reason: str) -> bool:
    """Only an end rate can excuse a refusal."""
    _, step, situation = problem
    (cone,), start = situation.cones, Rotation.from_quat(situation.start.attitude)
    accel = math.radians(step.max_accel_deg_s2 or math.inf)
    if "too fast to stop" in reason:
        return _stop_enters(cone, start, start.apply(np.array(situation.start.rate_rad_s)), accel)
    if "run-up" in reason and step.final_rate_deg_s:
        turn = direct_turn(start, step.to)
        ends = [Rotation.from_rotvec(turn) * start]
        if step.to.direction and problem.kind == "other boresight":
            rolls = np.outer(np.radians(np.arange(0, 360, 15)), step.to.direction)
            ends = [Rotation.from_rotvec(roll) * ends[0] for roll in rolls]
        backwards = -_unit(turn) * math.radians(step.final_rate_deg_s)
        return all(_stop_enters(cone, end, backwards, accel) for end in ends)
    return False


def _blocked(problem: Problem) -> bool:
    start = Rotation.from_quat(problem.situation.start.attitude)
    turns = np.outer(np.linspace(0, 1, 200), direct_turn(start, problem.step.to))
    path = Rotation.from_rotvec(turns) * start
    return depth_rad(problem.situation.cones[0], path) > ANGLE_TOLERANCE_RAD


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    worst: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    planning_s: list[float] = field(default_factory=list)


def run(plans: int, seed: int) -> Tally:
    """Draws problems until `plans` of them have a plan."""
    tally = Tally()
    while len(tally.planning_s) < plans and len(tally.failures) < 100:
        index = tally.counts["problems"]
        kind, step, situation = problem = draw(seed, index)
        tally.counts["problems"] += 1
        began_s = time.process_time()
        try:
            plan = plan_step(step, situation)
        except HilError as error:
            tally.refusals[str(error)] += 1
            if not justified(problem, str(error)):
                tally.failures.append(f"{index} ({kind}): refused without cause: {error}")
            continue
        tally.planning_s.append(time.process_time() - began_s)
        traits = {
            kind: True,
            "direct slew enters the margin": _blocked(problem),
            "full-attitude goal": step.to.attitude_xyzw is not None,
            "initial rate": any(situation.start.rate_rad_s),
            "final rate": step.final_rate_deg_s != 0,
        }
        tally.counts.update(name for name, holds in traits.items() if holds)
        figures = measure(step, situation, plan)
        tally.failures += [f"{index} ({kind}): {fault}" for fault in faults(figures)]
        for name, (value, _) in figures.items():
            tally.worst[name] = max(value, tally.worst.get(name, -math.inf))
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plans", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    tally = run(arguments.plans, arguments.seed)
    print(f"{len(tally.planning_s):6} plans")
    for name, count in tally.counts.most_common():
        print(f"{count:6} {name}")
    for reason, count in tally.refusals.most_common():
        print(f"{count:6} refused: {reason}")
    for name, value in tally.worst.items():
        print(f"worst {name}: {value:.7g}")
    median, most = np.percentile(tally.planning_s, [50, 100]) * 1e3
    print(f"planning CPU: median {median:.2f} ms, most {most:.0f} ms")
    print(*tally.failures, f"{len(tally.failures)} failures", sep="\n")
    return 1 if tally.failures else 0


if __name__ == "__main__":
    sys.exit(main())
