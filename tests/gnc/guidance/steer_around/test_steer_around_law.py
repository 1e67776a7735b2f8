"""The reference that steer-around makes, judged by SciPy."""

import math
import pickle

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

from hil.errors import InputError, NoSafePlanError
from hil.gnc.guidance.interface import ControlLoop
from hil.gnc.guidance.profile import fastest_turn
from hil.gnc.guidance.steer_around import offset, zones
from hil.gnc.guidance.steer_around.pursuit import STEP_S
from hil.jit import new
from hil.state import Reference, State
from tests.gnc.guidance.steer_around.passes import (
    Z,
    along_equator,
    as_csv,
    clearance_deg,
    cone,
    errors_deg,
    lost_deg,
    planned,
    random_pass,
    sampled,
    sky,
)
from tests.runs import angles_deg
from tests.support import bench_data

RATE, ACCEL = 13.5001, 2.93  # the example bench's, about any axis
TIMES_S = np.arange(0, 80.1, 0.5)


def sound(changes, csv=None, rate=RATE, accel=ACCEL):
    path = sampled(planned(changes, csv), 0.25)
    assert all(clearance_deg(path, spec) > 1.999 for spec in changes["keep_out"])
    assert path.peak_rate <= rate
    assert path.peak_accel <= accel
    return path


@pytest.mark.parametrize("seed", range(40))
def test_any_pass_keeps_the_margin_and_the_limits_and_returns(seed):
    changes, target_at = random_pass(seed)
    path = sound(changes)
    assert errors_deg(path, target_at(path.t_s))[-1] < 0.01


def test_slower_and_off_centre_passes_give_up_less_of_the_track():
    def lost(rate, latitude):
        path = sound(along_equator(rate, -80, 45, [cone(0, latitude)]))
        return lost_deg(path, sky(-80 + rate * path.t_s))

    assert np.all(np.diff([lost(rate, 0) for rate in (3, 2, 1, 0.5, 0.1)]) < 0)
    off_centre = [lost(3, latitude) for latitude in (0, -6, 11, -17, 24)]
    assert np.all(np.diff(off_centre) < 0)
    assert off_centre[-1] == 0


@pytest.mark.parametrize("half_angle_deg", [3, 20, 45, 75])
def test_the_automatic_gaussian_clears_the_circle_with_no_help(half_angle_deg):
    changes = along_equator(1, -100, -99, [cone(0, 0, half_angle_deg)])
    (zone,), radius = planned(changes).tuning.zones, half_angle_deg + 2
    along = np.linspace(0, radius, 60)
    for y_deg in np.array([0, 0.3, 0.6, 0.95]) * radius:
        heights = [offset.nested_gaussian(zone, *np.radians([x, y_deg]), 0.0) for x in along]
        assert angles_deg(sky(along, np.degrees(heights)), sky(0, -y_deg)).min() > radius - 1e-6


def test_the_gaussian_is_the_printed_one():
    zone = np.zeros(zones.COLUMNS)
    r, k2, k3, k4, most = 0.4, 1.7, 1.1, 3, 0.2
    zone[[zones.RADIUS, zones.K2, zones.K3, zones.K4, zones.PASS_RATE]] = r, k2, k3, k4, most
    x, y, rate = 0.3, 0.1, 0.05
    n_d = k2 * (1 + (most - rate) / most * (math.exp(-((x / (k3 * r)) ** k4)) - 1))
    d = n_d * (r - y) / (1 - y / r) ** 0.5
    printed = (r - y) * math.exp(-((x / d) ** 2))
    assert offset.nested_gaussian(zone, x, y, rate) == pytest.approx(printed)


@pytest.mark.parametrize(("angle", "rate"), [(0.3, 0), (0.1, 0.05), (0.01, -0.08), (-1, 0)])
def test_the_return_takes_the_least_time(angle, rate):
    least_s, steps = sum(p.duration_s for p in fastest_turn(-angle, 0.1, 0.03, rate)), 0
    while abs(angle) > 1e-6 or abs(rate) > 1e-4:
        (angle, rate), steps = offset.fastest_return(angle, rate, 0.1, 0.03), steps + 1
    assert steps * STEP_S == pytest.approx(least_s, abs=0.15)


def test_the_filter_has_three_equal_poles():
    state, angles = new(offset.Offset), []
    state.filter_rad_s, state.accel_rad_s2, state.wanted_rad = 1.0, 1.0, 1e-4
    for _ in range(500):
        offset._filter(state, 1.0, 0.0)
        angles.append(state.angle_rad / 1e-4)
    _, wanted = signal.step(([1], [1, 3, 3, 1]), T=np.arange(502) * STEP_S)
    assert np.abs(angles - wanted[2:]).max() < 0.01


def test_a_target_that_stops_inside_is_awaited_at_the_nearest_edge():
    path = sound(along_equator(1.5), as_csv(TIMES_S, sky(np.minimum(-60 + 3 * TIMES_S, -8))))
    assert angles_deg(path.pointing[-1], sky(-22)) < 0.1


@pytest.mark.parametrize("deepest_deg", [-15, 0, 12])
def test_a_target_that_turns_back_inside_is_reacquired(deepest_deg):
    longitudes = deepest_deg - np.abs(deepest_deg + 60 - 2 * TIMES_S)
    path = sound(along_equator(1.5), as_csv(TIMES_S, sky(longitudes)))
    assert angles_deg(path.pointing[-1], sky(longitudes[-1])) < 0.01


def test_the_side_does_not_reverse_when_the_target_weaves_across_the_centre():
    csv = as_csv(TIMES_S, sky(-60 + 1.5 * TIMES_S, np.sin(TIMES_S / 3)), digits=4)
    path = sound(along_equator(1.5), csv)
    beside = path.pointing[angles_deg(path.pointing, sky(0)) < 23, 2]
    assert abs(np.sign(beside).sum()) == len(beside) > 50


def test_later_rows_change_nothing_before_their_time():
    straight = -60 + 1.5 * TIMES_S
    one, other = (
        sampled(planned(along_equator(1.5), as_csv(TIMES_S, sky(longitudes))))
        for longitudes in (straight, np.minimum(straight, -30))
    )
    assert np.array_equal(one.pointing[one.t_s <= 20], other.pointing[one.t_s <= 20])
    assert not np.array_equal(one.pointing[205], other.pointing[205])


def test_the_path_is_the_same_at_any_loop_rate_and_after_missed_ticks():
    plan = planned(along_equator(3))
    fine = sampled(pickle.loads(pickle.dumps(plan)), 0.005)
    for period_s in (0.1, 13.0):
        coarse = sampled(plan, period_s).pointing
        assert np.allclose(fine.pointing[:: round(period_s / 0.005)], coarse, atol=1e-9)


def test_the_rate_and_feed_forward_are_the_attitudes_own():
    plan, reference = planned(along_equator(3, start=(-90, 30))), new(Reference)
    guide, rates, accels = plan.guide(ControlLoop(new(State), reference, 0.03, 0.01)), [], []
    path = sampled(plan, 0.01)
    for time_s in path.t_s:
        guide(time_s)
        rates.append(reference.rate_rad_s.copy())
        accels.append(reference.accel_rad_s2.copy())
    rates, accels = (np.degrees(path.attitudes.apply(each)) for each in (rates, accels))
    assert np.abs(0.5 * (rates[1:] + rates[:-1]) - path.rates).max() < 1e-3
    assert np.abs(np.diff(rates, axis=0)[3:] / 0.01 - accels[:-4]).max() < 1e-6


def test_a_starting_roll_rate_is_braked_and_none_is_added():
    changes = along_equator(3)
    changes["initial"]["rate_deg_s"] = [2, -1, 4]
    path = sound(changes)
    rolls = np.abs((path.rates * path.pointing[:-1]).sum(axis=1))
    assert rolls[0] > 3
    assert rolls[path.t_s[:-1] > 6].max() < 0.05


def test_a_steps_own_limits_hold():
    changes = along_equator(2, -80, 90, start=(-120, 20), max_rate_deg_s=3, max_accel_deg_s2=0.3)
    changes["steps"][0]["duration_s"] = 110
    path = sound(changes, rate=3.0001, accel=0.3001)
    assert errors_deg(path, sky(-80 + 2 * path.t_s))[-1] < 0.01


@pytest.mark.parametrize("setting", [{"k2": 3}, {"k3": 2}, {"k4": 1}, {"filter_hz": 0.1}])
def test_a_setting_replaces_the_automatic_one(setting):
    ours, theirs = (sound(along_equator(1.5, steer_around=each)) for each in ({}, setting))
    assert errors_deg(ours, theirs.pointing).max() > 0.5


def test_k1_bounds_how_fast_the_offset_swings():
    csv = as_csv(TIMES_S, sky(np.minimum(-60 + 3 * TIMES_S, -1)))
    path = sound(along_equator(1.5, steer_around={"k1": 0.02}), csv)
    assert np.linalg.norm(path.rates[-1]) == pytest.approx(0.02 * 13.5, rel=0.1)


def test_two_cones_are_each_passed_on_their_near_side():
    path = sound(along_equator(2, cones=[cone(-20, 6, 12), cone(20, -8, 12)]))
    assert np.degrees(np.abs(path.pointing[:, 2]).max()) < 9
    assert angles_deg(path.pointing[-1], sky(60)) < 0.01


def test_a_cone_that_moves_over_a_resting_target_is_dodged():
    changes = along_equator(1, 0, 60, [cone(-60, 3, axis=Z, rate_deg_s=2)])
    changes["steps"][0]["target"] = {"direction": [1, 0, 0]}
    path = sampled(planned(changes))
    assert errors_deg(path, sky(-60 + 2 * path.t_s, 3)).min() > 21.999
    assert angles_deg(path.pointing[-1], sky(0)) < 0.01


def test_a_cone_on_another_boresight_and_a_keep_in_cone_are_kept():
    changes = along_equator(2)
    start = Rotation.from_quat(planned(changes).start.attitude)
    side = start.inv().apply(sky(30)).tolist()
    changes["keep_out"].append(cone(120, 0, 15, boresight=side))
    changes["keep_in"] = [cone(0, 0, 65)]
    changes["steps"][0]["duration_s"] = 70
    path = sound(changes)
    assert 62.9 < angles_deg(path.pointing, sky(0)).max() < 63.001
    assert clearance_deg(path, changes["keep_out"][1]) < 2.1


@pytest.mark.parametrize("start", [(-21, 0), (120, 0)])
def test_a_start_in_the_margin_or_opposite_the_target(start):
    path = sampled(planned(along_equator(1, -70, -40, start=start)))
    assert clearance_deg(path, cone()) > 0.999
    assert angles_deg(path.pointing[-1], sky(-40)) < 0.01


def fast_start():
    changes = along_equator(1, -24)
    start = Rotation.from_quat(planned(changes).start.attitude)
    changes["initial"]["rate_deg_s"] = start.inv().apply([0, 0, 10]).tolist()
    return changes


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: along_equator(1, -10), NoSafePlanError, "the start is inside"),
        (fast_start, NoSafePlanError, r"cannot keep clear of keep-out cone 'keep_out\[0\]', 0\."),
        (
            lambda: {**along_equator(1, 0, 150, []), "keep_in": [cone(0, 0, 30, name="fence")]},
            NoSafePlanError,
            "stalls: keep-in cone 'fence'",
        ),
        (lambda: along_equator(3, max_rate_deg_s=2), InputError, "target: moves at 3 deg/s"),
        (lambda: along_equator(3, max_accel_deg_s2=9), InputError, "can deliver 2.92"),
        (lambda: along_equator(3, steer_around={"k2": 1}), InputError, "k2: expected"),
    ],
)
def test_what_cannot_be_run_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        planned(make())


@pytest.mark.parametrize(
    ("torque_nm", "words"), [(0.004, "a wheel would saturate"), (0.0004, "run short of torque")]
)
def test_momentum_that_gravity_builds_up_is_refused(torque_nm, words):
    bearing = {"mass_kg": 10, "com_offset_m": [0, 0, -2e-6]}
    bench = bench_data({"air_bearing": bearing}, each_wheel={"max_torque_nm": torque_nm})
    changes = along_equator(1, 0, 400, [])
    changes["steps"][0]["target"] = {"direction": [1, 0, 0]}
    csv = as_csv([0, 120, 121], sky([0, 0, 170])) if torque_nm < 0.001 else None
    with pytest.raises(NoSafePlanError, match=words):
        planned(changes, csv, bench)
