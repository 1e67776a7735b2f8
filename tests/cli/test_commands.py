import json
import os

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.setup import bundled
from tests.runs import SHORT, angles_deg
from tests.support import SAMPLES, bench_data, scenario_data, write_files

FILES = {"result.json", "junit.xml", "run.mcap", "report.html", "run.log"}


def test_the_sample_files_run_unchanged_into_a_new_folder_each_time(hil, tmp_path):
    for _ in range(2):
        status, output, errors = hil("run", SAMPLES / "format1/scenario.toml")
        assert status == 0
        assert "PASS" in output
        assert "sun_clearance_deg" in output
        assert "step 1: hold" in errors
    first, second = (tmp_path / "runs").iterdir()
    assert set(os.listdir(first)) == set(os.listdir(second)) == FILES
    result = json.loads((first / "result.json").read_text())
    assert {"format", "verdict", "ticks", "checks", "timing", "events"} <= result.keys()
    assert {"name", "value", "limit", "passed"} <= result["checks"][0].keys()


def test_a_run_is_never_overwritten(hil, tmp_path):
    scenario = write_files(tmp_path, scenario_data(SHORT))
    assert hil("run", scenario, "--out", "out", "--no-record", "--seed", 5)[0] == 0
    before = (tmp_path / "out/result.json").read_bytes()
    status, _, errors = hil("run", scenario, "--out", "out")
    assert (status, "never overwritten" in errors) == (2, True)
    assert (tmp_path / "out/result.json").read_bytes() == before
    assert set(os.listdir(tmp_path / "out")) == {"result.json", "junit.xml", "run.log"}
    assert json.loads(before)["run"]["seed"] == 5


def test_a_failed_check_exits_1(hil, tmp_path):
    strict = scenario_data({**SHORT, "checks": {"max_final_error_deg": 0}})
    status, output, _ = hil("run", write_files(tmp_path, strict))
    assert status == 1
    assert "FAILED" in output


@pytest.mark.parametrize(
    ("scenario", "bench", "options", "words"),
    [
        ({"rate_Hz": 5}, {}, [], "scenario.toml: rate_Hz: unknown key 'rate_Hz'; did you mean"),
        ({"control": {"kd_per_s": 500}}, {}, [], "scenario.toml: control: "),
        ({}, {"control": {"kd_per_s": 500}}, [], "bench.toml: control: "),
        ({}, {"imu": {"device": None}}, ["--backend", "emulated"], "bench.toml: imu.device: is"),
        ({}, {}, ["--out", "bench.toml"], "cannot make the folder"),
        ({}, {}, ["--bench", "cubsat"], "did you mean 'cubesat'"),
        ({}, {}, ["--backend", "real"], "real"),
        ({}, {}, ["--seed", "-1"], "seed"),
    ],
)
def test_a_mistake_exits_2_and_leaves_nothing(hil, tmp_path, scenario, bench, options, words):
    path = write_files(tmp_path, scenario_data(scenario), bench_data(bench))
    status, _, errors = hil("run", path, *options)
    assert status == 2
    assert words in errors
    assert not (tmp_path / "runs").exists()


def test_plan_gives_the_papers_legs(hil):
    status, output, _ = hil("plan", "paper-case-1", "paper-case-2", "--json")
    cases = [([32.24, 103.67, 17.40], 5.41), ([42.25, 178.17, 62.55], 495.38)]
    assert status == 0
    for line, (angles, time_s) in zip(output.splitlines(), cases, strict=True):
        (slew,) = json.loads(line)["slews"]
        assert [leg["angle_deg"] for leg in slew["legs"]] == pytest.approx(angles, abs=0.05)
        assert sum(leg["duration_s"] for leg in slew["legs"]) == pytest.approx(time_s, rel=0.01)
        assert slew["duration_s"] == pytest.approx(time_s, rel=0.01)
        assert slew["planning_cpu_s"] > 0
    assert "178.17" in hil("plan", "paper-case-2")[1]


def test_plan_samples_at_the_scenarios_rate(hil):
    (slew,) = json.loads(hil("plan", "sun-avoidance", "--json", "--samples")[1])["slews"]
    boresights = Rotation.from_quat(slew["attitude_xyzw"]).apply([0, 0, 1])
    assert np.diff(slew["t_s"]) == pytest.approx(0.01)
    assert 0 <= slew["t_s"][-1] - slew["duration_s"] < 0.01
    assert angles_deg(boresights, [-0.20, -0.78, -0.59]).min() >= 15 - 1e-4
    assert angles_deg(boresights[-1], [-0.93, -0.25, 0.28]) < 1e-6


def test_plan_gives_a_line_for_each_scenario_whatever_goes_wrong(hil, tmp_path):
    into_the_sun = {"do": "slew", "to": {"boresight": [0, 0, 1], "direction": [1, 0, 0]}}
    blocked = write_files(tmp_path, scenario_data({**SHORT, "steps": [into_the_sun]}))
    assert hil("plan", blocked, "sun-avoidance")[0] == 1
    status, output, _ = hil("plan", blocked, "nowhere", "sun-avoidance", "--json")
    assert status == 2
    assert [next(iter(json.loads(line))) for line in output.splitlines()] == [
        "error",
        "error",
        "slews",
    ]


def test_init_writes_files_that_pass_and_keeps_what_is_there(hil, tmp_path):
    assert hil("init", "lab")[0] == 0
    assert hil("run", "lab/scenario.toml", "--no-record")[0] == 0
    (tmp_path / "lab/bench.toml").unlink()
    (tmp_path / "lab/scenario.toml").write_text("mine")
    assert hil("init", "lab")[0] == 2
    assert os.listdir(tmp_path / "lab") == ["scenario.toml"]
    assert (tmp_path / "lab/scenario.toml").read_text() == "mine"


def test_inits_scenario_can_be_run_on_inits_air_bearing(hil, tmp_path):
    hil("init")
    bench = tmp_path / "bench.toml"
    bench.write_text(bench.read_text().replace("# [air_bearing]\n# ", "[air_bearing]\n"))
    status, output, _ = hil("run", "scenario.toml", "--no-record")
    assert (status, "tilt_clearance_deg" in output) == (0, True)


def test_list_names_all_that_is_bundled(hil):
    output = hil("list")[1]
    assert all(name in output for name in [*bundled("scenario"), *bundled("bench"), "odrive"])


def test_emulate_does_not_overwrite_a_users_bench(hil, tmp_path):
    status, _, errors = hil("emulate", write_files(tmp_path), "--write-bench", "bench.toml")
    assert (status, "not overwritten" in errors) == (2, True)
