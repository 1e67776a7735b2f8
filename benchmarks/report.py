"""The time, memory and size of a report, for a run of a minute and a run of an hour at 100 Hz."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomlkit

from hil.config.setup import bundled

_MOST_S, _MOST_MEMORY_MB, _MOST_SIZE_MB = 20, 1000, 10
_ADDED = """
import sys, time
from pathlib import Path
import hil.cli.run, hil.runtime.lockstep
began_s = time.perf_counter()
from hil.analysis.report.writing import write_report
write_report([Path(sys.argv[1])], None)
print(time.perf_counter() - began_s)
"""


def run_to_end(folder: Path, slews: int) -> Path:
    """To and fro round the Sun."""
    scenario = tomlkit.parse(bundled("scenario")["sun-avoidance"].read_text()).unwrap()
    there, hold = scenario["steps"]
    moves = [there, there | {"to": scenario["initial"]}]
    scenario["steps"] = [step for n in range(slews) for step in (moves[n % 2], hold)]
    (path := folder / "scenario.toml").write_text(tomlkit.dumps(scenario))
    command = [sys.executable, "-m", "hil", "run", path, "--out", folder / str(slews)]
    subprocess.run(command, check=True, capture_output=True)
    return folder / str(slews)


def measure(run: Path) -> bool:
    """`hil report`, from launch to exit. Returns whether it keeps to its bounds."""
    began_s = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "hil", "report", run], stderr=subprocess.PIPE)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    time_s, memory_mb = time.perf_counter() - began_s, usage.ru_maxrss * 1024 / 1e6
    size_mb = (run / "report.html").stat().st_size / 1e6
    result = json.loads((run / "result.json").read_text())
    print(
        f"{result['duration_s']:.0f} s, {result['ticks']} ticks: {time_s:.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} s of processor), {memory_mb:.0f} MB of memory, "
        f"a page of {size_mb:.2f} MB"
    )
    return time_s < _MOST_S and memory_mb < _MOST_MEMORY_MB and size_mb < _MOST_SIZE_MB


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        short = run_to_end(Path(name), 1)
        command = [sys.executable, "-c", _ADDED, str(short)]
        times_s = sorted(float(subprocess.check_output(command)) for _ in range(5))
        print(f"added to the short run, imports included: {times_s[2]:.2f} s")
        measure(short)
        if not measure(run_to_end(Path(name), 45)):
            sys.exit(f"over {_MOST_S} s, {_MOST_MEMORY_MB} MB of memory or {_MOST_SIZE_MB} MB")


if __name__ == "__main__":
    main()
