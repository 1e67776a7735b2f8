"""How near `hil identify wheels` comes, and how often its 95% intervals hold the truth."""

from __future__ import annotations

import argparse
from collections import defaultdict

import numpy as np

from hil.analysis.identify.wheels import fit
from tests.analysis.identify.wheel_rigs import found, simulate_wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--bench", default="air-bearing")
    parser.add_argument("--wheels", type=int, help="keep only the first few")
    parser.add_argument("--resolution-rpm", type=float, default=1.0)
    options = parser.parse_args()
    errors, covered = defaultdict(list), defaultdict(list)
    for seed in range(options.seeds):
        log, bench, truth = simulate_wrong(
            seed, options.bench, resolution_rpm=options.resolution_rpm, count=options.wheels
        )
        result = fit(log, bench)
        for key, true in truth.items():
            values, widths = found(result, key)
            if not len(values):
                continue
            miss = np.abs(values - true)
            covered[key] += list((miss <= widths).ravel())
            if key == "axis":
                errors[key, "deg"] += list(np.degrees(np.linalg.norm(miss, axis=1)))
            elif key == "torque_lag_s":
                errors[key, "ms"] += list(1e3 * miss)
            elif true.all():
                errors[key, "%"] += list(100 * miss / true)
    for (key, unit), sizes in errors.items():
        print(
            f"{key:22} {len(sizes):4} wheels: median {np.median(sizes):.2g} {unit}, "
            f"worst {max(sizes):.2g} {unit}, covered {np.mean(covered[key]):.1%}"
        )


if __name__ == "__main__":
    main()
