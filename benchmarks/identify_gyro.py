"""The gyro fit against a truth that it cannot see: python -m benchmarks.identify_gyro [SEEDS]"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from hil.analysis.identify import gyro
from hil.analysis.identify.log import Log
from hil.config.bench import parse_bench
from tests.analysis.identify.sensor_logs import figures, record, table

TRUE = {"angle_random_walk_deg_rt_h": 0.27, "bias_instability_deg_h": 14.0}


def fitted(seed):
    bench = parse_bench(table("bench", "air-bearing"))
    # The gyro's samples do not depend on the loop's rate or the tracker's, and these are quicker.
    scenario = table("scenario", "identify-gyro", {"seed": seed, "rate_hz": 20})
    true = table("bench", "air-bearing", {"imu": TRUE})
    true["trackers"][0]["rate_hz"] = 5
    with tempfile.TemporaryDirectory() as folder:
        record(path := Path(folder, "run.mcap"), scenario, true)
        return figures(gyro.fit(Log(path, bench), bench))


if __name__ == "__main__":
    fits = [fitted(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100)]
    for name, true in TRUE.items():
        values, widths = np.transpose([fit[name] for fit in fits if name in fit])
        errors = values / true - 1
        print(
            f"{name}: given in {len(values)} of {len(fits)}, mean error {errors.mean():+.1%}, "
            f"rms {np.sqrt(np.mean(errors**2)):.1%}, stated {np.median(widths) / true:.1%}, "
            f"covered {np.mean(np.abs(values - true) <= widths):.0%}"
        )
