"""Passes of a target by a cone, and the reference or the true motion that they give."""

import dataclasses
import tomllib
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from hil.config.setup import Source, with_targets
from hil.errors import Mistakes
from hil.executive.planning import initial_situation, plan_steps
from hil.executive.scenario_file import load_setup
from hil.gnc.guidance.interface import ControlLoop
from hil.jit import new
from hil.state import Reference, State
from tests.runs import angles_deg, run_to_end
from tests.support import make_setup, scenario_data

Z = [0, 0, 1]


def sky(longitude_deg, latitude_deg=0.0):
    lon, lat = np.broadcast_arrays(np.radians(longitude_deg), np.radians(latitude_deg))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def cone(longitude_deg=0.0, latitude_deg=0.0, half_angle_deg=20, **more):
    direction = sky(longitude_deg, latitude_deg).tolist()
    return {"boresight": Z, "direction": direction, "half_angle_deg": half_angle_deg, **more}


def along_equator(rate_deg_s, first_deg=-60, last_deg=60, cones=None, start=None, **more):
    """Changes to the sample scenario."""
    target = {"direction": sky(first_deg).tolist(), "axis": Z, "rate_deg_s": rate_deg_s}
    step = {"do": "track", "boresight": Z, "target": target}
    return {
        "initial": {"boresight": Z, "direction": sky(*(start or [first_deg])).tolist()},
        "keep_out": [cone()] if cones is None else cones,
        "steps": [{**step, "duration_s": (last_deg - first_deg) / rate_deg_s, **more}],
        "safety": {"guard": False},
        "checks": {"max_final_error_deg": 0.2},
    }


def as_csv(times_s, directions, digits=9):
    rows = np.column_stack([times_s, directions])
    return "t_s,x,y,z\n" + "".join(",".join(f"{v:.{digits}f}" for v in row) + "\n" for row in rows)


def planned(changes, csv=None, bench=None):
    if csv:
        changes["steps"][0]["target"] = {"file": "pass.csv"}
    setup = make_setup(scenario_data(changes), bench)
    path = setup.scenario_source.path
    with Mistakes() as mistakes:
        scenario, _ = with_targets(setup.scenario, lambda _: Source(path, csv), mistakes)
    setup = dataclasses.replace(setup, scenario=scenario)
    return next(plan_steps(setup, initial_situation(setup)))


def sampled(plan, period_s=0.1):
    """Rates and accelerations are SciPy's, from the attitudes alone."""
    reference = new(Reference)
    guide, quats = plan.guide(ControlLoop(new(State), reference, 0.0, period_s)), []
    times_s = np.arange(0, plan.duration_s + 1e-9, period_s)
    for time_s in times_s:
        guide(time_s)
        quats.append(reference.attitude.copy())
    return motion(times_s, quats)


def motion(times_s, quats):
    attitudes, period_s = Rotation.from_quat(quats), times_s[1] - times_s[0]
    rates = np.degrees((attitudes[1:] * attitudes[:-1].inv()).as_rotvec()) / period_s
    return SimpleNamespace(
        t_s=times_s,
        attitudes=attitudes,
        pointing=attitudes.apply(Z),
        rates=rates,
        peak_rate=np.linalg.norm(rates, axis=1).max(),
        peak_accel=np.linalg.norm(np.diff(rates, axis=0), axis=1).max() / period_s,
    )


def clearance_deg(path, spec):
    return (
        angles_deg(path.attitudes.apply(spec["boresight"]), spec["direction"]).min()
        - spec["half_angle_deg"]
    )


def errors_deg(path, targets):
    return np.degrees(2 * np.arcsin(0.5 * np.linalg.norm(path.pointing - targets, axis=1)))


def path_of(run, name="truth_xyzw", every=10):
    """Over the first track step, by its own clock."""
    began_s = next(event.t_s for event in run.history.events if "track for" in event.text)
    times_s, steps = run.column("t_s") - began_s, run.column("step")
    during = (times_s > -1e-6) & (steps == steps[np.argmin(np.abs(times_s))])
    return motion(times_s[during][::every], run.column(name)[during][::every])


def random_pass(seed):
    """0.1 to 3 deg/s, through or near a cone of 10 to 30 deg; a third start far from the target."""
    rng = np.random.default_rng(seed)
    rate, half_angle = 0.1 * 30 ** rng.uniform(), rng.uniform(10, 30)
    radius, frame = half_angle + 2, Rotation.random(random_state=rng)
    sun = cone(0, rng.uniform(-1.2, 1.2) * radius * (seed % 4 > 0), half_angle)
    first = -radius - rng.uniform(0.5, 2 + 20 * rate)
    start = sky(first)
    while seed % 3 == 0:
        start = Rotation.random(random_state=rng).apply(Z)
        if angles_deg(start, sun["direction"]) > radius:
            break
    changes = along_equator(rate, first, radius + rate * (25 if seed % 3 == 0 else 10), [sun])
    changes["seed"], changes["initial"]["direction"] = seed, start
    target = changes["steps"][0]["target"]
    for table in (sun, target, changes["initial"]):
        table["direction"] = frame.apply(table["direction"]).tolist()
    target["axis"] = frame.apply(Z).tolist()
    return changes, lambda times_s: frame.apply(sky(first + rate * times_s))


def bundled_run(name):
    """With the guard off."""
    setup = load_setup(name)
    scenario = {**tomllib.loads(setup.scenario_source.text), "safety": {"guard": False}}
    changes = {**dict.fromkeys(scenario_data()), **scenario}
    return run_to_end(changes, tomllib.loads(setup.bench_source.text))


def targets_of(run, times_s):
    step = next(step for step in run.job.setup.scenario.steps if hasattr(step, "target"))
    target = step.target
    gain = 0 if target.final_rate_deg_s is None else target.final_rate_deg_s - target.rate_deg_s
    turns = np.outer((target.rate_deg_s + 0.5 * gain * times_s / step.duration_s) * times_s, Z)
    first = np.divide(target.direction, np.linalg.norm(target.direction))
    return Rotation.from_rotvec(turns, degrees=True).apply(first)


def lost_deg(path, targets):
    """The length of track that is given up by over 0.2 deg, once the target is acquired."""
    off = errors_deg(path, targets) > 0.2
    acquired = np.flatnonzero(~off & (path.t_s > 6))[0]
    steps = np.degrees(np.linalg.norm(np.diff(targets, axis=0), axis=1))
    return steps[acquired:][off[acquired + 1 :]].sum()
