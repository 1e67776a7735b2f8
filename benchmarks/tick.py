"""The processor time of a whole sim tick, in turns with Basilisk's or another checkout's."""

from __future__ import annotations

import argparse
import contextlib
import functools
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import PIPE

from common import add_peer_options, run_peer

from hil.analysis.report.of_run import verdict_page
from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import run_lockstep

ROUNDS = 15  # a shared host can change its speed by half within a round


def tick_us(*, record: bool) -> float:
    """Over whole runs, with their set-up, planning and result files."""
    setup, ticks, began_s = load_setup("sun-avoidance"), 0, time.process_time()
    for _ in range(4):
        with tempfile.TemporaryDirectory() as folder:
            info = describe_run(setup, "sim", realtime=False)
            job = Job(setup, info, Path(folder), record, report=verdict_page)
            result = run_lockstep(job)
        assert result.verdict == "pass"
        ticks += result.ticks
    return (time.process_time() - began_s) / ticks * 1e6


def in_checkout(stack: contextlib.ExitStack, checkout: Path) -> Callable[[bool], float]:
    """`tick_us` of another checkout, in the .venv that `make demo` gives it."""
    serve = "import sys, tick\nfor n in sys.stdin: print(tick.tick_us(record=int(n)), flush=True)"
    command = [checkout.absolute() / ".venv/bin/python", "-c", serve]
    other = stack.enter_context(
        subprocess.Popen(command, cwd=checkout / "benchmarks", stdin=PIPE, stdout=PIPE, text=True)
    )

    def time_us(record: bool) -> float:
        print(int(record), file=other.stdin, flush=True)
        return float(other.stdout.readline())

    return time_us


def compare(base: str, timers: dict[str, Callable[[], float]], rounds: int) -> None:
    for timer in timers.values():  # loads the compiled code
        timer()
    times_us = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    for name in timers:
        time_us = statistics.median(each[name] for each in times_us)
        ratios = [each[name] / each[base] for each in times_us]
        print(f"{name:22} {time_us:5.1f} us  {statistics.median(ratios):.2f} times {base}", end="")
        print(f" ({min(ratios):.2f} to {max(ratios):.2f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_peer_options(parser, required=False)
    parser.add_argument("--before", type=Path, help="a checkout to time in place of Basilisk")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    options = parser.parse_args()
    kinds = {"no recording": False, "recording": True}
    ours = {name: functools.partial(tick_us, record=record) for name, record in kinds.items()}
    if options.before:
        with contextlib.ExitStack() as stack:
            theirs = in_checkout(stack, options.before)
            for name, record in kinds.items():
                timers = {"before": functools.partial(theirs, record), name: ours[name]}
                compare("before", timers, options.rounds)
    elif options.peer and options.peer_python:
        timers = {"Basilisk": lambda: run_peer(options, "loop")["cpu_us_per_step"], **ours}
        compare("Basilisk", timers, options.rounds)
    else:
        parser.error("give --before, or both --peer and --peer-python")


if __name__ == "__main__":
    main()
