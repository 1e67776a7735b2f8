"""The accuracy of `hil identify balance`, and how often its intervals cover the truth."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))  # the runs are the tests' own

from hil.analysis.identify import balance
from tests.analysis.identify.floating import drawn, figures, most_tilt_deg, simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    offsets, drags, tilts_deg, guarded, tipped = [], [], [], 0, 0
    for seed in range(parser.parse_args().runs):
        case = drawn(seed)
        log, bench, run = simulated("identify-balance", **case)
        fit, truth = balance.fit(log, bench), case["truth"]
        value, plus_minus = figures(fit, "com_offset_m")
        offsets.append([value - truth["com_offset_m"], plus_minus])
        if ("air_bearing", "drag_nm_s") in fit.edits:
            value, plus_minus = figures(fit, "drag_nm_s")
            drags.append(np.array([value - truth["drag_nm_s"], plus_minus]) / truth["drag_nm_s"])
        tilts_deg.append(most_tilt_deg(run))
        tipped += run.result.verdict != "pass"
        guarded += run.column("guard_nm").any()
    errors, widths = 1e6 * np.abs(offsets).transpose(1, 0, 2)
    covered = errors <= widths
    print(
        f"offset along x, y, z: worst error {errors.max(axis=0).round(3)} um, "
        f"median interval {np.median(widths, axis=0).round(3)} um, "
        f"covered {covered.mean():.1%} {covered.mean(axis=0)}"
    )
    errors, widths = np.abs(drags).T
    print(
        f"drag, given in {len(drags)} runs: worst error {errors.max():.0%}, "
        f"median interval {np.median(widths):.0%}, covered {np.mean(errors <= widths):.1%}"
    )
    print(f"the guard acted in {guarded} runs; most tilt in the steps {max(tilts_deg):.1f} deg")
    print(f"{tipped} runs passed the tilt limit as their wheels stopped")


if __name__ == "__main__":
    main()
