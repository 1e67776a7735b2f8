"""One wheel's torque scale, friction and lag, from its speeds and its commands."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import stdtrit

from hil.analysis.identify.fit import UndeterminedError
from hil.analysis.report.thinning import Floats
from hil.devices.wheel import WheelSpec
from hil.units import RPM

KEYS = ("torque_scale", "coulomb_friction_nm", "viscous_friction_nm_s", "torque_lag_s")
_WINDOW_S = 3.0
_LEAST_WINDOWS, _LEAST_ROWS = 10, 5
_GAP = 3.5  # usual steps of time; over a longer one the command is not known
_TOP_SHARE = 0.97  # above this a drive may cut its torque
_CARRIED_SHARE, _CARRIED_AGE_S = 0.01, 0.005  # the doubt in the body's rate about its axis
_NUDGE_S = 1e-5
_MOST_ROUNDS = 20


class Drive(NamedTuple):
    values: Floats  # in the order of KEYS
    plus_minus: Floats
    residual_rad_s: Floats  # NaN in the rows that were left out


def _impulse_nms(times_s: Floats, commands_nm: Floats, lag_s: float) -> Floats:
    """Of commands that are each held until the next row, through a first-order lag."""
    steps_s, held_nm = np.diff(times_s), commands_nm[:-1]
    kept = np.exp(-steps_s / lag_s) if lag_s > 1e-9 else np.zeros(len(steps_s))
    motor_nm = itertools.accumulate(
        zip(kept.tolist(), held_nm.tolist(), strict=True),
        lambda motor, step: step[1] + step[0] * (motor - step[1]),
        initial=0.0,
    )
    commanded: Floats = np.append(0.0, np.cumsum(steps_s * held_nm))
    return commanded - lag_s * np.fromiter(motor_nm, np.float64)


def _windows(wheel: WheelSpec, times_s: Floats, speeds: Floats, commands_nm: Floats) -> list[slice]:
    """Short spans in which it is driven and turns one way, clear of the friction near rest."""
    size, driven = np.abs(speeds), np.flatnonzero(commands_nm)
    least = min(2.5 * wheel.stribeck_speed_rpm * RPM, 0.2 * size.max())
    least = max(least, 2 * wheel.speed_resolution_rpm * RPM)
    way = np.sign(speeds) * (size > least) * (size < _TOP_SHARE * wheel.max_speed_rad_s)
    if not len(driven):
        return []
    way[: driven[0]] = way[driven[-1] + 1 :] = 0
    steps_s = np.diff(times_s)
    breaks = (np.diff(way) != 0) | (steps_s > _GAP * np.median(steps_s))
    firsts_s = np.maximum.accumulate(np.where(np.append(True, breaks), times_s, -np.inf))
    breaks |= np.diff((times_s - firsts_s) // _WINDOW_S) != 0
    edges = itertools.pairwise([0, *(np.flatnonzero(breaks) + 1), len(way)])
    return [slice(low, high) for low, high in edges if way[low] and high - low >= _LEAST_ROWS]


def jackknife(parts: list[Floats], residuals: list[Floats]) -> Floats:
    """95% half-widths from leaving out each window, so errors may be correlated within one."""
    sizes = np.linalg.norm(np.vstack(parts), axis=0) + 1e-300
    grams = np.array([(part / sizes).T @ (part / sizes) for part in parts])
    influences = np.array(
        [left @ part / sizes for part, left in zip(parts, residuals, strict=True)]
    )
    whole = grams.sum(axis=0) + 1e-13 * np.eye(len(sizes))
    moves = np.linalg.solve(whole - grams, influences[..., None])[..., 0]
    # A figure that rests on a few windows has few degrees of freedom.
    inverse = np.linalg.inv(whole)
    shares = np.einsum("ij,wjk,ki->wi", inverse, grams, inverse) + 1e-100
    freedom = np.maximum(shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0), 1.0)
    widths: Floats = stdtrit(freedom, 0.975) * np.linalg.norm(moves, axis=0) / sizes
    return np.where(np.diag(inverse) > 1e11, np.inf, widths)


def fit_drive(
    wheel: WheelSpec, times_s: Floats, speeds: Floats, commands_nm: Floats, carried_rad_s: Floats
) -> Drive:
    """`carried_rad_s` is the body's rate about its axis. Raises UndeterminedError.

    The balance of torques is integrated, so that no noisy speed is differentiated.
    """
    windows = _windows(wheel, times_s, speeds, commands_nm)
    if len(windows) < _LEAST_WINDOWS:
        raise UndeterminedError(
            f"{wheel.name} is hardly driven: run it up and down, well clear of zero speed, "
            f"for {_LEAST_WINDOWS * _WINDOW_S:g} s or more"
        )
    way = np.sign(speeds)
    near_rest = way * np.exp(-((speeds / (wheel.stribeck_speed_rpm * RPM)) ** 2))
    dry, viscous, stribeck = cumulative_trapezoid([way, speeds, near_rest], times_s, initial=0)
    momentum = wheel.inertia_kg_m2 * (speeds + carried_rad_s)
    momentum += wheel.stribeck_friction_nm * stribeck
    carried = wheel.inertia_kg_m2 * carried_rad_s
    doubts = _CARRIED_SHARE * carried, _CARRIED_AGE_S * np.gradient(carried, times_s)

    lag_s = wheel.torque_lag_s
    for _ in range(_MOST_ROUNDS):
        impulse = _impulse_nms(times_s, commands_nm, lag_s)
        by_lag = (_impulse_nms(times_s, commands_nm, lag_s + _NUDGE_S) - impulse) / _NUDGE_S
        table = np.column_stack([impulse, -dry, -viscous, by_lag, momentum, *doubts])
        parts = [table[rows] - table[rows].mean(axis=0) for rows in windows]
        stacked = np.vstack(parts)
        sizes = np.linalg.norm(stacked[:, :4], axis=0) + 1e-300
        solved = np.linalg.lstsq(stacked[:, :4] / sizes, stacked[:, 4], rcond=None)[0] / sizes
        scale = max(abs(solved[0]), 1e-9)
        before_s, lag_s = lag_s, float(np.clip(lag_s + solved[3] / scale, -0.1, 1.0))
        if abs(lag_s - before_s) < 0.1 * _NUDGE_S:
            break
    residuals = [part[:, 4] - part[:, :4] @ solved for part in parts]
    plus_minus = jackknife([part[:, :4] for part in parts], residuals)
    swayed = np.linalg.lstsq(stacked[:, :4] / sizes, stacked[:, 5:], rcond=None)[0]
    plus_minus = np.hypot(plus_minus, np.linalg.norm(swayed, axis=1) / sizes) / [1, 1, 1, scale]
    residual_rad_s = np.full(len(times_s), np.nan)
    for rows, left in zip(windows, residuals, strict=True):
        residual_rad_s[rows] = left / wheel.inertia_kg_m2
    drive = Drive(np.append(solved[:3], lag_s), plus_minus, residual_rad_s)
    _require_determined(wheel, drive)
    return drive


def _require_determined(wheel: WheelSpec, drive: Drive) -> None:
    scale, dry_nm, viscous_nm_s, lag_s = drive.values
    if scale < -10 * drive.plus_minus[0]:
        raise UndeterminedError(
            f"{wheel.name} turns against its commands: fix the sign of its torque or its speed"
        )
    slight_nm = 0.005 * wheel.max_torque_nm  # so that a wheel with no friction can pass
    speeds = "run it up and down over a wider range of speeds"
    needs = (
        (0.1 * abs(scale), "speed it up and slow it down, with torques well above its friction"),
        (max(0.25 * dry_nm, slight_nm), speeds),
        (max(0.25 * viscous_nm_s, slight_nm / wheel.max_speed_rad_s), speeds),
        (max(0.5 * lag_s, 0.005), "step its torque several times while it turns"),
    )
    for key, width, (most, motion) in zip(KEYS, drive.plus_minus, needs, strict=True):
        if not width <= most:
            raise UndeterminedError(f"{wheel.name}'s {key} cannot be determined: {motion}")
