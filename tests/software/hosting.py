"""Scenarios for the controller in `lab`, in each of its hosts."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.runs import SHORT, Run
from tests.support import SAMPLES, merged, scenario_data, write_files

LAB = Path(__file__).parent / "lab"
GOAL = [0, 0, 0.0262, 1]
SLEW = {"do": "slew", "guidance": "own", "to": {"attitude_xyzw": GOAL}, "duration_s": 8}
BRIEF = [{**SLEW, "duration_s": 1, "checks": {"max_final_error_deg": 180}}]  # too brief to arrive
FAILS = "segfault", "loop", "flood", "status", "nan", "tick", "no torque", "chatty", "start"


def compiled(folder, *flags):
    """Against the header of interface 1 as it was released, which must go on working."""
    if not shutil.which("gcc"):
        (pytest.fail if os.environ.get("HIL_REQUIRE_COMPILER") else pytest.skip)("needs gcc")
    library, strict = folder / "libpd.so", ["-std=c99", "-Wall", "-Werror", "-ffp-contract=off"]
    files = [f"-I{SAMPLES / 'interface1'}", LAB / "pd.c", "-o", library]
    subprocess.run(["gcc", "-shared", "-fPIC", *strict, *flags, *files], check=True)
    return library


def software(host="python", **options):
    """`host` is "python", "command", or a library's path."""
    table = {
        "python": {"python": f"{LAB / 'pd.py'}:Pd"},
        "command": {"command": [sys.executable, "-S", str(LAB / "pd.py")]},
    }.get(host, {"library": str(host)})
    return {**table, "options": options}


def failing(host, how, at=30):
    """One of FAILS. Only the first three suit a host that is not a library."""
    if host in ("python", "command"):
        return software(host, at=at, do=f"{how}()")
    return software(host, at=at, fail=1 + FAILS.index(how))


def changes(table, **more):
    return merged({**SHORT, "rate_hz": 50, "steps": [SLEW], "software": table}, more) | {
        key: None for key, value in more.items() if value is None
    }


def written(folder, table, bench=None, **more):
    return write_files(folder, scenario_data(changes(table, **more)), bench)


class Hosted(Run):
    def __init__(self, table, bench=None, *, attended=False, **more):
        super().__init__(changes(table, **more), bench, attended=attended)

    def finish(self):
        with contextlib.closing(self.loop):
            return super().finish()

    @property
    def answers(self):
        return [message for topic, message in self.messages if topic == "software"]

    def in_steps(self, name):
        return self.column(name)[self.column("step") >= 0]

    def published(self, name):
        return np.array([answer["telemetry"][name] for answer in self.answers])


def hosted(table=None, bench=None, **more):
    return Hosted(table or software(), bench, **more).finish()
