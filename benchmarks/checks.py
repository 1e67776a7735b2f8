"""What checks add to a sim tick: scoring alone, with none of the optional ones and with many."""

from __future__ import annotations

import dataclasses
import time
import timeit

from msgspec import structs

from hil.config.checks import Bound, Checks
from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep

_CALLS = 2000
_MANY = Checks(
    max_pointing_error_deg=1,
    max_jitter_deg=1,
    max_settling_time_s=99,
    settling_band_deg=1,
    max_overshoot_deg=1,
    min_clearance_deg=0,
    max_wheel_speed_rpm=9999,
    max_estimator_error_deg=1,
    bounds=(Bound("guard_nm", max=1), Bound("wheel_torque_nm", min=-1, max=1)),
)


def in_its_hold(checks: Checks) -> Lockstep:
    setup = load_setup("sun-avoidance")
    setup = dataclasses.replace(setup, scenario=structs.replace(setup.scenario, checks=checks))
    run = Lockstep(Job(setup, describe_run(setup, "sim", realtime=False)), [])
    while run.status.score.step != 1:
        run.advance(10)
    return run


def main() -> None:
    tables = {"none": Checks(), "one": Checks(max_jitter_deg=1), "ten": _MANY}
    for name, checks in tables.items():
        run = in_its_hold(checks)
        names = {"judge": run.loop.tick.args[2]}
        timer = timeit.Timer("judge()", timer=time.process_time, globals=names)
        print(f"{name:5} {min(timer.repeat(50, _CALLS)) / _CALLS * 1e6:.2f} us a tick")


if __name__ == "__main__":
    main()
