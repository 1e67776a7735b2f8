"""Checks that could never be measured are refused before anything moves."""

from xml.etree import ElementTree

import pytest

from hil.config.criteria import criteria_of
from hil.errors import BadKeyError, InputError
from hil.executive.scenario_file import load_setup
from hil.jit import new
from hil.runtime.job import History, judge
from hil.runtime.running import prepare
from hil.telemetry.commands import parse_slew
from hil.verdict.result import as_junit
from hil.verdict.status import Status
from tests.runs import SHORT
from tests.support import scenario_data, write_files

SLEW, HOLD = SHORT["steps"]
TORQUE = {"do": "torque", "body_nm": [0, 0, 0], "duration_s": 1}


def load(folder, changes):
    return load_setup(str(write_files(folder, scenario_data({**SHORT, "checks": None} | changes))))


def run(**checks):
    return {"checks": {"max_final_error_deg": None, **checks}}


def on(step, **checks):
    return {"steps": [{**step, "checks": checks}]}


def bound(field, **more):
    return run(bounds=[{"field": field, "max": 1, **more}])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (bound("gard_nm"), "checks.bounds[0].field: the state telemetry has no field 'gard_nm'"),
        (bound("wheel_speed"), "did you mean 'wheel_speed_rad_s'?"),
        (bound("rate_rad_s[2]"), 'write field = "rate_rad_s"'),
        (bound("seq"), "describes the message"),
        (bound("guard_nm", element=0), "bounds[0].element: guard_nm is one number"),
        (bound("rate_rad_s", element=3), "has elements 0 to 2"),
        (bound("rate_rad_s", element=-1), "bounds[0].element: expected"),
        (bound("rate_rad_s", element="w"), "no element 'w'; known: x, y, z"),
        (bound("wheel_torque_nm", element="rw_2"), "did you mean 'rw2'?"),
        (bound("guard_nm", min=2), "bounds[0].min: is above max"),
        (bound("partner_xyzw"), "needs a [partner] table"),
        (bound("clearance_deg") | {"keep_out": []}, "needs a hard cone"),
        (run(bounds=[{"field": "mode"}]), "give min, max or both"),
        (
            run(bounds=[{"field": "rate_rad_s", "element": e, "max": 1} for e in (0, "x")]),
            "checks.bounds[1].max: repeats checks.bounds[0].max",
        ),
        (run(min_clearance_deg=1) | {"keep_out": []}, "min_clearance_deg: needs a hard cone"),
        (
            run(min_clearance_deg=1) | {"keep_out": [{**SHORT["keep_out"][0], "name": "min"}]},
            "rename the cone",
        ),
        (run(max_settling_time_s=1), "needs settling_band_deg"),
        (run(settling_band_deg=1), "settling_band_deg: has no effect"),
        (run(steady_after_s=1), "steady_after_s: has no effect"),
        (run(max_jitter_deg=1, steady_after_s=2), "leaves nothing"),
        (run(max_overshoot_deg=1) | {"steps": [HOLD]}, "needs a slew step"),
        (
            on(SLEW, max_jitter_deg=1),
            "steps[0].checks.max_jitter_deg: belongs on a track, hold or sweep",
        ),
        (on(HOLD, max_overshoot_deg=1), "belongs on a slew step"),
        (on(TORQUE, max_final_error_deg=1), "belongs on a slew, track, hold, sweep or sway step"),
        (on(HOLD, expect_fault="imu"), "unknown key 'expect_fault'"),
        (on(HOLD, max_jiter_deg=1), "did you mean 'max_jitter_deg'?"),
        (
            run(max_jitter_deg=1, max_pointing_error_deg=1, max_wheel_speed_rpm=1)
            | {"steps": [HOLD] * 1000},
            "past the limit of 2000 checks",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, changes, words):
    with pytest.raises(InputError) as caught:
        load(tmp_path, changes)
    assert "scenario.toml: " in str(caught.value)
    assert words in str(caught.value)


def test_the_settling_band_falls_back_on_the_final_error(tmp_path):
    tables = [{"settling_band_deg": 1, "max_final_error_deg": 2}, {"max_final_error_deg": 2}, {}]
    steps = [{**HOLD, "checks": {"max_settling_time_s": 9, **table}} for table in tables]
    setup = load(tmp_path, {"steps": steps, "checks": {"max_final_error_deg": 3}})
    bands = [each.band_deg for each in criteria_of(setup.scenario, setup.bench) if each.band_deg]
    assert bands == [1, 2, 3]


def test_a_commanded_slew_takes_no_checks():
    with pytest.raises(BadKeyError, match="only the steps of a scenario"):
        parse_slew({"to": SLEW["to"], "checks": {}})


@pytest.mark.parametrize("changes", [run(max_estimator_error_deg=1), bound("truth_xyzw")])
def test_hardware_refuses_a_check_that_needs_the_truth(tmp_path, changes):
    with pytest.raises(InputError, match=r"scenario\.toml: checks\..*without_truth"):
        prepare(load(tmp_path, changes), backend="hardware", arm=True, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("backend", ["sim", "emulated", "hardware"])
def test_only_hardware_skips_and_says_so(tmp_path, backend):
    setup = load(tmp_path, run(max_estimator_error_deg=1, without_truth="skip"))
    job = prepare(setup, backend=backend, out=tmp_path / "out")
    result, skips = judge(job, new(Status), History()), backend == "hardware"
    assert result.skipped == ["max_estimator_error_deg"] * skips
    assert ("max_estimator_error_deg" in [check.name for check in result.checks]) != skips
    assert ElementTree.fromstring(as_junit(result))[0].get("skipped") == str(int(skips))
