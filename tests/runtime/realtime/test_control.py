"""The real-time loop on a fake clock, with the test as its supervisor."""

import contextlib
import os
from collections import deque
from types import SimpleNamespace

import pytest

from hil.executive.messages import PlanRequest
from hil.executive.planning import answer
from hil.files import shared_file
from hil.jit import layout, new
from hil.runtime.job import Job, describe_run
from hil.runtime.pacing import change_priority, priority
from hil.runtime.realtime import control as process
from hil.runtime.realtime import ring_buffer
from hil.runtime.realtime.children import mapped
from hil.runtime.realtime.control import Built, Control, ControlOrders, Finished, Start
from hil.verdict.status import Status
from tests.runs import SHORT
from tests.support import FakeClock, make_setup, scenario_data


class Supervised:
    """The tick that tells of the event `stall_at` takes ten and a half periods."""

    hung_up = False

    def __init__(self, monkeypatch, stall_at=None):
        self.inbox, self.clock, self.stall_at = deque(), FakeClock(), stall_at
        self.setup = make_setup(scenario_data(SHORT))
        time = SimpleNamespace(monotonic=self.clock, time=self.clock, sleep=self.clock.sleep)
        monkeypatch.setattr(process, "time", time)
        monkeypatch.setattr(process, "CacheWarmer", lambda _: None)
        monkeypatch.setattr(process, "real_time", self.real_time)
        self.happened = []
        monkeypatch.setattr(process, "change_priority", self.happened.append)
        status_fd, ring_fd = shared_file(layout(Status).itemsize), shared_file(ring_buffer.SIZE)
        self.status = new(Status, mapped(status_fd))
        job = Job(self.setup, describe_run(self.setup, "sim", realtime=True))
        control = Control(self, ControlOrders(job, status_fd, -1, ring_fd, 2))
        os.close(status_fd)
        os.close(ring_fd)
        control.run([])

    @contextlib.contextmanager
    def real_time(self):
        yield {}
        self.live_without_priority = bool(self.status.live)

    def send(self, item):
        self.happened.append(getattr(item, "kind", None))
        if isinstance(item, Built):
            self.inbox.append(Start({}))
        elif isinstance(item, PlanRequest):
            self.inbox.append(answer(self.setup, item))
        elif isinstance(item, Finished):
            self.finished = item
        elif getattr(item, "kind", "") == self.stall_at:
            self.clock.sleep(10.5 * self.setup.period_s)

    def pump(self):
        pass

    def next(self):
        return self.inbox.popleft() if self.inbox else None


@pytest.mark.parametrize(("stall_at", "missed"), [("ready", 0), ("arming", 10), ("armed", 10)])
def test_deadlines_count_only_once_arming_has_begun(monkeypatch, stall_at, missed):
    run = Supervised(monkeypatch, stall_at)
    assert (run.finished.completed, run.status.timing.missed) == (True, missed)


def test_it_loads_below_the_priority_of_an_armed_run_and_arms_at_that(monkeypatch):
    """At the same priority on the same processor, loading would starve the other for seconds."""
    happened = [item for item in Supervised(monkeypatch).happened if item]
    assert happened[:5] == [47, "bench", "ready", 49, "arming"]


@pytest.mark.parametrize("asked", [5, 1000])
def test_a_priority_changes_only_if_it_was_granted(asked):
    with priority(asked) as granted:
        change_priority(3)
        assert os.sched_getparam(0).sched_priority == (3 if granted else 0)


def test_idle_wheels_are_not_live_once_the_priority_is_given_back(monkeypatch):
    """A busy host may then stall the process, and the supervisor would call that a hang."""
    run = Supervised(monkeypatch)
    assert (run.finished.completed, run.live_without_priority) == (True, False)
