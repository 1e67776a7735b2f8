"""A lab's own `drivers`, `scenarios` and `tests`, beside a checkout that has those folders too."""

import pytest

from tests.processes import ROOT

PLACES = {"folder": "{}/mine.py", "module": "{}.py", "package": "{}/__init__.py"}
OURS = """
from hil import plugins
from hil.config.setup import bundled

for group in ("driver", "emulator", "link", "backend"):
    assert [plugins.load(group, name) for name in plugins.installed(group)]
assert "z-slew" in bundled("scenario") and "cubesat" in bundled("bench")
"""
RUN = """
def test_a_bundled_scenario(hil_run):
    hil_run("z-slew", steps=[{"do": "hold", "duration_s": 0.1}]).finish()
"""


def make_lab(folder, form):
    """Returns source that fails unless it imports what is written here."""
    source = ""
    for name in ("drivers", "scenarios", "tests"):
        path = folder / PLACES[form].format(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("OWNER = 'lab'")
        module = f"{name}.mine" if form == "folder" else name
        source += f"import {module}\nassert {module}.OWNER == 'lab'\n"
    return source


@pytest.mark.parametrize("form", PLACES)
def test_under_python_with_the_lab_first_on_the_path(commands, form):
    (commands.folder / "script.py").write_text(make_lab(commands.folder, form) + OURS)
    run = commands.python("script.py")
    assert run.wait(60) == 0, run.output


@pytest.mark.parametrize("form", PLACES)
@pytest.mark.slow
def test_under_pytest_with_the_lab_last_on_the_path(commands, form):
    lab = commands.folder / "lab"
    (commands.folder / "test_mine.py").write_text(OURS + make_lab(lab, form) + RUN)
    run = commands.python("-m", "pytest", "test_mine.py", path=lab)
    assert run.wait(300) == 0, run.output
    assert "1 passed" in run.output


def test_a_checkout_has_no_package_that_a_wheel_lacks():
    """An editable install puts the checkout on the path, where a package hides a lab's folder."""
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages == {"hil", "firmware_iface", "pytest_gyrostat_hil"}
