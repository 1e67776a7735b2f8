"""Hostile laws against cones that move, ride on the partner, or have a budget."""

import numpy as np

from hil.geometry.quaternions import to_body
from hil.geometry.vectors import add_scaled, cross, scale, unit
from hil.gnc.control.envelope import envelope_of
from tests.safety.hostile import _direction, hostile_case, law
from tests.support import make_setup, scenario_data

CONE_KINDS = ("moving", "carried", "soft")


def _swing_partner(axis, rate_rad_s, torque_nm, period_s):
    """To and fro at full torque."""

    def meddle(run):
        core = run.executive.core
        goal = rate_rad_s * (1 if core.surroundings.time_s % period_s < period_s / 2 else -1)
        core.reference.partner_torque_nm[:] = np.clip(
            5 * (goal - core.state.partner_rate_rad_s @ axis), -torque_nm, torque_nm
        ) * np.array(axis)

    return meddle


def cone_case(seed):
    """The arguments of `run_guarded`. The kind of cone is CONE_KINDS[seed % 3]."""
    random, kind = np.random.default_rng([seed, 1]), CONE_KINDS[seed % 3]
    scenario, bench = hostile_case(3 * seed + (2 if kind == "soft" and seed % 2 else 0))
    cone, meddle = scenario["keep_out"][0], None
    targets = [(cone["boresight"], cone["direction"])]
    envelope = envelope_of(make_setup(scenario_data(scenario), bench).bench, 0.2)
    accel_deg_s2 = np.degrees(envelope.least_accel_rad_s2)
    # Roughly towards the boresight, and slowly enough for a body that starts 3 deg away.
    towards = np.cross(cone["direction"], cone["boresight"])
    axis = _direction(random, towards / np.linalg.norm(towards), random.choice([0, 20, 90]))
    fastest = min(0.4 * bench["body"]["max_rate_deg_s"], np.sqrt(accel_deg_s2), 10)
    rate_deg_s = float(random.uniform(0.1, 1) * fastest)
    duration_s = scenario["steps"][0]["duration_s"]
    if kind == "moving" or (kind == "soft" and seed % 12 == 2):
        cone |= {"axis": axis, "rate_deg_s": rate_deg_s}
    elif kind == "carried":
        cone["carried_by"] = "partner"
        torque_nm = float(0.3 * min(envelope.least_accel_rad_s2, 0.3))
        scenario["partner"] = {
            "inertia_kg_m2": np.eye(3).tolist(),
            "max_torque_nm": torque_nm,
            "max_rate_deg_s": 10,
        }
        meddle = _swing_partner(axis, np.radians(rate_deg_s), torque_nm, random.uniform(4, 20))
    if kind == "soft":
        cone["exposure_budget_s"] = float(random.uniform(0.02, 0.6) * duration_s)
    style = random.integers(3)
    if "axis" in cone or kind == "carried":
        # Planning refuses a hold that a cone passes over, so the law rewrites a torque step.
        scenario["steps"] = [{"do": "torque", "body_nm": [0, 0, 0], "duration_s": duration_s}]
        del scenario["law"]
        return scenario, bench, _chasing(cone, style, random, meddle)
    if not seed % 2:
        scenario["law"] = law(targets, 1.0, seed, 0.5 * style)
    return scenario, bench, meddle


def _chasing(cone, style, random, also):
    """No torque, or all of it at the cone where it is now, with or without a swerve."""
    wild = random.normal(size=(8, 3)).tolist()

    def meddle(run):
        core = run.executive.core
        if also:
            also(run)
        if core.step >= 0:
            seen = to_body(core.state.attitude.tolist(), core.cones.direction[0].tolist())
            swerve = wild[int(core.surroundings.time_s) % len(wild)]
            push = add_scaled(unit(cross(cone["boresight"], seen)), swerve, 0.5 * (style == 2))
            core.reference.torque_nm[:] = scale(push, 10 * min(style, 1))

    return meddle
