"""Each mistake gives the file, the key and the cause."""

import math
import re

import pytest

from hil import limits
from hil.config.wiring import wire_up
from hil.errors import BadKeyError, InputError
from hil.executive.scenario_file import load_setup
from tests.support import bench_data, make_setup, scenario_data, write_files

ZERO = [0, 0, 0]
CONE = {"boresight": [0, 0, 1], "direction": [1, 0, 0], "half_angle_deg": 10}
HOLD = {"do": "hold", "duration_s": 1}
WHEELS, TRACKER = bench_data()["wheels"], bench_data()["trackers"][0]


def diagonal(x, y, z):
    return [[x, 0, 0], [0, y, 0], [0, 0, z]]


def changed(data, key, value):
    """Sets a key, written as errors write it; None removes it."""
    *parents, last = (int(p) if p.isdigit() else p for p in re.findall(r"\w+", key))
    table = data
    for part in parents:
        table = table.setdefault(part, {}) if isinstance(part, str) else table[part]
    if value is None:
        del table[last]
    else:
        table[last] = value
    return data


def message(folder, scenario=None, bench=None):
    with pytest.raises(InputError) as error:
        load_setup(str(write_files(folder, scenario, bench)))
    assert error.value.exit_status == 2
    return str(error.value).removeprefix(str(folder))[1:]


def cases(*rows):
    """A row is the key to set, its value, the cause, and the blamed key if that is another."""
    full = [pytest.param(*row[:3], row[3] if row[3:] else row[0], id=row[0]) for row in rows]
    return pytest.mark.parametrize(("key", "value", "cause", "blamed"), full)


@cases(
    ("format", None, "is missing"),
    ("format", 2, "this version reads format 1"),
    ("format", "1", "no quotes"),
    ("format", True, "whole number"),
    ("rate", 100, "did you mean 'rate_hz'?"),
    ("zzz", 100, "unknown key 'zzz'; known: format, steps"),
    ("rate_hz", 9, ">= 10"),
    ("rate_hz", 1001, "<= 1000"),
    ("rate_hz", "100", "expected a number, got text in quotes"),
    ("rate_hz", math.nan, "finite number, not NaN"),
    ("seed", -1, ">= 0"),
    ("seed", 1.5, "expected a whole number"),
    ("seed", 2**63, "too large"),
    ("bench", None, "is missing"),
    ("bench", "cubsat", "did you mean 'cubesat'?"),
    ("initial.direction", ZERO, "zero vector"),
    ("initial.boresight", ZERO, "zero vector"),
    ("initial.direction", None, "both boresight and direction", "initial"),
    ("initial.attitude_xyzw", [0, 0, 0, 1], "give either", "initial"),
    ("initial.rate_deg_s", [10, 10, 10], "above the bench's"),
    ("initial.wheel_speeds_rpm", ZERO, "needs 4 speeds"),
    ("initial.wheel_speeds_rpm", [0, -6001, 0, 0], "above rw2's"),
    ("keep_out[0].half_angle", 5, "did you mean 'half_angle_deg'?"),
    ("keep_out[0].half_angle_deg", None, "'half_angle_deg' is missing", "keep_out[0]"),
    ("keep_out[0].half_angle_deg", 0, "> 0"),
    ("keep_out[0].half_angle_deg", 180, "< 180"),
    ("keep_out[0].margin_deg", -1, ">= 0"),
    ("keep_out[0].margin_deg", 170, "nowhere to point"),
    ("keep_out[0].direction", ZERO, "zero vector"),
    ("keep_out[0].boresight", ZERO, "zero vector"),
    ("keep_out[0].direction", [1, 0], "a list of 3 numbers"),
    ("keep_out[0].direction[1]", math.nan, "NaN"),
    ("keep_out[0].direction[1]", -math.inf, "finite"),
    ("keep_out[0].direction[1]", 1e300, "too large"),
    ("keep_out[0].name", "", "must not be empty"),
    ("keep_out[0].name", "s" * 101, "at most 100 characters"),
    ("keep_out", CONE, "write [[keep_out]]"),
    ("keep_out", [CONE] * (limits.MAX_CONES + 1), "at most 256"),
    ("keep_in", [CONE] * limits.MAX_CONES, "limit of 256 cones"),
    ("keep_in", [CONE | {"name": "sun"}], "duplicate name 'sun'", "keep_in[0].name"),
    ("keep_in", [CONE | {"margin_deg": 11}], "nowhere to point", "keep_in[0].margin_deg"),
    ("steps", [], "at least 1"),
    ("steps", [HOLD] * (limits.MAX_STEPS + 1), "at most 1000"),
    ("steps", [HOLD | {"duration_s": limits.MAX_DURATION_S}, HOLD], "limit of 604800 s"),
    ("steps[1].duration_s", 1e9, "<= 604800"),
    ("steps[1].duration_s", 0, "> 0"),
    ("steps[0].do", None, "is missing; one of: slew, track, hold"),
    ("steps[0].do", "SLEW", "did you mean 'slew'?"),
    ("steps[0].guidance", "sass", "did you mean 'sas'?"),
    ("steps[0].max_rate_deg_s", 0, "a number above 0"),
    ("steps[0].to", {}, "give either"),
    ("steps[0].to", {"attitude_xyzw": [0] * 4}, "zero quaternion", "steps[0].to.attitude_xyzw"),
    ("checks.max_final_eror_deg", 1, "did you mean 'max_final_error_deg'?"),
    ("control.reserve", 0, ">= 0.05"),
    ("truth.sun_direction", ZERO, "zero vector"),
    ("truth.inertia_kg_m2", diagonal(1, 1, 3), "not physical"),
    ("truth.inertia_scale", 1e-4, "not physical"),
)
def test_scenario_mistake(tmp_path, key, value, cause, blamed):
    said = message(tmp_path, scenario=changed(scenario_data(), key, value))
    assert said.startswith(f"scenario.toml: {blamed}: ")
    assert cause in said
    assert all(line.startswith("warning: ") for line in said.split("\n")[1:])


@cases(
    ("format", 2, "this version reads format 1"),
    ("body.inertia", 1, "did you mean 'inertia_kg_m2'?"),
    ("body.inertia_kg_m2[0][1]", math.nan, "NaN"),
    ("body.inertia_kg_m2", [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], "symmetric"),
    ("body.inertia_kg_m2", diagonal(1, 1, -1), "each must be positive"),
    ("body.inertia_kg_m2", diagonal(0, 0, 0), "each must be positive"),
    ("body.inertia_kg_m2", diagonal(1, 1, 2.1), "sum of the other two"),
    ("body.inertia_kg_m2", diagonal(5e-5, 5e-5, 5e-5), "exceed the wheels"),
    ("wheels", WHEELS[:2], "do not span"),
    ("wheels", [w | {"axis": [1, i, 0.001 * i * i]} for i, w in enumerate(WHEELS)], "do not span"),
    ("wheels", WHEELS * 3, "at most 8"),
    ("wheels[1].axis", ZERO, "zero vector"),
    ("wheels[1].name", "rw1", "duplicate name 'rw1', also at wheels[0].name"),
    ("wheels[1].max_speed_rpm", -1, "a number above 0"),
    ("wheels[1].coulomb_friction_nm", 0.004, "exceed the friction", "wheels[1].max_torque_nm"),
    ("wheels[1].device.node", 1, "duplicate node id 1: rw1"),
    ("wheels[1].device.node", 64, "<= 63"),
    ("wheels[1].device.nod", 5, "did you mean 'node'?"),
    ("wheels[1].device.firmware", 0.6, "text in quotes"),
    ("wheels[1].device.driver", None, "is missing"),
    ("wheels[1].device.driver", "odriv", "did you mean 'odrive'?"),
    ("wheels[1].device.driver", "sagitta", "of the kind 'tracker'"),
    ("wheels[1].device.link", None, "is missing"),
    ("wheels[1].device.link", "can1", "not under [links]; did you mean 'can0'?"),
    ("wheels[1].device.link", "imu", "a link of the kind 'can'"),
    ("imu.name", "rw4", "duplicate name"),
    ("imu.mounting_xyzw", [0] * 4, "zero quaternion"),
    ("imu.max_rate_deg_s", 15, "must exceed body.max_rate_deg_s"),
    ("imu.rate_hz", 2001, "<= 2000"),
    ("trackers", [], "there is none"),
    ("trackers", [TRACKER] * 5, "at most 4"),
    ("trackers[0].boresight", ZERO, "zero vector"),
    ("trackers[0].latency_s", 3, "<= 2"),
    ("trackers[0].rate_hz", 401, "<= 400"),
    ("trackers[0].device.link", "imu", "taken by imu"),
    ("links.can0.bitrate", 125_000, "too slow for rw1, rw2, rw3, rw4"),
    ("links.can0.kind", "CAN", "did you mean 'can'?"),
    ("links.can0.options" + ".a" * (limits.MAX_NESTING - 1), 1, "nested too deeply"),
    ("links.imu.baud", 9600, "too slow for imu"),
    ("links.imu.baud", 0, ">= 1"),
    ("links.imu.port", None, "'port' is missing", "links.imu"),
    ("links.imu.port", "", "must not be empty"),
    ("links.tracker.port", "/dev/ttyUSB0", "same port as links.imu", "links.tracker"),
)
def test_bench_mistake(tmp_path, key, value, cause, blamed):
    said = message(tmp_path, bench=changed(bench_data(), key, value))
    assert said.startswith(f"bench.toml: {blamed}: ")
    assert cause in said
    assert all(line.startswith("warning: ") for line in said.split("\n")[1:])


def test_a_links_speed_is_judged_at_the_scenarios_rate(tmp_path):
    bench = changed(bench_data(), "links.can0.bitrate", 500_000)
    assert load_setup(str(write_files(tmp_path, bench=bench))).period_s == 0.01
    said = message(tmp_path, scenario_data({"rate_hz": 1000}), bench)
    assert said.startswith("bench.toml: links.can0.bitrate: 500000 is too slow")
    assert said.endswith("lower the scenario's rate_hz from 1000")


def test_only_the_sim_backend_does_without_devices(tmp_path):
    path = write_files(tmp_path, bench=bench_data(each_wheel={"device": None}))
    with pytest.raises(BadKeyError, match=r"^wheels\[0\].device: is missing"):
        wire_up(load_setup(str(path)).bench, 100)


def test_a_scenario_at_the_limits_loads(tmp_path):
    steps = [HOLD | {"duration_s": 600}] * limits.MAX_STEPS
    data = scenario_data({"steps": steps, "keep_out": [CONE] * limits.MAX_CONES})
    scenario = load_setup(str(write_files(tmp_path, data))).scenario
    assert (len(scenario.steps), len(scenario.cones)) == (1000, 256)


def test_the_scenarios_control_settings_go_on_top_of_the_benchs():
    scenario = scenario_data({"control": {"ki_per_s3": 0}})
    control = make_setup(
        scenario, bench_data({"control": {"ki_per_s3": 1, "reserve": 0.3}})
    ).control
    assert (control.ki_per_s3, control.reserve) == (0, 0.3)


def blamed_keys(folder, scenario, bench):
    said = message(folder, scenario, bench).replace(f"{folder}/", "")
    return sorted(line.split(": ")[1] for line in said.split("\n") if "warning: " not in line)


def with_all(data, changes):
    for key, value in changes.items():
        changed(data, key, value)
    return data


def test_every_mistake_of_both_files_is_reported_at_once(tmp_path):
    in_scenario = {
        "format": None,
        "seed": -1,
        "initial.direction": ZERO,
        "keep_out[0].boresight": ZERO,
        "keep_out[0].direction": ZERO,
        "steps[0].guidance": "sass",
        "steps[0].max_rate_deg_s": "5",
        "steps[1].duration_s": 0,
        "checks.max_final_eror_deg": 1,
    }
    in_bench = {
        "body.max_rate_deg_s": math.nan,
        "wheels[0].max_speed_rpm": -1,
        "wheels[0].torque": 1,
        "wheels[1].axis": ZERO,
        "wheels[2].name": "rw2",
        "wheels[3].device.node": 64,
        "wheels[3].device.firmwear": "0.6",
        "imu.mounting_xyzw": [0] * 4,
        "trackers[0].rate_hz": 401,
        "links.imu.baud": 0,
        "links.tracker.port": "",
    }
    scenario, bench = with_all(scenario_data(), in_scenario), with_all(bench_data(), in_bench)
    assert blamed_keys(tmp_path, scenario, bench) == sorted([*in_scenario, *in_bench])


def test_a_scenario_with_a_mistake_is_still_checked_against_its_bench(tmp_path):
    fault = {"at_s": 1, "device": "rw9", "kind": "silent"}
    track = {"do": "track", "boresight": [0, 0, 1], "target": {"file": "no.csv"}, "duration_s": 1}
    changes = {"sede": 1, "faults": [fault, fault], "initial": {"wheel_speeds_rpm": ZERO}}
    assert blamed_keys(tmp_path, scenario_data(changes | {"steps": [track]}), None) == [
        "faults[0].device",
        "faults[1].device",
        "initial.wheel_speeds_rpm",
        "sede",
        "steps[0].target.file",
    ]


def keys_of(data, key=""):
    if isinstance(data, dict):
        for name, value in data.items():
            yield (inner := f"{key}.{name}".lstrip(".")), data, name
            yield from keys_of(value, inner)
    elif isinstance(data, list) and isinstance(data[0], dict):
        yield from keys_of(data[0], f"{key}[0]")


@pytest.mark.slow
@pytest.mark.parametrize("which", ["scenario", "bench"])
@pytest.mark.parametrize("slip", ["misspelt", "of the wrong type"])
def test_one_slip_anywhere_is_one_mistake(tmp_path, which, slip):
    make = {"scenario": scenario_data, "bench": bench_data}[which]
    for index in range(len(list(keys_of(make())))):
        key, table, name = list(keys_of(data := make()))[index]
        if slip == "misspelt" and (key == "format" or re.fullmatch(r"links\.\w+", key)):
            continue  # the first is missing as well as unknown, and links may have any name
        if slip == "misspelt":
            table[name + "x"] = table.pop(name)
        else:
            table[name] = True
        assert "\n" not in message(tmp_path, **{which: data}), key
