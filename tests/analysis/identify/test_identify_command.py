"""What the fits share: reading logs, printing, plotting and writing a bench."""

import csv
import json
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from hil.analysis.identify.fit import Estimate, Fit, Panel, UndeterminedError
from hil.analysis.identify.log import Log
from hil.config.bench import parse_bench
from hil.config.setup import bundled
from hil.errors import InputError
from tests.runs import SHORT
from tests.support import bench_data, scenario_data, write_files

BENCH = parse_bench(bench_data())
GYRO = "t_s,gyro_x_rad_s,gyro_y_rad_s,gyro_z_rad_s\n0,1,2,3\n0.5,4,5,6\n"


@pytest.fixture
def fitted(monkeypatch, tmp_path):
    """Stands in for a fit, with these edits."""
    edits = {("wheels", 1, "torque_lag_s"): 0.0123456789}

    def fit(log, _):
        times_s, gyro = log.read("gyro_rad_s")
        if not gyro.any():
            raise UndeterminedError("turn the body")
        estimates = [
            Estimate("mean_rad_s", gyro.mean(axis=0), [1, 1, 1]),
            Estimate("lag_s", 2, 3, "$a"),
        ]
        return Fit(
            estimates, [Panel("$x", times_s, dict(zip("xyz", gyro.T, strict=True)))], edits, ["so"]
        )

    monkeypatch.setitem(sys.modules, "hil.analysis.identify.gyro", SimpleNamespace(fit=fit))
    (tmp_path / "log.csv").write_text(GYRO)
    return edits


def test_a_recording_and_its_export_read_alike_however_a_spreadsheet_saves_it(hil, tmp_path):
    hil("run", write_files(tmp_path, scenario_data(SHORT)), "--out", "out")
    hil("export", "out", "--csv", "log.csv")
    with open("log.csv") as file:
        rows = [";".join(reversed(row)).replace(".", ",") for row in csv.reader(file)]
    (tmp_path / "saved.csv").write_text(
        "\r\n".join(["My log", "", rows[0].upper(), *rows[1:]]), "utf-16"
    )
    fields = "gyro_rad_s", "wheel_speed_rad_s", "estimate_xyzw"
    recorded, *others = (
        Log(tmp_path / n, BENCH).read(*fields) for n in ("out", "log.csv", "saved.csv")
    )
    assert recorded[2].shape[1] == 4
    np.testing.assert_equal(others, [recorded, recorded])

    data = bench_data()
    data["wheels"].reverse()
    assert (
        Log(tmp_path / "out", parse_bench(data)).read(fields[1])[1] == recorded[2][:, ::-1]
    ).all()
    data["wheels"][0]["name"] = "another"
    with pytest.raises(InputError, match="are not the bench's"):
        Log(tmp_path / "out", parse_bench(data)).read(fields[1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GYRO + "0.5,1,1,1\n", "row 4: t_s does not rise"),
        (GYRO + "1,1,oops,1\n", "row 4: gyro_y_rad_s: 'oops' is not a number"),
        (GYRO.replace("_z_", "_w_"), "no column is named gyro_z_rad_s"),
        (GYRO.replace("5,6", ","), "fewer than two rows"),
        (GYRO.replace("1,2,3", "0,0,0").replace("4,5,6", "0,0,0"), "log.csv: turn the body"),
    ],
)
def test_a_bad_log_is_named(hil, tmp_path, fitted, text, words):
    (tmp_path / "log.csv").write_text(text)
    status, _, errors = hil("identify", "gyro", "log.csv", "--bench", "cubesat")
    assert (status, words in errors) == (2, True), errors


def test_json_and_a_new_plot_each_time_with_gaps_left_out(hil, tmp_path, fitted):
    (tmp_path / "log.csv").write_text(GYRO + "1,,,\n2,NaN,0,0\n")
    status, output, _ = hil("identify", "gyro", "log.csv", "--bench", "cubesat", "--json")
    assert (status, json.loads(output)) == (
        0,
        {
            "format": 1,
            "mean_rad_s": [2.5, 3.5, 4.5],
            "plus_minus_95": {"mean_rad_s": [1, 1, 1]},
            "devices": {"$a": {"lag_s": 2, "plus_minus_95": {"lag_s": 3}}},
            "notes": ["so"],
        },
    )
    assert "$a lag_s" in hil("identify", "gyro", "log.csv", "--bench", "cubesat")[1]
    assert {path.name for path in tmp_path.glob("*.png")} == {"log-gyro.png", "log-gyro-2.png"}
    assert "needs --bench" in hil("identify", "gyro", "log.csv")[2]


def test_write_changes_only_the_figures_and_overwrites_nothing(hil, tmp_path, fitted):
    (tmp_path / "old.toml").write_text(old := bundled("bench")["air-bearing"].read_text())
    command = "identify", "gyro", "log.csv", "--bench", "old.toml"
    assert hil(*command, "--write", "new.toml")[0] == 0
    new = (tmp_path / "new.toml").read_text()
    pairs = zip(old.splitlines(), new.splitlines(), strict=True)
    assert [after for before, after in pairs if before != after] == ["torque_lag_s = 0.0123457"]
    assert tomllib.loads(new)["wheels"][1]["torque_lag_s"] == 0.0123457
    for option, name in (("--write", "old.toml"), ("--write", "new.toml"), ("--plot", "log.csv")):
        assert "never overwritten" in hil(*command, option, name)[2]
    assert (tmp_path / "old.toml").read_text() == old
    assert "cannot write" in hil(*command, "--write", "nowhere/new.toml")[2]
    assert "cannot write" in hil(*command, "--plot", "nowhere/new.png")[2]

    fitted["wheels", 1, "torque_lag_s"] = -1.0
    assert "no valid bench" in hil(*command, "--write", "bad.toml")[2]
    assert not (tmp_path / "bad.toml").exists()
