"""`hil identify wheels`."""

import copy
import json
import tomllib

import numpy as np
import pytest
from hil.bundled.drivers.sim.simulation import SimWheel
from msgspec import structs
from scipy.integrate import solve_ivp

from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.identify.wheel_drive import KEYS, fit_drive
from hil.analysis.identify.wheels import fit
from hil.config.bench import parse_bench
from hil.config.setup import bundled, load_bench
from tests.analysis.identify.wheel_rigs import found, simulate_wrong
from tests.support import bench_data, mostly_slow

WHEEL = parse_bench(bench_data()).wheels[0]


@pytest.fixture(scope="module")
def simulated():
    return simulate_wrong(1)


def changed(log, **columns):
    other = copy.copy(log)
    other.columns = {key: rows for key, rows in (log.columns | columns).items() if rows is not None}
    return other


def require_near(result, truth, keys=KEYS):
    for key in keys:
        values, widths = found(result, key)
        assert values == pytest.approx(truth[key], rel=0.05, abs=1e-4 * (key == "torque_lag_s"))
        assert (np.abs(values - truth[key]) < 2.5 * widths).all()


def test_every_figure_of_every_wheel_on_an_air_bearing_that_differs_from_its_bench(simulated):
    log, bench, truth = simulated
    result = fit(log, bench)
    require_near(result, truth, (*KEYS, "axis"))
    assert found(result, "misalignment_deg")[0] == pytest.approx(1, abs=0.5)
    assert np.abs(found(result, "axis")[0] - truth["axis"]).max() < np.radians(0.5)
    assert not result.notes


def test_axes_that_agree_with_the_fit_are_kept(simulated):
    log, bench, _ = simulated
    first = fit(log, bench)
    assert {key for *_, key in first.edits} == {*KEYS, "axis"}
    near = found(first, "axis")[0] + np.radians([0.1, 0, 0])
    pairs = zip(bench.wheels, near.tolist(), strict=True)
    wheels = tuple(structs.replace(wheel, axis=tuple(axis)) for wheel, axis in pairs)
    result = fit(log, structs.replace(bench, wheels=wheels))
    assert {key for *_, key in result.edits} == set(KEYS)
    assert result.notes == ["The bench's axes agree with the fit, so --write keeps them."]


def test_a_wheel_integrated_by_scipy_with_uneven_ticks_and_a_gap():
    true, random = (0.8, 1.5e-4, 4e-7, 0.03), np.random.default_rng(1)
    times_s = np.cumsum(random.uniform(0.04, 0.06, 800))
    commands_nm = 3e-4 + 2e-3 * np.sign(np.cos(1.5 * times_s))

    def slope(_, state, command_nm):
        motor_nm, speed = state
        net_nm = motor_nm - true[1] - true[2] * speed
        return (true[0] * command_nm - motor_nm) / true[3], net_nm / WHEEL.inertia_kg_m2

    states = [(0.0, 100.0)]
    for *span_s, command_nm in zip(times_s, times_s[1:], commands_nm, strict=False):
        states.append(solve_ivp(slope, span_s, states[-1], args=[command_nm], rtol=1e-7).y[:, -1])
    speeds, kept = np.array(states)[:, 1], np.r_[:405, 425:800]
    assert speeds.min() > 0
    drive = fit_drive(WHEEL, times_s[kept], speeds[kept], commands_nm[kept], 0 * times_s[kept])
    assert drive.values == pytest.approx(true, rel=0.01)


def test_speeds_that_are_a_tick_old_are_not_taken_for_lag(simulated):
    log, bench, truth = simulated
    late = np.roll(log.columns["wheel_speed_rad_s"], 1, axis=0)
    result = fit(changed(log, wheel_speed_rad_s=late), bench)
    lags_s, widths_s = found(result, "torque_lag_s")
    assert np.abs(lags_s - truth["torque_lag_s"]).max() < widths_s.min() < 0.004
    assert "ms late" in result.notes[0]


def test_a_recording_dates_a_polled_speed_by_when_it_was_measured(hil, monkeypatch):
    read, polled = SimWheel.read, {}

    def a_tick_late(wheel):
        answer, polled[wheel] = polled.get(wheel), read(wheel)
        return answer or polled[wheel]

    monkeypatch.setattr(SimWheel, "read", a_tick_late)
    assert hil("run", "identify-wheels", "--bench", "air-bearing", "--out", "out")[0] == 0
    found = json.loads(hil("identify", "wheels", "out", "--json")[1])
    lags_s = [wheel["torque_lag_s"] for wheel in found["devices"].values()]
    assert lags_s == pytest.approx([0.002] * 4, abs=2e-4)


def test_speeds_and_torques_alone_give_all_but_the_axes(simulated):
    log, bench, truth = simulated
    result = fit(changed(log, gyro_rad_s=None, estimate_xyzw=None), bench)
    for key in KEYS:
        assert found(result, key)[0] == pytest.approx(truth[key], rel=0.05)
    assert ["has no gyro rates" in result.notes[0], "axes are left" in result.notes[1]] == [1, 1]


@pytest.mark.slow
def test_the_axes_need_stored_momentum():
    log, bench, truth = simulate_wrong(2, "cubesat")
    result = fit(log, bench)
    require_near(result, truth)
    assert "while the wheels store momentum" in result.notes[0]
    assert {key[-1] for key in result.edits} == set(KEYS)
    log, bench, truth = simulate_wrong(2, "cubesat", speeds_rpm=(2000, 0, 0, 0))
    require_near(fit(log, bench), truth, ["axis"])


@pytest.mark.parametrize(
    ("speeds", "commands_nm", "words"),
    [
        (lambda t: 0 * t, lambda t: 0 * t + 1e-5, "hardly driven"),
        (lambda t: 100 - t, lambda t: 0 * t, "hardly driven"),
        (
            lambda t: 100 + 5 * t,
            lambda t: 0 * t + 1e-3,
            "torque_scale cannot be determined: speed it up",
        ),
        (lambda t: 99 + np.sin(t), lambda t: WHEEL.inertia_kg_m2 * np.cos(t), "wider range"),
        (
            lambda t: 250 + 200 * np.sin(t / 4),
            lambda t: -50 * WHEEL.inertia_kg_m2 * np.cos(t / 4),
            "against its commands",
        ),
        (  # it turns round only above its top speed, where the rows are left out
            lambda t: 700 - 13 * np.abs(t - 50),
            lambda t: 13 * WHEEL.inertia_kg_m2 * np.sign(50 - t),
            "step its torque",
        ),
    ],
)
def test_missing_motion_is_named(speeds, commands_nm, words):
    times_s = np.arange(0, 100, 0.02)
    noisy = speeds(times_s) * (1 + np.random.default_rng(0).normal(0, 1e-4, len(times_s)))
    with pytest.raises(UndeterminedError, match=words):
        fit_drive(WHEEL, times_s, noisy, commands_nm(times_s), 0 * times_s)


def test_a_wheel_that_takes_speeds_gives_only_its_lag_and_axis(simulated):
    log, bench, _ = simulated
    wheels = structs.replace(bench.wheels[0], command="speed"), *bench.wheels[1:]
    result = fit(log, structs.replace(bench, wheels=wheels))
    assert {key for _, index, key in result.edits if index == 0} == {"torque_lag_s", "axis"}


@pytest.mark.parametrize(
    "bench", mostly_slow(sorted(bundled("bench"), key="single-axis".__ne__), quick=1)
)
def test_run_fit_and_write_on_each_bundled_bench_from_a_tilt(hil, tmp_path, bench):
    start = [0, 0, 0.5, 1] if bench == "single-axis" else [0.15, 0, 0.5, 1]
    more = f"[initial]\nattitude_xyzw = {start}\n[truth]\nwheel_torque_scale = 0.8\n"
    text = bundled("scenario")["identify-wheels"].read_text()
    (tmp_path / "run.toml").write_text(text + more + "inertia_scale = 1.3\n")
    assert hil("run", "run.toml", "--bench", bench, "--out", "out")[0] == 0
    status, output, errors = hil("identify", "wheels", "out", "--json", "--write", "new.toml")
    assert status == 0, errors
    written = tomllib.loads((tmp_path / "new.toml").read_text())["wheels"]
    for wheel, new in zip(load_bench(bench)[0].wheels, written, strict=True):
        figures = json.loads(output)["devices"][wheel.name]
        assert figures["torque_scale"] == pytest.approx(0.8, rel=1e-3)
        assert new["torque_scale"] == pytest.approx(0.8, rel=1e-3)
        assert new["coulomb_friction_nm"] == pytest.approx(
            wheel.coulomb_friction_nm, rel=0.05, abs=1e-4 * wheel.max_torque_nm
        )
