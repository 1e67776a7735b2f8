"""The real-time loop: at 1 kHz against an empty loop, and with ten subscribers against none."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import tomlkit

from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.runtime.pacing import Pacer, real_time
from hil.runtime.realtime.cache_warmer import CacheWarmer
from tests.processes import free_endpoint

LISTENER = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.subscribe("")
socket.connect(sys.argv[1])
if sys.argv[2] == "0":
    socket.rcvhwm = 1
    time.sleep(600)
while True:
    socket.recv_multipart()
"""


def flown(rate_hz: int, subscribers: int = 0) -> tuple[dict, int]:
    """The timing and the ticks of a recorded slew round the Sun. The first subscriber stalls."""
    scenario = tomlkit.parse(bundled("scenario")["sun-avoidance"].read_text())
    scenario["rate_hz"], scenario["steps"][1]["duration_s"] = rate_hz, 3
    scenario["steps"][0].update(guidance="min-time", max_rate_deg_s=12, max_accel_deg_s2=3)
    endpoint = free_endpoint()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "s.toml").write_text(tomlkit.dumps(scenario))
        for index in range(subscribers):
            listener = subprocess.Popen([sys.executable, "-c", LISTENER, endpoint, str(index)])
            stack.enter_context(listener)
            stack.callback(listener.kill)
        command = ["-m", "hil", "run", folder / "s.toml", "--realtime", "--out", folder / "out"]
        subprocess.run(
            [sys.executable, *command, "--telemetry", endpoint], check=True, capture_output=True
        )
        result = json.loads((folder / "out/result.json").read_text())
    return result["timing"], result["ticks"]


def missed_by_an_empty_loop(ticks: int) -> int:
    """It wakes as early as ours, and spins until the deadline, but runs nothing."""
    cost_s = CacheWarmer(load_setup("sun-avoidance")).cost_s
    with real_time():
        nothing = SimpleNamespace(cost_s=cost_s, tick=lambda: None)
        pacer = Pacer(1e-3, time.monotonic, time.sleep, nothing)
        return sum(pacer.wait()[1] for _ in range(ticks))


def stolen_s() -> float:
    """For how long a virtual machine's host has kept its processors waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def kilohertz(rounds: int) -> None:
    rows = []
    for _ in range(rounds):
        before_s = stolen_s()
        timing, ticks = flown(1000)
        stolen = (stolen_s() - before_s) / (ticks * 1e-3 * os.cpu_count())
        with ProcessPoolExecutor(1) as pool:  # it pins and locks its process
            empty = pool.submit(missed_by_an_empty_loop, ticks).result()
        rows.append((timing["compute_us"]["p99"], timing["missed_deadlines"], empty))
        print(f"{timing['compute_us']} us; missed {rows[-1][1]}, empty loop {empty}", end="; ")
        print(f"the host took {stolen:.1%} of the processors", flush=True)
    p99_us, ours, empty = zip(*rows, strict=True)
    print(f"median p99 {statistics.median(p99_us):.0f} us; missed {sum(ours)} against {sum(empty)}")


def subscribers(rounds: int) -> None:
    for rate_hz in (100, 1000):
        pairs = [
            [flown(rate_hz, n)[0]["compute_us"]["p99"] for n in (0, 10)] for _ in range(rounds)
        ]
        ratio = statistics.median(ten / none for none, ten in pairs)
        print(f"{rate_hz} Hz, p99 with none and with ten, us: {pairs}; median ratio {ratio:.2f}")


def main() -> None:
    parts = {work.__name__: work for work in (kilohertz, subscribers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    parts[options.part](options.rounds)


if __name__ == "__main__":
    main()
