"""The potential method in closed loop, with the guard off and judged on the true state."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import potential_slews as slews
from benchmarks.plot_potential import run_paper_slew
from hil.telemetry.recording import Recording
from tests.runs import SHORT
from tests.support import mostly_slow, scenario_data, write_files

NOISE_SHARE = 1e-5  # of the first V, by which V of the true state may exceed an earlier value


def require_descent(run):
    assert run.result.verdict == "pass"
    assert run.least_clearance_deg() > 1.9
    ticks, published, true = slews.true_lyapunov(run)
    assert np.all(np.diff(published) <= 0)
    assert slews.rise(true) < NOISE_SHARE
    assert np.abs(true - published).max() < 0.02 * published[0]
    assert not run.column("potential")[ticks[-1] + 1 :].any()
    end = Rotation.from_quat(run.column("truth_xyzw")[run.column("step") == 1][-1])
    assert (
        slews.error_deg({"attitude_xyzw": run.job.setup.scenario.steps[0].to.attitude}, end) < 0.05
    )


def test_the_papers_slew():
    run = run_paper_slew()
    require_descent(run)
    setup = run.job.setup
    assert np.array_equal(setup.bench.body.inertia_kg_m2, np.diag([10_000, 9000, 12_000]))
    ends = Rotation.from_quat(
        [setup.scenario.initial.attitude, setup.scenario.steps[0].to.attitude]
    )
    expected = np.array([[80, 80, 0], [-80, -80, 0]])
    assert ends.as_euler("xyz", degrees=True) == pytest.approx(expected, abs=1e-3)
    turn = (ends[0].inv() * ends[1]).as_rotvec()
    direct = ends[0] * Rotation.from_rotvec(np.outer(np.linspace(0, 1, 200), turn))
    for cone in setup.scenario.keep_out:
        assert slews.angles_deg(direct.apply(slews.Z), cone.direction).min() < cone.half_angle_deg


@pytest.mark.parametrize("number", mostly_slow(range(20), quick=2))
def test_one_cone_cases(number):
    require_descent(slews.run_whole(slews.scenario_of(slews.one_cone_cases()[number])))


@pytest.mark.parametrize("rate_hz", [10, 1000])
def test_a_goal_on_the_margin_at_either_end_of_the_loop_rates(rate_hz):
    start, goal = Rotation.from_euler("y", [[-15], [10]], degrees=True).as_quat().tolist()
    cone = {"boresight": slews.Z, "direction": slews.Z, "half_angle_deg": 8}
    case = slews.one_cone_cases()[0] | {"keep_out": [cone], "start_xyzw": start, "goal_xyzw": goal}
    require_descent(slews.run_whole(slews.scenario_of(case) | {"rate_hz": rate_hz}))


@pytest.mark.slow
def test_a_run_on_the_emulated_backend(commands):
    steps = [SHORT["steps"][0] | {"guidance": "potential"}, SHORT["steps"][1]]
    changes = SHORT | {"steps": steps, "safety": {"guard": False}}
    scenario = write_files(commands.folder, scenario_data(changes))
    run = commands.run(scenario, "--backend", "emulated")
    assert run.wait(200) == 0, run.output
    assert json.loads((commands.folder / "out/result.json").read_text())["judged_by"] == "truth"
    states = Recording(commands.folder / "out/run.mcap").messages("state")
    published = np.trim_zeros([state["potential"] for _, state in states])
    assert len(published) > 100
    assert np.all(np.diff(published) <= 0)
