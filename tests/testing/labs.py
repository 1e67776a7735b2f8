"""A small lab's repository, and pytest sessions in it."""

import json
import textwrap
import uuid

import pytest

from tests.runs import SHORT
from tests.support import scenario_data, write_files

PLUGIN = "-p", "pytest_gyrostat_hil", "-p", "no:cacheprovider"
BRIEF = {**SHORT, "steps": [{"do": "hold", "duration_s": 0.2}]}
HEAD = """
import pathlib, time
import pytest
from hil.errors import *

def yaw(angle_deg):
    import numpy as np
    return np.array([0, 0, np.tan(np.radians(angle_deg / 2)), 1])
"""
# With no guard, this pitches the boresight into the cone at 3 s.
INTO_THE_CONE = {
    "safety": {"guard": False},
    "keep_out": [
        {"name": "sun", "boresight": [0, 0, 1], "direction": [1, 0, 2], "half_angle_deg": 22}
    ],
    "steps": [
        {"do": "torque", "body_nm": [0, 0.002, 0], "duration_s": 2},
        {"do": "torque", "body_nm": [0, -0.002, 0], "duration_s": 2},
    ],
    "checks": None,
}


class Lab:
    def __init__(self, folder):
        self.folder, self.reports = folder, {}
        (folder / "pytest.ini").write_text("[pytest]\n")
        self.scenario()

    def scenario(self, changes=None, bench=None):
        write_files(self.folder, scenario_data({**BRIEF, **(changes or {})}), bench)

    def configure(self, *lines):
        (self.folder / "pytest.ini").write_text("\n".join(["[pytest]", *lines]))

    def tests(self, source):
        """Each file has a name of its own, as sessions in one process share their modules."""
        path = self.folder / f"test_{uuid.uuid4().hex[:8]}.py"
        path.write_text(HEAD + textwrap.dedent(source))

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.reports[report.nodeid.rpartition("::")[2]] = report

    def run(self, *arguments):
        """In this process. Returns the exit status."""
        options = "--import-mode=importlib", "--capture=sys", "-p", "no:faulthandler"
        return pytest.main([*PLUGIN, *options, *map(str, arguments)], [self])

    def passes(self, source, *arguments):
        self.tests(source)
        assert self.run(*arguments) == 0

    @property
    def outcomes(self):
        return {name: report.outcome for name, report in self.reports.items()}

    def said(self, name):
        return self.reports[name].longreprtext

    def runs(self, name=""):
        return sorted(self.folder.glob(f"runs/*/*{name}/"))

    def result(self, name=""):
        (folder,) = self.runs(name)
        return json.loads((folder / "result.json").read_text())


def ended_idle(result):
    return result["events"][-1]["text"] == "the wheels are idle"
