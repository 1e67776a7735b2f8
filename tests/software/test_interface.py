"""What a lab's software is given, and what its outputs do."""

import json
import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.software import interface
from hil.software.c_header import c_header
from tests.runs import angles_deg
from tests.software.hosting import BRIEF, GOAL, SLEW, compiled, hosted, software
from tests.support import bench_data

MOUNTING = Rotation.from_euler("zyx", [30, 50, -70], degrees=True)
MOUNTED = {"mounting_xyzw": MOUNTING.as_quat().tolist()}
CONES = {
    "keep_in": [{"boresight": [0, 0, 2], "direction": [0, 0.1, 1], "half_angle_deg": 50}],
    "keep_out": [
        {
            "boresight": [0, 0, 1],
            "direction": [2, 0, 0],
            "half_angle_deg": 20,
            "axis": [0, 0, 1],
            "rate_deg_s": 10,
            "exposure_budget_s": 1,
        }
    ],
}


def given(folder, bench=None, table=None, **more):
    """The run, the config and each step's inputs, as the software saw them."""
    path = folder / "given.jsonl"
    spy = software(
        "command",
        start=f"self.file = open({str(path)!r}, 'w', 1); print(json.dumps(config), file=self.file)",
        do="print(json.dumps(inputs), file=self.file)",
    )
    run = hosted(spy | (table or {}), bench, **more)
    config, *inputs = map(json.loads, path.read_text().splitlines())
    return run, config, inputs


def assert_fits(value, kind, shape=()):
    if shape:
        assert isinstance(shape[0], str) or len(value) == shape[0]
        for each in value:
            assert_fits(each, kind, shape[1:])
    elif isinstance(kind, interface.Message):
        assert list(value) == [field.name for field in kind.fields]
        for field in kind.fields:
            assert_fits(value[field.name], field.kind, field.shape)
    else:
        types = {"number": float, "integer": int, "flag": bool, "text": str, "options": dict}
        assert type(value) is types[kind]


def test_the_messages_have_the_listed_fields_and_the_files_figures(tmp_path):
    _, config, inputs = given(tmp_path, steps=BRIEF, **CONES)
    assert_fits(config, interface.CONFIG)
    for each in inputs:
        assert_fits(each, interface.INPUTS)
    assert (config["period_s"], config["inertia_kg_m2"][0]) == (0.02, [0.11, 0.004, -0.003])
    assert config["wheels"][1]["axis"] == pytest.approx(np.array([-1, 1, 1]) / 3**0.5)
    assert config["wheels"][1]["max_speed_rad_s"] == pytest.approx(628.3185)
    outside, inside = config["cones"]
    assert [outside["keep_in"], outside["soft"], inside["keep_in"]] == [False, True, True]
    assert np.degrees(inside["half_angle_rad"]) == pytest.approx(50)
    assert angles_deg(inside["direction"], [0, 0.1, 1]) < 1e-6
    moved, fixed = inputs[-1]["cone_directions"]
    assert angles_deg(moved, [1, 0, 0]) == pytest.approx(10 * inputs[-1]["t_s"], abs=0.01)
    assert fixed == inside["direction"]


def test_slower_software_gets_every_sample_raw_in_sensor_axes_and_dated(tmp_path):
    bench = bench_data({"imu": MOUNTED}, each_tracker=MOUNTED)
    truth = {"gyro_bias_deg_s": [0.3, 0, 0]}
    run, config, inputs = given(tmp_path, bench, {"rate_hz": 5}, truth=truth)
    assert config["period_s"] == 0.2
    assert [(each["tick"], each["t_s"]) for each in inputs] == [(n, n / 5) for n in range(40)]
    assert {len(each["gyro"]) for each in inputs[1:]} == {40}
    t_s = run.in_steps("t_s") - run.in_steps("t_s")[0]

    def true_at(name, samples):
        times_s = [sample["t_s"] for sample in samples]
        return np.transpose([np.interp(times_s, t_s, column) for column in run.in_steps(name).T])

    gyro = [sample for each in inputs[1:] for sample in each["gyro"]]
    sensed = MOUNTING.inv().apply(true_at("truth_rate_rad_s", gyro))
    offsets = np.degrees([sample["rate_rad_s"] for sample in gyro] - sensed)
    assert offsets.mean(axis=0) == pytest.approx([0.3, 0, 0], abs=0.01)
    assert offsets.std(axis=0).max() < 0.06 < np.degrees(sensed).std(axis=0).max()
    fixes = [fix for each in inputs[2:] for fix in each["trackers"][0] if fix["valid"]]
    seen = Rotation.from_quat([fix["attitude_xyzw"] for fix in fixes])
    errors = (Rotation.from_quat(true_at("truth_xyzw", fixes)) * MOUNTING).inv() * seen
    assert (len(fixes), np.degrees(errors.magnitude()).max() < 0.015) == (38, True)
    torques_nm = run.in_steps("wheel_torque_nm")[::10]
    assert (run.in_steps("wheel_torque_nm") == torques_nm.repeat(10, axis=0)).all()


def test_outliers_that_our_filter_drops_still_reach_it_and_nan_comes_as_invalid(tmp_path):
    faults = [
        {"at_s": 0.2, "duration_s": 0.02, "device": "imu", "kind": "outlier", "share": 1},
        {"at_s": 0.6, "duration_s": 0.02, "device": "imu", "kind": "corrupt", "share": 1},
        {"at_s": 0.6, "duration_s": 0.02, "device": "rw2", "kind": "corrupt", "share": 1},
    ]
    run, _, inputs = given(tmp_path, steps=BRIEF, faults=faults)
    gyro = [sample for each in inputs for sample in each["gyro"]]
    assert max(np.linalg.norm(sample["rate_rad_s"]) for sample in gyro) > 1.5
    assert np.abs(run.in_steps("rate_rad_s")).max() < 0.1
    assert {tuple(s["rate_rad_s"]) for s in gyro if not s["valid"]} == {(0, 0, 0)}
    assert [True, False, True, True] in [each["wheel_valid"] for each in inputs]


def test_the_goal_is_the_steps_from_its_first_tick_and_the_reference_is_planned_or_the_goal(
    tmp_path,
):
    pointing = {"boresight": [1, 0, 0], "direction": [1, 0, 0.05]}
    steps = [{"do": "slew", "to": SLEW["to"]}, {**SLEW, "to": pointing, "duration_s": 1}]
    _, _, inputs = given(tmp_path, steps=[*steps, {"do": "hold", "duration_s": 1}])
    planned, own, hold = ([each for each in inputs if each["step"] == n] for n in range(3))
    goal = Rotation.from_quat(GOAL)
    assert Rotation.from_quat([e["goal_xyzw"] for e in planned]).approx_equal(goal).all()
    assert np.abs(planned[0]["reference_xyzw"][2]) < 1e-3
    assert max(each["reference_rate_rad_s"][2] for each in planned) > 0.01
    goals = Rotation.from_quat(
        [e[key] for e in own + hold for key in ("goal_xyzw", "reference_xyzw")]
    )
    assert angles_deg(goals.apply([1, 0, 0]), pointing["direction"]).max() < 1e-6
    least_deg = angles_deg(goal.apply([1, 0, 0]), pointing["direction"])
    assert np.degrees((goal.inv() * goals).magnitude()) == pytest.approx(least_deg)
    assert len(own) == 50


def test_the_goal_of_its_own_track_is_on_the_target(tmp_path):
    target = {"direction": [1, 0, 0], "axis": [0, 0, 1], "rate_deg_s": 1}
    track = {"do": "track", "guidance": "own", "boresight": [1, 0, 0], "target": target}
    run, _, inputs = given(tmp_path, steps=[{**track, "duration_s": 6}])
    yaws_deg = Rotation.from_quat([each["goal_xyzw"] for each in inputs]).as_euler("zyx", True)
    assert yaws_deg[:, 0] == pytest.approx([each["t_s"] for each in inputs], abs=1e-3)
    assert np.degrees(inputs[100]["reference_rate_rad_s"]) == pytest.approx([0, 0, 1], abs=1e-3)
    assert run.check("max_final_error_deg").value == pytest.approx(2, abs=0.1)  # kd / kp behind


def test_one_wheels_torque_reaches_that_wheel_alone_and_turns_the_body_the_other_way():
    do = "outputs['wheel_torque_nm'] = [0, 1e-3 if inputs.tick < 25 else 1.0, 0, 0]"
    run = hosted(software(do=do), steps=BRIEF)
    assert run.in_steps("wheel_torque_nm").tolist() == [
        [0, torque_nm, 0, 0] for torque_nm in [1e-3] * 25 + [4e-3] * 25
    ]
    momentum = run.job.setup.bench.body.inertia_kg_m2 @ run.in_steps("truth_rate_rad_s")[25]
    assert momentum == pytest.approx(0.5e-3 * np.array([1, -1, -1]) / 3**0.5, rel=0.01)
    assert run.check("max_guard_s").passed


def test_a_torque_on_the_body_is_shared_among_the_wheels():
    do = "import numpy; outputs.update(wheel_torque_nm=None, body_torque_nm=numpy.eye(3)[2] / 1e3)"
    run = hosted(software(do=do), steps=BRIEF)
    momentum = run.job.setup.bench.body.inertia_kg_m2 @ run.in_steps("truth_rate_rad_s")[25]
    assert momentum == pytest.approx([0, 0, 0.5e-3], abs=5e-6)


def test_every_host_is_given_the_same_numbers_and_makes_the_same_run(library):
    bench = bench_data()
    bench["trackers"].append({**bench["trackers"][0], **MOUNTED, "name": "second", "rate_hz": 80})
    options = {"kp": 1.1, "on": True, "words": "abc", "filter": {"gains": [[1, 2], [3, 4]]}}
    runs = [
        hosted(software(host, **options) | {"rate_hz": 10}, bench, **CONES)
        for host in ("python", "command", library)
    ]
    for run in runs:
        assert run.result.verdict == "pass"
        for name in ("config", "inputs"):
            assert (run.published(name) == runs[0].published(name)).all()
        assert (run.column("truth_xyzw") == runs[0].column("truth_xyzw")).all()
    other = hosted(software(library, **options) | {"rate_hz": 10}, bench, seed=2, **CONES)
    assert (other.published("inputs") != runs[0].published("inputs")).all()


def test_todays_header_builds_the_same_library_and_suits_cpp(tmp_path, library):
    (tmp_path / "hil_software.h").write_text(c_header())
    today = compiled(tmp_path, f"-I{tmp_path}", "-Wextra", "-pedantic")
    old, new = (hosted(software(each), steps=BRIEF) for each in (library, today))
    assert (old.published("inputs") == new.published("inputs")).all()
    cpp = ["g++", "-x", "c++", "-Wall", "-Werror", "-fsyntax-only", tmp_path / "hil_software.h"]
    subprocess.run(cpp, check=True)
