import csv
import errno
import json
import os
import random

import jsonschema
import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from hil.errors import InputError
from hil.telemetry import recording
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.recording import Recorder, Recording
from tests.runs import SHORT, run_to_end
from tests.support import bench_data, scenario_data, write_files


@pytest.fixture(scope="module")
def run():
    return run_to_end(SHORT)


@pytest.fixture(params=["zstd", "lz4"])
def recorded(run, tmp_path, monkeypatch, request):
    """With a chunk for every half second of the run."""
    monkeypatch.setattr(recording, "_SYNC_S", 0)
    in_loop = request.param == "lz4"
    recorder = Recorder(tmp_path / "run.mcap", run.job.recording_header, in_loop=in_loop)
    for topic, message in run.messages:
        recorder.send(topic, message)
        if topic == "state" and message["seq"] % 50 == 0:
            recorder.sync_if_due()
    recorder.close("{}")
    return tmp_path / "run.mcap"


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_mcaps_indexed_reader_finds_messages_that_fit_their_schemas(run, recorded):
    with recorded.open("rb") as file:
        found = list(make_reader(file, validate_crcs=True).iter_messages(list(TOPICS)))
    assert len(found) == len(run.messages)
    for schema, channel, message in found[::40]:
        assert (channel.message_encoding, schema.encoding) == ("json", "jsonschema")
        jsonschema.validate(json.loads(message.data), json.loads(schema.data))


def test_the_export_has_the_contracts_columns_and_exact_values(run, recorded, hil, tmp_path):
    assert hil("export", recorded, "--csv", "run.csv")[0] == 0
    rows = rows_of(tmp_path / "run.csv")
    expected = {
        "truth_xyzw": [f"truth_q{axis}" for axis in "xyzw"],
        "estimate_xyzw": [f"estimate_q{axis}" for axis in "xyzw"],
        "reference_xyzw": [f"reference_q{axis}" for axis in "xyzw"],
        "gyro_rad_s": [f"gyro_{axis}_rad_s" for axis in "xyz"],
        "wheel_speed_rad_s": [f"rw{number}_speed_rad_s" for number in "1234"],
        "wheel_torque_nm": [f"rw{number}_torque_nm" for number in "1234"],
    }
    for field, names in expected.items():
        assert np.array_equal([[float(r[name]) for name in names] for r in rows], run.column(field))
    assert [(row["t_s"], row["step"], row["mode"]) for row in rows[:1]] == [
        ("0.0", "-1", "disarmed")
    ]
    assert {row["step"] for row in rows} == {"-1", "0", "1"}


@pytest.mark.parametrize("tail", [b"", bytes(4096), b"\xff" * 64])
def test_a_recording_cut_anywhere_gives_a_true_beginning(run, recorded, tail):
    """rosbag2 issue 2133: power cuts left corrupt recordings."""
    whole, sent = recorded.read_bytes(), [m for topic, m in run.messages if topic == "state"]
    for cut in random.Random(1).sample(range(8000, len(whole) - 5000), 12):
        recorded.write_bytes(whole[:cut] + tail)
        damaged = Recording(recorded)
        found = [message for _, message in damaged.messages("state")]
        assert found == sent[: len(found)]
        assert len(found) >= len(sent) * (cut - 8000) / len(whole) - 100
        assert not damaged.complete


def test_the_export_says_that_a_recording_is_cut_short(recorded, hil, tmp_path):
    os.truncate(recorded, recorded.stat().st_size // 2)
    status, _, errors = hil("export", recorded, "--csv", "run.csv")
    assert status == 0
    assert "cut short" in errors
    assert len(rows_of(tmp_path / "run.csv")) > 100


def test_files_that_are_not_our_recordings_are_refused(run, tmp_path):
    (tmp_path / "text").write_text("hello")
    with (tmp_path / "other").open("wb") as file:
        writer = Writer(file)
        writer.start()
        writer.finish()
    Recorder(tmp_path / "newer", {**run.job.recording_header, "format": "99"}).close(None)
    refusals = {"text": "not an MCAP", "other": "not recorded by hil", "newer": "format 99"}
    for name, words in {**refusals, "none": "No such file"}.items():
        with pytest.raises(InputError, match=words):
            Recording(tmp_path / name)


def test_the_export_never_overwrites_a_recording(recorded, hil):
    before = recorded.read_bytes()
    assert hil("export", recorded, "--csv", recorded)[0] == 2
    assert recorded.read_bytes() == before
    assert hil("export", recorded, "--csv", "no/such/folder.csv")[0] == 2


def test_a_wheels_name_is_no_formula_in_the_export(hil, tmp_path):
    bench = bench_data()
    bench["wheels"][0]["name"] = "=1+1,"
    hil("run", write_files(tmp_path, scenario_data(SHORT), bench), "--out", "out")
    hil("export", "out", "--csv", "run.csv")
    assert "'=1+1,_speed_rad_s" in rows_of(tmp_path / "run.csv")[0]


def test_a_run_on_a_full_disk_never_passes(hil, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    status, output, _ = hil("run", write_files(tmp_path, scenario_data(SHORT)), "--out", "out")
    assert status == 3
    assert "No space left" in output
