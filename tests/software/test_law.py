"""A lab's own control law, and the torque step."""

import numpy as np
import pytest

from tests.runs import SHORT, run_to_end
from tests.support import scenario_data, write_files

LAWS = """
import math, sys, time
import numpy as np
from scipy.spatial.transform import Rotation

class PD:
    def __init__(self, gain):
        self.gain = gain

    def torque_nm(self, tick):
        now, wanted = Rotation.from_quat([tick.attitude_xyzw, tick.reference_xyzw])
        error = now.inv() * wanted
        accel = self.gain**2 * error.as_rotvec() - 2 * self.gain * np.array(tick.rate_rad_s)
        return np.array(tick.inertia_kg_m2) @ accel

class Bad:
    def __init__(self, code):
        self.code = code

    def torque_nm(self, tick):
        try:
            return (0, 0, 0.002) if tick.t_s < 1 else eval(self.code)
        except OSError:
            return 0, 0, 0

class Empty:
    pass
"""


def with_law(folder, source, **options):
    (folder / "laws.py").write_text(LAWS)
    law = {"source": source, "options": options}
    steps = [SHORT["steps"][0], {"do": "hold", "duration_s": 5}]
    return write_files(folder, scenario_data({**SHORT, "steps": steps, "law": law}))


def test_the_law_is_what_flies(hil, tmp_path):
    assert hil("run", with_law(tmp_path, "laws.py:PD", gain=2), "--no-record")[0] == 0
    assert hil("run", with_law(tmp_path, "laws.py:PD", gain=0), "--no-record")[0] == 1


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("1 / 0", "law: raised ZeroDivisionError"),
        ("sys.exit(0)", "law: raised SystemExit"),
        ("(0, math.nan, 0)", "law: returned (0, nan, 0)"),
        ("(0, 0)", "not three finite numbers"),
        ("None", "law: returned None"),
        ("time.sleep(60)", "law: hung"),
        ("any(False for _ in iter(int, 1))", "law: hung"),
    ],
)
def test_a_bad_law_is_a_fault_with_a_controlled_stop(hil, tmp_path, monkeypatch, code, words):
    monkeypatch.setattr("hil.executive.executive.LOCKSTEP_PATIENCE_S", 0.5)
    status, output, errors = hil("run", with_law(tmp_path, "laws.py:Bad", code=code), "--no-record")
    assert (status, words in output) == (3, True)
    assert "the wheels are idle" in errors
    assert "will turn" not in errors


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("missing.py:PD", "FileNotFoundError"),
        ("no.such.module:PD", "ModuleNotFoundError"),
        ("laws.py:Nothing", "AttributeError"),
        ("laws.py:PD", "gain"),
        ("laws.py:Empty", "has no method torque_nm"),
        ("laws.py", "must be"),
    ],
)
def test_a_law_that_cannot_be_made_is_bad_input(hil, tmp_path, source, words):
    status, _, errors = hil("run", with_law(tmp_path, source))
    assert (status, "scenario.toml: law.source: " in errors, words in errors) == (2, True, True)


@pytest.mark.slow
def test_a_law_that_hangs_in_real_time_is_stopped_by_control_itself(commands):
    run = commands.run(
        with_law(commands.folder, "laws.py:Bad", code="time.sleep(60)"), "--realtime"
    )
    assert run.wait(60) == 3
    assert "ABORTED: law: hung for 0.1 s" in run.output
    assert "the wheels are idle" in run.output


def test_torque_steps_turn_the_body_their_way_and_a_hold_stops_it():
    pushes = [{"do": "torque", "body_nm": [0, 0, nm], "duration_s": 2} for nm in (0.001, 0.0005)]
    run = run_to_end({**SHORT, "steps": [*pushes, {"do": "hold", "duration_s": 3}]})
    rates = run.column("truth_rate_rad_s")[run.column("step") == 2]
    inertia = np.array(run.job.setup.bench.body.inertia_kg_m2)
    assert inertia @ rates[0] == pytest.approx([0, 0, 0.003], abs=3e-5)
    assert np.abs(rates[-1]).max() < 1e-3
    assert run.result.verdict == "pass"
