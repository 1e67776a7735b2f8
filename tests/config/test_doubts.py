"""Figures that are allowed but implausible get a warning that names the key and the slip."""

import json
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.bench import check_bench
from hil.config.doubts import bench_doubts, quaternion_doubts
from hil.config.setup import bundled, load_bench
from hil.errors import InputError, Mistakes
from hil.executive.scenario_file import ScenarioFile
from hil.geometry.euler import attitude_in_words, yaw_pitch_roll_deg
from hil.schema import convert_file
from hil.telemetry.recording import Recording
from tests.config.test_mistakes import changed, diagonal, message
from tests.runs import SHORT, run_to_end
from tests.support import bench_data, make_setup, scenario_data, write_files

ROOT = Path(__file__).parents[2]
AXIS_ANGLE = [0, 0, 1, 30]
SLIPPED = SHORT | {"steps": [{"do": "slew", "to": {"attitude_xyzw": AXIS_ANGLE}}]}
WARNING = (
    "scenario.toml: steps[0].to.attitude_xyzw: has length 30, not 1, and is read as yaw 3.8, "
    "pitch 0.0, roll 0.0 deg; if it is an axis and an angle in degrees, write "
    "[0, 0, 0.258819, 0.965926]"
)
each_bench = pytest.mark.parametrize("name", bundled("bench"))


def doubts(data):
    """By the first key of each, whether or not the bench is refused."""
    found = [doubt.split(": ", 1) for doubt in bench_doubts(check_bench(data, Mistakes()))]
    return {keys.split(", ")[0]: cause for keys, cause in found}


def slipped(name, key, factor):
    data = tomllib.loads(bundled("bench")[name].read_text())
    right = data["wheels"][0][key]
    for wheel in data["wheels"]:
        wheel[key] *= factor(wheel) if callable(factor) else factor
    return data, right


def test_yaw_pitch_and_roll_agree_with_scipy():
    for turn in Rotation.random(200, random_state=1):
        expected = turn.as_euler("ZYX", degrees=True)
        assert yaw_pitch_roll_deg(tuple(-3 * turn.as_quat())) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("pitch_deg", [90, -90, 89.99999, -89.9999999])
def test_the_angles_give_the_attitude_back_at_the_vertical(pitch_deg):
    turn = Rotation.from_euler("ZYX", [40, pitch_deg, 25], degrees=True)
    back = Rotation.from_euler("ZYX", yaw_pitch_roll_deg(tuple(turn.as_quat())), degrees=True)
    assert (back.inv() * turn).magnitude() < 1e-6


def test_no_angle_is_shown_as_minus_zero():
    assert attitude_in_words((-1e-9, -1e-9, 0, 1)) == "yaw 0.0, pitch 0.0, roll 0.0 deg"


def test_every_quaternion_is_looked_at():
    pose = {"attitude_xyzw": AXIS_ANGLE}
    partner = {"inertia_kg_m2": diagonal(1, 1, 1), "max_torque_nm": 1, "max_rate_deg_s": 1}
    steps = [{"do": "slew", "to": pose, "partner_to": pose}]
    scenario = scenario_data({"steps": steps, "partner": partner | pose}) | {"initial": pose}
    mounting = {"mounting_xyzw": [0, 0, 0, 0.9]}
    setup = make_setup(scenario, bench_data({"imu": mounting}, each_tracker=mounting))
    assert [warning.split(": ")[1] for warning in setup.warnings] == [
        "steps[0].to.attitude_xyzw",
        "steps[0].partner_to.attitude_xyzw",
        "initial.attitude_xyzw",
        "partner.attitude_xyzw",
        "imu.mounting_xyzw",
        "trackers[0].mounting_xyzw",
    ]


def test_rounding_is_allowed_and_an_angle_in_radians_is_not():
    assert not doubts(bench_data({"imu": {"mounting_xyzw": [0, 0, 0.7, 0.7]}}))
    imu = {"mounting_xyzw": [0, 0, 1, math.pi / 6], "attitude": {"noise_arcsec": [1, 1, 1]}}
    (cause,) = doubts(bench_data({"imu": imu, "trackers": None})).values()
    assert cause.endswith("in radians, write [0, 0, 0.258819, 0.965926]")


def test_nothing_that_is_shipped_gets_a_warning():
    folders = ("scenarios", "examples", "hil/cli/templates", "tests/samples")
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.toml")]
    assert len(paths) > 35
    for path in paths:
        if "wheels" in (data := tomllib.loads(path.read_text())):
            assert bench_doubts(load_bench(str(path))[0]) == [], path
        else:  # some templates are whole only once `hil init` has filled them in
            scenario = convert_file(data, ScenarioFile, 1, Mistakes())
            assert quaternion_doubts(scenario) == [], path


@each_bench
def test_torque_in_millinewton_metres(name):
    data, right = slipped(name, "max_torque_nm", 1000)
    ((key, cause),) = doubts(data).items()
    assert (key, f"in mN m, write {right:g}," in cause) == ("wheels[0].max_torque_nm", True)


@each_bench
@pytest.mark.parametrize(
    ("reading", "factor"),
    [
        ("its momentum in N m s", lambda wheel: wheel["max_speed_rpm"] * math.pi / 30),
        ("in kg mm^2", 1e6),
        ("in g cm^2", 1e7),
    ],
)
def test_a_rotors_inertia_given_as_something_else(name, reading, factor):
    data, right = slipped(name, "inertia_kg_m2", factor)
    found = doubts(data)
    assert list(found) == ["wheels[0].inertia_kg_m2"]
    assert f"if it is {reading}, write {right:.3g}" in found["wheels[0].inertia_kg_m2"]


@pytest.mark.parametrize("name", sorted(set(bundled("bench")) - {"mcinnes"}))  # 3142 is plausible
@pytest.mark.parametrize(("units", "factor"), [("rad/s", math.pi / 30), ("deg/s", 12)])
def test_a_speed_in_other_units(name, units, factor):
    data, right = slipped(name, "max_speed_rpm", factor)
    meant = right if units == "rad/s" else 2 * right
    assert doubts(data)["wheels[0].max_speed_rpm"].endswith(f"in {units}, write {meant:.0f}")


@each_bench
@pytest.mark.parametrize("factor", [1e6, 1e7])
def test_the_bodys_inertia_in_smaller_units(name, factor):
    data, _ = slipped(name, "inertia_kg_m2", 1)
    data["body"]["inertia_kg_m2"] = (factor * np.array(data["body"]["inertia_kg_m2"])).tolist()
    ((key, cause),) = doubts(data).items()
    assert (key, "kg mm^2" in cause, "g cm^2" in cause) == ("body.inertia_kg_m2", True, True)


def test_every_inertia_in_smaller_units():
    body = {"inertia_kg_m2": diagonal(110e3, 85e3, 50e3)}
    found = doubts(bench_data({"body": body}, each_wheel={"inertia_kg_m2": 50}))
    assert list(found) == ["wheels[0].inertia_kg_m2", "body.inertia_kg_m2"]


def test_a_small_wheels_momentum_given_as_its_inertia():
    wheel = {"inertia_kg_m2": 0.003, "max_speed_rpm": 8500}
    found = doubts(bench_data({"body": {"inertia_kg_m2": diagonal(*[0.2] * 3)}}, each_wheel=wheel))
    assert "its momentum in N m s, write 3.37e-06" in found["wheels[0].inertia_kg_m2"]


def test_the_bodys_rate_limit_in_radians():
    found = doubts(bench_data({"body": {"max_rate_deg_s": 0.262}}))
    assert found["body.max_rate_deg_s"].endswith("in rad/s, write 15")


@pytest.mark.parametrize("axis", [[1, 1, 1], [-2, -2, -2.01]])
def test_two_wheels_on_one_axis(axis):
    found = doubts(changed(bench_data(), "wheels[3].axis", axis))
    assert found["wheels[3].axis"].startswith("is in line with wheels[0].axis")


def test_wheels_may_share_an_axis_by_design():
    data = bench_data(each_wheel={"device": None})
    axes = 2 * np.eye(3).tolist()
    wheels = [data["wheels"][0] | {"name": f"w{i}", "axis": axis} for i, axis in enumerate(axes)]
    assert not doubts(data | {"wheels": wheels})
    assert not doubts(data | {"wheels": wheels[2::3], "air_bearing": {"single_axis": True}})


def test_a_refusal_is_followed_by_the_slip_that_caused_it(tmp_path):
    error, warning = message(tmp_path, bench=bench_data(each_wheel={"inertia_kg_m2": 50})).split(
        "\n"
    )
    assert error.endswith("it must include and exceed the wheels' inertia")
    assert warning.startswith(f"warning: {tmp_path}/bench.toml: wheels[0].inertia_kg_m2, wheels[1]")
    with pytest.raises(InputError, match=r"in kg mm\^2, write 5e-05"):
        load_bench(str(tmp_path / "bench.toml"))
    scenario = scenario_data({"initial": {"wheel_speeds_rpm": [1000] * 4}})
    said = message(tmp_path, scenario, bench_data(each_wheel={"max_speed_rpm": 628.3}))
    assert said.startswith("scenario.toml: initial.wheel_speeds_rpm: is above")
    assert said.endswith("in rad/s, write 6000")


def test_a_run_warns_once_before_arming_and_shows_the_goal():
    run = run_to_end(SLIPPED)
    events = run.result.events
    assert [event["kind"] for event in events[:4]] == ["bench", "warning", "ready", "arming"]
    assert [event["text"] for event in events if event["kind"] == "warning"] == [WARNING]
    assert [m["text"] for topic, m in run.messages if topic == "event"].count(WARNING) == 1
    assert "each wheel stores 0.0314 N m s and spins up in 7.85 s" in events[0]["text"]
    assert " s to yaw 3.8, pitch 0.0, roll 0.0 deg (slew 3.8 deg)" in run.said


@pytest.mark.slow
def test_a_real_time_run_keeps_the_warning(hil, tmp_path):
    path = write_files(tmp_path, scenario_data(SLIPPED))
    endpoints = "--telemetry", "tcp://127.0.0.1:*", "--commands", "tcp://127.0.0.1:*"
    _, _, errors = hil("run", path, "--backend", "emulated", "--out", "out", *endpoints)
    assert errors.count(WARNING) == 1
    (warning,) = json.loads((tmp_path / "out/result.json").read_text())["warnings"]
    assert warning.endswith(WARNING)
    events = Recording(tmp_path / "out/run.mcap").messages("event")
    assert sum(event["text"].endswith(WARNING) for _, event in events) == 1


def test_a_plan_shows_the_warning_the_goal_and_what_the_bench_implies(hil, tmp_path):
    bench = bench_data({"body": {"inertia_kg_m2": diagonal(0.1, 0.08, 0.05)}})
    axes = np.eye(3).tolist()
    bench["wheels"] = [w | {"axis": a} for w, a in zip(bench["wheels"], axes, strict=False)]
    bench["control"] = {"bandwidth_rad_s": 1}
    path = write_files(tmp_path, scenario_data(SLIPPED), bench)
    status, output, errors = hil("plan", path)
    assert (status, errors.count(WARNING)) == (0, 1)
    assert "rw1 0.03142 0.004 7.854" in " ".join(output.split())
    # 0.004 N m and 0.0314 N m s on 0.1 kg m^2
    assert "2.29 deg/s^2 and 18 deg/s about its worst axis" in output
    assert "kp 2 /s^2, kd 2.5 /s and ki 0.5 /s^3" in output
    assert "slews to yaw 3.8, pitch 0.0, roll 0.0 deg" in output
    shown = json.loads(hil("plan", path, "--json")[1])
    assert shown["warnings"] == [f"{tmp_path}/{WARNING}"]
    assert shown["slews"][0]["goal_yaw_pitch_roll_deg"] == pytest.approx([3.818, 0, 0], abs=1e-3)


@pytest.mark.parametrize("guidance", ["sas", "potential"])
@pytest.mark.parametrize(
    ("moment", "words"),
    [
        (1e8, "N m s to spare, for a body of up to 1e+08 kg m^2; lower initial."),
        (1e7, "deg/s^2; check the bench's body.inertia_kg_m2 and the wheels' max_torque_nm"),
    ],
)
def test_no_safe_plan_gives_figures_and_keys(hil, tmp_path, guidance, moment, words):
    bench = bench_data({"body": {"inertia_kg_m2": diagonal(*[moment] * 3)}})
    steps = [SHORT["steps"][0] | {"guidance": guidance}]
    status, _, errors = hil(
        "plan", write_files(tmp_path, scenario_data(SHORT | {"steps": steps}), bench)
    )
    warning, error = errors.splitlines()[-2:]
    assert (status, "body.inertia_kg_m2: " in warning, words in error) == (1, True, True), error
