"""Slews to plan, and a judge of plans that sees only their sampled attitudes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hil.executive.planning import initial_situation, plan_step
from hil.gnc.guidance.interface import ControlLoop
from hil.jit import new
from hil.state import Reference, State
from tests.runs import angles_deg
from tests.support import make_setup, scenario_data

Z = [0, 0, 1]
LIMITS = ("max_rate_deg_s", "max_accel_deg_s2")


def scenario_of(case, margin_deg=0.0):
    """From a case as in slew_cases.json. Its cones may have margins of their own."""
    goal = case.get("to") or {"attitude_xyzw": case["goal_xyzw"]}
    limits = {key: case[key] for key in LIMITS if key in case}
    start = {"attitude_xyzw": case["start_xyzw"], "boresight": None, "direction": None}
    return {
        "initial": start | {k: case[k] for k in ("rate_deg_s", "wheel_speeds_rpm") if k in case},
        **{
            kind: [{"margin_deg": margin_deg, **cone} for cone in case.get(kind, [])]
            for kind in ("keep_out", "keep_in")
        },
        "steps": [
            {"do": "slew", "guidance": "min-time", "to": goal, **limits},
            {"do": "hold", "duration_s": 10},
        ],
    }


def posed(case, bench=None):
    setup = make_setup(scenario_data(scenario_of(case)), bench)
    return setup.scenario.steps[0], initial_situation(setup)


def planned(case, bench=None):
    return plan_step(*posed(case, bench))


def sampled(plan, count=1500):
    """Times and attitudes as the loop would get them, to a little past the end."""
    reference, step_s = new(Reference), max(plan.duration_s, 1e-3) / (count - 3)
    guide, attitude, quats = (
        plan.guide(ControlLoop(new(State), reference, 0.0, 0.01)),
        reference.attitude,
        [],
    )
    for index in range(count):
        guide(index * step_s)
        quats.append(attitude.tolist())
    return step_s * np.arange(count), Rotation.from_quat(quats)


def differenced(times_s, attitudes):
    """Body rates and accelerations."""
    rates = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() / times_s[1]
    return rates, np.diff(rates, axis=0) / times_s[1]


def clearances_deg(cone, sign, attitudes, times_s=0.0):
    """Beyond the margin."""
    pointing = attitudes.apply(cone["boresight"])
    if "axis" in cone:
        spin = cone["rate_deg_s"] * np.array(cone["axis"]) / np.linalg.norm(cone["axis"])
        pointing = Rotation.from_rotvec(np.outer(-times_s, spin), degrees=True).apply(pointing)
    angles = angles_deg(pointing, cone["direction"])
    return sign * (angles - cone["half_angle_deg"]) - cone.get("margin_deg", 0)


class Judged(NamedTuple):
    clearance_deg: float
    rate_share: float
    accel_share: float
    miss_deg: float

    @property
    def sound(self):
        within = max(self.rate_share, self.accel_share) < 1 + 1e-4  # for the differencing
        return within and self.clearance_deg > -6e-5 and self.miss_deg < 1e-5


def judged(case, plan):
    times_s, attitudes = sampled(plan)
    clearances = [
        clearances_deg(cone, sign, attitudes, times_s).min()
        for sign, kind in ((1, "keep_out"), (-1, "keep_in"))
        for cone in case.get(kind, [])
    ]
    peaks = (np.degrees(np.linalg.norm(v, axis=1)).max() for v in differenced(times_s, attitudes))
    if goal := case.get("to"):
        miss_deg = angles_deg(attitudes[-1].apply(goal["boresight"]), goal["direction"])
    else:
        miss_deg = np.degrees(
            (attitudes[-1].inv() * Rotation.from_quat(case["goal_xyzw"])).magnitude()
        )
    shares = (peak / case.get(key, math.inf) for peak, key in zip(peaks, LIMITS, strict=True))
    return Judged(min(clearances, default=math.inf), *shares, float(miss_deg))


def _unit(random):
    vector = random.normal(size=3)
    return vector / np.linalg.norm(vector)


KINDS = ("any", "any", "any", "free roll", "tiny", "half turn", "on edges", "moving start")


def solvable(seed, cone_count=None):
    """Cones are packed round a hidden, winding path, and where they can be in the straight one."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    angle_deg = {"tiny": 10 ** random.uniform(-3, 0), "half turn": 180}.get(
        kind, random.uniform(5, 180)
    )
    start, direct = Rotation.random(rng=random), math.radians(angle_deg) * _unit(random)
    along = np.linspace(0, 1, 400)[:, None]
    bows = (
        random.uniform(0, 0.6 / k) * _unit(random) * np.sin(k * np.pi * along) for k in (1, 1, 2, 3)
    )
    straight = start * Rotation.from_rotvec(along * direct)
    hidden = straight * Rotation.from_rotvec(
        sum(bows) * math.radians(angle_deg) ** 0.5 * min(1, angle_deg)
    )
    ridden = []
    if kind in ("tiny", "on edges") and seed // len(KINDS) % 2:  # the whole way is on an edge
        part_rad = math.radians(angle_deg if kind == "on edges" else 1) / 2
        centre, halves = (
            _unit(random),
            random.choice([-1, 1], 2) * random.uniform(0.3, 1, 2) * part_rad,
        )
        round_it, roll = (Rotation.from_rotvec(along * v) for v in halves[:, None] * [centre, Z])
        hidden = round_it * start * roll
        straight = start * Rotation.from_rotvec(along * (start.inv() * hidden[-1]).as_rotvec())
        edge_deg = float(angles_deg(start.apply(Z), centre))
        ridden = [{"boresight": Z, "direction": centre.tolist(), "half_angle_deg": edge_deg}]
    case = {
        "start_xyzw": start.as_quat().tolist(),
        "goal_xyzw": hidden[-1].as_quat().tolist(),
        "max_rate_deg_s": float(random.choice([1, 2, 5, 10])),
        "max_accel_deg_s2": float(random.choice([0.2, 0.5, 1, 2])),
        "keep_out": ridden,
        "keep_in": [],
    }
    if kind == "free roll":
        case["to"] = {"boresight": [0, 0, 1], "direction": hidden[-1].apply([0, 0, 1]).tolist()}
    if kind == "moving start":  # the hidden path first stops, and comes back
        axis, speed = _unit(random), random.uniform(0.05, 1) * min(case["max_rate_deg_s"], 3)
        case["rate_deg_s"] = (speed * axis).tolist()
        stop = along * axis * math.radians(speed**2 / case["max_accel_deg_s2"] / 2)
        hidden = Rotation.concatenate([start * Rotation.from_rotvec(stop), hidden])
    boresights = [np.array([0.0, 0, 1]), _unit(random), _unit(random)]
    for index in range(len(ridden), cone_count or random.integers(1, 11)):
        on_edge = kind in ("on edges", "tiny") and index < 2
        cone, key = _cone_beside(
            random, boresights[random.integers(3)], hidden, straight, on_edge and index - 0.5
        )
        case[key].append(cone)
    return case


def _cone_beside(random, boresight, hidden, straight, end):
    """With an `end`, negative for the start, that end is exactly on the margin's edge."""
    pointing, margin_deg = hidden.apply(boresight), float(random.choice([0, 2]))
    blocked = straight.apply(boresight)
    for attempt in range(1000):
        keep_in = attempt > 0 and random.random() < 0.02
        direction = blocked[random.integers(len(blocked))] + random.uniform(0, 1) * _unit(random)
        direction = _unit(random) if keep_in or attempt > 30 else direction
        angles = angles_deg(pointing, direction / np.linalg.norm(direction))
        nearest = angles.argmin()
        if end and nearest != (0 if end < 0 else len(angles) - 1):
            continue
        edge_deg = angles[nearest] - (0 if end else random.uniform(0.2, 3))
        if 3 < edge_deg < 120:
            break
    else:
        return _cone_beside(random, boresight, hidden, straight, 0)
    cone = {"boresight": boresight.tolist(), "margin_deg": margin_deg}
    if keep_in or edge_deg > 80:
        outside = {
            "direction": (-direction).tolist(),
            "half_angle_deg": float(180 - edge_deg + margin_deg),
        }
        return cone | outside, "keep_in"
    return cone | {
        "direction": direction.tolist(),
        "half_angle_deg": float(edge_deg - margin_deg),
    }, "keep_out"
