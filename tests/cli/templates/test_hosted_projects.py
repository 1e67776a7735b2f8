"""The projects that the harness hosts, in lockstep."""

import math

import pytest
import tomlkit
from scipy.spatial.transform import Rotation

from hil.telemetry.recording import Recording
from tests.cli.templates.projects import (
    CONE_ACROSS_THE_PATH,
    HOSTED,
    SANITIZED,
    append,
    built,
    replace,
    result_in,
)

slow, each_kind = pytest.mark.slow, pytest.mark.parametrize("kind", HOSTED)
GYRO_MOUNTING, BIAS_DEG_S = [0.3, -0.5, 0.1, 0.8], [0.2, -0.3, 0.25]


def fly(hil, folder, *options):
    status, _, _ = hil("run", folder / "scenario.toml", "--out", folder / "out", *options)
    return status, *result_in(folder / "out")


def messages(folder, topic):
    return [each for _, each in Recording(folder / "out/run.mcap").messages(topic)]


def make_awkward(folder):
    """Nothing is lined up with the body, and the goal has the sign of the long way round."""
    bench = tomlkit.parse((folder / "bench.toml").read_text()).unwrap()
    wheel, tracker = bench["wheels"][0], bench["trackers"][0]
    del wheel["device"], tracker["device"]
    bench["wheels"] = [
        wheel | {"name": f"rw{n}", "axis": axis, "coulomb_friction_nm": 1e-4}
        for n, axis in enumerate([[1, 0, 0.6], [0, 1, 0.7], [-1, 0.2, 0.5], [0, -1, 0.8]])
    ]
    bench["body"]["inertia_kg_m2"] = [[0.11, 0.01, 0], [0.01, 0.085, -0.008], [0, -0.008, 0.05]]
    bench["imu"]["mounting_xyzw"] = Rotation.from_quat(GYRO_MOUNTING).as_quat().tolist()
    bench["trackers"] = [
        tracker | {"name": "a", "mounting_xyzw": [0.5, 0.5, -0.5, 0.5], "latency_s": 0.2},
        tracker | {"name": "b", "mounting_xyzw": [0.6, 0, 0, -0.8], "rate_hz": 2},
    ]
    (folder / "bench.toml").write_text(tomlkit.dumps(bench))
    replace(folder / "scenario.toml", "[0.04, -0.06, 0.12, 0.99015]", "[-0.04, 0.06, -0.12, -0.99]")
    append(
        folder / "scenario.toml",
        f"[truth]\ngyro_bias_deg_s = {BIAS_DEG_S}\ndisturbance_nm = [1e-4, -1e-4, 1e-4]\n"
        "[initial]\nwheel_speeds_rpm = [1500, -1000, 800, 1200]\n",
    )


def test_the_library_builds_and_passes(hil, tmp_path):
    status, _, checks = fly(hil, built("c", tmp_path), "--no-record")
    assert status == 0
    assert {"max_software_estimate_error_deg", "software.bias_x_rad_s.max"} <= checks.keys()


@slow
@each_kind
def test_it_fails_with_the_sign_of_its_gain_flipped(kind, hil, tmp_path):
    folder = built(kind, tmp_path)
    replace(folder / "scenario.toml", "\nkp = ", "\nkp = -")
    status, _, checks = fly(hil, folder, "--no-record")
    assert status == 1
    assert checks["max_final_error_deg"]["value"] > 30


@slow
@each_kind
def test_it_fails_on_a_cone_across_its_path_and_the_result_names_it(kind, hil, tmp_path):
    folder = built(kind, tmp_path)
    append(folder / "scenario.toml", CONE_ACROSS_THE_PATH)
    status, _, checks = fly(hil, folder, "--no-record")
    assert (status, checks["max_guard_s"]["passed"]) == (1, False)
    assert "moon" in checks["max_guard_s"]["note"]


@slow
@each_kind
def test_it_passes_on_an_awkward_bench_and_finds_the_gyros_bias(kind, hil, tmp_path):
    make_awkward(folder := built(kind, tmp_path))
    status, result, _ = fly(hil, folder)
    assert status == 0, result["reason"]
    last = messages(folder, "software")[-1]["telemetry"]
    found_deg_s = [math.degrees(last[f"bias_{axis}_rad_s"]) for axis in "xyz"]
    in_body_deg_s = Rotation.from_quat(GYRO_MOUNTING).apply(BIAS_DEG_S)
    assert found_deg_s == pytest.approx(in_body_deg_s, abs=0.02)


@slow
def test_the_process_gives_exactly_the_librarys_run(hil, tmp_path, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # it cannot run in many containers
    library, process = built("c", tmp_path), built("process", tmp_path, SANITIZED)
    # Its parser must pass over these, although they come first and hold names that it wants.
    unknown = (
        'kpx = 9\nnote = "\\"kp\\": 9, ]} \\\\"\nmore = { kp = 9, rows = [[], [1, "]"], {}] }\n'
    )
    replace(process / "scenario.toml", "\nkp = ", f"\n{unknown}kp = ")
    runs = []
    for folder in (library, process):
        make_awkward(folder)
        assert fly(hil, folder)[0] == 0
        states = messages(folder, "state")
        runs.append([(each["truth_xyzw"], each["wheel_torque_nm"]) for each in states])
    assert len(runs[0]) > 2000
    assert runs[0] == runs[1]


@slow
@pytest.mark.parametrize("kind", ["python", "c", "process"])
def test_a_missing_gain_is_named(kind, hil, tmp_path):
    folder = built(kind, tmp_path)
    replace(folder / "scenario.toml", "\nfix_gain = ", "\nfixgain = ")
    status, result, _ = fly(hil, folder, "--no-record")
    assert (status, "fix_gain" in result["reason"]) == (3, True)


@slow
@each_kind
def test_it_refuses_a_bench_with_one_wheel(kind, hil, tmp_path):
    folder = built(kind, tmp_path)
    replace(folder / "scenario.toml", "[0.04, -0.06, 0.12, 0.99015]", "[0, 0, 0, 1]")
    status, result, _ = fly(hil, folder, "--no-record", "--bench", "single-axis")
    assert (status, "must span all three axes" in result["reason"]) == (3, True)


@slow
def test_fmpy_finds_the_fmu_valid(tmp_path):
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(built("fmu", tmp_path) / "build/adcs.fmu")) == []
