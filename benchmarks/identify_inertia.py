"""The accuracy of `hil identify inertia`, and how often its intervals cover the truth."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))  # the runs are the tests' own

from hil.analysis.identify import inertia
from tests.analysis.identify.floating import drawn, figures, simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    found: dict[str, list[np.ndarray]] = {"with the attitude": [], "without": []}
    for seed in range(parser.parse_args().runs):
        case = drawn(seed)
        log, bench, _ = simulated("identify-inertia", **case)
        truth = np.array(case["truth"]["inertia_kg_m2"])
        sizes = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
        for rows, seen in zip(found.values(), (log, log.without("estimate_xyzw")), strict=True):
            value, plus_minus = figures(inertia.fit(seen, bench), "inertia_kg_m2")
            rows.append(
                np.array([(x / sizes)[np.triu_indices(3)] for x in (value - truth, plus_minus)])
            )
    for name, rows in found.items():
        errors, widths = np.abs(rows).transpose(1, 0, 2)
        covered = errors <= widths
        print(
            f"{name}: worst error {errors.max():.3%}, median interval {np.median(widths):.3%}, "
            f"covered {covered.mean():.1%} (xx, xy, xz, yy, yz, zz: {covered.mean(axis=0)})"
        )


if __name__ == "__main__":
    main()
