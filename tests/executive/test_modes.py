"""The table of modes, and that runs keep to it."""

import pytest

from hil.executive import modes
from hil.executive.input_log import Stop
from hil.executive.modes import TRANSITIONS, Mode, Trigger
from tests.runs import SHORT, Run
from tests.support import bench_data


def reachable(start, triggers=tuple(Trigger), without=None):
    found, edge = set(), {start}
    while edge:
        found |= edge
        edge = {TRANSITIONS[m].get(t) for m in edge for t in triggers} - {None, without} - found
    return found


def test_every_mode_can_be_reached():
    assert reachable(Mode.STARTING) == set(Mode)


@pytest.mark.parametrize("mode", [*modes.ARMED, *modes.STOPPING[:-1]])
def test_no_way_from_driven_wheels_to_the_end_misses_idling(mode):
    assert all(TRANSITIONS[other] for other in reachable(mode, without=Mode.IDLING))


@pytest.mark.parametrize("mode", modes.ARMED)
@pytest.mark.parametrize("trigger", [Trigger.FAULT, Trigger.ABORT])
def test_a_fault_or_an_abort_stops_every_armed_mode(mode, trigger):
    assert TRANSITIONS[mode][trigger] in modes.STOPPING


@pytest.mark.parametrize("mode", modes.STOPPING)
def test_only_a_reset_arms_a_stopping_run_again(mode):
    assert not reachable(mode, set(Trigger) - {Trigger.RESET}) & set(modes.ARMED)


def visited(run):
    seen = []
    while not run.executive.done:
        seen.append(run.executive.mode.name)
        run.advance(1)
    return list(dict.fromkeys([*seen, run.executive.mode.name]))


def test_the_modes_of_a_plain_run():
    stored = {"boresight": None, "direction": None, "wheel_speeds_rpm": [300] * 4}
    names = "STARTING ARMING RUNNING SPINNING_DOWN IDLING FINISHED"  # it is at rest already
    assert visited(Run({**SHORT, "initial": stored})) == names.split()


@pytest.mark.parametrize(
    ("t_s", "at_once", "names"),
    [
        (1, False, "CANCELLED"),
        (30, False, "BRAKING IDLING FINISHED"),
        (30, True, "IDLING FINISHED"),
    ],
)
def test_the_modes_after_an_abort(t_s, at_once, names):
    run = Run(None, bench_data({"stop": {"wheels": "coast"}})).until(t_s)
    run.loop.input_log.tell(Stop("asked to", at_once))
    assert visited(run) == names.split()
    assert run.wheels_idle
