"""The bundled benches. Those in BENCHES between them use the drivers that no other test runs."""

import json
import math
import os
import signal

import pytest
from scipy.spatial.transform import Rotation

from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.runtime.served_bench import relinked
from hil.telemetry.recording import Recording
from tests.processes import wait_for
from tests.watched import EmulatorThread

BENCHES = ["flight-wheels", "air-bearing", "vesc-table", "single-axis"]


def miss_deg(folder):
    """From the goal, by the truth at the end of the hold."""
    states = (state for _, state in Recording(folder / "out/run.mcap").messages("state"))
    *_, last = (state for state in states if state["step"] == 1)
    turn = Rotation.from_euler("z", -15, degrees=True) * Rotation.from_quat(last["truth_xyzw"])
    return math.degrees(turn.magnitude())


@pytest.mark.parametrize("bench", BENCHES)
def test_a_slew_about_z_on_sim(hil, tmp_path, bench):
    assert hil("run", "z-slew", "--bench", bench, "--out", "out")[0] == 0
    assert miss_deg(tmp_path) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("bench", bundled("bench"))
def test_a_slew_about_z_on_emulated(commands, bench):
    run = commands.run("z-slew", "--bench", bench, "--backend", "emulated")
    assert run.wait(120) == 0, run.output
    assert miss_deg(commands.folder) < 0.5


@pytest.mark.parametrize("bench", BENCHES)
@pytest.mark.slow
def test_killing_control_leaves_every_wheel_idle(commands, bench):
    setup = load_setup("z-slew", bench)
    with EmulatorThread(setup) as thread:
        emulator = thread.emulator
        (commands.folder / "served.toml").write_text(relinked(setup, emulator.links))
        run = commands.run("z-slew", "--bench", "served.toml", "--backend", "hardware", "--arm")
        wait_for(lambda: run.poll() is not None or emulator.truth.rate_rad_s[2] > 0.01)
        assert all(wheel.read().armed for wheel in emulator.simulation.wheels), run.output
        os.kill(run.children()["control"], signal.SIGKILL)
        assert run.wait(60) == 3
        assert not any(wheel.read().armed for wheel in emulator.simulation.wheels)
    result = json.loads((commands.folder / "out/result.json").read_text())
    assert result["reason"].startswith("the control process was killed")
    assert result["events"][-1]["text"] == "the supervisor idled the wheels"
