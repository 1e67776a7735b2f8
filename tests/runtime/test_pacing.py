import gc
import os
from types import SimpleNamespace

import numpy as np
import pytest

from hil.runtime import pacing
from hil.runtime.pacing import Pacer
from hil.runtime.realtime.cache_warmer import CacheWarmer
from tests.runs import SHORT
from tests.support import FakeClock, make_setup, scenario_data


def test_deadlines_do_not_drift_with_the_work():
    clock = FakeClock(5.0)
    pacer = Pacer(0.01, clock, clock.sleep)
    for work_s in np.random.default_rng(1).uniform(0, 0.009, 1000):
        clock.sleep(work_s)
        assert pacer.wait() == (pytest.approx(0, abs=1e-9), 0)
    assert clock() == pytest.approx(15.0, abs=1e-9)


def test_an_overrun_is_counted_and_not_caught_up():
    """ros2_control pull 2046: overruns were followed by cycles that were too fast."""
    clock = FakeClock()
    pacer = Pacer(0.01, clock, clock.sleep)
    pacer.wait()
    clock.sleep(0.055)
    assert pacer.wait()[1] == 5
    assert clock() == pytest.approx(0.07)
    assert pacer.wait()[1] == 0
    assert clock() == pytest.approx(0.08)


def test_a_late_waking_is_not_followed_by_a_tick_at_once():
    clock, extras = FakeClock(), [0.0, 0.0, 0.019]
    pacer = Pacer(0.01, clock, lambda seconds: clock.sleep(seconds + extras.pop()))
    assert pacer.wait() == (pytest.approx(0.019), 2)
    pacer.wait()
    assert clock() == pytest.approx(0.04)


def test_links_are_pumped_through_a_long_wait():
    clock, pumped = FakeClock(), []
    Pacer(0.1, clock, clock.sleep).wait(lambda: pumped.append(clock()))
    assert np.diff([0, *pumped, clock()]).max() < 0.0031


def test_refused_privileges_are_reported(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    monkeypatch.setattr(os, "sched_setaffinity", refuse)
    monkeypatch.setattr(pacing, "_lock_memory", lambda: False)
    with pacing.real_time() as granted:
        assert granted == {"priority": 0, "cpu": None, "memory_locked": False}
        assert not gc.isenabled()  # airo-mono issue 172: a collection doubled a robot's cycle


@pytest.mark.parametrize(("cost_s", "count"), [(20e-6, 10), (100e-6, 0)])
def test_warming_comes_just_before_each_deadline_unless_it_is_too_slow(cost_s, count):
    clock, warmed_s = FakeClock(), []

    def creeping():
        clock.sleep(1e-6)
        return clock()

    warming = SimpleNamespace(cost_s=cost_s, tick=lambda: warmed_s.append(clock()))
    pacer = Pacer(1e-3, creeping, clock.sleep, warming)
    assert all(
        0 <= late_s < 5e-6 and not missed for late_s, missed in (pacer.wait() for _ in range(10))
    )
    assert warmed_s == pytest.approx([1e-3 * (tick + 0.8) for tick in range(count)], abs=1e-5)


@pytest.mark.parametrize("direction", [[1, 0, 0], [0, 0, 1]])
def test_the_warmer_ticks_for_ever_and_plans_nothing_more(direction, monkeypatch):
    """Also where its own hold is refused, and whatever law or faults the real run has."""
    cone = {**SHORT["keep_out"][0], "direction": direction}
    fault = {"at_s": 0, "device": "imu", "kind": "silent"}
    real = {**SHORT, "keep_out": [cone], "law": {"source": "missing.py:Law"}, "faults": [fault]}
    warmer = CacheWarmer(make_setup(scenario_data(real)))
    monkeypatch.setattr("hil.runtime.lockstep.answer", pytest.fail)
    for _ in range(500):
        warmer.tick()
    assert warmer._run.executive.done == (direction == [0, 0, 1])
