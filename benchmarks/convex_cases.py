"""Fly every case of tests/data/slew_cases.json with convex guidance, and time its solves."""

from __future__ import annotations

import time
from argparse import ArgumentParser

import numpy as np

from hil.errors import NoSafePlanError
from hil.executive.planning import initial_situation, plan_steps
from hil.gnc.guidance.convex.stepping import advance
from tests.gnc.guidance.convex.convex_runs import case_scenario, final_error_deg
from tests.runs import run_to_end
from tests.support import make_setup, scenario_data, slew_cases

COLUMNS = (
    "time / best known",
    "least clearance, deg",
    "final error, deg",
    "share of ticks guarded",
    "rehearsal, s",
    "solve, ms",
)


def measure(case: dict, guard: bool, restarts: int) -> tuple[float, ...]:
    scenario = {**case_scenario(case), "safety": {"guard": guard}}
    scenario["steps"][0]["convex"] = {"restarts": restarts}
    setup, began_s = make_setup(scenario_data(scenario)), time.process_time()
    plan = next(plan_steps(setup, initial_situation(setup)))
    planned_s = time.process_time()
    advance(plan.problem, plan.first, 1)
    solve_ms = 1e3 * (time.process_time() - planned_s)
    run = run_to_end(scenario)
    if run.result.verdict != "pass":
        raise SystemExit(run.result.reason)
    return (
        plan.duration_s / case["best_known_s"],
        run.least_clearance_deg(),
        final_error_deg(run, case["goal_xyzw"]),
        np.mean(run.column("guard_nm") > 0),
        planned_s - began_s,
        solve_ms,
    )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--guard", action="store_true")
    parser.add_argument("--restarts", type=int, default=4)
    options = parser.parse_args()
    for name, cluttered in (("one cone", False), ("cluttered", True)):
        cases, rows = [case for case in slew_cases() if bool(case["keep_in"]) == cluttered], []
        for case in cases:
            try:
                rows.append(measure(case, options.guard, options.restarts))
            except NoSafePlanError as error:
                print(error)
        print(f"{name}: {len(rows)} of {len(cases)} arrive; least, median and most:")
        for column, values in zip(COLUMNS, np.array(rows).T, strict=True):
            print(f"  {column:24}", *(f"{v:8.3f}" for v in np.percentile(values, [0, 50, 100])))


if __name__ == "__main__":
    main()
