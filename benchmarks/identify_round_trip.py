"""Slews' peak tracking errors on a bench that is 30% wrong, and after following the guide.

The truth is always the bundled `air-bearing` bench.
"""

from __future__ import annotations

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomlkit

from hil.config.setup import bundled
from tests.processes import free_endpoint

SLEW = """format = 1
checks = {{ max_tracking_error_deg = 1 }}
[[steps]]
do = "slew"
to = {{ attitude_xyzw = [0.1, -0.08, 0.4, 1] }}
{limits}
[[steps]]
do = "hold"
duration_s = 3
"""
LIMITS = {"default": "", "gentle": "max_rate_deg_s = 8\nmax_accel_deg_s2 = 4"}
FLIGHTS = 3
WHEEL_KEYS = "torque_scale", "coulomb_friction_nm", "viscous_friction_nm_s", "torque_lag_s"


def wrong_bench() -> str:
    """Every figure that a fit gives, but for the axes and the mounting."""
    bench = tomlkit.parse(bundled("bench")["air-bearing"].read_text()).unwrap()
    bench["body"]["inertia_kg_m2"] = np.multiply(1.3, bench["body"]["inertia_kg_m2"]).tolist()
    bench["air_bearing"]["com_offset_m"] = [0.7 * x for x in bench["air_bearing"]["com_offset_m"]]
    bench["imu"]["angle_random_walk_deg_rt_h"] *= 0.7
    bench["imu"]["bias_instability_deg_h"] *= 1.3
    bench["trackers"][0]["latency_s"] *= 1.3
    for wheel, factor in zip(bench["wheels"], (1.3, 0.7, 0.7, 1.3), strict=True):
        wheel.update({key: wheel.get(key, 1) * factor for key in WHEEL_KEYS})
    return tomlkit.dumps(bench)


class Rehearsal:
    def __init__(self, folder: Path, backend: str) -> None:
        self._folder, self._backend = folder, backend

    def hil(self, *words: str) -> str:
        command = [sys.executable, "-m", "hil", *words]
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"hil {' '.join(words)}\n{done.stdout}{done.stderr}")
        return done.stdout

    def run_to_end(self, scenario: str, bench: str, out: str) -> None:
        options = ["--backend", self._backend, "--telemetry", free_endpoint(), "--out", out]
        self.hil("run", scenario, "--bench", bench, "--true-bench", "air-bearing", *options)

    def peak_errors_deg(self, bench: str) -> np.ndarray:
        """For each slew, the median of some flights."""
        errors_deg = []
        for (name, limits), flight in itertools.product(LIMITS.items(), range(FLIGHTS)):
            (self._folder / "slew.toml").write_text(SLEW.format(limits=limits))
            self.run_to_end("slew.toml", bench, out := f"{name}-{Path(bench).stem}-{flight}")
            checks = json.loads((self._folder / out / "result.json").read_text())["checks"]
            errors_deg += [c["value"] for c in checks if c["name"] == "max_tracking_error_deg"]
        print(bench, np.round(errors_deg, 4), flush=True)
        return np.median(np.reshape(errors_deg, (-1, FLIGHTS)), axis=1)


def measure(folder: Path, backend: str) -> None:
    rehearsal = Rehearsal(folder, backend)
    (folder / (bench := "wrong.toml")).write_text(wrong_bench())
    before_deg = rehearsal.peak_errors_deg(bench)
    for what in ("gyro", "alignment", "wheels", "inertia", "balance"):
        rehearsal.run_to_end(f"identify-{what}", bench, what)
        bench = f"{what}.toml"
        print(rehearsal.hil("identify", what, what, "--write", bench), flush=True)
    after_deg, best_deg = map(rehearsal.peak_errors_deg, (bench, "air-bearing"))
    for name, before, after, best in zip(LIMITS, before_deg, after_deg, best_deg, strict=True):
        print(f"{name} limits: {before:.4f} deg before and {after:.4f} after", end=", ")
        print(f"which is {before / after:.1f} times less; {best:.4f} with the true bench")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["emulated", "sim"], default="emulated")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.keep:
            options.keep.mkdir()
        measure(options.keep or Path(folder), options.backend)


if __name__ == "__main__":
    main()
