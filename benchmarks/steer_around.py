"""Seeded passes of a target by a cone, run on the example bench with the guard off."""

from __future__ import annotations

import argparse

import numpy as np

from hil.errors import HilError
from tests.gnc.guidance.steer_around.passes import (
    clearance_deg,
    path_of,
    planned,
    random_pass,
    sampled,
)
from tests.runs import run_to_end


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=24)
    parser.add_argument("--reference", action="store_true", help="judge guidance alone; faster")
    options, rows = parser.parse_args(), []
    for seed in range(options.runs):
        changes, target_at = random_pass(seed)
        try:
            if options.reference:
                path = sampled(planned(changes), 0.25)
            else:
                run = run_to_end(changes)
                path = path_of(run)
                if run.result.verdict != "pass":
                    print(f"seed {seed}: {run.result.reason}")
        except HilError as error:
            print(f"seed {seed}: {error}")
            continue
        error_deg = np.degrees(np.arccos(min(1, path.pointing[-1] @ target_at(path.t_s[-1]))))
        if error_deg > 0.2:
            print(f"seed {seed}: ends {error_deg:.2f} deg from the target")
        clearance = clearance_deg(path, changes["keep_out"][0])
        rows.append((clearance, error_deg, path.peak_rate, path.peak_accel))
    clearances, errors, rates, accels = np.transpose(rows)
    print(f"{len(rows)} runs; least clearance {clearances.min():.3f} deg")
    print(f"worst final error {errors.max():.3f} deg")
    print(f"peak rate {rates.max():.2f} deg/s; peak acceleration {accels.max():.2f} deg/s^2")


if __name__ == "__main__":
    main()
