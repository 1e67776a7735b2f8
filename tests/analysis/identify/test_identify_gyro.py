import json
import re
import tomllib

import numpy as np
import pytest

from hil.analysis.identify import gyro
from hil.analysis.identify.allan import allan
from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.identify.log import Log
from hil.analysis.identify.samples import Rates
from hil.config.bench import parse_bench
from hil.config.fit import require_fit
from hil.config.setup import bundled
from hil.errors import BadKeyError
from hil.executive.scenario_file import parse_scenario
from tests.analysis.identify.sensor_logs import figures, record, resting, table, write_sheet
from tests.support import bench_data, scenario_data

WALK, INSTABILITY = "angle_random_walk_deg_rt_h", "bias_instability_deg_h"
BENCH = parse_bench(bench_data({"imu": {"rate_hz": 50}}))
CLAMPED = {"truth": {"clamped": True}, "initial": {"rate_deg_s": [0, 0, 1]}}


def require_truth(fit, walk=0.3, instability=20):
    for name, true, widest in ((WALK, walk, 0.03), (INSTABILITY, instability, 0.35)):
        value, width = figures(fit)[name]
        assert abs(value - true) < 1.5 * width < 1.5 * widest * true


def test_the_allan_deviation_is_that_of_nist():
    """The 1000-point set of NIST Special Publication 1065, and its overlapping deviations."""
    numbers = [1234567890]
    while len(numbers) < 1000:
        numbers.append(16807 * numbers[-1] % 2147483647)
    curve = allan(np.arange(1000.0), np.array(numbers)[:, None] / 2147483647, 1.0, [1, 10, 100])
    published = [2.922319e-01, 9.159953e-02, 3.241343e-02]
    assert np.sqrt(curve.variances[:, 0]) == pytest.approx(published, rel=1e-6)


def spoilt(how):
    (times_s, values), random = resting(600), np.random.default_rng(3)
    kept = np.ones(len(times_s), bool)
    if how == "gaps":
        kept = (times_s % 70 < 62) & (random.random(len(times_s)) > 0.25)
    elif how == "jitter":
        times_s = 1.7e9 + times_s + random.uniform(0, 0.019, len(times_s))
    elif how == "bursts":
        times_s = np.arange(len(times_s)) // 3 * 0.06 + np.arange(len(times_s)) % 3 * 1e-4
    elif how == "spikes":
        values[random.random(len(times_s)) < 0.01] += 1.0
    return Rates(times_s[kept], values[kept])


@pytest.mark.parametrize("how", ["clean", "gaps", "jitter", "bursts", "spikes"])
def test_both_figures_are_found(how):
    fit = gyro.fit_rates(spoilt(how), BENCH)
    require_truth(fit)
    assert any("spikes" in note for note in fit.notes) == (how == "spikes")


def test_a_flicker_floor_is_neither_motion_nor_a_steep_walk():
    times_s, values = resting(3600, rate_hz=10, instability_deg_h=0)
    hz = np.fft.rfftfreq(len(times_s), 0.1)[1:, None]
    draws = np.random.default_rng(5).standard_normal((len(hz), 3, 2)) @ [1, 1j]
    density = np.radians(8 / 3600) ** 2 / (2 * np.log(2) * hz)  # a flat deviation of 8 deg/h
    spectrum = np.vstack([np.zeros(3), draws * np.sqrt(density * len(times_s) * 10 / 4)])
    fit = gyro.fit_rates(Rates(times_s, values + np.fft.irfft(spectrum, axis=0)), BENCH)
    require_truth(fit, instability=8 * np.sqrt(3))
    assert "flat floor" in " ".join(fit.notes)
    assert "up to 2.2 times too high" in " ".join(fit.notes)


def test_a_short_log_gives_the_walk_and_says_how_long_the_rest_needs():
    fit = gyro.fit_rates(resting(30, instability_deg_h=8), BENCH)
    assert list(figures(fit)) == [WALK]
    assert list(fit.edits) == [("imu", WALK)]
    minutes = int(re.search(r"about (\d+) minutes", fit.notes[0])[1])
    assert minutes < 20
    assert INSTABILITY in figures(gyro.fit_rates(resting(60 * minutes, instability_deg_h=8), BENCH))


@pytest.mark.parametrize(
    ("seconds", "change", "words"),
    [
        (8, lambda t, v: v, "too few"),
        (0.05, lambda t, v: v, "too few"),
        (60, lambda t, v: 0 * v, "never changes"),
        (120, lambda t, v: v + 0.05 * np.sin(t / 3), "body moves"),
        (120, lambda t, v: v + 5e-4 * np.sin(t / 3), "body moves"),  # a swing of 0.1 deg
        (120, lambda t, v: v + 0.02 * (abs(t - 50) < 2), "body moves"),
        (120, lambda t, v: v - np.roll(v, 25, axis=0), "under control"),
    ],
)
def test_refusals(seconds, change, words):
    times_s, values = resting(seconds)
    with pytest.raises(UndeterminedError, match=words):
        gyro.fit_rates(Rates(times_s, change(times_s[:, None], values)), BENCH)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"truth": {"clamped": False}}, "the body moves, by .* as mocap sees it"),
        ({"steps": [{"do": "hold", "duration_s": 15}], "truth": None}, "wheel|under control"),
        ({"steps": [{"do": "torque", "body_nm": [0, 0, 0.02], "duration_s": 12}]}, "wheel"),
    ],
)
def test_only_a_recording_at_rest_is_fitted(changes, words, tmp_path):
    brief = {"steps": [{"do": "torque", "body_nm": [0, 0, 0], "duration_s": 12}]}
    bench = table("bench", "air-bearing")
    record(tmp_path / "run.mcap", table("scenario", "identify-gyro", brief | changes), bench)
    log = Log(tmp_path, bench := parse_bench(bench))
    with pytest.raises(UndeterminedError, match=words):
        gyro.fit(log, bench)


def test_a_clamped_body_cannot_start_turning():
    with pytest.raises(BadKeyError, match="clamped"):
        require_fit(parse_scenario(scenario_data(CLAMPED)), BENCH)


def test_a_sheet_updates_the_bench(hil, tmp_path):
    write_sheet(tmp_path / "log.csv", resting(200))
    status, out, _ = hil(
        "identify", "gyro", "log.csv", "--bench", "cubesat", "--json", "--write", "new.toml"
    )
    found, written = json.loads(out), tomllib.loads((tmp_path / "new.toml").read_text())["imu"]
    assert status == 0
    assert written[WALK] == pytest.approx(0.3, rel=0.03)
    assert written[INSTABILITY] == pytest.approx(found[INSTABILITY], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled("bench"))
def test_the_scenario_suits_every_bench(name, tmp_path):
    bench = table("bench", name)
    run = record(tmp_path / "run.mcap", table("scenario", "identify-gyro"), bench)
    assert not run.executive.ending
    fit = gyro.fit(Log(tmp_path, bench := parse_bench(bench)), bench)
    for key, (value, width) in figures(fit).items():
        assert abs(value - getattr(bench.imu, key)) < 2 * width
