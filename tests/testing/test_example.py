import shutil
from xml.etree import ElementTree

import pytest

from tests.processes import ROOT
from tests.testing.labs import PLUGIN


@pytest.mark.slow
def test_a_copy_of_the_example_passes_and_fails_with_a_wrong_sign_in_its_law(commands):
    leftovers = shutil.ignore_patterns("runs", ".venv", "__pycache__")
    shutil.copytree(ROOT / "examples/lab", commands.folder, ignore=leftovers, dirs_exist_ok=True)
    session = commands.python("-m", "pytest", *PLUGIN, "-n2", "--junitxml=junit.xml")
    assert session.wait(600) == 0, session.output
    suite = ElementTree.parse(commands.folder / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("skipped")) == ("9", "0")

    law = commands.folder / "laws/sliding.py"
    law.write_text(law.read_text().replace("- self.reach_rad_s2 *", "+ 1 * self.reach_rad_s2 *"))
    session = commands.python("-m", "pytest", *PLUGIN, "scenarios/home.toml")
    assert session.wait(600) == 1, session.output
    assert "FAILED max_final_error_deg" in session.output
