"""Limits about every axis, against a linear programme over random axes and attitudes."""

import math
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.errors import BadKeyError, NoSafePlanError
from hil.executive.planning import initial_situation
from hil.gnc.guidance.any_axis import limits_about_any_axis
from hil.gnc.guidance.authority import AskedLimits
from hil.gnc.guidance.interface import Motion
from tests.gnc.guidance.test_authority import least_load
from tests.support import bench_data, make_setup


def situation(stored_nms=0.0, bench=None):
    scenario = {"format": 1, "steps": [{"do": "hold", "duration_s": 1}]}
    made = initial_situation(make_setup(scenario, bench_data(bench)))
    return made._replace(momentum_nms=(0.0, 0.0, stored_nms))


def test_the_limits_of_the_slew_cases_are_accepted():
    limits = limits_about_any_axis(situation(), AskedLimits(10, 2))
    assert np.degrees(limits) == pytest.approx([10, 2])


@pytest.mark.parametrize("stored_nms", [0, 0.015])
def test_derived_limits_use_the_wheels_up_to_the_reserve(stored_nms):
    given = situation(stored_nms, {"body": {"max_rate_deg_s": 90}})
    envelope, (rate, accel) = given.envelope, limits_about_any_axis(given, AskedLimits())
    first, second, third = (Rotation.random(400, seed).apply([0, 0, 1]) for seed in range(3))
    torques = accel * first @ envelope.free_inertia_kg_m2
    torques += np.cross(rate * second, stored_nms * third)
    assert 0.65 < least_load(envelope.axes, envelope.max_torque_nm, torques) <= 0.8
    held = (stored_nms * third - rate * second @ envelope.inertia_kg_m2) @ envelope.share.T
    assert 0.7 < np.abs(held / envelope.max_momentum_nms).max() <= 0.8


@pytest.mark.parametrize("field", AskedLimits._fields)
def test_a_refusal_names_a_limit_that_is_then_accepted(field):
    given, asked = situation(0.01), AskedLimits(**{field: 50})
    with pytest.raises(BadKeyError, match="cannot deliver 50") as refusal:
        limits_about_any_axis(given, asked)
    most = float(re.search(r"can deliver ([\d.]+)", str(refusal.value))[1])
    limits = limits_about_any_axis(given, AskedLimits(**{field: most}))
    assert math.degrees(limits[AskedLimits._fields.index(field)]) == pytest.approx(most)
    assert max(limits_about_any_axis(given._replace(lenient=True), asked)) < math.radians(15)


def test_full_wheels_are_refused():
    with pytest.raises(NoSafePlanError, match="needs a wheel to store"):
        limits_about_any_axis(situation(0.04), AskedLimits())
    spinning = situation(0.025)._replace(start=Motion((0, 0, 0, 1), (0.25, 0, 0)))
    with pytest.raises(NoSafePlanError, match="no torque to brake"):
        limits_about_any_axis(spinning, AskedLimits())


def test_gravity_counts_up_to_the_tilt_limit():
    def accel(tilt_deg):
        bearing = {"mass_kg": 10, "com_offset_m": [0, 0, -1e-4], "tilt_limit_deg": tilt_deg}
        return limits_about_any_axis(situation(0, {"air_bearing": bearing}), AskedLimits())[1]

    assert accel(20) < 0.7 * accel(5)
    with pytest.raises(NoSafePlanError, match="gravity"):
        accel(60)
