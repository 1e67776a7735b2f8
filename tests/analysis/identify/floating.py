"""Simulated tables whose truth differs from their bench, and their logs."""

import tomllib
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from hil.config.bench import parse_bench
from hil.config.setup import bundled
from tests.runs import angles_deg, run_to_end
from tests.support import merged, scenario_data


def bundled_data(kind, name):
    return tomllib.loads(bundled(kind)[name].read_text())


class ArrayLog(SimpleNamespace):
    """Stands in for a CSV with these `state` fields, and no others."""

    is_recording, path = False, "log.csv"

    def has_column(self, name):
        return name == "step" or hasattr(
            self, "estimate_xyzw" if name.startswith("estimate") else "wheel_speed_rad_s"
        )

    def columns(self, _):
        return self.t_s, self.step

    def read(self, *fields):
        return [self.t_s, *(getattr(self, field) for field in fields)]

    def without(self, field):
        return ArrayLog(**{name: values for name, values in vars(self).items() if name != field})

    def rows(self, kept):
        return ArrayLog(**{name: values[kept] for name, values in vars(self).items()})


def simulated(name, bench="air-bearing", **changes):
    """The log of a bundled scenario with these changes, the bench, and the run."""
    bench = bundled_data("bench", bench) if isinstance(bench, str) else bench
    scenario = merged(bundled_data("scenario", name), changes)
    sample = scenario_data()  # which `run_to_end` starts from
    for key, table in sample.items():
        if isinstance(table, dict) and key in scenario:
            scenario[key] = dict.fromkeys(table) | scenario[key]
    run = run_to_end(dict.fromkeys(sample) | scenario, bench)
    # Whatever the wheels hold at the end tips the table as they stop.
    assert run.result.verdict == "pass" or run.result.reason == "failed: tilt_clearance_deg"
    fields = "t_s", "step", "gyro_rad_s", "wheel_speed_rad_s", "estimate_xyzw"
    return ArrayLog(**{field: run.column(field) for field in fields}), parse_bench(bench), run


def most_tilt_deg(run):
    """The true one, during the steps."""
    truth = Rotation.from_quat(run.column("truth_xyzw")[run.column("step") >= 0])
    return angles_deg(truth.apply([0, 0, 1]), [0, 0, 1]).max()


def drawn(seed):
    """A start and a truth for the `air-bearing` bench, whose figures are up to 30% off."""
    random = np.random.default_rng(seed)
    axes = Rotation.from_rotvec(random.normal(0, 0.1, 3)).as_matrix()
    moments = random.uniform(0.77, 1.3) * np.array([0.32, 0.35, 0.5]) * random.uniform(0.9, 1.1, 3)
    start = Rotation.from_euler("ZYX", random.uniform(-1, 1, 3) * [180, 10, 10], degrees=True)
    return {
        "seed": seed,
        "initial": {
            "attitude_xyzw": start.as_quat().tolist(),
            "wheel_speeds_rpm": random.uniform(-500, 500, 4).tolist(),
        },
        "truth": {
            "inertia_kg_m2": (axes * moments @ axes.T).tolist(),
            "com_offset_m": (1e-6 * random.uniform([-10, -10, -60], [10, 10, 5])).tolist(),
            "drag_nm_s": random.uniform(5e-5, 5e-4),
            "friction_scale": random.uniform(0.7, 1.3),
            "wheel_torque_scale": random.uniform(0.77, 1.3),
        },
    }


def figures(fit, name):
    """The value and the half-width of its interval."""
    found = next(estimate for estimate in fit.estimates if estimate.name == name)
    return np.asarray(found.value), np.asarray(found.plus_minus)
