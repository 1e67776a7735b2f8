"""A lab's software in recordings, reports, replays, comparisons, campaigns and pytest."""

import hashlib
import json
import shlex
import shutil
import sys

import pytest
from mcap.reader import make_reader

from hil.executive.scenario_file import load_setup
from hil.software.identity import hashes_of
from hil.telemetry.recording import Recording
from tests.analysis.campaign.campaigns import rows
from tests.runs import SHORT
from tests.software.hosting import BRIEF, LAB, SLEW, changes, failing, software, written
from tests.telemetry.test_for_displays import plain
from tests.testing.conftest import lab  # noqa: F401

OWN = {"python": "pd.py:Pd"}


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_recording_and_the_report_show_what_was_tested_and_what_it_published(
    hil, tmp_path, library, plots
):
    shutil.copy(library, tmp_path)
    path = written(tmp_path, {"library": library.name}, steps=BRIEF, checks=None)
    assert hil("run", path, "--out", "out")[0] == 0
    recording, tested = Recording(tmp_path / "out"), {library.name: sha256(library)}
    assert json.loads(recording.header["run"])["software_sha256"] == tested
    assert [message["tick"] for _, message in recording.messages("software")] == [*range(50)]
    assert recording.result["run"]["software_sha256"] == tested
    with recording.path.open("rb") as file:
        schema, *_ = next(make_reader(file).iter_messages(["software"]))
    assert plain(schema := json.loads(schema.data))
    assert schema["properties"]["telemetry"]["properties"].keys() == {"inputs", "config"}
    page = (tmp_path / "out/report.html").read_text()
    shown = page.partition("Software under test")[2].partition("<h2>")[0]
    assert (sha256(library) in page, shown.count("<svg"), "inputs" in shown) == (True, 3, True)


@pytest.mark.parametrize(
    ("table", "others"),
    [
        ({"python": "src/main.py:A"}, []),
        ({"command": ["./run.sh", "src/main.py", "gains.csv", "--fast"]}, ["run.sh", "gains.csv"]),
        ({"python": "main.py:A", "folder": "src"}, []),
    ],
)
def test_the_hashes_cover_the_files_that_it_imports_or_is_given(tmp_path, table, others):
    files = {
        "src/main.py": "import json, gnc.filter\ndef later():\n    from tools import clip",
        "src/gnc/__init__.py": "",
        "src/gnc/filter.py": "from . import gains",
        "src/gnc/gains.py": "this is not Python",
        "src/tools.py": "import main",
        **dict.fromkeys(others, ""),
    }
    for name, text in {**files, "src/unused.py": ""}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o700)
    found = hashes_of(load_setup(str(written(tmp_path, table))))
    prefix = "src/" * ("folder" in table)
    assert {prefix + name: sha for name, sha in found.items()} == {
        name: sha256(tmp_path / name) for name in files
    }


def test_an_installed_package_is_hashed_without_what_it_depends_on(tmp_path):
    setup = load_setup(str(written(tmp_path, {"python": "tests.software.hosting:Hosted"})))
    names = [name.rpartition("tests/")[2] for name in hashes_of(setup)]
    assert sorted(names) == ["runs.py", "software/hosting.py", "support.py"]


def test_a_replay_uses_the_recorded_answers_or_else_the_named_scenarios_software(hil, tmp_path):
    shutil.copy(LAB / "pd.py", tmp_path)
    path = written(tmp_path, OWN | {"rate_hz": 10}, steps=BRIEF, checks=None)
    assert hil("run", path, "--out", "out")[0] == 0
    assert hil("replay", "out", "--verify", "--scenario", path)[0] == 0
    (tmp_path / "pd.py").write_text((LAB / "pd.py").read_text().replace("0.75", "0.7501"))
    assert hil("replay", "out", "--verify", "--scenario", path)[0] == 1
    (tmp_path / "pd.py").unlink()
    status, output, _ = hil("replay", "out", "--verify")
    assert (status, "recorded answers" in output) == (0, True)


def test_a_crash_replays_too(hil, tmp_path):
    assert hil("run", written(tmp_path, failing("python", "segfault")), "--out", "out")[0] == 3
    assert hil("replay", "out", "--verify")[0] == 0


@pytest.mark.slow
def test_compare_sets_its_own_guidance_beside_ours(hil, tmp_path):
    steps = [SLEW, {"do": "hold", "duration_s": 8}]
    path = written(tmp_path, software(follow="reference_xyzw"), steps=steps)
    assert hil("compare", path, "--out", "out")[0] == 0
    methods = json.loads((tmp_path / "out/compare.json").read_text())["methods"]
    assert [(each["method"], each["verdict"]) for each in methods] == [
        (name, "pass") for name in ("own", "sas", "min-time", "potential", "convex")
    ]
    assert methods[0]["peak_torque_nm"] > methods[1]["peak_torque_nm"]  # a jump, and a plan


@pytest.mark.parametrize("command", [["compare"], ["campaign", "--runs", 1, "--out", "out"]])
def test_firmware_is_refused_where_there_is_only_lockstep(hil, tmp_path, command):
    status, _, errors = hil(*command, written(tmp_path, {"firmware": True}))
    assert (status, "runs only in real time" in errors) == (2, True)


@pytest.mark.slow
def test_a_campaign_varies_its_options_and_outlives_its_crashes(hil, tmp_path):
    shutil.copy(LAB / "pd.py", tmp_path)
    options = {"kp": 1, "do": "kp > 1.1 and segfault()"}
    table = {"command": [sys.executable, "pd.py"], "options": options}
    varied = [{"key": "software.options.kp", "min": 0, "max": 1.6}]
    campaign = "campaign", written(tmp_path, table, dispersions=varied), "--out", "out", "--runs"
    assert hil(*campaign, 12, "--workers", 2)[0] == 1
    verdicts = {float(row["software.options.kp"]): row["verdict"] for row in rows(tmp_path / "out")}
    for verdict, low, high in (("fail", 0, 0.4), ("pass", 0.65, 1.1), ("aborted", 1.1, 2)):
        assert {found for kp, found in verdicts.items() if low < kp < high} == {verdict}
    again = shlex.split((tmp_path / "out/repeat.txt").read_text().splitlines()[0])
    assert hil(*again[1:], "--no-record")[0] in (1, 3)
    (tmp_path / "pd.py").write_text((LAB / "pd.py").read_text() + "\n")
    status, _, errors = hil(*campaign, 13)
    assert (status, "a different flight software" in errors) == (2, True)


@pytest.mark.slow
def test_a_campaign_stops_if_the_software_changes_under_it(hil, tmp_path):
    shutil.copy(LAB / "pd.py", tmp_path)
    table = OWN | {"options": {"stop": "open('pd.py', 'a').write('\\n')"}}
    path = written(tmp_path, table, steps=BRIEF)
    status, _, errors = hil("campaign", path, "--out", "out", "--runs", 3, "--workers", 1)
    assert (status, "not what the campaign began with" in errors) == (2, True)
    assert len(rows(tmp_path / "out")) == 1


FAILING_TESTS = """
@pytest.mark.parametrize("how", [1, 2, 3], ids=["segfault", "loop", "flood"])
def test_bad(hil_run, how):
    hil_run("scenario.toml", software={"options": {"fail": how, "at": 5}})

def test_next(hil_run):
    run = hil_run("scenario.toml")
    run.slew(attitude_xyzw=yaw(2), guidance="own", duration_s=6)
    assert run.hold(0.1)[-1]["error_deg"] < 0.1
"""


@pytest.mark.parametrize("backend", ["sim", pytest.param("emulated", marks=pytest.mark.slow)])
def test_pytest_goes_on_to_the_next_test(lab, library, backend):  # noqa: F811
    steps = [{"do": "hold", "duration_s": 1}]
    lab.scenario(changes(software(library) | {"step_timeout_s": 1}, steps=steps))
    lab.tests(FAILING_TESTS)
    assert lab.run("--hil-backend", backend) == 1
    assert lab.outcomes.pop("test_next") == "passed", lab.said("test_next")
    for how, words in (("segfault", "SIGSEGV"), ("loop", "hung"), ("flood", "flood of output")):
        assert words in lab.said(f"test_bad[{how}]")
        assert lab.result(how)["verdict"] == "aborted"


def test_pytest_can_lift_the_timeouts(lab):  # noqa: F811
    table = software(do="time.sleep(0.3 * (inputs.tick == 3))") | {"step_timeout_s": 0.1}
    lab.scenario(changes(table, steps=SHORT["steps"][1:]))
    assert [lab.run("scenario.toml", *more) for more in ([], ["--hil-no-timeouts"])] == [1, 0]
