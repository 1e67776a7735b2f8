"""Angle random walk and bias instability, from the Allan deviation of a gyro at rest."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from hil.analysis.identify import allan
from hil.analysis.identify.allan import WALK, WHITE, Curve, Noises
from hil.analysis.identify.fit import Estimate, Fit, Key, Panel, UndeterminedError
from hil.analysis.identify.log import Log
from hil.analysis.identify.samples import (
    Rates,
    Samples,
    read_samples,
    sample_period_s,
    without_spikes,
)
from hil.config.bench import Bench
from hil.devices.imu import BIAS_WANDER_TIME_S
from hil.jit import Array
from hil.units import ARCSEC, RPM

_LEAST_S = 10.0
_SHORTEST_TAU_S = 0.1  # below this, a gyro's own filter and the rig's vibration show
_Z_95 = 1.96
_WIDEST_SHARE, _AIM_SHARE = 0.5, 0.3  # of the instability, for its interval
_FLICKER_CHI_SQUARED = 12.0  # a pure walk improves by this much about once in a thousand
_MOST_MISFIT = 2.0  # as a ratio of deviations
_LEAST_KNEE_S = 0.5  # no gyro's wander passes its white noise this soon
_STILL_RAD = math.radians(0.1)
_STILL_WHEEL_RAD_S = 20 * RPM
_ADVICE = "clamp the table, keep the wheels still, and run the scenario identify-gyro"
# From the three noises to the square of the bench's figure: a walk with their variance at 100 s.
_TO_INSTABILITY = np.array([0.0, BIAS_WANDER_TIME_S, 3.0])


def fit(log: Log, bench: Bench) -> Fit:
    samples = read_samples(log, bench)
    _require_rest(samples, bench)
    return fit_rates(samples.rates, bench)


def _require_rest(samples: Samples, bench: Bench) -> None:
    """By the other devices: feedback, or a slow drift, can pass for the gyro's own noise."""
    speeds = samples.wheel_speeds_rad_s
    for spec in bench.trackers if bench.imu.attitude is None else ():
        if (fixes := samples.fixes.get(spec.name)) and len(fixes.arrivals_s) >= 20:
            attitudes = Rotation.from_quat(fixes.sensor_xyzw)
            turns = (attitudes.mean().inv() * attitudes).as_rotvec()
            parts = np.array_split(turns, min(100, len(turns) // 9))
            moved = np.linalg.norm(np.ptp([np.median(part, axis=0) for part in parts], axis=0))
            if moved > _STILL_RAD + 5 * ARCSEC * max(spec.noise_arcsec):
                cause = f"the body moves, by {math.degrees(moved):.2g} deg as {spec.name} sees it"
                raise UndeterminedError(f"{cause}; {_ADVICE}")
    if len(speeds):
        change = np.ptp(np.percentile(speeds, [5, 95], axis=0), axis=0).max()
        if change > _STILL_WHEEL_RAD_S:
            raise UndeterminedError(f"a wheel's speed changes by {change / RPM:.0f} rpm; {_ADVICE}")


def fit_rates(logged: Rates, bench: Bench) -> Fit:
    """Raises UndeterminedError."""
    rates, period_s = without_spikes(logged), sample_period_s(logged.times_s)
    length_s = len(rates.times_s) * period_s
    curve = allan.allan(*rates, period_s, _taus_s(period_s))
    if length_s < _LEAST_S or len(curve.taus_s) < 5:
        raise UndeterminedError(
            f"its {length_s:.3g} s of samples are too few, or too far apart; it needs "
            f"{_LEAST_S:.0f} s at rest for the angle random walk, and minutes for the instability"
        )
    if not curve.variances.mean(axis=1).all():
        raise UndeterminedError("the gyro's reading never changes, so it shows no noise")
    noises, count = _best_noises(curve)
    model = allan.shapes(curve) @ noises.levels
    _require_gyro_like(curve, noises, model)

    freedom = len(curve.taus_s) - count
    rough = chi2.sf(noises.chi_squared, freedom) < 0.01
    widen = _Z_95 * math.sqrt(noises.chi_squared / freedom if rough else 1.0)
    white = math.sqrt(noises.levels[WHITE])
    white_error = widen * math.sqrt(noises.covariance[WHITE, WHITE]) / (2 * white)
    per_root_hour = math.degrees(60)
    figures = [("angle_random_walk_deg_rt_h", white * per_root_hour, white_error * per_root_hour)]
    notes = _remarks(logged, rates, curve, period_s, bench)
    wander, wander_error = _instability(curve, noises, count, widen)
    if wander_error < _WIDEST_SHARE * wander:
        figures.append(("bias_instability_deg_h", wander / ARCSEC, wander_error / ARCSEC))
    else:
        notes.append(_longer_log(white, wander, wander_error, length_s, bench))
    if count == 3:
        floor = math.sqrt(noises.levels[allan.FLICKER]) / ARCSEC
        notes.append(
            f"The curve has a flat floor of {floor:.2g} deg/h, which the bench's model lacks; "
            "the instability is that of a walk with the same deviation at 100 s."
        )
    edits: dict[Key, float] = {("imu", name): value for name, value, _ in figures}
    return Fit([Estimate(*each) for each in figures], _panels(rates, curve, model), edits, notes)


def _taus_s(period_s: float) -> Array:
    taus_s = period_s * max(1, round(_SHORTEST_TAU_S / period_s)) * 2.0 ** np.arange(12)
    return taus_s[taus_s < 1.5 * BIAS_WANDER_TIME_S]


def _best_noises(curve: Curve) -> tuple[Noises, int]:
    """With a flicker floor only if the curve plainly has one."""
    plain, floored = allan.fit_noises(curve, 2), allan.fit_noises(curve, 3)
    level, variance = floored.levels[allan.FLICKER], floored.covariance[-1, -1]
    return (floored, 3) if level**2 > _FLICKER_CHI_SQUARED * variance else (plain, 2)


def _require_gyro_like(curve: Curve, noises: Noises, model: Array) -> None:
    white, walk, flicker = noises.levels
    if white / _LEAST_KNEE_S <= walk * _LEAST_KNEE_S / 3 + flicker:
        raise UndeterminedError(f"the body moves: the rate varies far beyond its noise; {_ADVICE}")
    misfit = np.abs(np.log(curve.variances.mean(axis=1) / model))
    chance = 5 * np.sqrt(np.diag(allan.scatter(curve, noises.levels))) / model
    if (beyond := misfit - np.maximum(chance, 2 * math.log(_MOST_MISFIT))).max() > 0:
        tau_s = curve.taus_s[beyond.argmax()]
        raise UndeterminedError(
            f"the body moves, or is under control: over {tau_s:.2g} s the rate does not vary as "
            f"a gyro's noise does; {_ADVICE}"
        )


def _instability(curve: Curve, noises: Noises, count: int, widen: float) -> tuple[float, float]:
    """With its half-width. The scatter grows with the true value, so is taken above the fit's."""
    square = float(_TO_INSTABILITY @ noises.levels)
    levels = noises.levels.copy()
    levels[WALK] += 0.5 * math.sqrt(noises.covariance[WALK, WALK])
    sigma = math.sqrt(_TO_INSTABILITY @ allan.spread(curve, levels, count) @ _TO_INSTABILITY)
    high, low = (math.sqrt(max(square + side * widen * sigma, 0.0)) for side in (1, -1))
    return math.sqrt(square), (high - low) / 2 if low else high


def _longer_log(white: float, wander: float, error: float, length_s: float, bench: Bench) -> str:
    most = wander + error
    guess = min(bench.imu.bias_instability_deg_h * ARCSEC or most, most)
    # Three axes of T seconds know the walk's variance to 1 / sqrt(3 T walk / (8 white)).
    knee_s = white * math.sqrt(BIAS_WANDER_TIME_S) / guess
    needed_s = max(8 / 3 * knee_s * (_Z_95 / (2 * _AIM_SHARE)) ** 2, 2 * length_s)
    return (
        f"bias_instability_deg_h is not determined by {length_s:.0f} s at rest, and is left as it "
        f"is. If it is {guess / ARCSEC:.2g}, it needs about {math.ceil(needed_s / 60)} minutes."
    )


def _remarks(logged: Rates, rates: Rates, curve: Curve, period_s: float, bench: Bench) -> list[str]:
    notes = []
    if spikes := len(logged.times_s) - len(rates.times_s):
        notes.append(f"{spikes} of {len(logged.times_s)} samples are spikes, and are left out.")
    if (share := 1 / (period_s * bench.imu.rate_hz)) < 0.9:
        notes.append(
            f"The log has {1 / period_s:.3g} samples a second, and the gyro {bench.imu.rate_hz:g}. "
            f"Unless each is a mean of all since the last, the angle random walk is up to "
            f"{share**-0.5:.2g} times too high."
        )
    by_axis = np.sqrt(curve.variances[0] * curve.filled_s[0]) * math.degrees(60)
    if by_axis.max() > 1.2 * by_axis.min():
        each = ", ".join(f"{value:.2g}" for value in by_axis)
        notes.append(f"The body's axes differ in angle random walk: {each} deg/sqrt(h).")
    return notes


def _panels(rates: Rates, curve: Curve, model: Array) -> list[Panel]:
    deviations = dict(zip("xyz", np.sqrt(curve.variances.T) / ARCSEC, strict=True))
    fitted, tau = np.sqrt(model) / ARCSEC, "Averaging time, s"
    ratios = {axis: values / fitted for axis, values in deviations.items()}
    parts = np.array_split(np.column_stack(rates), min(300, len(rates.times_s)))
    times_s, *means = np.transpose([part.mean(axis=0) for part in parts])
    drift = {axis: (mean - mean.mean()) / ARCSEC for axis, mean in zip("xyz", means, strict=True)}
    return [
        Panel("Allan deviation, deg/h", curve.taus_s, deviations | {"fit": fitted}, tau, True),
        Panel("Allan deviation divided by the fit", curve.taus_s, ratios, tau, True),
        Panel("Rate minus its mean, in 300 averages, deg/h", times_s, drift),
    ]
