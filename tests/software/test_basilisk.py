"""The example in which Basilisk's modules are the flight software. `make test-basilisk` runs it."""

import json
import os
import shutil

import pytest
import tomlkit

from tests.processes import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def fly(hil, tmp_path):
    """Runs the example with its gain scaled; returns the exit status and the failed checks."""
    if not (python := os.environ.get("HIL_BASILISK_PYTHON")):
        give_up = pytest.fail if os.environ.get("HIL_REQUIRE_BASILISK") else pytest.skip
        give_up("set HIL_BASILISK_PYTHON to a Python that has Basilisk, or run make test-basilisk")

    def run(sign):
        shutil.copy(ROOT / "examples/basilisk/adcs.py", tmp_path)
        scenario = tomlkit.parse((ROOT / "examples/basilisk/scenario.toml").read_text())
        scenario["software"]["command"][0] = shutil.which(python) or str(ROOT / python)
        scenario["software"]["options"]["k_nm"] *= sign
        (tmp_path / "scenario.toml").write_text(tomlkit.dumps(scenario))
        status, *said = hil("run", "scenario.toml", "--no-record", "--out", "out")
        print(*said)
        checks = json.loads((tmp_path / "out/result.json").read_text())["checks"]
        return status, [check["name"] for check in checks if not check["passed"]]

    return run


def test_basilisk_flies_a_slew_and_passes(fly):
    assert fly(1) == (0, [])


def test_it_fails_with_its_gain_flipped(fly):
    status, failed = fly(-1)
    assert status == 1
    assert "max_final_error_deg" in failed
