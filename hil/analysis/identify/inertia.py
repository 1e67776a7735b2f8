"""The inertia tensor, from the momentum that the wheels and the body trade."""

from __future__ import annotations

import numpy as np

from hil.analysis.identify.body_motion import BodyMotion, read_motion
from hil.analysis.identify.fit import Estimate, Fit, UndeterminedError
from hil.analysis.identify.log import Log
from hil.analysis.identify.momentum import MomentumFit, Unknowns, fit_momentum, symmetric_basis
from hil.config.bench import Bench, require_physical
from hil.errors import BadKeyError
from hil.jit import Array

_MOST_DOUBT = 0.05  # of a moment
_LEAST_TURNING = 20.0  # times the gyro's noise in a second
_KEY = "inertia_kg_m2"


def fit(log: Log, bench: Bench) -> Fit:
    attitude = log.is_recording or any(log.has_column(f"estimate_q{part}") for part in "xyzw")
    return fit_motion(read_motion(log, bench, attitude=attitude), bench)


def fit_motion(motion: BodyMotion, bench: Bench) -> Fit:
    basis, known = symmetric_basis(), np.zeros((3, 3))
    if axis := bench.table_axis:
        basis, known = np.outer(axis, axis)[None], np.array(bench.body.inertia_kg_m2)
        known -= np.sum(known * basis) * basis[0]
    # Three weights, so that gravity may point any way in the attitude's reference axes.
    fitted = fit_momentum(motion, bench, Unknowns(basis, known, np.eye(3), bench.free_axes))
    inertia, plus_minus = fitted.inertia_kg_m2, inertia_plus_minus(fitted, basis, bench)
    estimates, notes = [], fitted.notes
    if axis:
        moment = np.sum(inertia * basis)
        estimates.append(Estimate("moment_kg_m2", moment, np.sum(plus_minus * np.abs(basis))))
        rest = "the rest of the tensor is the bench's"
        if _flaw(inertia, bench):
            inertia = np.array(bench.body.inertia_kg_m2)
            inertia, rest = inertia * moment / np.sum(inertia * basis), f"{rest}, scaled with it"
        notes.append(f"Only the moment about the table's axis is measured; {rest}.")
    if flaw := _flaw(inertia, bench):
        notes.append(f"Warning: this inertia {flaw}. Check the wheels' axes and inertias.")
    notes.append("The inertia is in proportion to the wheels' own, which the bench gives.")
    estimates.insert(0, Estimate(_KEY, inertia, plus_minus))
    return Fit(estimates, fitted.panels(bench), {("body", _KEY): inertia}, notes)


def _flaw(inertia_kg_m2: Array, bench: Bench) -> str:
    try:
        require_physical(inertia_kg_m2, bench, "")
    except BadKeyError as error:
        return error.cause
    return ""


def inertia_plus_minus(fitted: MomentumFit, basis: Array, bench: Bench) -> Array:
    """Raises UndeterminedError."""
    free, solution, count = bench.free_axes, fitted.solution, len(basis)
    moments = np.linalg.eigvalsh(free @ fitted.inertia_kg_m2 @ free.T)
    # Noise in the rates shrinks a least-squares slope, by at most its variance over theirs.
    least = max(np.abs(moments).min(), 1e-30)
    shrinkage = len(fitted.times_s) * solution.deviations[:count] ** 2 / least
    half_widths = solution.plus_minus[:count] + shrinkage
    if half_widths.max() > _MOST_DOUBT * least:
        raise UndeterminedError(_what_is_missing(fitted, bench))
    if moments[0] < 0:
        raise UndeterminedError(
            "the body turns with its wheels, where it must turn against them; "
            "check the signs of their axes and the gyro's mounting with `hil check`"
        )
    return np.tensordot(half_widths, np.abs(basis), 1)


def _what_is_missing(fitted: MomentumFit, bench: Bench) -> str:
    free, advice = bench.free_axes, "run the scenario identify-inertia, or sway further or longer"
    noise_rad_s = _LEAST_TURNING * bench.imu.angle_walk_rad_rt_s
    residual_nms = np.sqrt(np.nanmean(fitted.residuals_nms**2))
    for values, least, words in (
        (fitted.rates_rad_s, noise_rad_s, "the body's rate hardly changes about"),
        (fitted.wheels_nms, residual_nms, "the wheels hardly push the body about"),
    ):
        changes = np.diff(values, axis=0) @ free.T
        squares, axes = np.linalg.eigh(changes.T @ changes / len(changes))
        if (weak := squares <= max(least**2, 1e-3 * squares[-1])).any():
            names = " or ".join(map(_in_words, axes.T[weak] @ free))
            about = "any axis" if weak.sum() == 3 else names
            return f"the inertia is not determined, as {words} {about}; {advice}"
    return (
        "the inertia is not determined, as the wheels' momentum does not account for the motion: "
        f"check their axes and the gyro with `hil check`, let the table float freely, and {advice}"
    )


def _in_words(axis: Array) -> str:
    nearest = int(np.argmax(np.abs(axis)))
    if abs(axis[nearest]) > 0.98:
        return "xyz"[nearest]
    return f"[{', '.join(f'{part:.2f}' for part in axis * np.sign(axis[nearest]))}]"
