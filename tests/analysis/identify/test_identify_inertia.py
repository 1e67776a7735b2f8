import json
import tomllib

import numpy as np
import pytest
import tomlkit

from hil.analysis.identify import inertia
from hil.analysis.identify.fit import UndeterminedError
from hil.config.bench import parse_bench
from hil.config.setup import bundled
from hil.telemetry.export import columns_of
from tests.analysis.identify.floating import ArrayLog, bundled_data, drawn, figures, simulated
from tests.support import DATA, bench_data

CASE = drawn(1)
TRUTH = np.array(CASE["truth"]["inertia_kg_m2"])
KEY = "inertia_kg_m2"


@pytest.fixture(scope="module")
def swayed():
    return simulated("identify-inertia", **CASE)[:2]


def require_near(fit, truth, share):
    value, plus_minus = figures(fit, KEY)
    assert np.abs(value - truth).max() < share * np.diag(truth).min()
    assert (np.abs(value - truth) <= 2 * plus_minus).all()
    assert plus_minus.max() < share * np.diag(truth).max()


@pytest.mark.parametrize(("attitude", "bias_rad_s"), [(True, 0), (False, 0), (False, 0.005)])
def test_basilisks_run_gives_its_inertia_from_a_csv(
    hil, tmp_path, monkeypatch, attitude, bias_rad_s
):
    monkeypatch.setattr("hil.cli.identify._draw", lambda *_: None)
    reference = json.loads((DATA / "gyrostat_reference.json").read_text())
    given, run = reference["inputs"], reference["outputs"]
    bench = bench_data({"body": {KEY: np.diag([0.2, 0.15, 0.1]).tolist()}})
    for wheel, axis in zip(bench["wheels"], given["wheel_axes"], strict=True):
        wheel |= {"axis": axis, KEY: given["wheel_spin_inertia"]}
    (tmp_path / "bench.toml").write_text(tomlkit.dumps(bench))
    names = columns_of([wheel["name"] for wheel in bench["wheels"]], truth=False)
    header = ["t_s", *names["gyro_rad_s"], *names["wheel_speed_rad_s"]]
    columns = [run["time"], np.add(run["body_rate"], bias_rad_s), run["wheel_speeds"]]
    if attitude:
        header += names["estimate_xyzw"]
        columns.append(np.roll(run["quaternion"], -1, axis=1))
    np.savetxt(
        "log.csv", np.column_stack(columns), "%.12g", ",", header=",".join(header), comments=""
    )
    status, output, _ = hil(
        "identify", "inertia", "log.csv", "--bench", "bench.toml", "--json", "--write", "new.toml"
    )
    assert status == 0
    written = tomllib.loads((tmp_path / "new.toml").read_text())["body"]
    for found in (json.loads(output), written):
        np.testing.assert_allclose(found[KEY], given["inertia"], rtol=1e-3)  # each product too


def test_a_noisy_unbalanced_table_with_stored_momentum(swayed):
    log, bench = swayed
    fit = inertia.fit(log, bench)
    require_near(fit, TRUTH, 0.002)
    assert not any("left out" in note for note in fit.notes)


def test_it_needs_no_attitude_even_with_a_large_bias(swayed):
    log, bench = swayed
    log = log.without("estimate_xyzw")
    log.gyro_rad_s = log.gyro_rad_s + np.radians([1, -0.5, 0.7])
    require_near(inertia.fit(log, bench), TRUTH, 0.002)


def test_a_gap_a_late_gyro_and_a_glitch_do_not_spoil_it(swayed):
    log, bench = swayed
    log = log.rows((log.t_s < 20) | (log.t_s > 23))
    log.gyro_rad_s = np.roll(log.gyro_rad_s, 2, axis=0)
    log.wheel_speed_rad_s[:, 0] += 50 * (abs(log.t_s - 40) < 0.2)
    fit = inertia.fit(log, bench)
    require_near(fit, TRUTH, 0.01)
    assert "was the table touched" in fit.notes[0]


@pytest.mark.parametrize("scale", [0.7, 1.4])
def test_a_single_axis_table_gets_only_its_moment(scale):
    steps = [{"do": "sway", "duration_s": 20}]
    log, bench, _ = simulated(
        "identify-inertia", "single-axis", truth={"inertia_scale": scale}, steps=steps
    )
    fit = inertia.fit(log.without("estimate_xyzw"), bench)
    assert figures(fit, "moment_kg_m2")[0] == pytest.approx(0.045 * scale, rel=0.003)
    # Beside the larger moment, the bench's other two would not be physical.
    others = 0.03 * max(scale, 1)
    assert fit.edits["body", KEY] == pytest.approx(
        np.diag([others, others, 0.045 * scale]), rel=0.003
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"do": "hold", "duration_s": 15}, "rate hardly changes about any axis"),
        (
            {"do": "slew", "to": {"attitude_xyzw": [0, 0, 1, 0.1]}},
            "rate hardly changes about .* or ",
        ),
    ],
)
def test_it_names_the_missing_motion(step, words):
    log, bench, _ = simulated("identify-inertia", steps=[step])
    with pytest.raises(UndeterminedError, match=words):
        inertia.fit(log, bench)


def test_a_body_that_tumbles_with_still_wheels_has_no_scale(swayed):
    log, bench = swayed
    still = ArrayLog(**vars(log) | {"wheel_speed_rad_s": 0 * log.wheel_speed_rad_s})
    with pytest.raises(UndeterminedError, match="wheels hardly push the body about any axis"):
        inertia.fit(still, bench)


@pytest.mark.parametrize(
    ("signs", "words"), [([-1] * 4, "turns with its wheels"), ([1, -1, 1, 1], "check their axes")]
)
def test_wheels_with_the_wrong_sign_are_refused(swayed, signs, words):
    data = bundled_data("bench", "air-bearing")
    for wheel, sign in zip(data["wheels"], signs, strict=True):
        wheel["axis"] = [sign * part for part in wheel["axis"]]
    with pytest.raises(UndeterminedError, match=words):
        inertia.fit(swayed[0], parse_bench(data))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (slice(300, 310), "too short"),
        (slice(300, 600), "too short"),
        (slice(0, None, 250), "apart"),
    ],
)
def test_a_short_or_sparse_log_is_refused(swayed, rows, words):
    with pytest.raises(UndeterminedError, match=words):
        inertia.fit(swayed[0].rows(rows), swayed[1])


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.77, 1.3])
@pytest.mark.parametrize("name", bundled("bench"))
def test_the_scenario_serves_every_bundled_bench(name, scale):
    truth = {"inertia_scale": scale, "friction_scale": scale}
    log, bench, run = simulated("identify-inertia", name, truth=truth)
    assert run.result.verdict == "pass"
    free = bench.free_axes
    found = free @ figures(inertia.fit(log, bench), KEY)[0] @ free.T
    wanted = scale * free @ bench.body.inertia_kg_m2 @ free.T
    assert np.abs(found - wanted).max() < 0.01 * np.diag(wanted).min()
