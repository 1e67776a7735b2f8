"""Air-bearing benches, and plans on them."""

import numpy as np
from scipy.spatial.transform import Rotation

from hil.executive.planning import initial_situation, plan_steps
from tests.support import bench_data, make_setup, scenario_data

G = 9.80665
SHARP_TRACKER = {"max_rate_deg_s": None}


def table(changes=None, **bearing):
    return bench_data({"air_bearing": bearing, **(changes or {})}, each_tracker=SHARP_TRACKER)


def wheel(name, axis, **keys):
    figures = {"inertia_kg_m2": 1e-4, "max_torque_nm": 0.01, "max_speed_rpm": 6000}
    return {"name": name, "axis": axis, **figures, **keys}


def turntable(*axes, **bearing):
    wheels = [wheel(f"rw{index}", axis) for index, axis in enumerate(axes or [[0, 0, 1]])]
    return table({"wheels": wheels}, single_axis=True, **bearing)


def pose(sequence, *angles_deg):
    turn = Rotation.from_euler(sequence, np.squeeze(angles_deg), degrees=True)
    return {"attitude_xyzw": turn.as_quat().tolist()}


def slew(to, **keys):
    return {"do": "slew", "to": to, **keys}


def hold(duration_s):
    return {"do": "hold", "duration_s": duration_s}


def scenario(*steps, initial=None, **keys):
    """Changes to the sample scenario that leave none of its poses, cones or checks."""
    initial = {"boresight": None, "direction": None, **(initial or {})}
    checks = {"max_final_error_deg": None}
    return {"keep_out": None, "initial": initial, "checks": checks, "steps": list(steps), **keys}


def plans(changes, bench, **situation):
    setup = make_setup(scenario_data(changes), bench)
    return list(plan_steps(setup, initial_situation(setup)._replace(**situation)))


def flown(run):
    """The true and the wanted attitudes, during the steps."""
    within = run.column("step") >= 0
    return (
        Rotation.from_quat(run.column(f"{name}_xyzw")[within]) for name in ("truth", "reference")
    )
