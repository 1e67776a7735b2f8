import json

import pytest
from rich.text import Text

from hil.cli import terminal
from hil.cli.findings import Printer
from hil.commissioning.findings import Finding, Level
from hil.escaping import escaped
from tests.runs import SHORT
from tests.support import bench_data, scenario_data, write_files
from tests.testing.labs import Lab

NAME = "a\x1b[2K\x9b\u202e\u2028\nPASS: every check passed"
SHOWN = r"a\x1b[2K\x9b\u202e\u2028"
FAILING = {
    **SHORT,
    "name": NAME,
    "keep_out": [{**SHORT["keep_out"][0], "name": NAME}],
    "checks": {"max_final_error_deg": 1e-9},
}


def is_harmless(text):
    lines = text.split("\n")
    return all(line == escaped(line) and not line.lstrip().startswith("PASS") for line in lines)


def test_only_control_characters_change():
    assert escaped("\0\t\r\n\x7f\x85\u2066") == r"\x00\t\r\n\x7f\x85\u2066"
    assert escaped(plain := "3° µ 太陽 C:\\runs می\u200cروم") == plain


def test_a_styled_line_keeps_its_styles():
    console = terminal.console()
    console.record = True
    console.print(Text.assemble("\x1b", ("FAIL", "red"), "\n"))
    assert console.export_text(styles=True) == "\\x1b\x1b[31mFAIL\x1b[0m\n\n"


def test_a_run_with_such_names_runs_and_forges_nothing(hil, tmp_path):
    bench = bench_data()
    bench["wheels"][0]["name"] = f"w{NAME}"
    faults = [{"at_s": 0.5, "device": f"w{NAME}", "kind": "error"}]
    scenario = write_files(tmp_path, scenario_data({**FAILING, "faults": faults}), bench)
    status, output, errors = hil("run", scenario, "--out", NAME)
    assert status in (1, 3)
    exported = hil("export", NAME, "--csv", f"{NAME}.csv")[2]
    missing = hil("run", f"{NAME}.toml")[2]
    for text in output, errors, (tmp_path / NAME / "run.log").read_text(), exported, missing:
        assert (SHOWN in text, is_harmless(text)) == (True, True), text
    result = json.loads((tmp_path / NAME / "result.json").read_text())
    assert f"{NAME}_clearance_deg" in [check["name"] for check in result["checks"]]


def test_what_a_device_says_is_escaped_in_a_check(capsys):
    Printer().show(NAME, [Finding(Level.FACT, NAME, NAME)])
    output = capsys.readouterr().out
    assert (output.count(SHOWN), is_harmless(output)) == (3, True)


@pytest.mark.parametrize("ending", ["run.finish()", "raise InputError(NAME)", "pytest.skip(NAME)"])
def test_pytest_shows_such_names_escaped(ending, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hil.analysis.report.of_run.add_plots", lambda *_: None)
    lab = Lab(tmp_path)
    lab.scenario(FAILING)
    lab.tests(f"NAME = {NAME!a}\ndef test(hil_run):\n run = hil_run('scenario.toml')\n {ending}")
    lab.run("-rs", "--color=no")
    output = capsys.readouterr().out
    assert (SHOWN in output, is_harmless(output)) == (True, True), output
