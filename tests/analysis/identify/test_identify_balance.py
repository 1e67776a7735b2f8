import numpy as np
import pytest
from msgspec import structs
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hil.analysis.identify import balance
from hil.analysis.identify.balance_masses import advice
from hil.analysis.identify.fit import UndeterminedError
from hil.config.bench import BalanceMass, parse_bench
from hil.config.setup import load_bench
from hil.errors import BadKeyError, InputError
from tests.analysis.identify.floating import (
    ArrayLog,
    bundled_data,
    drawn,
    figures,
    most_tilt_deg,
    simulated,
)

BENCH = load_bench("air-bearing")[0]
DOUBT_M = np.full(3, 1e-7)


def test_a_top_heavy_table_that_the_guard_catches_with_the_benchs_inertia_wrong():
    case = drawn(4)
    log, bench, run = simulated("identify-balance", **case)
    assert run.column("guard_nm").any()
    assert most_tilt_deg(run) < 30
    fit = balance.fit(log, bench)
    assert fit.edits["air_bearing", "com_offset_m"] == pytest.approx(
        case["truth"]["com_offset_m"], abs=1e-7
    )
    assert figures(fit, "com_offset_m")[1].max() < 2e-7
    assert "the table is top-heavy" in "".join(fit.notes)
    assert figures(fit, "move_m")[0] == pytest.approx(-case["truth"]["com_offset_m"][0] * 75, 0.01)


def pendulum(offset_m, drag_nm_s, tilt_deg):
    """SciPy's free swing of a rigid body, as a logger with no wheel columns would save it."""
    inertia = np.array(BENCH.body.inertia_kg_m2)

    def slope(_, y):
        turn, (x, y_, z) = y[:9].reshape(3, 3), (rate := y[9:])
        torque = np.cross(offset_m, -15 * 9.80665 * turn[2]) - drag_nm_s * rate
        accel = np.linalg.solve(inertia, torque - np.cross(rate, inertia @ rate))
        return np.r_[(turn @ [[0, -z, y_], [z, 0, -x], [-y_, x, 0]]).ravel(), accel]

    times_s, start = np.arange(0, 120, 0.1), Rotation.from_euler("x", tilt_deg, degrees=True)
    first = np.r_[start.as_matrix().ravel(), 0, 0, 0]
    y = solve_ivp(slope, (0, 120), first, "DOP853", times_s, rtol=1e-8, atol=1e-10).y.T
    return ArrayLog(
        t_s=times_s,
        step=0 * times_s,
        gyro_rad_s=y[:, 9:] + np.random.default_rng(1).normal(0.002, 2e-4, (len(y), 3)),
        estimate_xyzw=Rotation.from_matrix(y[:, :9].reshape(-1, 3, 3)).as_quat(),
    )


@pytest.mark.parametrize("drag_nm_s", [0, 2e-3])
def test_a_free_swing_with_no_wheels_rests_on_the_benchs_inertia(drag_nm_s):
    offset_m = [8e-6, -5e-6, -1e-4]
    fit = balance.fit(pendulum(offset_m, drag_nm_s, 10), BENCH)
    assert figures(fit, "com_offset_m")[0] == pytest.approx(offset_m, rel=0.005)
    said = "".join(fit.notes)
    assert "taken to be still" in said
    assert "the bench's is used" in said
    assert fit.edits.get(("air_bearing", "drag_nm_s"), 0) == pytest.approx(drag_nm_s, rel=0.05)
    assert ("The drag is under" in said) == (not drag_nm_s)


def test_a_table_that_does_not_swing_is_refused():
    with pytest.raises(UndeterminedError, match=r"the tilt varies by only .* let it swing"):
        balance.fit(pendulum([0, 0, -1e-4], 0, 0.1), BENCH)


def test_a_swing_that_is_lost_in_noise_is_refused():
    log = pendulum([0, 0, -2e-5], 0, 2).rows(slice(300))
    log.gyro_rad_s += np.random.default_rng(2).normal(0, 0.02, log.gyro_rad_s.shape)
    with pytest.raises(UndeterminedError, match="is known only to"):
        balance.fit(log, BENCH)


@pytest.mark.parametrize(
    ("name", "words"), [("single-axis", "cannot swing"), ("cubesat", r"air_bearing\.mass_kg")]
)
def test_it_needs_a_table_that_swings_and_its_mass(name, words):
    with pytest.raises(InputError, match=words):
        balance.fit(ArrayLog(), load_bench(name)[0])


def advised(offset_um, *masses):
    """The moves in mm, the offset in um that they leave, and what is said."""
    masses = [BalanceMass(f"m{i}", a, 0.3, (0, 0.1), at) for i, (a, at) in enumerate(masses)]
    bearing = structs.replace(BENCH.air_bearing, balance_masses=tuple(masses))
    estimates, notes = advice(bearing, 1e-6 * np.array(offset_um), DOUBT_M)
    left_um = np.array(offset_um, float)
    for mass, move in zip(masses, estimates, strict=True):
        assert -1e-12 <= mass.position_m + move.value <= 0.1 + 1e-12
        left_um += 1e6 * move.value * 0.3 / 15 * np.array(mass.axis) / np.linalg.norm(mass.axis)
    return [1e3 * move.value for move in estimates], left_um, "\n".join(notes)


X, Y, Z = ((1, 0, 0), 0.05), ((0, 1, 0), 0.05), ((0, 0, 1), 0.05)


def test_skew_masses_leave_the_table_level_and_just_bottom_heavy():
    _, left_um, said = advised([20, -10, -100], ((1, 1, 0), 0.05), ((0, -2, 0), 0.05), Z)
    assert left_um == pytest.approx([0, 0, -5.1], abs=1e-6)
    assert "Move m2 by +4.745 mm, from 50.000 to 54.745 mm" in said
    assert "Warning" not in said


def test_a_mass_near_its_end_is_helped_by_its_twin():
    moves_mm, _, said = advised([100, 0, -1], ((1, 0, 0), 0.001), X, Y, Z)
    assert moves_mm == pytest.approx([-1, -4, 0, 0], abs=1e-4)
    assert "Warning" not in said


def test_it_warns_of_a_move_past_the_travel_and_of_a_table_left_top_heavy():
    moves_mm, left_um, said = advised([0, 0, 100], X, Y, ((0, 0, 1), 0.002))
    assert moves_mm[2] == pytest.approx(-2)
    assert left_um[2] == pytest.approx(60)
    assert "m2 needs -5.255 mm, which passes its travel" in said
    assert "these moves leave the table top-heavy" in said


def test_it_says_when_masses_are_missing():
    assert "do not slide in every direction" in advised([5, 5, -50], X, Y)[2]
    assert "List air_bearing.balance_masses" in advised([5, 5, -50])[2]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"name": "y-slide"}, "balance_masses[1].name"),
        ({"axis": [0, 0, 0]}, "balance_masses[0].axis"),
        ({"travel_m": [0.05, -0.05]}, "balance_masses[0].travel_m"),
        ({"position_m": 0.06}, "balance_masses[0].position_m"),
        ({"mass_kg": 200}, "mass_kg"),
    ],
)
def test_a_wrong_balance_mass_is_named(change, key):
    data = bundled_data("bench", "air-bearing")
    data["air_bearing"]["balance_masses"][0] |= change
    with pytest.raises(BadKeyError) as raised:
        parse_bench(data)
    assert raised.value.key == f"air_bearing.{key}"
