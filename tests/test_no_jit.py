"""With NUMBA_DISABLE_JIT=1 the kernels are plain Python, which a debugger and coverage can see."""

import json

import pytest

from tests.support import mostly_slow, scenario_data, write_files

TRACED = """
import json, sys
from pathlib import Path
from hil.analysis.report import of_run
from hil.cli import app

lines = dict.fromkeys(sys.argv[1:], 0)
functions = {name.partition(":")[2] for name in lines}

def trace(frame, event, _):
    if frame.f_code.co_name not in functions:
        return None
    name = f"{frame.f_globals['__name__']}:{frame.f_code.co_name}"
    if event == "line" and name in lines:
        lines[name] += 1
    return trace

of_run.add_plots = lambda *_: None
sys.argv[1:] = "run", "scenario.toml", "--out", "out"
sys.settrace(trace)
try:
    app.main()
finally:
    Path("lines.json").write_text(json.dumps(lines))
"""
TICK = [f"hil.executive.stages:{stage}" for stage in ("estimate", "detect", "control", "guard")]
TICK += ["hil.bundled.drivers.sim.plant:step", "hil.verdict.score:note"]
KERNELS = {
    "sas": "legs:_follow",
    "potential": "potential.descent:follow",
    "convex": "convex.guide:_follow",
    "steer-around": "steer_around.law:follow",
    "min-time": "min_time.descent:descend",
}


def step(guidance, number):
    if guidance == "steer-around":
        target = {"direction": [0, 0.01, 1], "axis": [1, 0, 0], "rate_deg_s": 0.5}
        return {"do": "track", "boresight": [0, 0, 1], "target": target, "duration_s": 0.5}
    to = {"attitude_xyzw": [0, 0, 0.005 * number, 1]}
    return {"do": "slew", "guidance": guidance, "to": to}


@pytest.mark.parametrize(
    "methods",
    mostly_slow([["sas"], ["potential", "convex", "steer-around"], ["min-time"]], quick=1),
    ids="+".join,
)
def test_a_run_passes_and_a_tracer_sees_its_kernels(commands, monkeypatch, methods):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    sun = {"name": "sun", "boresight": [0, 0, 1], "direction": [1, 0, 0], "half_angle_deg": 20}
    changes = {"initial": None, "rate_hz": 20, "keep_out": [sun]}
    changes["steps"] = [step(guidance, number) for number, guidance in enumerate(methods, 1)]
    changes["checks"] = {"max_final_error_deg": 1}
    write_files(commands.folder, scenario_data(changes))
    kernels = TICK + [f"hil.gnc.guidance.{KERNELS[method]}" for method in methods]
    run = commands.python("-c", TRACED, *kernels)
    assert run.wait(900) == 0, run.output
    lines = json.loads((commands.folder / "lines.json").read_text())
    assert [name for name in kernels if not lines[name]] == []
