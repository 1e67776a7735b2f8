"""The one way in which wheels are idled."""

from types import SimpleNamespace

import pytest

from hil.ports import WheelSample
from hil.safety.idling import ask_to_idle, idle_and_confirm, wait_for
from tests.support import FakeClock


def idled(attempts, **options):
    clock = FakeClock()
    timed = {name: lambda attempt=attempt: attempt(clock()) for name, attempt in attempts.items()}
    left = wait_for(idle_and_confirm(timed, clock, 1.0, **options), lambda: clock.sleep(0.125))
    return left, clock()


def test_it_ends_when_the_last_wheel_confirms():
    assert idled({"a": lambda t: "", "b": lambda t: "armed" * (t < 0.5)}) == ({}, 0.5)


def test_it_gives_up_with_the_reason():
    assert idled({"a": lambda t: "", "b": lambda t: "deaf"}) == ({"b": "deaf"}, 1.0)


def test_a_wheel_that_arms_late_is_not_taken_at_its_early_word():
    late = {"a": lambda t: "armed" * (0.125 <= t < 0.75)}
    assert idled(late) == ({}, 0.0)
    assert idled(late, earliest_s=0.25) == ({}, 0.75)


@pytest.mark.parametrize(
    ("sample", "reason"),
    [
        (WheelSample(9.9, True, 0.0, False), ""),
        (WheelSample(9.9, True, 0.0, True), "it is still armed"),
        (WheelSample(9.9, False, 0.0, False), "no answer"),
        (WheelSample(9.0, True, 0.0, False), "no answer"),
    ],
)
def test_only_a_fresh_sample_confirms(sample, reason):
    calls = []
    wheel = SimpleNamespace(idle=lambda: calls.append("idle"), read=lambda: sample)
    assert ask_to_idle(wheel, lambda: calls.append("pump"), FakeClock(10.0)) == reason
    assert calls == ["idle", "pump"]


def test_a_driver_that_raises_is_a_reason():
    wheel = SimpleNamespace(idle=lambda: 1 / 0)
    assert ask_to_idle(wheel, list, FakeClock()) == "division by zero"
