"""The command, with its runs simulated in the test's own process."""

import json
import shlex
import shutil
import sys
import tempfile
import threading
from concurrent.futures import Future
from pathlib import Path

import pytest
from msgspec import structs

from hil.analysis.campaign.folder import Folder
from hil.analysis.campaign.inputs import pack
from hil.analysis.campaign.pools import rows_in_order
from hil.analysis.campaign.row import Row
from hil.analysis.campaign.worker import Simulator
from hil.errors import InputError
from hil.executive.scenario_file import load_setup
from hil.verdict.result import Check
from tests.analysis.campaign.campaigns import TRACKER, rows, write
from tests.support import bench_data, scenario_data


@pytest.fixture
def campaign(hil, tmp_path, monkeypatch):
    class InProcess:
        def __init__(self, inputs, workers):
            self.workers = workers
            self.simulator = Simulator(
                inputs, Path(tempfile.mkdtemp(dir=tmp_path)), threading.Event()
            )

        def submit(self, run):
            call.completed.append(run)
            (future := Future()).set_result(self.simulator.simulate(run))
            return future

        def close(self):
            pass

    def call(scenario, runs, *options, out="out"):
        call.completed = []
        return hil("campaign", scenario, "--runs", runs, "--out", out, *options)

    monkeypatch.setattr("hil.cli.campaign.LocalPool", InProcess)
    monkeypatch.setattr("hil.analysis.campaign.plot.plot", lambda *given: given[-1].touch())
    monkeypatch.setattr("sys.path", list(sys.path))
    return call


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_failure_is_repeated_by_its_command_without_the_first_files(campaign, hil, tmp_path):
    status, output, _ = campaign(write(tmp_path / "lab", TRACKER), 6, out="my runs")
    shutil.rmtree(tmp_path / "lab")
    failed = [row for row in rows(tmp_path / "my runs") if row["verdict"] != "pass"]
    commands = (tmp_path / "my runs/repeat.txt").read_text().splitlines()
    assert (status, len(commands)) == (1, len(failed))
    assert 0 < len(failed) < 6
    assert f"hil run 'my runs/failed/run-{failed[0]['run']}.toml'" in output
    assert hil(*shlex.split(commands[0])[1:], "--out", "again")[0] == 1
    result = json.loads((tmp_path / "again/result.json").read_text())
    assert result["run"]["seed"] == int(failed[0]["seed"])
    assert all(f"{c['value']:.6g}" == failed[0][c["name"]] for c in result["checks"])
    assert hil("replay", "again", "--verify")[0] == 0
    summary = json.loads((tmp_path / "my runs/summary.json").read_text())
    assert (summary["format"], summary["verdicts"]["fail"]) == (1, len(failed))


def test_with_no_dispersions_the_seed_varies(campaign, tmp_path):
    status, output, errors = campaign(write(tmp_path), 3)
    assert status == 0
    assert "only the seed varies" in errors
    assert "3 of 3 runs passed; the pass rate is at least 36.84%" in output
    assert len({row["max_final_error_deg"] for row in rows(tmp_path / "out")}) == 3


@pytest.mark.slow
def test_no_column_holds_a_timing(campaign, tmp_path):
    bounds = [{"field": "compute_s", "max": 0}, {"field": "guard_nm", "max": 1}]
    status, _, errors = campaign(write(tmp_path, checks={"bounds": bounds}), 1)
    assert (status, "compute_s depends on the machine" in errors) == (0, True)
    assert [name for name in rows(tmp_path / "out")[0] if ".max" in name] == ["guard_nm.max"]


def test_a_single_run_ignores_dispersions(hil, tmp_path):
    scenario = write(tmp_path, {**TRACKER, "min": 2})
    assert hil("run", scenario, "--no-record")[0] == 0


def test_an_invalid_draw_and_one_with_no_plan_are_rows(campaign, hil, tmp_path):
    negative = {"key": "truth.friction_scale", "min": -2, "max": -1}
    assert campaign(write(tmp_path, negative), 2)[0] == 1
    for row in rows(tmp_path / "out"):
        assert (row["verdict"], row["reason"][:30]) == ("error", "truth.friction_scale: expected")
    assert hil("run", "out/failed/run-1.toml")[0] == 2
    wide = {"key": "keep_out[0].half_angle_deg", "min": 100, "max": 110}
    assert campaign(write(tmp_path, wide, steps=scenario_data()["steps"]), 1, out="wide")[0] == 1
    (row,) = rows(tmp_path / "wide")
    assert row["verdict"] == "fail"
    assert "sun" in row["reason"]


def test_a_bug_in_one_run_is_a_row(campaign, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.analysis.campaign.worker.Lockstep.verdict", lambda *_: 1 / 0)
    assert campaign(write(tmp_path), 1)[0] == 1
    assert "raised ZeroDivisionError" in rows(tmp_path / "out")[0]["reason"]


def test_a_campaign_cut_anywhere_resumes_to_the_same_files(campaign, tmp_path):
    scenario, out = write(tmp_path, TRACKER), tmp_path / "out"
    campaign(scenario, 4)
    whole, checkpoint = contents(out), out / "journal.jsonl"
    for cut, again in ((1, [3]), (len(whole[checkpoint].splitlines()[-1]) + 9, [2, 3]), (0, [])):
        checkpoint.write_bytes(whole[checkpoint][: len(whole[checkpoint]) - cut])
        (out / "runs.csv").write_text("run,se")
        shutil.rmtree(out / "failed")
        scenario.write_text(f"# only a comment\n{scenario.read_text()}")
        campaign(scenario, 4)
        assert (campaign.completed, contents(out)) == (again, whole)
    campaign(scenario, 5)
    assert campaign.completed == [4]
    assert (out / "runs.csv").read_bytes().startswith(whole[out / "runs.csv"])


def test_another_campaigns_folder_is_refused_and_left_alone(campaign, tmp_path):
    scenario = write(tmp_path, TRACKER)
    campaign(scenario, 2)
    before = contents(tmp_path / "out")
    slower = bench_data({"body": {"max_rate_deg_s": 9}})
    for arguments, words in [
        ((scenario, 2, "--seed", 2), "different seed (1)"),
        ((write(tmp_path / "a", {**TRACKER, "max": 3}), 2), "different scenario"),
        ((write(tmp_path / "b", TRACKER, bench=slower), 2), "different bench"),
        ((scenario, 1), "holds 2 runs already"),
        ((scenario, 2, "--workers", 1, "--scheduler", "tcp://127.0.0.1:1"), "not both"),
    ]:
        status, _, errors = campaign(*arguments)
        assert (status, words in errors) == (2, True), errors
    holder = Folder(tmp_path / "out", pack(load_setup(str(scenario))))
    assert "in use by another campaign" in campaign(scenario, 2)[2]
    holder.close()
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["runs.csv", "summary.json", "journal.jsonl"])
def test_a_users_file_is_not_overwritten(campaign, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert campaign(write(tmp_path), 1)[0] == 2
    assert contents(tmp_path / "out") == {tmp_path / "out" / name: b"mine"}
    assert "cannot write in" in campaign(write(tmp_path), 1, out=f"out/{name}")[2]


def test_names_stay_text_and_a_late_check_gets_a_column(tmp_path):
    folder = Folder(tmp_path / "out", pack(load_setup(str(write(tmp_path)))))
    folder.resume(2)
    folder.add(Row(0, "aborted", '@rw1: "lost",\r\nsilent'))
    folder.add(Row(1, "pass", "", [Check("=1+é", -2.0, 0, True, "max")]))
    folder.close()
    first, second = rows(tmp_path / "out")
    assert first["reason"] == '\'@rw1: "lost",\ufffd\ufffdsilent'
    assert (first["'=1+é"], second["'=1+é"]) == ("", "-2")
    assert load_setup(str(tmp_path / "out/failed/run-0.toml")).scenario.seed == int(first["seed"])


@pytest.mark.slow
def test_the_inputs_carry_the_target_the_law_and_its_modules(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    track = {"do": "track", "boresight": [0, 0, 1], "target": {"file": "../p.csv"}, "duration_s": 1}
    scenario = write(tmp_path / "lab", steps=[track], law={"source": "../mine.py:Law"})
    (tmp_path / "p.csv").write_text("t_s,x,y,z\n0,0.65,-0.35,-0.67\n1,0.65,-0.35,-0.66\n")
    (tmp_path / "law_counts.py").write_text("calls = []")
    (tmp_path / "mine.py").write_text(
        "from law_counts import calls\n"
        "class Law:\n"
        "    def torque_nm(self, tick):\n"
        "        calls.append(1)\n"
        "        raise ValueError(len(calls))\n"
    )
    inputs = pack(load_setup(str(scenario)))
    for name in ("p.csv", "law_counts.py", "mine.py"):
        (tmp_path / name).unlink()
    del sys.modules["law_counts"]
    simulator = Simulator(inputs, tmp_path / "elsewhere", threading.Event())
    assert [simulator.simulate(run).reason for run in (0, 1)] == [
        "law: raised ValueError(1) at mine.py:5"
    ] * 2
    with pytest.raises(InputError, match="but the campaign needs gyrostat-hil 0"):
        Simulator(structs.replace(inputs, versions="gyrostat-hil 0"), tmp_path, threading.Event())


@pytest.mark.parametrize(
    ("module", "files"),
    [
        ("drivers", ["drivers.py"]),
        ("drivers.gains", ["drivers/__init__.py", "drivers/gains.py"]),
        ("drivers.gains", ["drivers/gains.py"]),
    ],
    ids=["module", "package", "plain folder"],
)
def test_the_inputs_carry_a_labs_own_drivers(tmp_path, monkeypatch, module, files):
    setup = load_setup(str(write(tmp_path, law={"source": "mine.py:Law"})))
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("KP = 0.2")
    (tmp_path / "mine.py").write_text(
        f"from {module} import KP\nclass Law:\n    def torque_nm(self, tick): ...\n"
    )
    # A lab does not have this repository's `drivers` on its path.
    monkeypatch.setattr("sys.path", [p for p in sys.path if not Path(p, "drivers").exists()])
    try:
        inputs = pack(setup)
    finally:
        for name in ("drivers", "drivers.gains"):
            sys.modules.pop(name, None)
    assert sorted(inputs.files) == sorted(["bench.toml", "mine.py", *files])


def test_only_a_few_runs_are_in_hand_however_many_there_are():
    class Counting:
        workers, submitted = 2, 0

        def submit(self, run):
            self.submitted += 1
            (future := Future()).set_result(run)
            return future

    stream = rows_in_order(pool := Counting(), range(5, 10**9))
    assert [next(stream) for _ in range(100)] == list(range(5, 105))
    assert pool.submitted <= 132


def test_a_scheduler_without_dask_says_what_to_install(campaign, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = campaign(write(tmp_path), 1, "--scheduler", "tcp://127.0.0.1:1")
    assert (status, "[cluster]" in errors, (tmp_path / "out").exists()) == (2, True, False)
