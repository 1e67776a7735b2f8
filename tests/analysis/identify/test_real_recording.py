"""The filter and the fits on a real gyro and motion capture. `-rP` prints the figures."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.analysis.identify import alignment, gyro
from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.identify.increments import GyroPath
from hil.analysis.identify.samples import Fixes, Rates, new_fixes
from tests.analysis.identify import broad
from tests.analysis.identify.sensor_logs import figures
from tests.gnc.estimation.filtering import Filter

DELAY_S = 0.1


def test_the_filter_beats_the_last_fix_and_the_gyro_alone():
    times_s, rates, xyzw, moving = broad.trial()
    known = np.isfinite(xyzw).all(axis=1)
    given = np.flatnonzero(known & (np.arange(len(known)) % broad.EVERY == 0))
    arrives = np.searchsorted(times_s, times_s[given] + DELAY_S)
    fixes = {at: [[times_s[k], 1, 0, *xyzw[k]]] for at, k in zip(arrives, given, strict=True)}
    ours, estimates, biases = Filter(broad.bench()), np.empty_like(xyzw), np.empty_like(rates)
    attitude, bias = ours.state.attitude, ours.state.bias_rad_s
    for k, row in enumerate(np.column_stack([times_s, np.ones(len(rates)), rates]).tolist()):
        ours.feed(row[0], [row], fixes.get(k, ()))
        estimates[k], biases[k] = attitude, bias

    withheld = np.setdiff1d(np.flatnonzero(known & moving), given)
    at_rest = rates[times_s < broad.AT_REST_S].mean(axis=0)
    last = given[np.searchsorted(arrives, withheld, "right") - 1]

    def gyro_alone(bias_rad_s):
        start = np.full(len(withheld), last[0])  # the last fix before the motion
        turns = GyroPath(Rates(times_s, rates), bias_rad_s).turns(times_s[start], times_s[withheld])
        return Rotation.from_quat(xyzw[start]) * turns

    rms_deg = {}
    for name, guess in {
        "filter": Rotation.from_quat(estimates[withheld]),
        "last fix": Rotation.from_quat(xyzw[last]),
        "gyro alone": gyro_alone(np.zeros(3)),
        "gyro less its mean at rest": gyro_alone(at_rest),
    }.items():
        errors_deg = np.degrees((guess.inv() * Rotation.from_quat(xyzw[withheld])).magnitude())
        rms_deg[name] = np.sqrt(np.mean(errors_deg**2))
        print(f"{name}: {rms_deg[name]:.2f} deg rms, {errors_deg.max():.2f} at worst")
    off_deg_s, gate = np.degrees(np.abs(biases - at_rest)).max(axis=1), ours.gate
    print(f"bias off by {off_deg_s[moving].max():.4f} deg/s in motion, {off_deg_s[-1]:.4f} at last")
    print(f"{gate.rejected[0]} of {len(given)} fixes refused, {gate.adoptions} adopted")
    assert rms_deg.pop("filter") < min(0.5, *rms_deg.values())
    assert max(off_deg_s[moving].max(), off_deg_s[-1]) < 0.02
    assert gate.rejected[0] < 0.05 * len(given)


def test_alignment_recovers_a_planted_mounting_and_delay():
    """The recording has a small offset of its own, found at 57 Hz with nothing planted."""
    times_s, rates, xyzw, _ = broad.trial()
    bench, planted = broad.bench(), Rotation.from_rotvec([40, -75, 110], degrees=True)
    name = bench.trackers[0].name
    every_fix = {name: Fixes(*new_fixes(times_s[::5], xyzw[::5]))}
    own = figures(alignment.fit_samples(Rates(times_s, rates), every_fix, bench), name)

    exposed_s, thinned = new_fixes(times_s[:: broad.EVERY], xyzw[:: broad.EVERY])
    sensor = (Rotation.from_quat(thinned) * planted).as_quat()
    fixes = {name: Fixes(exposed_s + DELAY_S, sensor)}
    found = figures(alignment.fit_samples(Rates(times_s, rates), fixes, bench), name)
    left = Rotation.from_quat(found["mounting_xyzw"][0]) * planted.inv()
    beyond = left * Rotation.from_quat(own["mounting_xyzw"][0]).inv()
    late_s = found["latency_s"][0] - DELAY_S
    print("its own:", own["mounting_change_deg"], own["latency_s"])
    print("off the planted:", left.as_rotvec(degrees=True), late_s)
    print("95%:", found["mounting_change_deg"][1], found["latency_s"][1])
    print("beyond its own:", np.degrees(beyond.magnitude()), late_s - own["latency_s"][0])
    assert np.degrees(left.magnitude()) < 0.3
    assert abs(late_s) < 0.005
    assert np.all(np.abs(beyond.as_rotvec(degrees=True)) < found["mounting_change_deg"][1])
    assert abs(late_s - own["latency_s"][0]) < 0.0005


def test_the_gyro_is_fitted_at_rest_and_refused_in_motion():
    times_s, rates, _, _ = broad.trial()
    still = times_s > 158
    walk, _ = figures(gyro.fit_rates(Rates(times_s[still], rates[still]), broad.bench()))[
        "angle_random_walk_deg_rt_h"
    ]
    by_scatter = np.degrees(np.sqrt(rates[still].var(axis=0).mean() * times_s[1])) * 60
    print("angle random walk", walk, "and from the samples' scatter", by_scatter)
    assert walk == pytest.approx(by_scatter, rel=0.2)
    with pytest.raises(UndeterminedError, match="body moves"):
        gyro.fit_rates(Rates(times_s, rates), broad.bench())
