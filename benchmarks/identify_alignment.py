"""The alignment fit against a truth that it cannot see.

python -m benchmarks.identify_alignment [SEEDS [BENCH]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from hil.analysis.identify import alignment
from hil.analysis.identify.log import Log
from hil.config.bench import parse_bench
from tests.analysis.identify.sensor_logs import figures, record, table, true_mounting

WRONG = {"inertia_scale": 1.3, "friction_scale": 1.3, "wheel_torque_scale": 0.8}


def errors_and_widths(seed, name):
    """Of the mounting about each axis in degrees, and of the latency in ms."""
    bench = parse_bench(stated := table("bench", name))
    tracker = bench.trackers[0]
    latency_s = tracker.latency_s + np.random.default_rng(seed).uniform(0, 0.03)
    truth = WRONG | {"tracker_misalignment_deg": 2, "tracker_latency_s": latency_s}
    scenario = table("scenario", "identify-alignment", {"seed": seed, "truth": truth})
    with tempfile.TemporaryDirectory() as folder:
        run = record(path := Path(folder, "run.mcap"), scenario, stated)
        if run.executive.ending:
            sys.exit(f"seed {seed}: {run.executive.ending.reason}")
        found = figures(alignment.fit(Log(path, bench), bench), tracker.name)
    turn = Rotation.from_quat(found["mounting_xyzw"][0]) * true_mounting(run).inv()
    value_s, width_s = found["latency_s"]
    return (
        [*turn.as_rotvec(degrees=True), 1e3 * (value_s - latency_s)],
        [*found["mounting_change_deg"][1], 1e3 * width_s],
    )


if __name__ == "__main__":
    seeds, name = [*sys.argv[1:], *["100", "air-bearing"][len(sys.argv) - 1 :]]
    errors, widths = np.swapaxes([errors_and_widths(s, name) for s in range(int(seeds))], 0, 1)
    print(f"worst mounting, as one angle: {np.linalg.norm(errors[:, :3], axis=1).max():.4f} deg")
    labels = "mounting x, deg", "mounting y, deg", "mounting z, deg", "latency, ms"
    for label, error, width in zip(labels, errors.T, widths.T, strict=True):
        print(
            f"{label}: mean error {error.mean():+.4f}, rms {np.sqrt(np.mean(error**2)):.4f}, "
            f"worst {np.abs(error).max():.4f}, stated {np.median(width):.4f}, "
            f"covered {np.mean(np.abs(error) <= width):.0%}"
        )
