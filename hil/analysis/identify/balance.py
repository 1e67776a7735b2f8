"""The centre of mass's offset, from the momentum that gravity gives the table and its wheels."""

from __future__ import annotations

import math

import numpy as np

from hil.analysis.identify.balance_masses import advice
from hil.analysis.identify.body_motion import BodyMotion, read_motion
from hil.analysis.identify.fit import Estimate, Fit, Key, UndeterminedError
from hil.analysis.identify.inertia import inertia_plus_minus
from hil.analysis.identify.log import Log
from hil.analysis.identify.momentum import Unknowns, fit_momentum, symmetric_basis
from hil.config.bench import AirBearing, Bench
from hil.errors import InputError
from hil.geometry.vectors import unit

_MOST_DOUBT, _NEAR_ENOUGH_M = 0.1, 2e-6  # of the offset, or else this
_MOST_DRAG_DOUBT = 0.3
_LEAST_SWING_DEG = 0.5
_ADVICE = "run the scenario identify-balance, or tilt the table by 5 deg or more and let it swing"


def fit(log: Log, bench: Bench) -> Fit:
    _bearing_of(bench)
    names = (f"{wheel.name}_speed_rad_s" for wheel in bench.wheels)
    wheels = log.is_recording or any(map(log.has_column, names))
    found = fit_motion(read_motion(log, bench, wheels=wheels, attitude=True), bench)
    still = ["Warning: the log has no wheel speeds, so the wheels are taken to be still."]
    return Fit(found.estimates, found.panels, found.edits, [*still * (not wheels), *found.notes])


def _bearing_of(bench: Bench) -> AirBearing:
    bearing = bench.air_bearing
    if bearing and bearing.single_axis:
        raise InputError("a single-axis table cannot swing, so its balance cannot be measured")
    if bearing is None or not bearing.mass_kg:
        raise InputError("balance needs the bench's air_bearing.mass_kg: weigh the floating part")
    return bearing


def fit_motion(motion: BodyMotion, bench: Bench) -> Fit:
    bearing, basis = _bearing_of(bench), symmetric_basis()
    _require_swing(motion, bearing)
    # A bearing's own torque is about the vertical; about a level axis, one looks like an offset.
    weights, upright = np.array([bearing.weight_n]), np.array([unit(bearing.body_up)])
    fitted = fit_momentum(motion, bench, Unknowns(basis, np.zeros((3, 3)), weights, upright))
    try:
        inertia_plus_minus(fitted, basis, bench)
        notes = fitted.notes
    except UndeterminedError:
        basis, inertia = basis[:0], np.array(bench.body.inertia_kg_m2)
        fitted = fit_momentum(motion, bench, Unknowns(basis, inertia, weights, upright))
        notes = [
            *fitted.notes,
            "Warning: the wheels do not determine the inertia in this log, so the bench's is used. "
            "The offset is wrong in proportion to it, which the intervals leave out.",
        ]
    values, plus_minus = (
        x[len(basis) :] for x in (fitted.solution.values, fitted.solution.plus_minus)
    )
    offset_m, doubt_m, drag, drag_doubt = values[:3], plus_minus[:3], values[3], plus_minus[3]
    if doubt_m.max() > max(_MOST_DOUBT * float(np.linalg.norm(offset_m)), _NEAR_ENOUGH_M):
        worst = f"along {'xyz'[doubt_m.argmax()]} is known only to {1e6 * doubt_m.max():.2g} um"
        raise UndeterminedError(f"the offset {worst}; {_ADVICE}, untouched, for longer")
    estimates = [Estimate("com_offset_m", offset_m, doubt_m)]
    edits: dict[Key, object] = {("air_bearing", "com_offset_m"): offset_m}
    if drag_doubt < _MOST_DRAG_DOUBT * drag:
        estimates.append(Estimate("drag_nm_s", drag, drag_doubt))
        edits["air_bearing", "drag_nm_s"] = float(drag)
    else:
        most = f"{max(drag, 0.0) + drag_doubt:.2g} N m s"
        notes.append(f"The drag is under {most}; measuring it takes faster or longer turns.")
    moves, words = advice(bearing, offset_m, doubt_m)
    return Fit([*estimates, *moves], fitted.panels(bench), edits, [*notes, *words])


def _require_swing(motion: BodyMotion, bearing: AirBearing) -> None:
    """An offset along the weight gives no torque."""
    assert motion.attitude
    ups = motion.attitude(motion.times_s).apply(unit(bearing.up), inverse=True)
    if (swing_deg := math.degrees(np.linalg.norm(ups.std(axis=0)))) < _LEAST_SWING_DEG:
        raise UndeterminedError(
            f"the offset's height is not determined, as the tilt varies by only "
            f"{swing_deg:.2g} deg; {_ADVICE}"
        )
