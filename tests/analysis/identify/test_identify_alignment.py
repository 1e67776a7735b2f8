import json
import tomllib

import numpy as np
import pytest
import tomlkit
from scipy.spatial.transform import Rotation

from hil.analysis.identify import alignment
from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.identify.log import Log
from hil.analysis.identify.samples import Fixes, Rates
from hil.config.bench import parse_bench
from hil.config.setup import bundled
from tests.analysis.identify.sensor_logs import (
    figures,
    record,
    swaying,
    table,
    true_mounting,
    write_sheet,
)
from tests.support import bench_data

BENCH = parse_bench(bench_data())
NAME = BENCH.trackers[0].name
ASKEW = Rotation.from_rotvec([100, -120, 60], degrees=True)


def fitted(rates, fixes, bench=BENCH):
    return alignment.fit_samples(rates, {bench.trackers[0].name: fixes}, bench)


def require_truth(fit, mounting, latency_s, name=NAME):
    found = figures(fit, name)
    error = Rotation.from_quat(found["mounting_xyzw"][0]) * mounting.inv()
    assert np.degrees(error.magnitude()) < 0.05
    assert np.all(np.abs(error.as_rotvec(degrees=True)) < 2 * found["mounting_change_deg"][1])
    assert abs(found["latency_s"][0] - latency_s) < min(0.002, 2 * found["latency_s"][1])


@pytest.mark.parametrize(
    ("mounting", "latency_s"),
    [(Rotation.identity(), 0.0), (ASKEW, 0.137), (Rotation.from_quat([1, 0, 0, 0]), 1.9)],
)
def test_any_mounting_and_latency_are_found(mounting, latency_s):
    require_truth(fitted(*swaying(mounting, latency_s)), mounting, latency_s)


def test_outliers_lost_lock_gaps_and_a_gyro_far_off_do_no_harm():
    (times_s, rates), (arrivals_s, xyzw, _) = swaying(ASKEW, 0.08, seconds=60)
    random = np.random.default_rng(2)
    wild = random.random(len(xyzw)) < 0.15
    xyzw[wild] = Rotation.random(wild.sum(), random).as_quat()
    xyzw[300:330] = xyzw[300]
    xyzw *= random.choice([-1, 1], (len(xyzw), 1))
    rates = 1.03 * rates + np.radians([3, -2, 1])
    rates[random.random(len(rates)) < 0.01] += 2
    heard, locked = (abs(times_s - 20) > 1) & (random.random(len(rates)) > 0.1), arrivals_s % 13 > 3
    fit = fitted(Rates(times_s[heard], rates[heard]), Fixes(arrivals_s[locked], xyzw[locked]))
    require_truth(fit, ASKEW, 0.08)
    assert "outliers" in fit.notes[0]
    assert "reads 1.030 times" in fit.notes[1]


def test_a_tracker_ahead_of_the_gyro_is_written_with_no_latency():
    fit = fitted(*swaying(ASKEW, -0.01))
    require_truth(fit, ASKEW, -0.01)
    assert fit.edits["trackers", 0, "latency_s"] == 0
    assert "out of a bench's range" in fit.notes[-1]


@pytest.mark.parametrize(("off_deg", "kept"), [(0, {8, 9, 10}), (0.1, {0})])
@pytest.mark.slow
def test_a_mounting_is_written_only_if_the_bench_is_plainly_wrong(off_deg, kept):
    mounting = Rotation.from_rotvec([off_deg, 0, 0], degrees=True)
    fits = [fitted(*swaying(mounting, 0.03, seed=seed)) for seed in range(10)]
    left = [("trackers", 0, "mounting_xyzw") not in fit.edits for fit in fits]
    assert sum(left) in kept  # chance puts one right mounting in twenty outside its region
    assert [any("keeps it" in note for note in fit.notes) for fit in fits] == left


def test_a_single_axis_table_keeps_the_mounting_about_its_axis():
    bench, tilt = parse_bench(table("bench", "single-axis")), Rotation.from_rotvec([0.02, 0.01, 0])
    fit = fitted(*swaying(Rotation.from_rotvec([0, 0, 1]) * tilt, 0.05, (0, 0, 30)), bench)
    assert figures(fit, "encoder")["mounting_change_deg"][0] == pytest.approx(
        tilt.as_rotvec(degrees=True), abs=0.03
    )
    assert "stays the bench's" in fit.notes[0]


def test_an_imu_with_its_own_attitude_gets_only_a_latency():
    own = {"trackers": None, "imu": {"attitude": {"noise_arcsec": [10, 10, 10]}}}
    fit = fitted(*swaying(Rotation.identity(), 0.03), parse_bench(bench_data(own)))
    assert fit.edits == {("imu", "attitude", "latency_s"): pytest.approx(0.03, abs=0.002)}


@pytest.mark.parametrize(
    ("motion", "words"),
    [
        ({"sizes_deg": (0, 0, 0)}, "the body rests"),
        ({"sizes_deg": (0, 9, 0)}, r"only about \[0.0, 1.0, 0.0\].*second axis"),
        ({"seconds": 6}, "too few fixes"),
        ({"seconds": 2}, "too few fixes"),
    ],
)
def test_missing_motion_is_named(motion, words):
    with pytest.raises(UndeterminedError, match=words):
        fitted(*swaying(ASKEW, 0.1, **motion))


@pytest.mark.parametrize("factors", [[1, 1, -1], [2, 2, 2]])
def test_a_gyro_that_no_mounting_explains_is_refused(factors):
    (times_s, rates), fixes = swaying(ASKEW, 0.1)
    with pytest.raises(UndeterminedError, match="no mounting and latency"):
        fitted(Rates(times_s, rates * factors), fixes)


@pytest.mark.parametrize(
    ("limit", "words"), [("_WIDEST_DEG", "mounting"), ("_WIDEST_S", "latency")]
)
def test_a_figure_that_is_known_too_poorly_is_refused(limit, words, monkeypatch):
    monkeypatch.setattr(alignment, limit, 1e-6)
    with pytest.raises(UndeterminedError, match=f"its {words} .*known only to"):
        fitted(*swaying(ASKEW, 0.1, seconds=12))


def test_a_sheet_gives_each_tracker_that_it_has_columns_for(hil, tmp_path):
    bench = bench_data()
    bench["trackers"] = [bench["trackers"][0] | {"name": name} for name in ("a", "b", "c")]
    (tmp_path / "bench.toml").write_text(tomlkit.dumps(bench))
    (rates, first), (_, third) = swaying(ASKEW, 0.1), swaying(ASKEW.inv(), 0.02, fix_hz=5)
    write_sheet(tmp_path / "log.csv", rates, {"estimate": third, "a": first, "c": third})
    status, out, _ = hil(
        "identify", "alignment", "log.csv", "--bench", "bench.toml", "--json", "--write", "new.toml"
    )
    a, b, c = tomllib.loads((tmp_path / "new.toml").read_text())["trackers"]
    assert (status, b) == (0, bench["trackers"][1])
    assert [a["latency_s"], c["latency_s"]] == pytest.approx([0.1, 0.02], abs=0.002)
    assert a["mounting_xyzw"] == pytest.approx(ASKEW.as_quat(canonical=True), abs=4e-4)
    assert "Not fitted: b" in json.loads(out)["notes"][-1]


def test_the_estimate_columns_stand_for_a_tracker_unless_they_are_an_export(hil, tmp_path):
    rates, (_, xyzw, _) = swaying(ASKEW, 0.1)
    held = {"estimate": Fixes(rates.times_s, np.repeat(xyzw, 10, axis=0))}
    fit = alignment.fit(Log(write_sheet(tmp_path / "log.csv", rates, held), BENCH), BENCH)
    require_truth(fit, ASKEW, 0.1)
    assert "filter" in fit.notes[0]
    write_sheet(tmp_path / "export.csv", rates, held, ",mode,reference_qx")
    status, _, errors = hil("identify", "alignment", "export.csv", "--bench", "cubesat")
    assert status == 2
    assert "is an export" in errors


def simulated(folder, name, changes):
    bench = table("bench", name)
    run = record(folder / "run.mcap", table("scenario", "identify-alignment", changes), bench)
    assert not run.executive.ending
    return run


def test_a_recording_gives_the_true_latency_whatever_bench_is_named(tmp_path):
    truth = {"tracker_latency_s": 0.031, "tracker_misalignment_deg": 1.5}
    run = simulated(
        tmp_path,
        "air-bearing",
        {"truth": truth, "steps": [{"do": "sway", "duration_s": 30, "max_accel_deg_s2": 4}]},
    )
    other = table("bench", "air-bearing")
    other["trackers"][0] |= {"latency_s": 0.5, "mounting_xyzw": [1, 0, 0, 0]}
    fit = alignment.fit(Log(tmp_path, bench := parse_bench(other)), bench)
    require_truth(fit, true_mounting(run), 0.031, "mocap")


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled("bench"))
def test_the_scenario_suits_every_bench(name, tmp_path):
    bench = parse_bench(table("bench", name))
    latency_s = bench.trackers[0].latency_s + 0.02
    truth = {"tracker_latency_s": latency_s, "tracker_misalignment_deg": 1, "inertia_scale": 1.3}
    start = {"attitude_xyzw": [0.05, 0.03, 0.6, 0.8]}
    run = simulated(tmp_path, name, {"truth": truth, "initial": start})
    found = figures(alignment.fit(Log(tmp_path, bench), bench), bench.trackers[0].name)
    print(name, found["mounting_change_deg"][1].round(3), found["latency_s"])
    error = Rotation.from_quat(found["mounting_xyzw"][0]) * true_mounting(run).inv()
    within = np.abs(error.as_rotvec(degrees=True)) < 2 * found["mounting_change_deg"][1]
    assert within[: 2 if bench.table_axis else 3].all()
    assert abs(found["latency_s"][0] - latency_s) < 2 * found["latency_s"][1]
