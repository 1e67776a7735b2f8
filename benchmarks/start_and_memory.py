"""How long `hil run` takes with and without compiled code, and its memory against run length."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def hold(folder: Path, duration_s: float, *options: str) -> tuple[float, float, str]:
    """A run's time from launch to exit, its peak memory in MB, and what it said."""
    scenario = folder / "hold.toml"
    steps = f'steps = [{{ do = "hold", duration_s = {duration_s} }}]'
    scenario.write_text(f'format = 1\nbench = "cubesat"\n{steps}\n')
    began_s = time.perf_counter()
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "hil", "run", str(scenario), "--out", out, *options]
        cache = {"NUMBA_CACHE_DIR": str(folder)}
        run = subprocess.Popen(command, env=os.environ | cache, stdout=log, stderr=log)
        _, status, usage = os.wait4(run.pid, 0)
        assert status == 0
        log.seek(0)
        return time.perf_counter() - began_s, usage.ru_maxrss / 1024, log.read()


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        time_s, _, said = hold(folder, 0.1)
        print(f"first run: {time_s:.1f} s; says that it is compiling: {'compiling' in said}")
        runs = [hold(folder, 0.1) for _ in range(5)]
        time_s, said = statistics.median(run[0] for run in runs), runs[0][2]
        print(f"later runs: {time_s:.2f} s; says that it is compiling: {'compiling' in said}")
        time_s = statistics.median(hold(folder, 0.1, "--no-record")[0] for _ in range(5))
        print(f"with no recording or report: {time_s:.2f} s")
        short_mb, long_mb = hold(folder, 360)[1], hold(folder, 7200)[1]
        print(f"6 minutes: {short_mb:.0f} MB; 2 hours: {long_mb:.0f} MB; {long_mb / short_mb:.3f}x")


if __name__ == "__main__":
    main()
