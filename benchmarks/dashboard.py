"""What the dashboard and an open page cost a real-time run on the same host."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import re
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))  # the browser is the tests' own

from tests.dashboard.browsing import Browser
from tests.processes import Commands


def cpu_s(pid: int) -> float:
    """Of a process and its living descendants."""
    with contextlib.suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        below_s = sum(cpu_s(int(child)) for path in lists for child in path.read_text().split())
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + below_s
    return 0.0


def run_to_end(watched: bool) -> str:
    with contextlib.ExitStack() as stack:
        commands = Commands(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(commands.end_all)
        if watched:
            stack.callback((browser := Browser()).driver.quit)
            browser.driver.execute_cdp_cmd("Network.disable", {})  # the tests' log of requests
        run, shares = commands.run("sun-avoidance", "--dashboard" if watched else "--realtime"), ""
        run.wait_to_say("the wheels are armed")
        if watched:
            browser.open(re.search(r"http://\S+", run.output)[0])
            pids = run.children()["dashboard"], browser.driver.service.process.pid
            time.sleep(10)
            before_s = [*map(cpu_s, pids)]
            time.sleep(60)
            server, page = ((cpu_s(pid) - s) / 60 for pid, s in zip(pids, before_s, strict=True))
            shares = f"; of one core, the server {server:.1%} and the browser {page:.1%}"
        run.wait()
        timing = json.loads((commands.folder / "out/result.json").read_text())["timing"]
    return (
        f"p99 computing {timing['compute_us']['p99']:.0f} us, "
        f"p99 lateness {timing['lateness_us']['p99']:.0f} us, "
        f"{timing['missed_deadlines']} missed, priority {timing['priority']}{shares}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=2)
    for _ in range(parser.parse_args().pairs):
        print("alone:  ", run_to_end(False), flush=True)
        print("watched:", run_to_end(True), flush=True)
