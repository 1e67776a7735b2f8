"""`hil replay`: publishing again, and verifying."""

import math
import os
import signal

import pytest

from hil.cli import replay
from hil.ground import Subscriber
from hil.runtime.job import Job
from hil.runtime.replay import compare, recorded_ticks
from hil.telemetry.recording import Recorder, Recording
from tests.processes import free_endpoint
from tests.runs import SHORT, Run
from tests.support import FakeClock, bench_data, scenario_data, write_files

LAW = """
class Law:
    def torque_nm(self, tick):
        return [-GAIN * rate for rate in tick.rate_rad_s]
"""


def recorded(hil, folder, scenario=SHORT, status=0):
    assert hil("run", write_files(folder, scenario_data(scenario)), "--out", "out")[0] == status
    return folder / "out/run.mcap"


def rewritten(path, change):
    """A copy of a recording, with each message changed, or dropped for None."""
    old, copy = Recording(path), path.with_name("copy.mcap")
    recorder = Recorder(copy, old.header)
    for topic, message in old.messages("state", "inputs", "setup"):
        if message := change(topic, message):
            recorder.send(topic, message)
    recorder.close(None)
    return copy


def test_a_sim_run_matches_until_a_gain_is_changed(hil, tmp_path):
    path = recorded(hil, tmp_path)
    status, output, _ = hil("replay", "out", "--verify")
    assert (status, "exactly" in output) == (0, True)
    driven = [s["wheel_torque_nm"] for _, s in Recording(path).messages("state")]
    assert [t.torques_nm.tolist() for t in recorded_ticks(Recording(path))][
        -len(driven) :
    ] == driven

    write_files(tmp_path, bench=bench_data({"control": {"bandwidth_rad_s": 1}}))
    status, output, _ = hil("replay", "out", "--verify", "--bench", "bench.toml")
    assert status == 1
    assert "DIFFERS at 2." in output
    assert "and now gets" in output


def test_a_change_in_the_code_is_found_unless_it_is_within_the_tolerance(
    hil, tmp_path, monkeypatch
):
    from hil.safety import vehicle as craft

    recorded(hil, tmp_path)
    old = craft.gains_for
    nudged = lambda *given: (gains := old(*given))._replace(kp_per_s2=gains.kp_per_s2 * (1 + 1e-9))  # noqa: E731
    monkeypatch.setattr(craft, "gains_for", nudged)
    assert hil("replay", "out", "--verify")[0] == 1
    assert hil("replay", "out", "--verify", "--tolerance-nm", 1e-9)[0] == 0


def test_a_new_refusal_is_a_difference(hil, tmp_path):
    recorded(hil, tmp_path)
    blocked = {**SHORT["keep_out"][0], "direction": [0, 0, 1]}
    write_files(tmp_path, scenario_data({**SHORT, "keep_out": [blocked]}))
    status, output, _ = hil("replay", "out", "--verify", "--scenario", "scenario.toml")
    assert status == 1
    assert "were told to arm, and now are left alone" in output
    assert "keep-out cone 'sun'" in output


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"faults": [{"at_s": 0.5, "device": "rw2", "kind": "error"}]}, 0),
        ({"faults": [{"at_s": 0.5, "device": "imu", "kind": "corrupt", "share": 1}]}, 3),
        ({"faults": [{"at_s": 0.5, "device": "can0", "kind": "unplugged"}]}, 3),
        ({"steps": [{**SHORT["steps"][0], "guidance": "convex"}]}, 0),
    ],
)
def test_faults_and_online_guidance_replay(hil, tmp_path, changes, status):
    recorded(hil, tmp_path, {**SHORT, **changes}, status)
    assert hil("replay", "out", "--verify")[0] == 0


def test_an_operators_commands_replay(tmp_path):
    run = Run(SHORT, attended=True).until(2.5)
    assert run.command("slew", {"to": {"attitude_xyzw": [0.02, 0, 0, 1]}}).accepted
    assert not run.until(4).command("hold", expires_s=0.0).accepted
    assert run.until(5).command("abort").accepted
    recorder = Recorder(tmp_path / "run.mcap", Job(run.job.setup, run.job.info).recording_header)
    for message in run.finish().messages:
        recorder.send(*message)
    recorder.close(None)
    _, t_s, difference = compare(Recording(tmp_path), run.job.setup)
    assert (t_s, difference) == (run.result.duration_s, "")


@pytest.mark.slow
def test_an_interrupted_emulated_run_matches_exactly(commands, hil):
    longer = {**SHORT, "steps": [SHORT["steps"][0], {"do": "hold", "duration_s": 60}]}
    run = commands.run(write_files(commands.folder, scenario_data(longer)), "--backend", "emulated")
    run.wait_to_say("step 1")
    os.kill(run.pid, signal.SIGINT)
    assert run.wait(60) == 3
    assert "exactly" in hil("replay", "out", "--verify")[1]


def test_a_law_is_run_only_from_a_scenario_that_is_named(hil, tmp_path):
    (tmp_path / "law.py").write_text(LAW.replace("GAIN", "0.01"))
    loose = {"max_final_error_deg": 180}
    recorded(hil, tmp_path, {**SHORT, "law": {"source": "law.py:Law"}, "checks": loose})
    status, _, errors = hil("replay", "out", "--verify")
    assert (status, "--scenario" in errors) == (2, True)
    assert hil("replay", "out", "--verify", "--scenario", "scenario.toml")[0] == 0
    (tmp_path / "law.py").write_text(LAW.replace("GAIN", "0.0101"))
    assert hil("replay", "out", "--verify", "--scenario", "scenario.toml")[0] == 1


def test_a_recording_that_is_cut_short_is_verified_up_to_there(hil, tmp_path):
    path = recorded(hil, tmp_path)
    path.write_bytes(path.read_bytes()[:-100])
    status, _, errors = hil("replay", "out", "--verify")
    assert (status, "cut short" in errors) == (0, True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda topic, message: None if topic == "inputs" else message, "holds no samples"),
        (lambda topic, message: None if message["seq"] == 3 else message, "never recorded"),
        (lambda topic, message: {**message, "packed": "A" * 32}, "cannot be read"),
    ],
)
def test_missing_samples_never_verify(hil, tmp_path, change, words):
    status, _, errors = hil("replay", rewritten(recorded(hil, tmp_path), change), "--verify")
    assert (status, words in errors) == (2, True)


def test_bad_options(hil, tmp_path):
    recorded(hil, tmp_path)
    for options, words in [
        (["--speed", "0"], "above 0"),
        (["--speed", "nan"], "above 0"),
        (["--bench", "cubesat"], "need --verify"),
        (["--verify", "--tolerance-nm", "nan"], "finite"),
        (["--verify", "--bench", "air-bearing"], "not those of the recording"),
    ]:
        status, _, errors = hil("replay", "out", *options)
        assert (status, words in errors) == (2, True), errors


def test_publishing_keeps_every_message_and_its_pace(hil, tmp_path, monkeypatch):
    def spoiled(topic, message):
        bad = {"error_deg": math.nan, "rate_rad_s": [0.0, math.inf, 0.0]}
        return message | (bad if topic == "state" else {"commands": "tcp://127.0.0.1:1"})

    path, clock = rewritten(recorded(hil, tmp_path), spoiled), FakeClock(5.0)
    clock.monotonic = clock
    monkeypatch.setattr(replay, "time", clock)
    with Subscriber(endpoint := free_endpoint(), ["state", "setup"]) as stream:
        assert hil("replay", path, "--speed", 4, "--telemetry", endpoint)[0] == 0
        heard = list(iter(lambda: stream.receive(0.3), None))
    kept = list(Recording(path).messages("state", "setup"))
    assert [(topic, m["timestamp"]) for topic, m in heard] == [(t, m["timestamp"]) for t, m in kept]
    assert clock() - 5 == pytest.approx((kept[-1][1]["timestamp"] - kept[0][1]["timestamp"]) / 4)
    last = dict(heard)
    assert (last["setup"]["commands"], last["setup"]["replay"]) == ("", True)
    assert math.isnan(last["state"]["error_deg"] + last["state"]["rate_rad_s"][1])
