"""`hil doctor`: the host's timing, under the privileges that a run would get."""

from __future__ import annotations

import platform
import time
from collections import Counter
from pathlib import Path

from hil.cli.findings import Printer
from hil.commissioning.host import PROBE_PERIOD_S, Host, judge_host
from hil.errors import AbortError
from hil.runtime import signals
from hil.runtime.pacing import Pacer, real_time


def _governor(cpu: int | None) -> str:
    path = Path(f"/sys/devices/system/cpu/cpu{cpu or 0}/cpufreq/scaling_governor")
    try:
        return path.read_text().strip()
    except OSError:  # the system does not say
        return ""


def _measure(seconds: float) -> Host:
    late_us: Counter[int] = Counter()
    with signals.caught() as heard, real_time() as granted:
        pacer, start_s = Pacer(PROBE_PERIOD_S, time.monotonic, time.sleep), time.monotonic()
        while (taken_s := time.monotonic() - start_s) < seconds:
            if heard:
                raise AbortError(f"interrupted by {heard[0]}")
            late_s, skipped = pacer.wait()
            # A stall between two waits shows only as skipped deadlines.
            late_us[round(1e6 * max(late_s, (skipped - 0.5) * PROBE_PERIOD_S))] += 1
    priority, locked = granted["priority"], granted["memory_locked"]
    return Host(taken_s, late_us, priority, locked, _governor(granted["cpu"]), platform.version())


def examine_host(seconds: float) -> int:
    printer = Printer()
    printer.show(f"Waking every millisecond for {seconds:g} s. Load the host as a run would.", [])
    printer.show("Host", list(judge_host(_measure(seconds))))
    return printer.conclude()
