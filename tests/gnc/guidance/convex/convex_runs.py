"""Scenarios for convex guidance, and their geometry by SciPy."""

import tomllib

import numpy as np
from scipy.spatial.transform import Rotation

from tests.processes import ROOT
from tests.runs import run_to_end
from tests.support import merged

NO_GUARD = {"safety": {"guard": False}}
LEVEL = {"attitude_xyzw": [0, 0, 0, 1], "boresight": None, "direction": None}


def run_bundled(name, changes=None):
    def read(path):
        return tomllib.loads((ROOT / f"scenarios/{path}.toml").read_text())

    scenario = merged(read(name), changes)
    initial = {"boresight": None, "direction": None, **scenario["initial"]}
    return run_to_end({**scenario, "initial": initial}, read(f"benches/{scenario['bench']}"))


def case_scenario(case):
    limits = {key: case[key] for key in ("max_rate_deg_s", "max_accel_deg_s2")}
    slew = {"do": "slew", "guidance": "convex", "to": {"attitude_xyzw": case["goal_xyzw"]}}
    return {
        "initial": {**LEVEL, "attitude_xyzw": case["start_xyzw"]},
        "keep_out": case["keep_out"],
        "keep_in": case["keep_in"],
        "steps": [{**slew, **limits}, {"do": "hold", "duration_s": 10}],
        **NO_GUARD,
    }


def final_error_deg(run, goal_xyzw, column="truth_xyzw"):
    last = Rotation.from_quat(run.column(column)[run.column("step") >= 0][-1])
    return np.degrees((Rotation.from_quat(goal_xyzw).inv() * last).magnitude())


def clearances_deg(run):
    """The time since arming, and each keep-out cone's clearance by name, during the steps."""
    stepping = run.column("step") >= 0
    armed_s = next(event.t_s for event in run.history.events if event.kind == "armed")
    times_s = run.column("t_s")[stepping] - armed_s
    truth, clearances = Rotation.from_quat(run.column("truth_xyzw")[stepping]), {}
    for cone in run.job.setup.scenario.keep_out:
        axes = np.array(cone.direction) / np.linalg.norm(cone.direction)
        if cone.carried_by:
            axes = Rotation.from_quat(run.column("partner_xyzw")[stepping]).apply(axes)
        elif cone.axis:
            spin = cone.rate_deg_s * np.array(cone.axis) / np.linalg.norm(cone.axis)
            axes = Rotation.from_rotvec(np.outer(times_s, spin), degrees=True).apply(axes)
        seen = truth.apply(np.array(cone.boresight) / np.linalg.norm(cone.boresight))
        angles = np.degrees(np.arccos(np.clip((seen * axes).sum(axis=1), -1, 1)))
        clearances[cone.name] = angles - cone.half_angle_deg
    return times_s, clearances
