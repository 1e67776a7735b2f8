"""Runs of `identify-wheels` on rigs whose every wheel differs from the bench's."""

import dataclasses

import numpy as np
from msgspec import structs

from hil.analysis.identify.wheel_drive import KEYS
from hil.errors import InputError
from hil.executive.scenario_file import load_setup
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep


class Rows:
    """Stands in for a log, and holds no truth."""

    def __init__(self, states):
        fields = "t_s", "gyro_rad_s", "wheel_speed_rad_s", "wheel_torque_nm", "estimate_xyzw"
        self.columns = {field: np.array([state[field] for state in states]) for field in fields}

    def read(self, *fields):
        if missing := set(fields) - set(self.columns):
            raise InputError(f"no column {missing}")
        return [self.columns[field] for field in ("t_s", *fields)]


def simulate_wrong(seed, name="air-bearing", *, resolution_rpm=1.0, count=None, speeds_rpm=None):
    """A log, the bench that control was given, and the true figures, with a row for each wheel."""
    setup, random = load_setup("identify-wheels", name), np.random.default_rng(seed)
    wheels = [
        structs.replace(wheel, speed_resolution_rpm=wheel.speed_resolution_rpm or resolution_rpm)
        for wheel in setup.bench.wheels[:count]
    ]
    bench, table = structs.replace(setup.bench, wheels=tuple(wheels)), setup.bench.air_bearing
    offset_m = table and tuple((table.com_offset_m * random.uniform(0.7, 1.3, 3)).tolist())
    truth = structs.replace(
        setup.scenario.truth,
        inertia_scale=random.uniform(0.7, 1.3),
        wheel_misalignment_deg=1.0,
        tracker_misalignment_deg=0.1,
        com_offset_m=offset_m,
    )
    initial = structs.replace(setup.scenario.initial, wheel_speeds_rpm=speeds_rpm)
    scenario = structs.replace(setup.scenario, seed=seed, truth=truth, initial=initial)
    setup, states = dataclasses.replace(setup, bench=bench, scenario=scenario), []
    job = Job(setup, describe_run(setup, "sim", realtime=False))
    run = Lockstep(job, [lambda topic, message: topic == "state" and states.append(message)])
    plant, count = run.rig.links[0].world.plant.wheels, len(wheels)
    figures = plant.torque_scale, plant.coulomb_nm, plant.viscous_nm_s, plant.lag_s
    for values in figures:
        values[:count] *= random.uniform(0.7, 1.3, count)
    while not run.executive.done:
        run.advance(1000)
    assert run.executive.ending is None, run.executive.ending
    true = {key: values[:count] for key, values in zip(KEYS, figures, strict=True)}
    return Rows(states), bench, true | {"axis": plant.axes[:count]}


def found(fit, key):
    """Values and half-widths, with a row for each wheel."""
    rows = [(item.value, item.plus_minus) for item in fit.estimates if item.name == key]
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
