"""A campaign of the dispersed sun-avoidance: its results, cost, speed-up, and sameness on Dask."""

from __future__ import annotations

import contextlib
import csv
import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.analysis.campaign.campaigns import cluster


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # with its workers'
    command_mb: float  # while it runs
    worker_mb: float
    peak_mb: float  # of any one process, the summary and the plot included


def campaign(out: Path, runs: int, *options: object) -> Cost:
    words = ["campaign", "sun-avoidance-dispersed", "--runs", runs, "--out", out, *options]
    assert not out.exists(), "it would be resumed"
    began_s, command_mb, worker_mb = time.perf_counter(), 0.0, 0.0
    with (out.parent / f"{out.name}.log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "hil", *map(str, words)], stdout=log, stderr=log
        )
    watched, due_s = psutil.Process(process.pid), 0.0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        time.sleep(0.02)
        if time.perf_counter() > due_s:
            due_s = time.perf_counter() + 1
            with contextlib.suppress(psutil.Error):
                for worker in watched.children():
                    worker_mb = max(worker_mb, worker.memory_info().rss / 2**20)
                    command_mb = max(command_mb, watched.memory_info().rss / 2**20)
    _, status, usage = ended
    assert os.waitstatus_to_exitcode(status) in (0, 1), Path(log.name).read_text()
    cpu_s = usage.ru_utime + usage.ru_stime
    return Cost(time.perf_counter() - began_s, cpu_s, command_mb, worker_mb, usage.ru_maxrss / 1024)


def same(first: Path, second: Path) -> bool:
    return (first / "runs.csv").read_bytes() == (second / "runs.csv").read_bytes()


def scale(folder: Path, runs: int = 1000) -> None:
    fixed, few, many = (campaign(folder / f"{n}", n, "--workers", 2) for n in (2, runs // 10, runs))
    with (folder / f"{runs}/runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    clearances = [float(row["sun_clearance_deg"] or "nan") for row in rows]
    print(f"passed: {sum(row['verdict'] == 'pass' for row in rows)} of {len(rows)}")
    print(f"incursions: {sum(not c >= 0 for c in clearances)}; least {min(clearances):.2f} deg")
    for name, start, small, large in zip(Cost._fields, fixed, few, many, strict=True):
        line = f"{name}: {small:.1f} for {runs // 10}, {large:.1f} for {runs}, {large / small:.2f}x"
        if name.endswith("_s"):
            line += f"; less the {start:.1f} of 2 runs, {(large - start) / (small - start):.2f}x"
        print(line)


def workers(folder: Path, runs: int = 1000) -> None:
    one, two = (campaign(folder / f"workers-{n}", runs, "--workers", n) for n in (1, 2))
    print(f"{runs} runs: one worker {one.wall_s:.1f} s, two {two.wall_s:.1f} s, ", end="")
    print(f"{one.wall_s / two.wall_s:.2f}x, start-up and plot included")
    fixed_s = campaign(folder / "workers-fixed", 1).wall_s
    ratio = (one.wall_s - fixed_s) / (two.wall_s - fixed_s)
    print(f"each less the {fixed_s:.1f} s of a single run: {ratio:.2f}x")
    print(f"the same runs.csv: {same(folder / 'workers-1', folder / 'workers-2')}")


def dask(folder: Path, runs: int = 100) -> None:
    campaign(folder / "local", runs, "--workers", 1)
    with cluster(2) as started:
        campaign(folder / "dask", runs, "--scheduler", started.scheduler_address)
    print(f"{runs} runs on Dask, the same runs.csv: {same(folder / 'local', folder / 'dask')}")


def main() -> None:
    parts = {part.__name__: part for part in (scale, workers, dask)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--runs", type=int, help="in place of each part's own; 30 or more")
    parser.add_argument("--out", type=Path, help="a new folder that keeps the campaigns")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        campaign(folder / "compile", 1)
        for name in options.only or parts:
            parts[name](folder, *filter(None, [options.runs]))


if __name__ == "__main__":
    main()
