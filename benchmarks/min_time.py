"""The minimum-time planner: its durations, its processor time against Basilisk's, and failures."""

from __future__ import annotations

import argparse
import collections
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from common import add_peer_options, run_peer
from scipy.spatial.transform import Rotation

from hil.errors import NoSafePlanError
from hil.executive.planning import plan_step
from hil.gnc.guidance.min_time import search
from tests.gnc.guidance.convex.convex_runs import final_error_deg
from tests.gnc.guidance.min_time.problems import (
    KINDS,
    clearances_deg,
    judged,
    planned,
    posed,
    scenario_of,
    solvable,
)
from tests.runs import run_to_end
from tests.support import slew_cases


def cpu_ms(case: dict) -> float:
    problem, began_s = posed(case), time.process_time()
    plan_step(*problem)
    return 1e3 * (time.process_time() - began_s)


def spread(values: list[float]) -> str:
    return "least {:.4f}, median {:.4f}, most {:.4f}".format(*np.percentile(values, [0, 50, 100]))


def is_blocked(case: dict) -> bool:
    start, goal = (Rotation.from_quat(case[key]) for key in ("start_xyzw", "goal_xyzw"))
    path = start * Rotation.from_rotvec(
        np.outer(np.linspace(0, 1, 200), (start.inv() * goal).as_rotvec())
    )
    sides = ((1, "keep_out"), (-1, "keep_in"))
    clear = np.array([clearances_deg(c, sign, path) for sign, key in sides for c in case[key]])
    return bool(clear[:, [0, -1]].min() > 2 and clear.min() < 0)


def redrawn(case: dict, random: np.random.Generator) -> dict:
    """Its cones' sizes and its limits, with new directions and ends."""
    while True:
        new = {**case}
        for key in ("start_xyzw", "goal_xyzw"):
            new[key] = Rotation.random(rng=random).as_quat().tolist()
        for key in ("keep_out", "keep_in"):
            new[key] = [{**cone, "direction": random.normal(size=3).tolist()} for cone in case[key]]
        if is_blocked(new):
            return new


def durations(_: argparse.Namespace) -> None:
    cases, random = slew_cases(), np.random.default_rng(0)
    plans = [planned(case) for case in cases]
    assert all(judged(*pair).sound for pair in zip(cases, plans, strict=True))
    ratios = [p.duration_s / case["best_known_s"] for case, p in zip(cases, plans, strict=True)]
    print("the 40 cases, over the best known time:", spread(ratios))

    def duration_s(case: dict) -> float:
        try:
            return planned(case).duration_s
        except NoSafePlanError:
            return np.nan

    others = [redrawn(case, random) for case in cases * 5]
    usual = np.array([duration_s(case) for case in others])
    search._scatter.cache_clear()
    heats = ((150, 24, 25, 10.0), (30, 32, 40, 100.0))
    with mock.patch.multiple(search, _GUESSES=4000, _ROUNDS=heats):
        wide = np.array([duration_s(case) for case in others])
    print(
        f"{len(others)} others, over a search of 4000 guesses:",
        spread((usual / wide)[~np.isnan(usual + wide)]),
    )
    print(f"  no path: {np.isnan(usual).sum()} by the usual search, {np.isnan(wide).sum()} by that")


def speed(options: argparse.Namespace) -> None:
    cases = slew_cases()
    planned(cases[0])
    for _ in range(3):
        theirs = run_peer(options, "constrained")["median_plan_cpu_ms"]
        ours = np.median([cpu_ms(case) for case in cases])
        print(f"Basilisk {theirs:.1f} ms, ours {ours:.1f} ms: {ours / theirs:.2f} times")
    for count in (1, 2, 5, 10, 20, 50):
        tried = [attempt(seed, count) for seed in range(0, 100 * len(KINDS), len(KINDS))]
        blocked_ms = [1e3 * cpu_s for outcome, cpu_s in tried if outcome != "straight"]
        print(
            f"{count:3} cones: {np.median(blocked_ms):.1f} ms over {len(blocked_ms)} blocked slews"
        )


def attempt(seed: int, cone_count: int | None = None) -> tuple[str, float]:
    problem, began_s = posed(case := solvable(seed, cone_count)), time.process_time()
    try:
        plan = plan_step(*problem)
    except NoSafePlanError as error:
        print(f"seed {seed}: {error}")
        return "unsolved", time.process_time() - began_s
    cpu_s = time.process_time() - began_s
    if not (verdict := judged(case, plan)).sound:
        print(f"seed {seed}: {verdict}")
        return "VIOLATES", cpu_s
    if len(plan.legs) > 1:
        return "stops first" if "rate_deg_s" in case else "stops at corners", cpu_s
    return "curved" if plan.legs and plan.legs[0].purpose == "curve" else "straight", cpu_s


def solved(options: argparse.Namespace) -> None:
    with ProcessPoolExecutor(options.workers) as pool:
        outcomes, cpu_s = zip(*pool.map(attempt, range(options.count), chunksize=50), strict=True)
    print(dict(collections.Counter(outcomes)))
    print(
        "processor time, s: median {:.3f}, p99 {:.3f}, most {:.3f}".format(
            *np.percentile(cpu_s, [50, 99, 100])
        )
    )


def flights(_: argparse.Namespace) -> None:
    rows = []
    for case in slew_cases():
        run = run_to_end(scenario_of(case, margin_deg=2.0))
        assert run.result.verdict == "pass"
        error_deg = final_error_deg(run, case["goal_xyzw"])
        rows.append(
            (run.least_clearance_deg(), error_deg, np.count_nonzero(run.column("guard_nm")))
        )
    for name, values in zip(
        ("clearance, deg", "final error, deg", "ticks guarded"), np.transpose(rows), strict=True
    ):
        print(f"{name}: {spread(values)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    parts = {
        work: commands.add_parser(work.__name__) for work in (durations, speed, solved, flights)
    }
    for work, part in parts.items():
        part.set_defaults(work=work)
    add_peer_options(parts[speed])
    parts[solved].add_argument("--count", type=int, default=10_000)
    parts[solved].add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    options.work(options)


if __name__ == "__main__":
    main()
