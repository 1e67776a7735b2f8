"""Whole runs of track steps, judged by the true attitude."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.cli.plan import show_plans
from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import run_lockstep
from hil.telemetry.recording import Recording
from tests.gnc.guidance.steer_around.passes import (
    Z,
    along_equator,
    as_csv,
    bundled_run,
    cone,
    errors_deg,
    lost_deg,
    path_of,
    planned,
    sampled,
    sky,
    targets_of,
)
from tests.runs import angles_deg, run_to_end
from tests.support import scenario_data, write_files

HOLD = {"do": "hold", "duration_s": 4}


def short(**more):
    return along_equator(3, -12, 18, [cone(0, 3, 4)], **more)


def judged(name):
    run = bundled_run(name)
    path, commanded = path_of(run), path_of(run, "reference_xyzw")
    targets = targets_of(run, path.t_s)
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.9
    assert errors_deg(path, targets)[-10:].max() < 0.05
    assert max(path.peak_rate, commanded.peak_rate) < 13.5
    assert commanded.peak_accel < 2.93
    return lost_deg(path, targets)


def test_the_fast_central_case():
    assert 30 < judged("koenig-a") < 60


@pytest.mark.slow
def test_the_papers_cases_give_up_the_track_in_its_order():
    a, b, c, d, _ = (judged(f"koenig-{case}") for case in ("a", "b", "c", "d", "sequence"))
    assert a > d > b > c


def test_the_sequences_acquisition_is_bent_by_the_cone(tmp_path, capsys):
    text = load_setup("koenig-sequence").scenario_source.text
    (tmp_path / "free.toml").write_text(
        text.replace("direction = [1, 0, 0]", "direction = [0, 0, 1]")
    )
    show_plans(["koenig-sequence", str(tmp_path / "free.toml")], None, as_json=True, samples=True)
    bent, free = (
        angles_deg(Rotation.from_quat(track["attitude_xyzw"][:1200]).apply(Z), sky(0)).min()
        for line in capsys.readouterr().out.splitlines()
        for track in json.loads(line)["tracks"]
    )
    assert free < 13 < 15 < bent


@pytest.mark.parametrize("rate_hz", [10, 100])
@pytest.mark.parametrize("then", [[], [HOLD]])
def test_the_final_error_is_from_the_target_at_the_steps_end(rate_hz, then):
    changes = {**along_equator(3, 40, 70), "rate_hz": rate_hz}
    changes["steps"] += then
    run = run_to_end(changes, keep=False)
    assert run.check("max_final_error_deg").value < 0.1


@pytest.mark.parametrize("then", [[], [HOLD]])
def test_a_step_that_ends_in_its_detour_fails_the_final_error(then):
    changes = along_equator(3, -12, 3, [cone(3, 3, 4)])
    changes["steps"] += then
    run = run_to_end(changes)
    pointing = Rotation.from_quat(run.column("truth_xyzw")[run.column("step") >= 0][-1]).apply(Z)
    assert run.result.verdict == "fail"
    error_deg = run.check("max_final_error_deg").value
    assert error_deg == pytest.approx(angles_deg(pointing, sky(3)), abs=0.04)
    assert error_deg > 2


def test_one_track_step_takes_over_from_another_that_is_moving():
    changes = along_equator(3, -30, -12, [cone(0, 3, 4)])
    changes["steps"] += short()["steps"]
    run = run_to_end(changes)
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.9


def from_a_file(folder):
    changes, times_s = short(target={"file": "pass.csv"}), np.arange(11)
    text = as_csv(times_s, sky(-12 + 3 * times_s))
    (folder / "pass.csv").write_text(text)
    return write_files(folder, scenario_data(changes)), text


def test_a_recording_holds_the_targets_file(tmp_path):
    path, text = from_a_file(tmp_path)
    setup = load_setup(str(path))
    (tmp_path / "pass.csv").unlink()
    job = Job(setup, describe_run(setup, "sim", realtime=False), tmp_path, record=True)
    assert run_lockstep(job).verdict == "pass"
    assert Recording(tmp_path / "run.mcap").header["target:pass.csv"] == text


@pytest.mark.slow
def test_a_pass_on_the_emulated_backend(commands):
    run = commands.run(from_a_file(commands.folder)[0], "--backend", "emulated")
    assert run.wait(200) == 0, run.output
    states = [state for _, state in Recording(commands.folder / "out/run.mcap").messages("state")]
    pointing = Rotation.from_quat([state["truth_xyzw"] for state in states]).apply(Z)
    assert 5.5 < angles_deg(pointing, sky(0, 3)).min() < 6.5


def test_plan_shows_tracks_apart_from_slews(tmp_path, capsys):
    path = str(write_files(tmp_path, scenario_data(short())))
    assert show_plans([path, "sun-avoidance"], None, as_json=True, samples=False) == 0
    tracking, slewing = map(json.loads, capsys.readouterr().out.splitlines())
    (track,), reference = tracking["tracks"], sampled(planned(short()), 0.05)
    assert (tracking["slews"], list(slewing)) == ([], ["slews"])
    off_s = 0.05 * (errors_deg(reference, sky(-12 + 3 * reference.t_s)) > 0.2).sum()
    assert track["off_target_s"] == pytest.approx(off_s, abs=0.06)
    assert track["peak_rate_deg_s"] == pytest.approx(reference.peak_rate, abs=0.1)
    show_plans([path], None, as_json=False, samples=False)
    assert f"off the target for {track['off_target_s']:.1f} s" in capsys.readouterr().out
