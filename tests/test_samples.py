"""What a release stored still opens, and every field that it wrote is still written.

Never regenerate a sample: a new format gets a new folder.
"""

import csv
import json

import pytest
from mcap.reader import make_reader

from hil.ground import load_recording
from hil.telemetry.recording import Recording
from tests.support import SAMPLES

OLD = SAMPLES / "format1"


def fields(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(fields(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {path}.union(*(fields(item, f"{path}[]") for item in value))
    return {path}


def lost(folder, name):
    old, new = (fields(json.loads((place / name).read_text())) for place in (OLD, folder))
    return old - new


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def scenario(tmp_path):
    """The files that the samples came from."""
    for name in "scenario", "bench":
        (tmp_path / f"{name}.toml").write_text(Recording(OLD).header[name])
    return "scenario.toml"


def test_the_recording_opens_whole(hil, tmp_path):
    result, recorded = json.loads((OLD / "result.json").read_text()), load_recording(OLD)
    assert recorded.complete
    assert recorded.result == result
    assert [event["text"] for event in recorded.events] == [e["text"] for e in result["events"]]
    with (OLD / "run.mcap").open("rb") as file:
        healths = list(make_reader(file).iter_messages(topics="health"))
    assert (len(recorded.plans), len(recorded.health["t_s"])) == (1, len(healths))
    assert hil("export", OLD, "--csv", "run.csv")[0] == 0
    assert len(rows_of(tmp_path / "run.csv")) == len(recorded.state["t_s"]) == result["ticks"]


def test_its_samples_can_be_flown_again(hil):
    """A later controller may give other torques, but must read the samples to their end."""
    status, output, errors = hil("replay", OLD, "--verify", "--tolerance-nm", "1")
    assert status == 0, output + errors


def test_a_run_keeps_its_fields(hil, tmp_path, scenario):
    assert hil("run", scenario, "--out", "out")[0] == 0
    assert not lost(tmp_path / "out", "result.json")
    for topic in "setup", "state", "health", "plan", "event", "inputs", "result":
        old, new = (
            fields([message for _, message in Recording(place).messages(topic)])
            for place in (OLD, tmp_path / "out")
        )
        assert {"[].seq"} < old <= new


def test_a_comparison_keeps_its_fields(hil, tmp_path, scenario):
    assert hil("compare", scenario, "--out", "out")[0] == 0
    assert not lost(tmp_path / "out", "compare.json")


@pytest.mark.slow
def test_a_campaign_keeps_its_fields(commands, scenario):
    campaign = commands.hil("campaign", scenario, "--runs", "3", "--workers", "1", "--out", "out")
    assert campaign.wait(200) == 0, campaign.output
    assert not lost(commands.folder / "out", "summary.json")
    old, new = (rows_of(place / "runs.csv")[0] for place in (OLD, commands.folder / "out"))
    assert old.keys() <= new.keys()


@pytest.mark.slow
def test_a_fit_keeps_its_fields(hil, tmp_path):
    assert hil("run", "identify-balance", "--bench", "air-bearing", "--out", "out")[0] == 0
    (tmp_path / "identify.json").write_text(hil("identify", "balance", "out", "--json")[1])
    assert not lost(tmp_path, "identify.json")
