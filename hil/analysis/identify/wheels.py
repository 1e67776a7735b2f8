"""Each wheel's torque scale, friction, lag and axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from hil.analysis.identify.fit import Estimate, Fit, Key, Panel, UndeterminedError
from hil.analysis.identify.log import Log
from hil.analysis.identify.wheel_age import speed_age
from hil.analysis.identify.wheel_axes import LEAST_ROWS, Axes, fit_axes
from hil.analysis.identify.wheel_drive import KEYS, Drive, fit_drive
from hil.analysis.report.thinning import Floats
from hil.config.bench import Bench
from hil.errors import InputError
from hil.units import RPM

_MOST_DOUBT_DEG = 0.5  # of an axis; a drawing gives it about as well
_CHANCE = 1.25  # the radius that holds 95% of an axis's errors, in one direction's intervals
_LETTING_GO_S = 1.0  # after the first command, a hand may still be on the table


def _gyro(log: Log, times_s: Floats, notes: list[str]) -> Floats:
    try:
        gyro_times_s, gyro = log.read("gyro_rad_s")
    except InputError as error:
        notes.append(f"The log has no gyro rates, so the body is taken to be still: {error}")
        return np.zeros((len(times_s), 3))
    return np.column_stack([np.interp(times_s, gyro_times_s, about) for about in gyro.T])


def _less_age(drive: Drive, age_s: float, width_s: float) -> Drive:
    lag = np.array([key == "torque_lag_s" for key in KEYS])
    return drive._replace(
        values=drive.values - lag * age_s, plus_minus=np.hypot(drive.plus_minus, lag * width_s)
    )


def _axes(log: Log, bench: Bench, driven_s: Floats) -> Axes:
    """Raises InputError, which says what is missing."""
    if bench.table_axis:
        raise UndeterminedError("a single-axis table cannot tell a tilted wheel from more inertia")
    columns = log.read("gyro_rad_s", "wheel_speed_rad_s", "estimate_xyzw")
    rows = (columns[0] > driven_s[0] + _LETTING_GO_S) & (columns[0] <= driven_s[-1])
    rows &= np.linalg.norm(columns[3], axis=1) > 0.5
    if rows.sum() < LEAST_ROWS:
        raise UndeterminedError(f"the fit needs {LEAST_ROWS} driven rows with an attitude")
    found = fit_axes(bench, *(column[rows] for column in columns))
    if not (doubt_deg := np.degrees(found.off_plus_minus_rad.max())) <= _MOST_DOUBT_DEG:
        raise UndeterminedError(
            f"they cannot be told from the body's inertia to better than {doubt_deg:.2g} deg. "
            "Turn the body about all three axes while the wheels store momentum: start with it "
            "turning, or with a wheel spinning"
        )
    return found


def fit(log: Log, bench: Bench) -> Fit:
    """Raises UndeterminedError, except for the axes, which a note then explains."""
    times_s, speeds, commands_nm = log.read("wheel_speed_rad_s", "wheel_torque_nm")
    notes: list[str] = []
    gyro = _gyro(log, times_s, notes)
    each = bench.wheels, speeds.T, commands_nm.T, bench.wheel_axes @ gyro.T
    drives = [fit_drive(wheel, times_s, *series) for wheel, *series in zip(*each, strict=True)]
    age_s, width_s = speed_age(bench, times_s, speeds, gyro)
    if age_s:
        drives = [_less_age(drive, age_s, width_s) for drive in drives]
        notes.append(
            f"The speeds are logged {1e3 * age_s:.0f} ms late, which is not counted as lag."
        )
    try:
        axes = _axes(log, bench, times_s[commands_nm.any(axis=1)])
    except InputError as error:
        axes = None
        notes.append(f"The axes are left as they are: {error}.")

    estimates: list[Estimate] = []
    edits: dict[Key, Any] = {}
    if axes and (axes.off_rad < _CHANCE * axes.off_plus_minus_rad).all():
        notes.append("The bench's axes agree with the fit, so --write keeps them.")
    elif axes:
        edits = {("wheels", index, "axis"): axis for index, axis in enumerate(axes.axes)}
    for index, (wheel, drive) in enumerate(zip(bench.wheels, drives, strict=True)):
        figures = list(zip(KEYS, drive.values, drive.plus_minus, strict=True))
        if wheel.command == "speed":
            figures = figures[-1:]
            notes.append(f"{wheel.name} takes speeds, so only its lag and axis are fitted.")
        for key, value, width in figures:
            estimates.append(Estimate(key, value, width, wheel.name))
            edits["wheels", index, key] = max(0.0, float(value))
        if axes:
            off_deg = np.degrees([axes.off_rad[index], axes.off_plus_minus_rad[index]])
            estimates.append(Estimate("axis", axes.axes[index], axes.plus_minus[index], wheel.name))
            estimates.append(Estimate("misalignment_deg", off_deg[0], off_deg[1], wheel.name))

    names = [wheel.name for wheel in bench.wheels]
    left_rpm = {name: drive.residual_rad_s / RPM for name, drive in zip(names, drives, strict=True)}
    panels = [
        Panel("Speed, rpm", times_s, dict(zip(names, speeds.T / RPM, strict=True))),
        Panel("Speed minus the fit, rpm", times_s, left_rpm),
    ]
    if axes:
        left_deg_s = dict(zip("xyz", np.degrees(axes.residual_rad_s.T), strict=True))
        panels.append(Panel("Body rate minus the fit, deg/s", axes.times_s, left_deg_s))
    return Fit(estimates, panels, edits, notes)
