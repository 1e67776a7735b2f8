import json
import random
import shutil
from pathlib import Path

import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from hil.errors import InputError
from hil.ground import load_recording
from hil.telemetry import recording
from hil.telemetry.dictionary import TOPICS
from hil.telemetry.recording import Recorder, Recording
from hil.verdict.result import as_json
from tests.runs import run_to_end

OLD = Path(__file__).parents[1] / "samples/format1/run.mcap"


@pytest.fixture(scope="module")
def run():
    return run_to_end({"initial": None, "steps": [{"do": "hold", "duration_s": 0.5}], "checks": {}})


@pytest.fixture
def path(run, tmp_path, monkeypatch, request):
    """A recording in several chunks."""
    monkeypatch.setattr(recording, "_SYNC_S", 0)
    in_loop = getattr(request, "param", "lz4") == "lz4"
    recorder = Recorder(tmp_path / "run.mcap", run.job.recording_header, in_loop=in_loop)
    for index, (topic, message) in enumerate(run.messages):
        recorder.send(topic, message)
        if index % (len(run.messages) // 5) == 20:
            recorder.sync_if_due()
    recorder.close(as_json(run.result).decode())
    return tmp_path / "run.mcap"


def flip(path, at, bit=0):
    data = bytearray(path.read_bytes())
    data[at] ^= 1 << bit
    path.write_bytes(data)


def summary_of(path):
    with path.open("rb") as file:
        return make_reader(file).get_summary()


def middle_of_chunk(path, index):
    chunk = summary_of(path).chunk_indexes[index]
    return chunk.chunk_start_offset + chunk.chunk_length // 2


def seeded_flips(path, count):
    """Half are in the few bytes that give the file its structure."""
    summary, size, draw = summary_of(path), path.stat().st_size, random.Random(1)
    starts = [0, size - 48, *(index.offset for index in summary.metadata_indexes)]
    for chunk in summary.chunk_indexes:
        starts += chunk.chunk_start_offset, chunk.chunk_start_offset + chunk.chunk_length
    spans = [(0, size), *((index.offset, index.length) for index in summary.metadata_indexes)]
    for turn in range(count):
        start, length = (draw.choice(starts), 48) if turn % 2 else draw.choice(spans)
        flip(path, at := start + draw.randrange(length), bit := draw.randrange(8))
        yield at
        flip(path, at, bit)


@pytest.mark.parametrize("count", [60, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", ["lz4", "zstd"], indirect=True)
def test_a_flipped_bit_costs_at_most_its_own_record_and_any_loss_is_named(path, count):
    whole = Recording(path)
    sent, chunks = list(whole.messages(*TOPICS)), summary_of(path).chunk_indexes
    assert whole.complete
    for at in seeded_flips(path, count):
        read = Recording(path)
        found = list(read.messages(*TOPICS))
        assert read.header == whole.header
        if found != sent:
            assert any(0 <= at - c.chunk_start_offset < c.chunk_length for c in chunks)
            same = next((i for i, item in enumerate(found) if item != sent[i]), len(found))
            assert found[same:] == sent[same + len(sent) - len(found) :]
            assert len(found) > 0.7 * len(sent)
            assert "is damaged from byte" in read.damage[0]
        if read.result != whole.result:
            assert (read.result, "result is damaged" in read.damage[-1]) == (None, True)


@pytest.mark.slow
def test_no_flipped_bit_gives_any_command_a_wrong_answer(path, hil, tmp_path):
    """The monitor and the dashboard see a recording only as `hil replay` publishes it."""
    hil("export", path, "--csv", "whole.csv")
    rows = set((tmp_path / "whole.csv").read_text().splitlines())
    fitted = hil("identify", "gyro", path, "--json")
    for turn, _ in enumerate(seeded_flips(path, 60)):
        damage = load_recording(path).damage
        said = [hil("export", path, "--csv", "run.csv"), hil("replay", path, "--verify")]
        found = set((tmp_path / "run.csv").read_text().splitlines())
        assert found == rows or (found < rows and damage)
        assert "MATCHES" in said[1][1] or "lost to damage" in said[1][2]
        said.append(hil("identify", "gyro", path, "--json"))
        assert damage or said[2] == fitted
        if turn % 10 == 0:
            said.append(hil("replay", path, "--speed", "inf", "--telemetry", "tcp://127.0.0.1:*"))
            assert (said[3][0], hil("report", path)[0]) == (0, 0)
            page = (tmp_path / "report.html").read_text()
            assert not damage or "damaged" in page
        assert all(words in errors for words in damage for *_, errors in said)


def test_a_changed_figure_in_the_header_is_no_difference(path, hil):
    flip(path, path.read_bytes().index(b"rate_hz = ") + len(b"rate_hz = 1"))
    status, output, errors = hil("replay", path, "--verify")
    assert (status, output[:7]) == (0, "MATCHES")
    assert errors == "warning: the recording's header is damaged, so its copy is used\n"
    flip(path, path.read_bytes().rindex(b"[[wheels]]"))
    status, _, errors = hil("replay", path, "--verify")
    assert (status, "no sound copy" in errors) == (2, True)


def test_a_damaged_result_is_taken_from_this_runs_result_json_only(run, path):
    flip(path, path.read_bytes().index(b'"ticks": ') + 10)
    shutil.copy(OLD.with_name("result.json"), path.parent)
    assert load_recording(path).result is None
    path.with_name("result.json").write_bytes(as_json(run.result)[:-9])
    assert load_recording(path).result is None
    path.with_name("result.json").write_bytes(as_json(run.result))
    loaded = load_recording(path)
    assert loaded.result == json.loads(as_json(run.result))
    assert loaded.damage == [
        "the recording's result is damaged or missing, and result.json is used"
    ]
    assert not loaded.complete


def test_a_damaged_summary_is_named_and_costs_nothing(run, path):
    flip(path, -200)
    loaded = load_recording(path)
    assert (len(loaded.state["t_s"]), bool(loaded.result)) == (len(run.column("t_s")), True)
    assert "summary" in loaded.damage[0]


def test_verifying_stops_at_a_gap_and_cannot_start_after_one(path, hil):
    flip(path, middle_of_chunk(path, 3))
    status, output, errors = hil("replay", path, "--verify")
    assert (status, "that can be replayed" in output, "from byte" in errors) == (0, True, True)
    for index in 0, 1:
        flip(path, middle_of_chunk(path, index))
    status, _, errors = hil("replay", path, "--verify")
    assert (status, "lost to damage" in errors) == (2, True)


@pytest.mark.parametrize("text", [b'"wheel_names"', b'"started"', b"yes", b"format"])
def test_damage_to_a_header_without_a_checksum_is_named(tmp_path, text):
    path = Path(shutil.copy(OLD, tmp_path))
    assert (Recording(path).has_checksums, Recording(path).check()) == (False, [])
    flip(path, path.read_bytes().index(text) + 1)
    with pytest.raises(InputError, match="header is damaged"):
        Recording(path)


@pytest.mark.parametrize("text", [b'"kind"', b'"p99"', b'"pass"', b'"reason"'])
def test_damage_to_a_result_without_a_checksum_is_named(tmp_path, text):
    path = Path(shutil.copy(OLD, tmp_path))
    flip(path, path.read_bytes().index(text, summary_of(path).metadata_indexes[-1].offset) + 1)
    assert "result is damaged" in Recording(path).check()[0]


def test_verifying_doubts_a_bench_without_a_checksum(tmp_path, hil):
    path = Path(shutil.copy(OLD, tmp_path))
    flip(path, path.read_bytes().index(b"[[wheels]]"))
    status, _, errors = hil("replay", path, "--verify")
    assert (status, "has no checksum" in errors) == (2, True)


@pytest.mark.parametrize("chunked", [True, False])
def test_a_recording_that_another_tool_rewrote_is_whole(path, chunked):
    with path.open("rb") as source, path.with_name("copy").open("wb") as target:
        reader = make_reader(source)
        writer = Writer(target, compression=CompressionType.NONE, use_chunking=chunked)
        writer.start()
        for channel in reader.get_summary().channels.values():
            writer.register_channel(channel.topic, "json", 0)
        for _, channel, message in reader.iter_messages(log_time_order=False):
            writer.add_message(channel.id, message.log_time, message.data, message.log_time)
        for record in reader.iter_metadata():
            writer.add_metadata(record.name, record.metadata)
        writer.finish()
    copy = Recording(path.with_name("copy"))
    assert list(copy.messages("state")) == list(Recording(path).messages("state"))
    assert (copy.damage, copy.result["verdict"]) == ([], "pass")
