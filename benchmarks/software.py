"""What a lockstep tick costs with each host, running the projects that `hil init` writes."""

from __future__ import annotations

import argparse
import contextlib
import io
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import tomlkit

from hil.analysis.report.of_run import verdict_page
from hil.cli.starting import write_templates
from hil.executive.scenario_file import load_setup
from hil.runtime.lockstep import run_lockstep
from hil.runtime.running import prepare

KINDS = ("c", "process", "fmu", "python")
OURS, RATE_HZ, HOLD_S = "built-in", 100, 120


def project(folder: Path, kind: str) -> Path:
    """Its scenario, with the software stepped in every tick and a long hold at the end."""
    with contextlib.redirect_stdout(io.StringIO()):
        write_templates(folder, "c" if kind == OURS else kind)
    if (folder / "Makefile").exists():
        subprocess.run(["make", "-s", "-C", folder], check=True)
    path = folder / "scenario.toml"
    data = tomlkit.parse(path.read_text()).unwrap() | {"rate_hz": RATE_HZ}
    data["steps"].append(hold := {"do": "hold", "duration_s": HOLD_S})
    data["software"].pop("rate_hz", None)
    if kind == OURS:
        del data["software"], data["checks"]
        data["steps"] = [hold]
    path.write_text(tomlkit.dumps(data))
    return path


def tick_us(path: Path, *, record: bool) -> float:
    """By the wall clock, over a whole run with its start and its result files."""
    with tempfile.TemporaryDirectory() as out:
        began_s = time.perf_counter()
        job = prepare(load_setup(str(path)), out=Path(out), record=record, report=verdict_page)
        result = run_lockstep(job)
        assert result.verdict == "pass", result.reason
        return (time.perf_counter() - began_s) / result.ticks * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        paths = {kind: project(Path(folder, kind), kind) for kind in (OURS, *KINDS)}
        tick_us(paths["c"], record=True)  # loads the compiled code
        for record in (False, True):
            print("with a recording" if record else "with no recording")
            times_us = [
                {kind: tick_us(path, record=record) for kind, path in paths.items()}
                for _ in range(rounds)
            ]
            for kind in paths:
                own_us = [each[kind] for each in times_us]
                ratio = statistics.median(each[kind] / each[OURS] for each in times_us)
                median_us, period_us = statistics.median(own_us), 1e6 / RATE_HZ
                print(
                    f"  {kind:9}{median_us:5.0f} us, {ratio:4.1f} times {OURS}, "
                    f"{period_us / median_us:3.0f} times real time "
                    f"({period_us / max(own_us):.0f} at worst)"
                )


if __name__ == "__main__":
    main()
