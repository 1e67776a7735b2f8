"""The programme's pieces, against the paper's matrices and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hil.config.scenario import Partner
from hil.gnc.guidance.convex.programme import cone_terms
from hil.gnc.guidance.convex.sizing import partner_limits
from hil.gnc.guidance.convex.trajectory import roll_out


@pytest.mark.parametrize("seed", range(10))
def test_a_cone_row_is_the_papers_convex_form_and_never_admits_a_violation(seed):
    random = np.random.default_rng(seed)
    attitude = Rotation.random(random_state=random)
    body, axis = Rotation.random(2, random_state=random).apply([0, 0, 1])
    # Eq. 18 with b = v x w, and Eq. 20 with the least mu; the cone's angle cancels.
    form = np.zeros((4, 4))
    form[:3, :3] = np.outer(body, axis) + np.outer(axis, body) - body @ axis * np.eye(3)
    form[3, :3] = form[:3, 3] = np.cross(body, axis)
    form[3, 3] = body @ axis
    form -= np.linalg.eigvalsh(form)[0] * np.eye(4)
    offsets, gains = cone_terms(attitude.apply(body)[None], axis[None])
    for turn in 0.3 * random.normal(size=(20, 3)):
        stepped = Rotation.from_quat([*turn / 2, 1]) * attitude
        off_sphere = stepped.as_quat() * np.linalg.norm([*turn / 2, 1])
        ours = np.linalg.norm(offsets[0] + gains[0] @ turn)
        assert 2 * ours**2 == pytest.approx(off_sphere @ form @ off_sphere)
        assert ours >= np.cos(np.arccos(stepped.apply(body) @ axis) / 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_boresight_in_line_with_the_axis_still_has_a_row(sign):
    offsets, gains = cone_terms(np.array([[0.0, 0, 1]]), np.array([[0.0, 0, sign]]))
    assert offsets[0] == pytest.approx([(1 + sign) / 2, 0])
    assert np.linalg.matrix_rank(gains[0]) == (1 if sign > 0 else 2)


def test_a_trajectory_follows_the_exact_kinematics():
    rates = 0.1 * np.random.default_rng(0).normal(size=(5, 3))

    def slope(time_s, q):
        rate = np.array([np.interp(time_s, 2.0 * np.arange(5), part) for part in rates.T])
        return 0.5 * np.append(q[3] * rate + np.cross(q[:3], rate), -q[:3] @ rate)

    exact = solve_ivp(slope, (0, 8), [0, 0, 0, 1], rtol=1e-11, atol=1e-12).y[:, -1]
    trajectory = roll_out(0, [(0, 0, 0, 1)], rates[None], 2.0, 8)
    assert trajectory.attitudes[0, -1] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("moments", [(100, 200, 300), (200, 200, 200)])
def test_the_partners_limits_fit_its_torque_about_any_axes(moments):
    inertia = np.diag(moments)
    partner = Partner(inertia_kg_m2=inertia.tolist(), max_torque_nm=1, max_rate_deg_s=30)
    rate, accel = partner_limits(partner, 0.2)
    ways = Rotation.random(4000, random_state=0).apply([0, 0, 1]).reshape(2, -1, 3)
    torques = accel * ways[0] @ inertia + rate**2 * np.cross(ways[1], ways[1] @ inertia)
    assert 0.6 < np.linalg.norm(torques, axis=1).max() <= 0.8 + 1e-12
