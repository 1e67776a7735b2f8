"""Logs for the gyro and alignment fits: from simulated runs, or made from formulas."""

import tomllib

import numpy as np
from scipy.spatial.transform import Rotation

from hil.analysis.identify.samples import Fixes, Rates
from hil.config.setup import bundled
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep
from hil.telemetry.recording import Recorder
from tests.support import make_setup, merged


def table(kind, name, changes=None):
    return merged(tomllib.loads(bundled(kind)[name].read_text()), changes)


def record(path, scenario, bench):
    """Only the devices' samples, which is far quicker to read. Returns the finished run."""
    setup = make_setup(scenario, bench)
    job = Job(setup, describe_run(setup, "sim", realtime=False))
    recorder = Recorder(path, job.recording_header)
    run = Lockstep(
        job, [lambda topic, message: topic == "inputs" and recorder.send(topic, message)]
    )
    while not run.executive.done:
        run.advance(1000)
    recorder.close(None)
    return run


def true_mounting(run, index=0):
    return Rotation.from_quat(run.rig.links[0].world.trackers.mounting[index].copy())


def resting(seconds, seed=0, rate_hz=50, walk_deg_rt_h=0.3, instability_deg_h=20):
    """The bench's keys as docs/reference/bench.md defines them."""
    random, count = np.random.default_rng(seed), round(seconds * rate_hz)
    white = walk_deg_rt_h / 60 * np.sqrt(rate_hz) * random.standard_normal((count, 3))
    steps = instability_deg_h / 3600 / np.sqrt(100 * rate_hz) * random.standard_normal((count, 3))
    return Rates(np.arange(count) / rate_hz, np.radians(0.2 + white + steps.cumsum(axis=0)))


def swaying(mounting, latency_s, sizes_deg=(8, 6, 10), seconds=30, fix_hz=10, seed=0):
    """A biased gyro and a tracker, on a body whose rotation vector is three sines."""

    def attitude(times_s):
        turns_deg = np.sin(np.outer(times_s, [1.1, 1.7, 0.8]) + np.arange(3)) * sizes_deg
        return Rotation.from_rotvec([0.3, -1, 2]) * Rotation.from_rotvec(turns_deg, degrees=True)

    times_s, noise = resting(seconds, seed, rate_hz=100)
    rates = (attitude(times_s - 1e-4).inv() * attitude(times_s + 1e-4)).as_rotvec() / 2e-4
    arrivals_s = times_s[:: 100 // fix_hz]
    errors = np.random.default_rng(seed + 1).normal(0, 5e-5, (len(arrivals_s), 3))
    seen = attitude(arrivals_s - latency_s) * mounting * Rotation.from_rotvec(errors)
    return Rates(times_s, rates + noise), Fixes(arrivals_s, seen.as_quat())


def write_sheet(path, rates, fixes=None, more=""):
    """`fixes` maps the stems of columns to fixes that came at some of the gyro's times."""
    names, columns = ["t_s", *(f"gyro_{axis}_rad_s" for axis in "xyz")], [*rates]
    for stem, (arrivals_s, xyzw, _) in (fixes or {}).items():
        names += [f"{stem}_q{axis}" for axis in "xyzw"]
        columns.append(np.full((len(rates.times_s), 4), np.nan))
        columns[-1][np.searchsorted(rates.times_s, arrivals_s)] = xyzw
    rows = (",".join(map(repr, row)) for row in np.column_stack(columns).tolist())
    path.write_text(",".join(names) + more + "\n" + "\n".join(rows).replace("nan", ""))
    return path


def figures(fit, device=""):
    return {each.name: each[1:3] for each in fit.estimates if each.device == device}
