"""The guard against software that commands each wheel, judged by the truth."""

import pytest

from tests.safety.hostile import failures
from tests.safety.hostile_wheels import run_hostile_wheels
from tests.support import mostly_slow


@pytest.mark.parametrize("seed", mostly_slow([0, 4, 8, 17, *range(20, 50)], quick=3))
def test_hostile_wheel_commands_break_no_limit(seed):
    assert set(failures(seed, run_hostile_wheels(seed))) <= {"kept away"}


def test_without_the_guard_they_do():
    assert "incursion" in failures(0, run_hostile_wheels(0, safety={"guard": False}))
