"""Equation numbers are those of Ayoubi and Hsin; the manual's sas.md lists the corrections."""

import math
from itertools import accumulate

import numpy as np
import pytest

from hil.gnc.guidance.profile import extent_rad, fastest_turn


def switches_s(*arguments):
    return list(accumulate(phase.duration_s for phase in fastest_turn(*arguments)))


@pytest.mark.parametrize(("first", "last"), [(0, 0), (0.2, 0), (0, 0.3), (-0.2, 0.4)])
def test_bang_off_bang_follows_equations_30_to_32(first, last):
    angle, rate, accel = 3.0, 0.5, 0.4
    t1 = (rate - first) / accel
    left = angle - first * t1 - accel * t1**2 / 2
    t2 = t1 + (left - (rate**2 - last**2) / (2 * accel)) / rate
    tf = t1 + (left + (rate - last) ** 2 / (2 * accel)) / rate
    assert switches_s(angle, rate, accel, first, last) == pytest.approx([t1, t2, tf])


@pytest.mark.parametrize(("first", "last"), [(0.2, 0), (0, 0.3), (-0.2, 0.4), (0.3, -0.3)])
def test_bang_bang_follows_equations_48_and_49(first, last):
    angle, accel = 1.0, 0.4
    root = math.sqrt(2 * accel * angle + first**2 + last**2)
    t1, tf = (root / math.sqrt(2) - first) / accel, (math.sqrt(2) * root - first - last) / accel
    assert switches_s(angle, 9, accel, first, last) == pytest.approx([t1, tf])


@pytest.mark.parametrize("angle", [2.0, -2.0])
def test_rest_to_rest_follows_the_corrected_equations_56_and_57(angle):
    half_s = math.sqrt(abs(angle) / 0.4)
    assert switches_s(angle, 9, 0.4) == pytest.approx([half_s, 2 * half_s])


@pytest.mark.parametrize(("share", "phases"), [(0, 0), (0.999, 2), (1.001, 3)])
def test_coasting_begins_at_the_threshold_of_equation_29(share, phases):
    assert len(fastest_turn(share * 0.5**2 / 0.4, 0.5, 0.4)) == phases


def test_a_body_that_cannot_stop_in_time_overshoots_and_returns():
    assert extent_rad(fastest_turn(0.1, 1, 0.5, 1)) == pytest.approx((0, 1))
    assert switches_s(0.1, 1, 0.5, 1)[-1] == pytest.approx(2 + 2 * math.sqrt(0.9 / 0.5))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_exact_stopping_angle_takes_one_phase(sign):
    assert switches_s(sign * 0.3**2 / 1.4, 1, 0.7, sign * 0.3) == pytest.approx([0.3 / 0.7])


def test_random_profiles_are_continuous_and_keep_their_limits():
    random = np.random.default_rng(1)
    for _ in range(2000):
        goal, most, limit = random.uniform(-2, 2), *random.uniform(0.1, 1, 2)
        first, last = random.uniform(-1.5, 1.5) * most, random.uniform(-1, 1) * most
        angle, rate = 0.0, first
        for phase in fastest_turn(goal, most, limit, first, last):
            assert math.hypot(phase.angle_rad - angle, phase.rate_rad_s - rate) < 1e-9
            assert abs(phase.accel_rad_s2) in (0, limit)
            gain = phase.accel_rad_s2 * phase.duration_s
            angle, rate = angle + (rate + gain / 2) * phase.duration_s, rate + gain
            assert abs(rate) <= most + 1e-12
        assert math.hypot(angle - goal, rate - last) < 1e-9
