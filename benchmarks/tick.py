"""The processor time of a whole sim tick, against Basilisk's step, measured in turns."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from common import add_peer_options, run_peer

from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import run_lockstep

ROUNDS = 15  # a shared host can change its speed by half within a round


def tick_us(*, record: bool) -> float:
    """Over whole runs, with their set-up, planning and result files."""
    setup, ticks, began_s = load_setup("sun-avoidance"), 0, time.process_time()
    for _ in range(4):
        with tempfile.TemporaryDirectory() as folder:
            job = Job(setup, describe_run(setup, "sim", realtime=False), Path(folder), record)
            result = run_lockstep(job)
        assert result.verdict == "pass"
        ticks += result.ticks
    return (time.process_time() - began_s) / ticks * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_peer_options(parser)
    options = parser.parse_args()
    tick_us(record=True)  # loads the compiled code
    rounds = [
        (run_peer(options, "loop")["cpu_us_per_step"], tick_us(record=False), tick_us(record=True))
        for _ in range(ROUNDS)
    ]
    for index, name in enumerate(("Basilisk", "no recording", "recording")):
        time_us = statistics.median(figures[index] for figures in rounds)
        ratios = [figures[index] / figures[0] for figures in rounds]
        print(
            f"{name:13} {time_us:5.1f} us  {statistics.median(ratios):.2f} times Basilisk", end=""
        )
        print(f" ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
