"""The cones' motion, their budgets and the partner, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hil.errors import BadKeyError
from hil.executive.scenario_file import parse_scenario
from hil.gnc.guidance.surroundings import advance, present_cones
from hil.safety.core import build_core
from tests.gnc.guidance.test_moving_cones import PARTNER, X, Y, Z, hold, scenario, slew, sun
from tests.runs import Run
from tests.support import make_setup, scenario_data

INERTIA = np.array([[2, 0.1, 0], [0.1, 3, -0.2], [0, -0.2, 4]])
START = Rotation.from_rotvec([0.3, -0.5, 0.2])


def coasting(cone, duration_s, **more):
    step = {"do": "torque", "body_nm": [0, 0, 0], "duration_s": duration_s}
    return scenario(cone, step, safety={"guard": False}, **more)


def test_a_cone_turns_about_its_axis_from_arming():
    cone = sun(90, -7, 30, axis=[1, 2, 3])
    run = Run(scenario(cone, hold(3)), keep=False)
    while not run.executive.core.monitor.driving:
        assert run.executive.core.cones.direction[0] == pytest.approx(cone["direction"])
        run.advance(1)
    run.advance(200)
    turn = Rotation.from_rotvec(np.array([1, 2, 3]) / 14**0.5 * -14, True)
    now = present_cones(run.job.setup, run.executive.core.cones)[0]
    assert now.direction == pytest.approx(turn.apply(cone["direction"]), abs=1e-9)


@pytest.mark.parametrize(("budget_s", "verdict"), [(2.1, "pass"), (1.9, "fail")])
def test_exposure_is_the_time_inside(budget_s, verdict):
    run = Run(coasting(sun(30, -20, exposure_budget_s=budget_s), 4)).finish()
    assert run.check("s_exposure_s").value == pytest.approx(40 / 20, abs=0.02)
    assert run.executive.core.cones.budget_s[0] == pytest.approx(budget_s - 2, abs=0.03)
    assert run.result.verdict == verdict


def test_a_hard_cone_that_passes_over_fails_the_run():
    run = Run(coasting(sun(30, -20, 5), 4), keep=False).finish()
    assert run.check("s_clearance_deg").value == pytest.approx(-15, abs=0.1)
    assert run.result.verdict == "fail"


def test_a_soft_cone_is_left_out_of_the_clearance_and_the_monitors_margin():
    cones = [sun(0, exposure_budget_s=9, margin_deg=1), {**sun(50, margin_deg=3), "name": "hard"}]
    run = Run(scenario(cones[0], hold(0.5), keep_out=cones)).finish()
    assert run.column("clearance_deg")[-1] == pytest.approx(30, abs=0.3)
    assert np.degrees(run.executive.core.monitor.max_doubt_rad) == pytest.approx(3)


def partnered():
    partner = {**PARTNER, "inertia_kg_m2": INERTIA.tolist(), "max_torque_nm": 0.5}
    partner["attitude_xyzw"] = START.as_quat().tolist()
    changes = scenario(sun(90, carried_by="partner"), hold(1), partner=partner)
    core = build_core(make_setup(scenario_data(changes)))
    core.surroundings.running, core.state.dt_s, core.state.attitude[3] = 1, 0.02, 1
    return core


def tick(core, count, torque_nm=None):
    for _ in range(count):
        if torque_nm is not None:
            core.reference.partner_torque_nm[:] = torque_nm
        advance(core.surroundings, core.cones, core.state, core.reference)


def test_the_partner_obeys_eulers_equations_within_its_torque_and_carries_its_cone():
    core = partnered()
    assert core.cones.direction[0] == pytest.approx(START.apply(Y))
    tick(core, 250, [2, -1, 2])

    def slope(_, y):
        rate, matrix = y[:3], y[3:].reshape(3, 3)
        torque = np.array([2, -1, 2]) / 6 - np.cross(rate, INERTIA @ rate)
        return [*np.linalg.solve(INERTIA, torque), *np.cross(matrix, rate).flat]

    end = solve_ivp(slope, (0, 5), [0, 0, 0, *START.as_matrix().flat], rtol=1e-9, atol=1e-9).y[
        :, -1
    ]
    attitude = Rotation.from_matrix(end[3:].reshape(3, 3))
    assert core.state.partner_rate_rad_s == pytest.approx(end[:3], abs=1e-4)
    assert (Rotation.from_quat(core.state.partner_attitude).inv() * attitude).magnitude() < 2e-4
    assert core.cones.direction[0] == pytest.approx(attitude.apply(Y), abs=2e-4)
    assert core.cones.spin_rad_s[0] == pytest.approx(attitude.apply(end[:3]), abs=2e-4)


def test_the_partner_brakes_at_full_torque_without_a_command():
    core = partnered()
    tick(core, 100, [0.3, 0, 0.4])
    stop_s = np.linalg.norm(INERTIA @ core.state.partner_rate_rad_s) / 0.5
    tick(core, 50)
    left_nms = np.linalg.norm(INERTIA @ core.state.partner_rate_rad_s)
    assert left_nms == pytest.approx(0.5 * (stop_s - 1), rel=0.01)
    tick(core, 55)
    assert np.linalg.norm(core.state.partner_rate_rad_s) < 1e-9


CARRIED = sun(90, carried_by="partner")
BAD = [
    ({"keep_out": [{**sun(90), "axis": Z}]}, "both axis and rate_deg_s"),
    ({"keep_in": [{**sun(90), "rate_deg_s": 1}]}, r"keep_in\[0\].*both axis and rate_deg_s"),
    ({"keep_out": [sun(90, 1, axis=[0, 0, 0])]}, r"keep_out\[0\].axis"),
    ({"keep_out": [sun(90, 361)]}, "rate_deg_s"),
    ({"keep_out": [sun(90, exposure_budget_s=0)]}, "exposure_budget_s"),
    ({"keep_out": [CARRIED]}, r"carried_by.*needs a \[partner\]"),
    ({"keep_out": [sun(90, 1, carried_by="partner")], "partner": PARTNER}, "only with the partner"),
    ({"steps": [slew(9, partner_to={"attitude_xyzw": [0, 0, 0, 1]})]}, r"needs a \[partner\]"),
    ({"steps": [slew(9, partner_to={"boresight": X})], "partner": PARTNER}, "partner_to.*either"),
    ({"partner": {**PARTNER, "direction": X}}, "partner.*either"),
    ({"partner": {**PARTNER, "inertia_kg_m2": [X, Y, [0, 0, -1]]}}, "partner.inertia_kg_m2"),
    ({"partner": {**PARTNER, "max_torque_nm": 0}}, "partner.max_torque_nm"),
]


@pytest.mark.parametrize(("changes", "words"), BAD)
def test_mistakes(changes, words):
    with pytest.raises(BadKeyError, match=words):
        parse_scenario(scenario_data(changes))
