"""Each tracker's mounting and latency, against the gyro."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from hil.analysis.identify import increments
from hil.analysis.identify.fit import Estimate, Fit, Key, Panel, UndeterminedError
from hil.analysis.identify.increments import LATENCY, MOUNTING, SCALE, Match
from hil.analysis.identify.log import Log
from hil.analysis.identify.samples import (
    Fixes,
    Rates,
    new_fixes,
    read_samples,
    sample_period_s,
    without_spikes,
)
from hil.config.bench import Bench
from hil.devices.tracker import TrackerSpec
from hil.errors import InputError
from hil.geometry.quaternions import swing
from hil.geometry.vectors import vec3
from hil.jit import Array
from hil.limits import MAX_LATENCY_S
from hil.telemetry.export import as_text

_LEAST_PAIRS = 30
_LEAST_S = 8.0
_ABOVE_NOISE = 5.0  # motion counts from this many times the noise in what measures it
_MOST_UNEXPLAINED = 0.2  # of the turns
_MOST_SCALE_ERROR = 0.2
_WIDEST_DEG, _WIDEST_S = 2.0, 0.05
_CHANCE = 1.43  # the radius that holds 95% of errors in three axes, in one axis's 95% intervals
_EXAMPLE = "as in the scenario identify-alignment"


def fit(log: Log, bench: Bench) -> Fit:
    rates, fixes, _ = read_samples(log, bench)
    notes: list[str] = []
    if not log.is_recording:
        fixes = _from_sheet(log, bench, notes)
    whole = fit_samples(rates, fixes, bench)
    return Fit(whole.estimates, whole.panels, whole.edits, [*notes, *whole.notes])


def _from_sheet(log: Log, bench: Bench, notes: list[str]) -> dict[str, Fixes]:
    names = [spec.name for spec in bench.trackers]
    stems = {name: as_text(name) for name in names if log.has_column(f"{name}_qx")}
    if not stems:
        if log.has_column("mode") and log.has_column("reference_qx"):
            raise InputError(
                f"{log.path}: is an export, which holds the filter's estimate and no raw fixes; "
                f"give the recording, or a tracker's own fixes as {names[0]}_qx to {names[0]}_qw"
            )
        stems = {names[0]: "estimate"}
        notes.append(
            f"estimate_qx to estimate_qw are taken as the fixes of {names[0]}. "
            "If they are a filter's output, these figures mean nothing."
        )
    times_s, *streams = log.columns(*([f"{s}_q{axis}" for axis in "xyzw"] for s in stems.values()))
    return {n: Fixes(*new_fixes(times_s, xyzw)) for n, xyzw in zip(stems, streams, strict=True)}


def fit_samples(rates: Rates, fixes: dict[str, Fixes], bench: Bench) -> Fit:
    """A tracker that cannot be fitted gets a note. Raises UndeterminedError if none can."""
    rates, fits, refusals = without_spikes(rates), [], []
    for index, spec in enumerate(bench.trackers):
        try:
            if spec.name not in fixes:
                raise UndeterminedError("the log has no fixes under this name")
            fits.append(_fit_tracker(rates, fixes[spec.name], bench, index))
        except UndeterminedError as error:
            refusals.append(f"{spec.name}: {error}")
    if not fits:
        raise UndeterminedError("; ".join(refusals))
    return Fit(
        [estimate for each in fits for estimate in each.estimates],
        [panel for each in fits for panel in each.panels],
        {key: value for each in fits for key, value in each.edits.items()},
        [*(note for each in fits for note in each.notes), *(f"Not fitted: {r}." for r in refusals)],
    )


def _matched(rates: Rates, fixes: Fixes, spec: TrackerSpec, bench: Bench, axes: Array) -> Match:
    few = UndeterminedError(
        f"has too few fixes while the gyro ran; the fit needs {_LEAST_PAIRS} fixes over "
        f"{_LEAST_S:.0f} s, so turn slower than its max_rate_deg_s, {_EXAMPLE}"
    )
    if len(fixes.arrivals_s) <= _LEAST_PAIRS:
        raise few
    pairs = increments.pair_up(rates, fixes.arrivals_s, fixes.sensor_xyzw)
    guess = increments.search(rates, pairs, 10) if len(pairs.starts_s) >= _LEAST_PAIRS else None
    if guess is None:
        raise few
    if bench.table_axis:  # the least change that lines up the table's axis
        stated = Rotation.from_quat(spec.mounting_xyzw)
        seen = (stated * guess.mounting.inv()).apply(bench.table_axis)
        tilt = Rotation.from_quat(swing(vec3(seen), bench.table_axis))
        guess = guess._replace(mounting=tilt * stated)
    pairs = pairs.only(increments.Coverage(rates.times_s)(pairs, guess.latency_s))
    if len(pairs.starts_s) < _LEAST_PAIRS or np.ptp(pairs.starts_s) < _LEAST_S:
        raise few
    match = increments.compare(rates, pairs, guess, axes)
    _require_motion(rates, match, bench)
    return increments.refine(rates, match, axes)


def _gyro_turns_rad(match: Match) -> Array:
    """The gyro's turns, less the steady part that a bias could explain."""
    by_gyro = match.slopes[:, :, SCALE]
    spans_s = (match.pairs.ends_s - match.pairs.starts_s)[:, None]
    varying: Array = by_gyro - spans_s * by_gyro.sum(axis=0) / spans_s.sum()
    return varying


def _require_motion(rates: Rates, match: Match, bench: Bench) -> None:
    """Noise in the gyro would pass for motion, and give a narrow interval round a wrong value."""
    bends = np.diff(rates.body_rad_s, 2, axis=0)
    noise_rad_s = 1.48 * float(np.median(np.abs(bends))) / math.sqrt(6)
    walk = max(
        noise_rad_s * math.sqrt(sample_period_s(rates.times_s)), bench.imu.angle_walk_rad_rt_s
    )
    span_s = float(np.median(match.pairs.ends_s - match.pairs.starts_s))
    by_gyro = _gyro_turns_rad(match)
    powers, directions = np.linalg.eigh(by_gyro.T @ by_gyro / len(by_gyro))
    moves = powers > (_ABOVE_NOISE * walk) ** 2 * span_s
    if not moves[2]:
        raise UndeterminedError(
            f"the body rests, or turns steadily; rock it about two axes, {_EXAMPLE}"
        )
    if not (moves[1] or bench.table_axis):
        about = directions[:, 2] * np.sign(max(directions[:, 2], key=abs))
        raise UndeterminedError(
            f"the body turns only about {(about.round(2) + 0).tolist()}, which leaves the mounting "
            f"about that axis unknown; it needs turns about a second axis, {_EXAMPLE}"
        )


def _require_agreement(match: Match) -> None:
    by_gyro = np.linalg.norm(_gyro_turns_rad(match), axis=1)
    active = by_gyro >= 0.3 * np.percentile(by_gyro, 98)
    left = np.median(np.linalg.norm(match.residuals_rad[active], axis=1) / by_gyro[active])
    if left > _MOST_UNEXPLAINED or abs(match.guess.scale - 1) > _MOST_SCALE_ERROR:
        raise UndeterminedError(
            "no mounting and latency make its turns match the gyro's. Check that the motion is "
            "well above the noise, that the rates are in rad/s about right-handed axes, and that "
            "the quaternions are sensor to reference"
        )


def _fit_tracker(rates: Rates, fixes: Fixes, bench: Bench, index: int) -> Fit:
    spec = bench.trackers[index]
    axes = null_space([bench.table_axis]) if bench.table_axis else np.eye(3)
    match = _matched(rates, fixes, spec, bench, axes)
    _require_agreement(match)
    mounting, latency_s = match.guess.mounting, float(match.guess.latency_s)
    xyzw = mounting.as_quat(canonical=True)
    to_xyzw = np.vstack([xyzw[3] * np.eye(3) + np.cross(np.eye(3), xyzw[:3]).T, -xyzw[:3]]) / 2
    mix = np.zeros((8, match.slopes.shape[2]))
    mix[0, LATENCY], mix[1:4, MOUNTING], mix[4:, MOUNTING] = 1, axes, to_xyzw @ axes
    widths = increments.half_widths(match, mix)
    if (worst_deg := math.degrees(widths[1:4].max())) > _WIDEST_DEG:
        raise UndeterminedError(
            f"its mounting about {'xyz'[widths[1:4].argmax()]} is known only to {worst_deg:.2g} "
            f"deg; it needs more turning about the other two axes, {_EXAMPLE}"
        )
    if widths[0] > _WIDEST_S:
        raise UndeterminedError(
            f"its latency is known only to {widths[0]:.2g} s; it needs quicker changes of rate"
        )
    change = (mounting * Rotation.from_quat(spec.mounting_xyzw).inv()).as_rotvec(degrees=True)
    estimates = [
        Estimate("mounting_xyzw", xyzw, widths[4:], spec.name),
        Estimate("mounting_change_deg", change, np.degrees(widths[1:4]), spec.name),
        Estimate("latency_s", latency_s, widths[0], spec.name),
    ]
    written_s = min(max(latency_s, 0.0), MAX_LATENCY_S)
    notes = _remarks(match, fixes, bench, written_s, widths[0])
    place: Key = ("imu", "attitude") if bench.imu.attitude else ("trackers", index)
    edits: dict[Key, Any] = {(*place, "latency_s"): written_s}
    seen = widths[1:4] > 1e-9  # a single-axis table hides one
    if np.linalg.norm(np.radians(change[seen]) / widths[1:4][seen]) < _CHANCE:
        notes.append("the bench's mounting agrees with the fit, so --write keeps it.")
    elif bench.imu.attitude is None:
        edits[*place, "mounting_xyzw"] = xyzw
    return Fit(estimates, _panels(match, spec.name), edits, [f"{spec.name}: {n}" for n in notes])


def _remarks(
    match: Match, fixes: Fixes, bench: Bench, written_s: float, width_s: float
) -> list[str]:
    notes, (_, latency_s, _, scale) = [], match.guess
    if bench.table_axis:
        notes.append("the mounting about the table's axis cannot be seen, and stays the bench's.")
    if (share := np.mean(match.weights == 0)) > 0.01:
        notes.append(f"{share:.0%} of its turns are outliers, and are left out.")
    if abs(scale - 1) > 0.01:
        notes.append(f"the gyro reads {1 / scale:.3f} times the tracker's rate; check its scale.")
    if abs(written_s - latency_s) > width_s:
        notes.append(f"that latency is out of a bench's range, so --write uses {written_s:g} s.")
    if fixes.own_latency_s is not None:
        notes.append(
            f"its fixes are dated {1e3 * (latency_s - fixes.own_latency_s):+.1f} ms from the "
            "gyro's. latency_s fixes that only if the tracker gives no exposure times."
        )
    return notes


def _panels(match: Match, name: str) -> list[Panel]:
    times_s, left_out = match.pairs.starts_s, np.where(match.weights > 0, 1.0, np.nan)
    breaks = 1 + np.flatnonzero(times_s[1:] > match.pairs.ends_s[:-1])

    def panel(title: str, values_rad: Array) -> Panel:
        lines = np.insert(np.degrees(values_rad), breaks, np.nan, axis=0).T
        x = np.insert(times_s, breaks, times_s[breaks])
        return Panel(f"{name}: {title}, deg", x, dict(zip("xyz", lines, strict=True)))

    return [
        panel("turns between fixes, by the gyro", -match.slopes[:, :, SCALE]),
        panel(
            "the tracker's turns minus the gyro's, no outliers",
            match.residuals_rad * left_out[:, None],
        ),
    ]
