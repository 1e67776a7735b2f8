import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.analysis import comparison
from hil.telemetry.columns import Columns
from tests.runs import SHORT, angles_deg, run_to_end
from tests.support import make_setup, scenario_data, write_files

PAST_A_CONE = {
    **SHORT,
    "keep_out": [{"boresight": [0, 0, 1], "direction": [1, 0.2, 2], "half_angle_deg": 8}],
    "steps": [
        {"do": "slew", "to": {"boresight": [0, 0, 1], "direction": [2, 0, 1]}},
        {"do": "hold", "duration_s": 5},
    ],
}


def compared(hil, folder, scenario):
    status, output, _ = hil("compare", write_files(folder, scenario_data(scenario)), "--out", "out")
    methods = json.loads((folder / "out/compare.json").read_text())["methods"]
    return status, output, {figures["method"]: figures for figures in methods}


def test_every_method_runs_and_the_figures_are_those_of_its_run(hil, tmp_path):
    status, output, methods = compared(hil, tmp_path, PAST_A_CONE)
    assert status == 0
    assert {"sas", "min-time", "potential", "convex"} <= methods.keys()
    assert all(name in output and methods[name]["verdict"] == "pass" for name in methods)
    assert len({figures["settle_s"] for figures in methods.values()}) == len(methods)
    assert (tmp_path / "out/compare.png").read_bytes().startswith(b"\x89PNG")

    run = run_to_end(PAST_A_CONE)
    in_steps = run.column("step") >= 0
    torques, t_s = np.abs(run.column("wheel_torque_nm")[in_steps]), run.column("t_s")[in_steps]
    pointing = Rotation.from_quat(run.column("truth_xyzw")[in_steps]).apply([0, 0, 1])
    expected = {
        "settle_s": t_s[angles_deg(pointing, [2, 0, 1]) > 0.2][-1] + 0.01 - t_s[0],
        "least_clearance_deg": run.least_clearance_deg(),
        "peak_torque_nm": torques.max(),
        "peak_momentum_nms": 5e-5 * np.abs(run.column("wheel_speed_rad_s")[in_steps]).max(),
        "effort_nms": np.trapezoid(torques.sum(axis=1), t_s),
    }
    assert {key: methods["sas"][key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert hil("compare", "scenario.toml", "--out", "out")[0] == 2  # never overwritten


@pytest.mark.parametrize("on_the_step", [False, True])
def test_the_time_to_settle_is_the_settling_checks(on_the_step):
    check = {"checks": {"max_settling_time_s": 99, "settling_band_deg": 3}}
    slew, hold = PAST_A_CONE["steps"]
    scenario = PAST_A_CONE | ({"steps": [slew | check, hold]} if on_the_step else check)
    figures, _ = comparison.simulate("sas", make_setup(scenario_data(scenario)))
    checked = run_to_end(scenario).check("steps[0]." * on_the_step + "max_settling_time_s")
    assert figures.settle_s == pytest.approx(checked.value)


def test_a_slew_that_never_settles_has_no_time_and_can_still_pass():
    offset = {"checks": None, "control": {"ki_per_s3": 0}, "truth": {"disturbance_nm": [1e-4] * 3}}
    offset["control"]["bandwidth_rad_s"] = 0.4
    figures, _ = comparison.simulate("sas", make_setup(scenario_data(PAST_A_CONE | offset)))
    assert (figures.verdict, figures.settle_s) == ("pass", None)


def test_methods_that_refuse_say_why(hil, tmp_path):
    into_the_sun = {"do": "slew", "to": {"boresight": [0, 0, 1], "direction": [1, 0, 0]}}
    status, output, methods = compared(hil, tmp_path, {**SHORT, "steps": [into_the_sun]})
    assert status == 1
    assert {figures["verdict"] for figures in methods.values()} == {"refused"}
    assert "keep-out cone 'sun'" in output


def test_a_scenario_with_no_guidance_is_bad_input(hil, tmp_path):
    hold = scenario_data({"steps": [{"do": "hold", "duration_s": 1}]})
    assert hil("compare", write_files(tmp_path, hold))[0] == 2


def test_columns_turn_null_into_nan():
    columns = Columns()
    assert columns.arrays() == {}
    columns.add({"a": 1, "b": [2, 3]})
    columns.add({"b": [None, 6], "a": 4})
    np.testing.assert_equal(columns.arrays(), {"a": [1, 4], "b": [[2, 3], [np.nan, 6]]})
