import re

import pytest

from tests.support import SAMPLES
from tests.testing.labs import PLUGIN, ended_idle


def test_a_project_that_does_not_use_it_is_left_alone(lab, commands):
    """Even one with a scenario lying about, and a package of its own named `hil`."""
    (lab.folder / "hil.py").write_text("OURS = True")
    (lab.folder / "test_other.py").write_text(
        "import sys\n"
        "def test():\n"
        "    assert not {'hil', 'drivers', 'numpy', 'numba', 'zmq', 'msgspec'} & set(sys.modules)\n"
        "    import hil\n"
        "    assert hil.OURS\n"
    )
    session = commands.python("-m", "pytest", *PLUGIN, "--strict-config")
    assert session.wait(60) == 0, session.output
    assert "collected 1 item" in session.output
    assert "gyrostat-hil:" not in session.output
    assert not (lab.folder / "runs").exists()


def test_listed_scenarios_are_tests_outside_testpaths_too_and_benches_are_not(lab):
    (lab.folder / "tests").mkdir()
    (lab.folder / "broken.toml").write_text("format = ")
    lab.configure("hil_scenarios = *.toml", "testpaths = tests")
    assert lab.run("--hil-seed", 7) == 1
    assert lab.outcomes == {"broken": "failed", "scenario": "passed"}
    assert "broken.toml: not valid TOML" in lab.said("broken")
    assert "\n" not in lab.said("broken")
    assert lab.result()["run"]["seed"] == 7
    assert ended_idle(lab.result())
    assert not lab.drawn


def test_a_named_scenario_is_a_test_and_automatic_fixtures_run_round_it(lab):
    (lab.folder / "conftest.py").write_text(
        "import pathlib, pytest\n"
        "@pytest.fixture(autouse=True)\n"
        "def power():\n"
        "    yield\n"
        "    assert '\"pass\"' in next(pathlib.Path('out').rglob('result.json')).read_text()\n"
        "    pathlib.Path('off').touch()\n"
    )
    assert lab.run("scenario.toml", "--hil-bench=cubesat", "--hil-out=out", "--hil-plots") == 0
    assert (lab.folder / "off").exists()
    (folder,) = lab.drawn
    assert '"bench": "cubesat"' in (folder / "result.json").read_text()


def test_a_failure_shows_the_check_its_margin_and_the_report(lab):
    lab.scenario({"checks": {"max_final_error_deg": 1e-5}})
    assert lab.run("scenario.toml", "--junitxml=junit.xml") == 1
    said, (folder,) = lab.said("scenario"), lab.runs()
    cone, error = (check["value"] for check in lab.result()["checks"])
    margins = dict(re.findall(r"(\w+): .* margin (\S+)", said))
    assert float(margins["max_final_error_deg"]) == pytest.approx(1e-5 - error, rel=1e-3)
    assert float(margins["sun_clearance_deg"]) == pytest.approx(cone, rel=1e-3)
    assert "FAILED max_final_error_deg" in said
    assert said.endswith(f"report: {folder / 'report.html'}")
    assert lab.drawn == [folder]
    assert f'name="hil_report" value="{folder}' in (lab.folder / "junit.xml").read_text()


@pytest.mark.slow
def test_a_failure_has_its_plots(lab, plots):
    lab.scenario({"checks": {"max_final_error_deg": 1e-5}})
    assert lab.run("scenario.toml") == 1
    assert re.search("<svg|<img", (lab.runs()[0] / "report.html").read_text())


@pytest.mark.parametrize(
    ("ini", "arguments", "words"),
    [
        ("", ["--hil-backend=hardware"], "add --hil-arm"),
        ("addopts = --hil-arm", ["--hil-backend=hardware"], "only on the command line"),
        ("hil_scenarios = senarios/*.toml", [], "matches no .toml file"),
    ],
)
def test_mistaken_options_run_nothing(lab, capsys, ini, arguments, words):
    lab.configure(ini)
    assert lab.run("scenario.toml", *arguments) == pytest.ExitCode.USAGE_ERROR
    assert words in capsys.readouterr().err
    assert not lab.runs()


def test_a_scenario_with_faults_is_skipped_on_hardware_before_any_link_is_opened(lab):
    lab.scenario({"faults": [{"at_s": 0, "device": "rw2", "kind": "error"}]})
    bench = (SAMPLES / "format1/bench.toml").read_text()
    bench = bench.replace("/dev/", f"{lab.folder}/").replace('"socketcan"', '"virtual"')
    (lab.folder / "bench.toml").write_text(bench)
    assert lab.run("scenario.toml", "--hil-backend=hardware", "--hil-arm") == 0
    assert "injects no faults" in lab.said("scenario")
    assert not lab.runs()
