import math

import pytest

from hil.executive.planning import initial_situation, plan_steps
from hil.executive.scenario_file import load_setup


@pytest.mark.parametrize(
    ("name", "legs_deg", "duration_s", "rate_rad_s", "accel_rad_s2"),
    [
        ("paper-case-1", [32.24, 103.67, 17.40], 5.41, 1.0, 1.0),
        ("paper-case-2", [42.25, 178.17, 62.55], 495.38, 0.01, 0.02),
    ],
)
def test_bundled_case_gives_the_papers_legs(name, legs_deg, duration_s, rate_rad_s, accel_rad_s2):
    setup = load_setup(name)
    slew, hold = plan_steps(setup, initial_situation(setup))
    assert [leg.purpose for leg in slew.legs] == ["approach", "detour", "depart"]
    assert [math.degrees(leg.angle_rad) for leg in slew.legs] == pytest.approx(legs_deg, abs=0.05)
    assert slew.duration_s == pytest.approx(duration_s, rel=0.01)
    assert max(leg.peak_rate_rad_s for leg in slew.legs) == pytest.approx(rate_rad_s)
    assert [leg.accel_rad_s2 for leg in slew.legs] == pytest.approx([accel_rad_s2] * 3)
    assert hold.end == slew.end
    assert setup.scenario.name
    assert setup.scenario.checks.max_final_error_deg == 0.05
