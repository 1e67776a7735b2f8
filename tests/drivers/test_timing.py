import random

import pytest
from hil.bundled.drivers.timing import ClockMap, Every


@pytest.mark.parametrize("drift", [-1e-4, 0, 1e-4])
def test_clock_map_follows_a_drifting_crystal_through_jitter(drift):
    rng, times, last_s = random.Random(1), ClockMap(), 0
    for count in range(20_000):
        true_s = 500 + count * 0.05
        arrival_s = true_s + rng.uniform(0, 0.016)
        mapped_s = times.host_time_s(count * 0.05 * (1 + drift), arrival_s)
        assert last_s < mapped_s <= arrival_s + 1e-9
        assert count < 200 or -1e-9 <= mapped_s - true_s < 0.003
        last_s = mapped_s


@pytest.mark.parametrize("jumped_s", [0.0, 1.7e9])
def test_clock_map_survives_a_restart_and_a_clock_being_set(jumped_s):
    times = ClockMap()
    times.host_time_s(50.0, 100.0)
    assert times.host_time_s(jumped_s, 101.0) == pytest.approx(101.0, abs=1e-6)


def test_every_keeps_its_phase_and_never_catches_up():
    every = Every(1)
    asked = [0, 0.9, 1.4, 1.9, 2, 10.5, 10.6, 11.4, 11.5]
    assert [now for now in asked if every.due(now)] == [0, 1.4, 2, 10.5, 11.5]


WRAPS_S = (86400.0, 2**32 / 1e4)


@pytest.mark.parametrize("wrap_s", WRAPS_S)
def test_clock_map_keeps_its_spacing_through_a_wrap_in_the_middle_of_a_burst(wrap_s):
    def worst_error_s(times):
        errors_s = []
        for count in range(1, 801):
            true_s, arrival_s = 500 + count / 400, 500 + -(-count // 8) * 8 / 400
            device_s = (wrap_s - 1.006 + count / 400) % wrap_s
            errors_s.append(abs(times.host_time_s(device_s, arrival_s) - true_s))
        return max(errors_s[8:])

    assert worst_error_s(ClockMap(*WRAPS_S)) < 1e-5
    assert worst_error_s(ClockMap()) > 0.01


def test_clock_map_does_not_take_a_restart_for_a_wrap():
    times = ClockMap(*WRAPS_S)
    times.host_time_s(86399.9, 100.0)
    assert times.host_time_s(0.5, 110.0) == pytest.approx(110.0)
