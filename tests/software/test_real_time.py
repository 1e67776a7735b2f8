"""Hosted software in real time, where the loop never waits for it."""

import json
import os

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.software.link import Heard
from hil.telemetry.recording import Recording
from tests.software.hosting import BRIEF, Hosted, software, written
from tests.software.test_judging import ACROSS


class Late:
    """A link whose answers come some ticks later, as they do in real time."""

    waits = False

    def __init__(self, ticks, answer, patience=25):
        self.ticks, self.answer, self.patience, self.given = ticks, answer, patience, []

    def open(self, config):
        self.heard, self.left = Heard(), 3

    def send(self, inputs):
        self.given.append(inputs := json.loads(inputs))
        self.left, outputs = self.ticks(inputs["tick"]), {"tick": inputs["tick"]}
        self.heard = Heard(json.dumps(outputs | self.answer(inputs)).encode())
        if self.left > self.patience:
            self.heard, self.left = Heard(failure="hung"), self.patience

    def hang_up(self):
        self.heard, self.left = Heard(), 2

    def receive(self):
        self.left -= 1
        return None if self.left else self.heard

    def kill(self):
        return ""

    def close(self):
        pass


def run_with(monkeypatch, link, table=None, **more):
    monkeypatch.setattr("hil.runtime.lockstep.link_for", lambda *_, **__: link)
    return Hosted(software() | (table or {}), **more).finish()


def push(inputs):
    return {"body_torque_nm": [0, 0, 1e-3], "estimate_xyzw": inputs["estimate_xyzw"]}


def test_its_last_torque_holds_while_it_is_late_and_the_guard_acts_in_every_tick(monkeypatch):
    link = Late(lambda tick: 1 if tick < 5 else 290, push, patience=1000)
    run = run_with(monkeypatch, link, **ACROSS)
    assert (len(run.answers), run.least_clearance_deg() > 0) == (7, True)
    assert run.check("max_guard_s").value > 1
    assert run.said.count("was still busy with tick 5") == 1
    assert run.answers[5]["missed"] == 289
    assert [each["tick"] for each in link.given] == [*range(7)]
    assert len(link.given[6]["gyro"]) == 290 * 4


def test_an_estimate_is_judged_at_the_time_of_its_inputs(monkeypatch):
    checks = {"max_software_estimate_error_deg": 0.05, "max_final_error_deg": 90}
    steps = [{**BRIEF[0], "duration_s": 2}]
    run = run_with(monkeypatch, Late(lambda _: 9, push), {"rate_hz": 5}, steps=steps, checks=checks)
    turned = Rotation.from_quat(run.in_steps("truth_xyzw")[[-10, -1]])
    assert np.degrees((turned[0].inv() * turned[1]).magnitude()) > 0.3
    assert (run.result.verdict, run.answers[-1]["missed"]) == ("pass", 0)


def test_software_that_owes_an_answer_when_the_run_is_aborted_is_still_stopped(monkeypatch):
    link, faults = Late(lambda _: 2, push), [{"at_s": 0.5, "device": "imu", "kind": "silent"}]
    run = run_with(monkeypatch, link, faults=faults)
    assert (run.result.reason[:4], len(run.answers)) == ("imu:", len(link.given))
    assert link.heard == Heard()  # it was hung up on


def test_a_hang_just_before_the_end_is_no_pass(monkeypatch):
    link = Late(lambda tick: 1 if tick < 45 else 999, push)
    run = run_with(monkeypatch, link, steps=BRIEF, checks=None)
    assert run.result.reason.startswith("software: hung at tick 45")


@pytest.mark.slow
@pytest.mark.parametrize("host", ["python", "command", "library"], indirect=True)
def test_each_host_passes_on_the_emulator_and_its_run_replays(commands, hil, host):
    path = written(commands.folder, software(host) | {"rate_hz": 25})
    run = commands.run(path, "--backend", "emulated")
    assert run.wait(120) == 0, run.output
    assert hil("replay", "out", "--verify")[0] == 0
    assert hil("replay", "out", "--verify", "--scenario", path)[0] == 0


@pytest.mark.slow
def test_it_drives_a_rig_through_the_hardware_backend(commands):
    path = written(commands.folder, software())
    commands.emulate(path)
    run = commands.run(path, "--bench", "served.toml", "--backend", "hardware", "--arm")
    assert run.wait(120) == 0, run.output


@pytest.mark.slow
def test_a_slow_answer_holds_up_no_tick_and_the_software_has_no_privileges(commands):
    do = (
        "time.sleep(0.3 * (inputs.tick % 20 == 10)); outputs['telemetry'] = "
        "{'policy': os.sched_getscheduler(0), 'cpus': len(os.sched_getaffinity(0))}"
    )
    table = software(do=do) | {"step_timeout_s": 5}
    run = commands.run(written(commands.folder, table, checks=None), "--realtime")
    assert run.wait(120) == 0, run.output
    recording = Recording(commands.folder / "out")
    *_, (_, last) = recording.messages("software")
    in_steps = [state for _, state in recording.messages("state") if state["step"] >= 0]
    assert (last["tick"] < 260, len(in_steps) > 350) == (True, True)  # of 400
    assert last["telemetry"]["policy"] == os.SCHED_OTHER
    assert last["telemetry"]["cpus"] >= len(os.sched_getaffinity(0))
