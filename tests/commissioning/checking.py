"""Whole checks in lockstep: the emulator has the true bench, and the host its own."""

import contextlib
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from hil.commissioning.findings import Level, exit_status
from hil.commissioning.procedure import check
from hil.commissioning.rig import RigUnderTest
from hil.config.bench import parse_bench
from tests.support import bench_data, merged
from tests.wire import Loop


def watched(changes=None, *, each_wheel=None, **more):
    """The sample bench with watchdogs, which also spares a check its wait for none."""
    wheel = merged({"device": {"watchdog_s": 0.1}}, each_wheel)
    return bench_data(changes, each_wheel=wheel, **more)


def quick(changes=None, *, each_wheel=None, each_tracker=None):
    """With three stronger wheels and a faster tracker, so that a check is short."""
    wheel = merged({"max_torque_nm": 0.03, "inertia_kg_m2": 2e-4}, each_wheel)
    tracker = merged({"rate_hz": 10}, each_tracker)
    data = watched({"imu": {"rate_hz": 100}}, each_wheel=wheel, each_tracker=tracker)
    return merged({**data, "wheels": data["wheels"][:3]}, changes)


def with_wheel(bench, index, **changes):
    wheels = [merged(w, changes if i == index else None) for i, w in enumerate(bench["wheels"])]
    return {**bench, "wheels": wheels}


def one_wheel(axis=(0, 0, 1)):
    bench = with_wheel(quick({"air_bearing": {"single_axis": True}}), 0, axis=list(axis))
    return {**bench, "wheels": bench["wheels"][:1]}


def turn(axis, angle_deg):
    return Rotation.from_euler(axis, angle_deg, degrees=True).as_quat().tolist()


def tilted(angle_deg=0, **more):
    initial = {"boresight": None, "direction": None, "attitude_xyzw": turn("x", angle_deg)}
    return merged({"initial": initial, "keep_out": None}, more)


def on_air(**bearing):
    return quick({"air_bearing": {"mass_kg": 10, "tilt_limit_deg": 30, **bearing}})


def fault(device, kind, at_s=0, **more):
    return {"faults": [{"at_s": at_s, "device": device, "kind": kind, **more}]}


class Altered:
    """A driver with some methods replaced, each by a function of the driver."""

    def __init__(self, driver, **methods):
        self._driver, self._methods = driver, methods

    def __getattr__(self, name):
        if name in self._methods:
            return lambda *arguments: self._methods[name](self._driver, *arguments)
        return getattr(self._driver, name)


def run_check(
    true=None, host=None, scenario=None, *, arm=True, alter=None, meanwhile=None, links=None
):
    """`alter` has `Altered`'s methods by device. `meanwhile` gets the run at each step."""
    true = true or quick()
    run = SimpleNamespace(findings=[], signals=[], rates=[], speeds=[], attitudes=[], error=None)
    with contextlib.ExitStack() as stack:
        run.loop = loop = Loop(stack, true, scenario, links=links)
        start_s = loop.clock()

        def sleep(seconds):
            loop.emulator.step()
            loop.clock.sleep(max(seconds, 1e-9))
            loop.emulator.step()
            run.seconds = loop.clock() - start_s
            run.rates.append(loop.truth.rate_rad_s.copy())
            run.speeds.append(loop.truth.wheel_speed_rad_s.copy())
            run.attitudes.append(loop.truth.attitude.copy())
            if meanwhile:
                meanwhile(run)

        run.rig = rig = RigUnderTest(
            parse_bench(host or true), loop.links, loop.clock, sleep, run.signals
        )
        for name, methods in (alter or {}).items():
            rig.devices[name] = Altered(rig.devices[name], **methods)
        try:
            check(rig, lambda _, found: run.findings.extend(found), arm=arm)
        except RuntimeError as error:
            run.error = error
        run.states = [getattr(loop.devices[w["name"]], "state", None) for w in true["wheels"]]
    run.status = exit_status(run.findings)
    run.problems = lines(run.findings, Level.PROBLEM)
    run.text = "\n".join(lines(run.findings, Level.FACT))
    attitudes = Rotation.from_quat(run.attitudes)
    run.turns_deg = np.degrees((attitudes[0].inv() * attitudes).magnitude())
    run.rates_deg_s = np.degrees(np.linalg.norm(run.rates, axis=1))
    return run


def lines(findings, least=Level.PROBLEM):
    return [f"{found.subject}: {found.text}" for found in findings if found.level >= least]
