"""Control laws that try to break the guard, through the whole product; and the guard's cost."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))  # the runs are the tests' own

from hil.geometry.vectors import vec3
from hil.jit import bind, kernel
from hil.safety.core import Core
from hil.safety.guard import restrain
from tests.runs import SHORT, Run
from tests.safety.hostile import KINDS, failures, hostile_case, run_guarded
from tests.safety.hostile_cones import CONE_KINDS, cone_case
from tests.safety.hostile_wheels import run_hostile_wheels

CALLS = 20_000


@kernel
def _repeat(cores: Sequence[Core], calls: float) -> None:
    core = cores[0]
    wanted_nm = vec3(core.reference.torque_nm)
    for _ in range(int(calls)):
        restrain(core.guard, core.state, core.cones, core.controller, core.allocator, wanted_nm)


def cost_us(body_nm: list[float], **cone: object) -> float:
    """Of the guard alone, in the state that this torque has led to after a while."""
    steps = [{"do": "torque", "body_nm": body_nm, "duration_s": 60}]
    scenario = {**SHORT, "steps": steps, "keep_out": [{**SHORT["keep_out"][0], **cone}]}
    repeat = bind(_repeat, Run(scenario, keep=False).until(30).executive.core)
    began_s = time.process_time()
    repeat(float(CALLS))
    return (time.process_time() - began_s) / CALLS * 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--changing", action="store_true", help="moving, carried and soft cones")
    parser.add_argument("--wheels", action="store_true", help="software that commands each wheel")
    options = parser.parse_args()
    case, kinds = (cone_case, CONE_KINDS) if options.changing else (hostile_case, KINDS)
    figures: dict[str, list[tuple[float, ...]]] = {}
    failed = 0
    for seed in range(options.first_seed, options.first_seed + options.runs):
        flown = run_hostile_wheels(seed) if options.wheels else run_guarded(*case(seed))
        row = (flown.clearance_deg, flown.rate_share, flown.speed_share, flown.exposure_share)
        figures.setdefault(kinds[seed % 3], []).append(row)
        wrong = failures(seed, flown, kinds)
        if options.wheels and "kept away" in wrong:  # full wheels may not have the room to get near
            wrong.remove("kept away")
        if wrong:
            failed += 1
            print(f"seed {seed}: {', '.join(wrong)}", flush=True)
    print("law            runs  closest to the edge, deg  rate / limit  wheel speed  budget")
    for kind, rows in figures.items():
        closest, rate, speed, spent = np.transpose(rows)
        span = f"{closest.min():.2f} to {closest.max():.2f}"
        most = f"{rate.max():<12.3f}  {speed.max():<11.3f}  {spent.max():.3f}"
        print(f"{kind:14} {len(rows):4}  {span:24}  {most}")
    print(f"{failed} of {options.runs} runs failed")
    far_us, pressed_us = cost_us([0, 0, 0]), cost_us([0, 1, 0])
    print(f"a call: {far_us:.2f} us far from every limit, {pressed_us:.2f} us against a cone")
    if options.changing:
        moving_us = cost_us([0, 0, 0], axis=[0, 0, 1], rate_deg_s=0.1)
        soft_us = cost_us([0, 0, 0], direction=[0, 0.1, 1], exposure_budget_s=600)
        print(f"{moving_us:.2f} us with a moving cone, {soft_us:.2f} us at rest in a soft one")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
