"""Each check against NumPy and SciPy on the run's own telemetry, and a run that trips it."""

import json
import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.executive.input_log import Stop
from hil.verdict.result import as_json, as_junit
from hil.verdict.scoring import scorer
from tests.runs import SHORT, Run, angles_deg, run_to_end
from tests.support import scenario_data, write_files

GOAL = Rotation.from_euler("z", 6, degrees=True)
AIM, BAND_DEG, AFTER_S, RATE_DEG_S = [0.05, 0, 1], 0.05, 1.0, 0.5
ANY_STEP = ("min_clearance_deg", "max_wheel_speed_rpm", "max_estimator_error_deg")
GUIDED = (*ANY_STEP, "max_final_error_deg", "max_tracking_error_deg", "max_settling_time_s")
SLEW, STEADY = (*GUIDED, "max_overshoot_deg"), (*GUIDED, "max_pointing_error_deg", "max_jitter_deg")
TARGET = {"direction": AIM, "axis": [1, 0, 0], "rate_deg_s": RATE_DEG_S}
STEPS = [
    ({"do": "slew", "to": {"attitude_xyzw": GOAL.as_quat().tolist()}}, SLEW),
    ({"do": "hold", "duration_s": 5}, STEADY),
    ({"do": "slew", "to": {"boresight": [0, 0, 1], "direction": AIM}}, SLEW),
    ({"do": "hold", "duration_s": 5}, STEADY),
    ({"do": "track", "boresight": [0, 0, 1], "target": TARGET, "duration_s": 4}, STEADY),
    ({"do": "hold", "duration_s": 8}, STEADY),
    ({"do": "torque", "body_nm": [0, 0, 0.001], "duration_s": 0.5}, ANY_STEP),
]
WHOLE = (*ANY_STEP, "max_settling_time_s", "max_overshoot_deg", *STEADY[-2:])
BOUNDS = [
    {"field": "wheel_torque_nm"},
    {"field": "wheel_speed_rad_s", "element": "rw3"},
    {"field": "truth_rate_rad_s", "element": 2},
    {"field": "estimate_xyzw", "element": "w"},
    {"field": "sigma_rad"},
    {"field": "step"},
    {"field": "error_deg"},
]


def table(keys, limits, prefix):
    made = {key: limits(prefix + key, key[:3]) for key in keys}
    if "max_settling_time_s" in keys:
        made["settling_band_deg"] = BAND_DEG
    if "max_jitter_deg" in keys:
        made["steady_after_s"] = AFTER_S
    return made


def everything(limits):
    """A body heavier than its controller believes, so that it overshoots."""
    steps = [
        {**step, "checks": table(keys, limits, f"steps[{index}].")}
        for index, (step, keys) in enumerate(STEPS)
    ]
    checks = {"max_final_error_deg": None, **table(WHOLE, limits, "")}
    return {**SHORT, "steps": steps, "checks": checks, "truth": {"inertia_scale": 1.3}}


def loose(_name, side):
    return 1e6 if side == "max" else 0


class Oracle:
    """Each method gives a value and when it was worst."""

    def __init__(self, run):
        self.run, self.t_s, self.step = run, run.column("t_s"), run.column("step")
        self.truth = Rotation.from_quat(run.column("truth_xyzw"))
        self.boresight = self.truth.apply([0, 0, 1])
        began_s = next(e.t_s for e in run.history.events if e.text.startswith("step 4: track"))
        along_s = np.where(self.step == 5, 4, np.clip(self.t_s - began_s, 0, None))
        along_s[self.step < 4] = 0
        turns = Rotation.from_rotvec(np.outer(along_s * RATE_DEG_S, [1, 0, 0]), degrees=True)
        target = turns.apply(AIM / np.linalg.norm(AIM))
        axes = np.cross(target, self.boresight)
        sines = np.linalg.norm(axes, axis=1, keepdims=True)
        self.error = axes / sines * np.degrees(np.arcsin(sines))
        whole = (self.step == 0) | (self.step == 1)
        self.error[whole] = (GOAL.inv() * self.truth[whole]).as_rotvec(degrees=True)
        self.size = np.linalg.norm(self.error, axis=1)

    def rows(self, step, *, holds=False, after_s=0.0):
        if step is None:
            return np.arange(np.argmax(self.step == 0), len(self.step))
        rows = np.flatnonzero((self.step == step) | (holds & (self.step == step | 1)))
        return rows[self.t_s[rows] - self.t_s[rows[0]] > after_s - 1e-6]

    def highest(self, values, rows):
        return values[rows].max(), self.t_s[rows[values[rows].argmax()]]

    def max_final_error_deg(self, step):
        return self.highest(self.size, self.rows(step)[-1:])

    def max_tracking_error_deg(self, step):
        reference = Rotation.from_quat(self.run.column("reference_xyzw"))
        return self.highest(np.degrees((reference.inv() * self.truth).magnitude()), self.rows(step))

    def max_pointing_error_deg(self, step):
        return self.highest(self.size, self.rows(step, after_s=AFTER_S))

    def max_jitter_deg(self, step):
        return np.sqrt(self.error[self.rows(step, after_s=AFTER_S)].var(axis=0).sum()), None

    def max_settling_time_s(self, step):
        rows = self.rows(step, holds=True)
        outside = np.flatnonzero(self.size[rows] > BAND_DEG)
        settled_s = self.t_s[rows[outside[-1] + 1 if len(outside) else 0]]
        return settled_s - self.t_s[rows[0]], settled_s

    def max_overshoot_deg(self, step):
        """As in a textbook, since these slews are straight."""
        rows = self.rows(step, holds=True)
        return self.highest(-self.error @ self.error[rows[0]] / self.size[rows[0]], rows)

    def min_clearance_deg(self, step):
        value, _ = self.highest(20 - angles_deg(self.boresight, [1, 0, 0]), self.rows(step))
        return -value, None

    def max_wheel_speed_rpm(self, step):
        return self.highest(np.abs(self.run.true_speeds).max(axis=1) * 30 / np.pi, self.rows(step))

    def max_estimator_error_deg(self, step):
        estimate = Rotation.from_quat(self.run.column("estimate_xyzw"))
        return self.highest(np.degrees((estimate.inv() * self.truth).magnitude()), self.rows(step))


@pytest.fixture(scope="module")
def flown():
    scenario = everything(loose)
    for checks in scenario["checks"], scenario["steps"][2]["checks"]:
        checks["bounds"] = [{**bound, "min": -1e6, "max": 1e6} for bound in BOUNDS]
    run = Run(scenario)
    note, run.true_speeds = run.judge, []

    def watched():
        note()
        if run.status.score.ticks:
            run.true_speeds.append(run.rig.truth.wheel_speed_rad_s[:4].copy())

    run.judge = watched
    assert run.finish().result.verdict == "pass", run.result.reason
    return run, Oracle(run)


def agrees(check, value, at_s):
    slack = {"overshoot": 1e-3, "clearance": 1e-2}.get(check.name.split("_")[1], 1e-8)
    assert check.value == pytest.approx(value, abs=slack), check.name
    if at_s is not None and "overshoot" not in check.name:
        assert f"at {at_s:.2f} s" in check.note, check.name


@pytest.mark.parametrize("key", dict.fromkeys(SLEW + STEADY))
def test_each_check_agrees_with_scipy(flown, key):
    run, oracle = flown
    found = {i: getattr(oracle, key)(i) for i, (_, keys) in enumerate(STEPS) if key in keys}
    for step, expected in found.items():
        agrees(run.check(f"steps[{step}].{key}"), *expected)
    assert max(found.values())[0] > 2e-3
    if key in ANY_STEP:
        agrees(run.check(key), *getattr(oracle, key)(None))
    elif key in WHOLE:
        among = [0, 2, 4] if key == "max_settling_time_s" else found
        worst = max(among, key=lambda step: found[step][0])
        agrees(run.check(key), *found[worst])
        assert run.check(key).note.endswith(f"for step {worst}")


@pytest.mark.parametrize(("step", "prefix"), [(None, ""), (2, "steps[2].")])
def test_bounds_agree_with_the_telemetry(flown, step, prefix):
    run, oracle = flown
    rows = oracle.rows(step)
    for name, values in {
        "wheel_torque_nm": run.column("wheel_torque_nm"),
        "wheel_speed_rad_s[rw3]": run.column("wheel_speed_rad_s")[:, 2:3],
        "truth_rate_rad_s[z]": run.column("truth_rate_rad_s")[:, 2:],
        "estimate_xyzw[w]": run.column("estimate_xyzw")[:, 3:],
        "sigma_rad": run.column("sigma_rad"),
        "step": run.column("step")[:, None],
        "error_deg": run.column("error_deg")[:, None],
    }.items():
        for side, sign in ("max", 1), ("min", -1):
            value, at_s = oracle.highest((sign * values).max(axis=1), rows)
            check = run.check(f"{prefix}{name}.{side}")
            assert (check.value, f" at {at_s:.2f} s" in check.note) == (sign * value, True)
    wheel = run.column("wheel_torque_nm")[rows].argmax() % 4 + 1
    assert run.check(f"{prefix}wheel_torque_nm.max").note.endswith(f"for rw{wheel}")


def test_every_check_trips_just_inside_its_value_with_nothing_published(flown):
    values = {check.name: check.value for check in flown[0].result.checks}
    tight = everything(lambda name, side: values[name] * (0.999 if side == "max" else 1.001))
    tight["checks"]["bounds"] = [
        {"field": "wheel_torque_nm", "max": 0.999 * values["wheel_torque_nm.max"]},
        {"field": "step", "min": 0},
    ]
    result = run_to_end(tight, keep=False).result
    assert {c.name: c.value for c in result.checks}.items() <= values.items()
    assert [c.name for c in result.checks if c.passed and c.value] == ["sun_clearance_deg"]
    assert result.verdict == "fail"
    cases = ElementTree.fromstring(as_junit(result))[0]
    names = [case.get("name") for case in cases]
    assert names == ["run", *dict.fromkeys(check.name for check in result.checks)]
    assert "worst at" in cases[names.index("steps[1].max_pointing_error_deg")][0].get("message")


def short(slew=None, hold=None, checks=None, **more):
    steps = [{**s, "checks": c or {}} for s, c in zip(SHORT["steps"], (slew, hold), strict=True)]
    return {**SHORT, "steps": steps, "checks": {**SHORT["checks"], **(checks or {})}, **more}


def test_every_field_of_the_dictionary_can_be_bounded():
    partner = {"inertia_kg_m2": np.eye(3).tolist(), "max_torque_nm": 1, "max_rate_deg_s": 1}
    run = Run(short(partner=partner)).until(1)
    fields = set(next(m for topic, m in run.messages if topic == "state")) - {"timestamp", "seq"}
    bounds = [{"field": field, "max": 1e6} for field in fields]
    run = run_to_end(short(hold={"bounds": bounds}, partner=partner))
    for field in fields:
        highest = run.column(field)[run.column("step") == 1].max()
        assert run.check(f"steps[1].{field}.max").value == highest


def test_a_slew_round_a_cone_overshoots_in_the_direction_that_it_arrives_in():
    start, goal = [1, 0, 0.55], [-1, 0.1, 0.55]
    run = run_to_end(
        {
            "initial": {"boresight": [0, 0, 1], "direction": start},
            "keep_out": [{"boresight": [0, 0, 1], "direction": [0, 0, 1], "half_angle_deg": 55}],
            "steps": [
                {"do": "slew", "to": {"boresight": [0, 0, 1], "direction": goal}},
                {"do": "hold", "duration_s": 3},
            ],
            "checks": {"max_overshoot_deg": 9},
            "truth": {"inertia_scale": 1.3},
        }
    )
    rows, goal = run.column("step") >= 0, goal / np.linalg.norm(goal)
    true, planned = (
        Rotation.from_quat(run.column(name)[rows]).apply([0, 0, 1])
        for name in ("truth_xyzw", "reference_xyzw")
    )
    left_deg = angles_deg(planned, goal)
    near = np.argmax(left_deg <= 0.1 * left_deg[0])

    def past_deg(origin):
        side = origin - goal * (origin @ goal)
        return np.degrees(-np.arcsin(true[near:] @ side / np.linalg.norm(side))).max()

    assert run.check("max_overshoot_deg").value == pytest.approx(past_deg(planned[near - 1]), 1e-3)
    assert 0.05 < past_deg(planned[near - 1]) < 0.5 * past_deg(planned[0])


def test_half_a_turn_and_no_turn_are_no_overshoot():
    steps = [{"do": "slew", "to": {"attitude_xyzw": [0, 0, 1, 0]}}] * 2
    run = run_to_end({**SHORT, "steps": steps, "checks": {"max_overshoot_deg": 0.1}}, keep=False)
    assert run.check("max_overshoot_deg").passed


def test_a_sway_keeps_the_goal_of_the_slew_before_it():
    sway = {"do": "sway", "duration_s": 6, "checks": {"max_final_error_deg": 9}}
    run = run_to_end({**SHORT, "steps": [SHORT["steps"][0], sway]})
    goal = Rotation.from_quat(SHORT["steps"][0]["to"]["attitude_xyzw"])
    left = goal.inv() * Rotation.from_quat(run.column("truth_xyzw")[run.column("step") == 1][-1])
    assert run.result.checks[-1].value == pytest.approx(np.degrees(left.magnitude()))


def test_a_body_that_never_settles_fails():
    check = run_to_end(short({"max_settling_time_s": 99, "settling_band_deg": 1e-6})).result.checks[
        -1
    ]
    assert (check.value, check.passed) == (None, False)
    assert check.note.startswith("still outside 1e-06 deg")


def test_one_tick_has_no_jitter_to_pass():
    check = run_to_end(short(hold={"max_jitter_deg": 1, "steady_after_s": 1.985})).result.checks[-1]
    assert (check.value, check.note) == (None, "too few ticks in step 1")


def test_missed_deadlines_count_against_their_own_step():
    asked = {"max_missed_deadlines": 4}
    run = Run(short(asked, asked, {"max_missed_deadlines": 8})).until(0.1)
    for step, missed in (0, 2), (0, 3), (1, 4):
        while run.status.score.step != step:
            run.advance(1)
        run.loop.count_timing(0.0, 0.0, float(missed))
        run.advance(5)
    assert run.finish().result.reason == (
        "failed: max_missed_deadlines, steps[0].max_missed_deadlines"
    )
    grown, t_s = np.diff(run.column("missed"), prepend=0), run.column("t_s")
    for name, total, most in ("steps[0].", 5, 3), ("steps[1].", 4, 4), ("", 9, 4):
        check = run.check(f"{name}max_missed_deadlines")
        assert (check.value, check.note) == (total, f"most at {t_s[grown == most][0]:.2f} s")


def test_one_tick_of_nan_fails_every_check_that_it_touches():
    hold = table(STEADY, loose, "") | {"bounds": [{"field": "truth_xyzw", "max": 2}]}
    del hold["max_final_error_deg"]
    run = Run(short(table(("max_overshoot_deg",), loose, ""), hold)).until_it_says("step 1")
    run.advance(150)
    note, truth = run.judge, run.rig.truth
    kept = truth.attitude.copy(), truth.wheel_speed_rad_s.copy()
    truth.attitude[1] = truth.wheel_speed_rad_s[1] = math.nan
    note()
    truth.attitude[:], truth.wheel_speed_rad_s[:] = kept
    checks = json.loads(as_json(run.finish().result))["checks"][2:]
    assert len(checks) == 9
    assert {(c["value"], c["passed"], c["note"][:12]) for c in checks} == {
        (None, False, "not a number")
    }


def test_steps_that_were_not_flown_to_their_end_never_pass():
    asked = {"max_wheel_speed_rpm": 1e6, "max_tracking_error_deg": 0}
    run = Run(short(asked, asked, {"max_overshoot_deg": 9})).until_it_says("step 0")
    run.loop.input_log.tell(Stop("stop"))
    found = {c.name: (c.passed, c.value is None, c.note[:24]) for c in run.finish().result.checks}
    assert found["steps[0].max_wheel_speed_rpm"] == (False, True, "step 0 was cut short")
    assert found["steps[0].max_tracking_error_deg"][:2] == (False, False)
    assert found["steps[1].max_wheel_speed_rpm"] == (False, True, "step 1 was never reached")
    assert found["max_overshoot_deg"] == (False, True, "step 0 was cut short")


def test_a_run_that_never_flew_passes_nothing():
    run = Run(short({"max_missed_deadlines": 1}, checks={"max_wheel_speed_rpm": 1e6}))
    for _ in range(2):
        checks = run.verdict().checks[1:]
        assert [check.value for check in checks] == [None] * 3
        run.advance(20)


def test_an_expected_fault_excuses_what_is_left_but_not_a_step_that_asks():
    fault = {"at_s": 0.3, "device": "imu", "kind": "silent"}
    asked, whole = {"max_wheel_speed_rpm": 1e6}, {"expect_fault": "imu", "max_overshoot_deg": 9}
    result = run_to_end(short(asked, asked, whole, faults=[fault]), keep=False).result
    assert result.reason == "failed: steps[1].max_wheel_speed_rpm"


def test_with_no_truth_the_estimate_is_judged_and_cannot_vouch_for_itself():
    asked = {"max_wheel_speed_rpm": 1e6, "max_estimator_error_deg": 9, "max_final_error_deg": 9}
    run = Run(short(asked | {"bounds": [{"field": "truth_xyzw", "max": 2}]}))
    run.judge = scorer(run.executive, run.status, None)
    run.finish()
    rows = run.column("step") == 0
    fastest_rpm = np.abs(run.column("wheel_speed_rad_s")[rows]).max() * 30 / np.pi
    assert run.check("steps[0].max_wheel_speed_rpm").value == pytest.approx(fastest_rpm)
    goal = Rotation.from_quat(SHORT["steps"][0]["to"]["attitude_xyzw"])
    left = goal.inv() * Rotation.from_quat(run.column("estimate_xyzw")[rows][-1])
    assert run.check("steps[0].max_final_error_deg").value == pytest.approx(
        np.degrees(left.magnitude())
    )
    assert run.result.reason == "failed: steps[0].max_estimator_error_deg, steps[0].truth_xyzw.max"


def test_the_templates_examples_pass_once_uncommented(hil, tmp_path):
    hil("init", ".")
    path = tmp_path / "scenario.toml"
    head, mark, tail = path.read_text().partition("[[steps]]")
    path.write_text(head + mark + re.sub(r"(?m)^# ", "", tail.partition("# [truth]")[0]))
    assert hil("run", path, "--no-record", "--out", "out")[0] == 0
    assert len(json.loads((tmp_path / "out/result.json").read_text())["checks"]) == 16


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["sim", "emulated", "hardware"])
def test_one_file_runs_on_every_backend_with_no_recording(commands, backend):
    asked = {"max_estimator_error_deg": 1, "without_truth": "skip", "max_wheel_speed_rpm": 6000}
    slew = {"max_overshoot_deg": 1, "max_settling_time_s": 9, "max_missed_deadlines": 999}
    hold = {"max_jitter_deg": 1, "bounds": [{"field": "wheel_torque_nm", "max": 1}]}
    path = write_files(commands.folder, scenario_data(short(slew, hold, asked)))
    options = ["--backend", backend, "--realtime", "--no-record"]
    if backend == "hardware":
        commands.emulate(path)
        options += ["--bench", "served.toml", "--arm"]
    run = commands.run(path, *options)
    assert run.wait(120) == 0, run.output
    result = json.loads((commands.folder / "out/result.json").read_text())
    assert result["skipped"] == ["max_estimator_error_deg"] * (backend == "hardware")
    values = {check["name"]: check["value"] for check in result["checks"]}
    assert len(values) + len(result["skipped"]) == 9
    assert values["max_wheel_speed_rpm"] > 100
