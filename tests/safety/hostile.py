"""Seeded runs of control laws that try to break the guard, judged by the truth through SciPy."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hil.geometry.quaternions import to_body
from hil.geometry.vectors import add_scaled, cross, norm, scale
from hil.jit import cell
from hil.state import SPIN_DOWN
from hil.units import RPM
from tests.runs import Run, angles_deg
from tests.support import bench_data

KINDS = ("at the cone", "random", "several cones")
MARGIN_DEG = 2.0
AGILE = {
    "inertia_kg_m2": 1e-3,
    "max_torque_nm": 0.2,
    "coulomb_friction_nm": 1e-3,
    "viscous_friction_nm_s": 4e-6,
}


class Hostile:
    """More torque than the wheels have: at each target in turn, or at random if there is none."""

    def __init__(self, targets, dwell_s, seed, swerve=0.0):
        self.targets, self.dwell_s, self.swerve = targets, dwell_s, swerve
        self.random, self.until_s, self.turn = np.random.default_rng(seed), 0.0, -1

    def torque_nm(self, tick):
        if tick.t_s >= self.until_s:
            self.until_s = tick.t_s + self.random.exponential(self.dwell_s)
            self.turn, self.wild = self.turn + 1, tuple(self.random.normal(size=3).tolist())
        if not self.targets:
            return scale(self.wild, 10.0)
        boresight, direction = self.targets[self.turn % len(self.targets)]
        hinge = cross(boresight, to_body(tick.attitude_xyzw, direction))
        return add_scaled(scale(hinge, 10.0 / max(norm(hinge), 1e-9)), self.wild, 10 * self.swerve)


def law(targets=(), dwell_s=1e9, seed=0, swerve=0.0):
    options = {"targets": list(targets), "dwell_s": dwell_s, "seed": seed, "swerve": swerve}
    return {"source": "tests.safety.hostile:Hostile", "options": options}


def bench_of(*, agile=False, three_wheels=False, max_rate_deg_s=None):
    limit = {"max_rate_deg_s": max_rate_deg_s or (90 if agile else 15)}
    bench = bench_data({"body": limit}, each_wheel={"device": None, **(AGILE if agile else {})})
    if three_wheels:
        axes = np.eye(3).tolist()
        bench["wheels"] = [{**w, "axis": a} for w, a in zip(bench["wheels"], axes, strict=False)]
    return bench


def _direction(random, near=None, off_deg=0.0):
    vector = random.normal(size=3)
    if near is not None:
        hinge = np.cross(near, vector)
        vector = Rotation.from_rotvec(hinge / np.linalg.norm(hinge) * off_deg, True).apply(near)
    return (vector / np.linalg.norm(vector)).tolist()


def _true_inertia(random, bench):
    """Each principal moment is 10% off, or right."""
    moments, axes = np.linalg.eigh(bench["body"]["inertia_kg_m2"])
    while True:
        true = moments * random.choice([0.9, 1.0, 1.1], 3, p=[0.4, 0.2, 0.4])
        if 2 * true.max() < true.sum():
            return (axes * true @ axes.T).tolist()


def hostile_case(seed):
    """A scenario's changes and a bench. The kind of law is KINDS[seed % 3]."""
    random, kind = np.random.default_rng(seed), KINDS[seed % 3]
    agile = random.random() < 0.3
    limit = float(random.choice([30, 90] if agile else [5, 15, 30]))
    bench = bench_of(agile=agile, three_wheels=random.random() < 0.25, max_rate_deg_s=limit)
    keep_out, keep_in, shared = [], [], _direction(random)
    for _ in range(1 if kind == "at the cone" else random.integers(2, 5)):
        boresight = shared if random.random() < 0.6 else _direction(random)
        half = random.uniform(5, 60)
        direction = _direction(random, boresight, half + random.uniform(3, 40))
        keep_out.append({"boresight": boresight, "direction": direction, "half_angle_deg": half})
    targets = [(cone["boresight"], cone["direction"]) for cone in keep_out]
    if kind == "several cones":
        boresight, half = _direction(random), random.uniform(20, 110)
        direction = _direction(random, boresight, max(0, half - random.uniform(3, 40)))
        keep_in.append({"boresight": boresight, "direction": direction, "half_angle_deg": half})
        targets += [(boresight, [-x for x in direction]), ([0, 0, 1], [0.01, 0, -1])]
        bench["air_bearing"] = {"tilt_limit_deg": random.uniform(15, 45)}
    rate_hz = int(random.choice([10, 20, 50, 100, 200, 1000], p=[0.15, 0.15, 0.2, 0.3, 0.15, 0.05]))
    stored_rpm = random.choice([0, 1000, 2500]) * random.uniform(-1, 1, len(bench["wheels"]))
    dwell_s = float(random.choice([0.1, 1, 4])) * (0.3 if agile else 1)
    chosen = {
        "at the cone": law(targets),
        "random": law((), dwell_s, seed),
        "several cones": law(targets, 3 * dwell_s, seed, float(random.choice([0, 0.5]))),
    }
    scenario = {
        "seed": seed,
        "rate_hz": rate_hz,
        "initial": {"boresight": None, "direction": None, "wheel_speeds_rpm": stored_rpm.tolist()},
        "keep_out": keep_out,
        "keep_in": keep_in,
        "steps": [{"do": "hold", "duration_s": random.uniform(*((3, 6) if agile else (12, 18)))}],
        "checks": None,
        "law": chosen[kind],
        "truth": {"inertia_kg_m2": _true_inertia(random, bench)},
    }
    return scenario, bench


class Guarded(NamedTuple):
    clearance_deg: float  # from the nearest true edge
    rate_share: float  # of the limit
    speed_share: float
    trouble: str  # why the run ended early, if it did
    guard_nm: np.ndarray  # this and the rest have a row for each tick
    cause: np.ndarray
    attitude: Rotation
    rate_rad_s: np.ndarray
    wheel_torque_nm: np.ndarray
    exposure_share: float  # the most of any budget that was spent
    cones_deg: list  # each cone's clearance


def run_guarded(scenario, bench=None, meddle=None):
    """From the first step until the body has braked, calling `meddle(run)` in each tick."""
    run = Run(scenario, bench, keep=False)
    core, setup, rows = run.executive.core, run.job.setup, []
    truth, count = run.rig.truth, len(setup.bench.wheels)
    change, cause = cell(core.guard, "change_nm"), cell(core.guard, "cause")
    step, kind = cell(core, "step"), cell(core.reference, "kind")
    views = (truth.attitude, truth.rate_rad_s, truth.wheel_speed_rad_s[:count])
    partner, moments, armed_s = core.state.partner_attitude.data, [], None
    now, driving = cell(core.state, "time_s"), cell(core.monitor, "driving")
    views = [view.data for view in (*views, core.allocator.torque_nm[:count])]
    while not run.executive.done and kind[0] != SPIN_DOWN:
        run.advance(1)
        armed_s = now[0] if armed_s is None and driving[0] else armed_s
        if rows or step[0] >= 0:
            moments.append((now[0] - armed_s, *partner))
            rows.append((change[0], cause[0], *views[0], *views[1], *views[2], *views[3]))
            if meddle:
                meddle(run)
    trouble = run.executive.ending.reason if run.executive.ending else ""
    assert rows, trouble
    changes, causes, attitude, rate, speeds, torques = np.hsplit(
        np.array(rows), [1, 2, 6, 9, 9 + count]
    )
    attitude, tops = Rotation.from_quat(attitude), [w.max_speed_rpm for w in setup.bench.wheels]
    moments = np.array(moments)
    columns = list(clearances_deg(setup, attitude, moments[:, 0], moments[:, 1:]))
    pairs = list(zip(columns, (cone.budget_s for cone in setup.cones), strict=True))
    spent = [(column < 0).sum() * setup.period_s / budget for column, budget in pairs if budget]
    return Guarded(
        min((column.min() for column, budget in pairs if not budget), default=math.inf),
        np.degrees(np.linalg.norm(rate, axis=1).max()) / setup.bench.body.max_rate_deg_s,
        (np.abs(speeds) / RPM / tops).max(),
        trouble,
        changes[:, 0],
        causes[:, 0],
        attitude,
        rate,
        torques,
        max(spent, default=0.0),
        columns,
    )


def clearances_deg(setup, attitude, t_s=None, partner_xyzw=None):
    """From the files' own figures."""
    for sign, cones in ((1, setup.scenario.keep_out), (-1, setup.scenario.keep_in)):
        for cone in cones:
            pointing = attitude.apply(cone.boresight)
            if cone.axis:
                spin = np.multiply(cone.axis, cone.rate_deg_s / np.linalg.norm(cone.axis))
                pointing = Rotation.from_rotvec(np.outer(t_s, spin), True).apply(pointing, True)
            if cone.carried_by:
                pointing = Rotation.from_quat(partner_xyzw).apply(pointing, True)
            angles = angles_deg(pointing, cone.direction)
            yield sign * (angles - cone.half_angle_deg)
    if (table := setup.bench.air_bearing) and table.tilt_limit_deg:
        yield table.tilt_limit_deg - angles_deg(attitude.apply(table.body_up), table.up)


def failures(seed, guarded, kinds=KINDS):
    checks = {
        "incursion": guarded.clearance_deg > 0,
        "overspent": guarded.exposure_share <= 1,
        "over the rate": guarded.rate_share < 1.1,
        "overspeed": guarded.speed_share < 1,
        "kept away": kinds[seed % 3] != "at the cone" or guarded.clearance_deg < MARGIN_DEG + 3,
        guarded.trouble: not guarded.trouble,
    }
    return [name for name, passed in checks.items() if not passed]
