import json

import numpy as np
import pytest
import tomlkit
from scipy.spatial.transform import Rotation

from hil.ground import load_recording
from hil.telemetry.recording import Recording
from tests.runs import SHORT
from tests.support import bench_data, mostly_slow, scenario_data, write_files

RUN = "scenario.toml", "--true-bench", "true.toml"


def write(folder, true, scenario=SHORT):
    write_files(folder, scenario_data(scenario))
    (folder / "true.toml").write_text(tomlkit.dumps(true))


def test_the_plant_is_the_true_bench_and_the_run_says_so(hil, tmp_path):
    inertia = 1.3 * np.array(bench_data()["body"]["inertia_kg_m2"])
    write(tmp_path, true := bench_data({"body": {"inertia_kg_m2": inertia.tolist()}}))
    assert hil("run", *RUN, "--out", "out")[0] == 0
    state = load_recording(tmp_path / "out").state
    axes = np.array([wheel["axis"] for wheel in true["wheels"]]) / np.sqrt(3)
    wheels_nms = 5e-5 * state["wheel_speed_rad_s"] @ axes
    body_nms = state["truth_rate_rad_s"] @ inertia
    assert np.abs(body_nms + wheels_nms).max() < 0.02 * np.abs(body_nms).max()
    assert Recording(tmp_path / "out").header["true-bench"] == tomlkit.dumps(true)
    assert "--true-bench true-bench.toml" in (tmp_path / "out/report.html").read_text()


def test_fixes_are_as_late_as_the_true_bench_says_and_dated_by_the_other(hil, tmp_path):
    turn = {"do": "slew", "to": {"attitude_xyzw": [0, 0, 0.2, 1]}, "max_rate_deg_s": 2}
    write(tmp_path, bench_data(each_tracker={"latency_s": 0.13}), SHORT | {"steps": [turn]})
    hil("run", *RUN, "--out", "out")
    state = load_recording(tmp_path / "out").state
    truth, estimate = (Rotation.from_quat(state[f"{k}_xyzw"]) for k in ("truth", "estimate"))
    behind_deg = (estimate.inv() * truth).as_rotvec(degrees=True)[(abs(state["t_s"] - 10) < 1), 2]
    assert behind_deg.mean() == pytest.approx(2 * 0.03, rel=0.2)


@pytest.mark.parametrize("options", mostly_slow(["--backend=emulated", "--realtime"], quick=0))
def test_real_time_backends_play_it_too_on_the_benchs_wiring(commands, options):
    turned = Rotation.from_rotvec([0, 0, 1], degrees=True).as_quat().tolist()
    unwired = {"device": None}
    true = bench_data(
        {"links": None, "imu": unwired},
        each_wheel=unwired,
        each_tracker=unwired | {"mounting_xyzw": turned},
    )
    write(commands.folder, true)
    run = commands.run(*RUN, options)
    assert run.wait(120) == 1, run.output
    checks = json.loads((commands.folder / "out/result.json").read_text())["checks"]
    assert checks[-1]["value"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("true", "options", "words"),
    [
        (bench_data(each_tracker={"name": "st"}), [], "trackers ['st'], but the bench has"),
        (bench_data({"wheels": bench_data()["wheels"][::-1]}), [], "true.toml: has wheels ['rw4',"),
        (bench_data({"format": 2}), [], "true.toml: format"),
        (bench_data({"body": {"max_rate_deg_s": 1}}), [], "true.toml: initial.rate_deg_s"),
        (bench_data(), ["--backend", "hardware"], "a rig is its own truth"),
    ],
)
def test_a_true_bench_that_cannot_stand_in_is_refused(hil, tmp_path, true, options, words):
    write(tmp_path, true, SHORT | {"initial": {"rate_deg_s": [0, 0, 2]}})
    status, _, errors = hil("run", *RUN, *options)
    assert (status, words in errors) == (2, True), errors
    assert not (tmp_path / "runs").exists()
