"""The guard leaves a valid plan exactly as it is."""

import math
import tomllib

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.geometry.quaternions import from_rotvec, multiply, to_body, turn_between
from hil.geometry.vectors import add, add_scaled, apply, cross, scale, sub
from tests.safety.hostile import bench_of, run_guarded
from tests.support import mostly_slow, scenario_data, slew_cases

Z = (0.0, 0.0, 1.0)
LEVEL = {"boresight": None, "direction": None}


def untouched(scenario, bench=None):
    guarded = run_guarded(scenario, bench)
    assert not guarded.trouble
    assert not guarded.guard_nm.any()
    return guarded


def slewing(goal_xyzw, **limits):
    slew = {"do": "slew", "to": {"attitude_xyzw": goal_xyzw}, **limits}
    return {"steps": [slew, {"do": "hold", "duration_s": 1}], "checks": None}


@pytest.mark.parametrize("name", mostly_slow(bundled("scenario"), quick=1))
def test_bundled_scenarios(name):
    setup = load_setup(name)
    scenario = tomllib.loads(setup.scenario_source.text)
    scenario["initial"] = {**LEVEL, **scenario.get("initial", {})}
    changes = {**dict.fromkeys(scenario_data()), **scenario}
    guarded = run_guarded(changes, tomllib.loads(setup.bench_source.text))
    assert not guarded.guard_nm.any()


@pytest.mark.parametrize("number", mostly_slow(range(40), quick=6))
def test_slew_cases_at_exactly_the_benchs_rate_limit(number):
    case = slew_cases()[number]
    limits = {key: case[key] for key in ("max_rate_deg_s", "max_accel_deg_s2")}
    scenario = {
        "rate_hz": 100 if number < 4 else 20,
        "initial": {**LEVEL, "attitude_xyzw": case["start_xyzw"]},
        "keep_out": case["keep_out"],
        "keep_in": case["keep_in"],
        **slewing(case["goal_xyzw"], **limits),
    }
    untouched(scenario, bench_of(max_rate_deg_s=case["max_rate_deg_s"]))


@pytest.mark.parametrize("seed", range(12))
def test_the_fastest_slew_straight_at_a_cone_that_ends_on_its_margin(seed):
    random = np.random.default_rng(seed)
    axis, boresight, _ = Rotation.random(None, random).as_matrix()
    angle_deg = random.uniform(3, 140)
    direction = Rotation.from_rotvec(axis * (angle_deg + 22.0001), True).apply(boresight)
    cone = {"boresight": boresight.tolist(), "direction": direction.tolist(), "half_angle_deg": 20}
    scenario = {
        "initial": {**LEVEL, "wheel_speeds_rpm": [2000, 1000, -500, 800] if seed > 5 else [0] * 4},
        "keep_out": [cone],
        "truth": {"inertia_scale": (0.9, 1, 1.1)[seed % 3]},
        **slewing(Rotation.from_rotvec(axis * angle_deg, True).as_quat().tolist()),
    }
    assert untouched(scenario, bench_of(agile=seed % 2)).clearance_deg < 2.05


class Circling:
    """Swings the z axis round a direction and unwinds the roll, so that the rate's axis turns."""

    def __init__(self, about, peak_rad_s, duration_s):
        self.about, self.peak_rad_s, self.pace = tuple(about), peak_rad_s, math.tau / duration_s

    def torque_nm(self, tick):
        phase, half = self.pace * tick.t_s, 0.5 * self.peak_rad_s
        angle = half * (phase - math.sin(phase)) / self.pace
        speed, gain = half * (1 - math.cos(phase)), half * self.pace * math.sin(phase)
        roll = scale(Z, -self.about[2])
        goal = multiply(from_rotvec(scale(self.about, angle)), from_rotvec(scale(roll, angle)))
        axis = add(seen := to_body(goal, self.about), roll)
        accel = add_scaled(scale(axis, gain), cross(seen, roll), speed**2)
        accel = add_scaled(accel, turn_between(tick.attitude_xyzw, goal), 9.0)
        accel = add_scaled(accel, sub(scale(axis, speed), tick.rate_rad_s), 6.0)
        return add(apply(tick.inertia_kg_m2, accel), cross(tick.rate_rad_s, tick.momentum_nms))


@pytest.mark.parametrize(
    ("kind", "off_deg", "rate_deg_s"), [("keep_out", 25, 7), ("keep_in", 60, 9), ("keep_in", 30, 6)]
)
def test_a_curved_path_along_the_margin(kind, off_deg, rate_deg_s):
    about = Rotation.from_euler("y", off_deg, degrees=True).apply(Z).tolist()
    half_deg = off_deg + (2 if kind == "keep_in" else -2)
    peak_rad_s = math.radians(rate_deg_s) / math.sin(math.radians(off_deg))
    options = {"about": about, "peak_rad_s": peak_rad_s, "duration_s": 20}
    scenario = {
        "initial": LEVEL,
        "keep_out": [],
        kind: [{"boresight": list(Z), "direction": about, "half_angle_deg": half_deg}],
        "steps": [{"do": "hold", "duration_s": 20}],
        "law": {"source": f"{__file__}:Circling", "options": options},
    }
    guarded = untouched(scenario)
    assert guarded.clearance_deg == pytest.approx(2, abs=0.2)
    assert guarded.rate_share == pytest.approx(rate_deg_s / 15, rel=0.05)
