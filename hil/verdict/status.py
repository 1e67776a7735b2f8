"""The shared status: what the loop keeps where it outlives the loop's process."""

from __future__ import annotations

from typing import Annotated, Any

from hil.jit import Array, Ints, Record, cell
from hil.limits import CONE_SLOTS, MAX_CHECKS, MAX_STEPS, MAX_WHEELS
from hil.safety.core import Core
from hil.state import Truth
from hil.verdict.timing import Timing

# Of a spell: how long something has held in all, and the `t_s` at which it first did.
TOTAL, FIRST = range(2)


class StepEnds(Record):
    """Of each step's first tick and its latest."""

    begun: int  # one more than the furthest step that was run
    first_attitude: Annotated[Array, MAX_STEPS, 4]
    attitude: Annotated[Array, MAX_STEPS, 4]
    error_deg: Annotated[Array, MAX_STEPS]  # from the reference


class Score(Record):
    by_truth: int  # else by the estimate
    ticks: int
    # As of the last tick.
    t_s: float
    mode: int
    step: int
    attitude: Annotated[Array, 4]
    error_deg: float
    clearance_deg: float  # of hard cones
    swept_clearance_deg: float  # likewise, along the arc from the tick before
    nearest_cone: int
    missed: int
    newly_missed: int
    wheel_armed: Annotated[Ints, MAX_WHEELS]  # by the truth
    software_error_deg: float  # of hosted software's own estimate; NaN in a tick without one
    # As of the last tick within a step.
    final_t_s: float
    final_attitude: Annotated[Array, 4]
    final_error_deg: float
    final_partner_attitude: Annotated[Array, 4]
    # Over the run. NaN, once seen, stays.
    worst_error_deg: float
    worst_error_t_s: float
    most_missed: int  # in one tick
    most_missed_t_s: float
    least_clearance_deg: Annotated[Array, CONE_SLOTS]
    least_clearance_t_s: Annotated[Array, CONE_SLOTS]
    exposure_s: Annotated[Array, CONE_SLOTS]  # time inside
    # Spells, outside the stop sequence.
    overridden: Annotated[Array, 2]  # by the guard
    override_cause: int  # the first
    at_top_speed: Annotated[Array, MAX_WHEELS, 2]
    at_full_torque: Annotated[Array, MAX_WHEELS, 2]


class Tallies(Record):
    """One for each probe. Higher is worse, so a lowest value is kept negated. NaN stays."""

    steps_begun: int  # one more than the latest step that was run
    value: Annotated[Array, MAX_CHECKS]
    at_s: Annotated[Array, MAX_CHECKS]  # NaN until it has been measured
    element: Annotated[Ints, MAX_CHECKS]


class Status(Record):
    beat_s: float  # monotonic time of the last tick
    live: int  # a wheel may be armed
    score: Score
    timing: Timing
    tallies: Tallies
    step_ends: StepEnds


def state_views(
    core: Core, status: Status, truth: Truth | None
) -> tuple[dict[str, memoryview[Any]], dict[str, Any]]:
    """Where the fields of `state` are kept: the scalars, and the lists."""
    state, score, timing, count = core.state, status.score, status.timing, core.allocator.count
    scalars = {
        "t_s": cell(score, "t_s"),
        "step": cell(score, "step"),
        "mode": cell(score, "mode"),
        "error_deg": cell(score, "error_deg"),
        "compute_s": cell(timing.compute, "last_s"),
        "late_s": cell(timing.lateness, "last_s"),
        "potential": cell(core.reference, "potential"),
        "guard_nm": cell(core.guard, "change_nm"),
        "guard_cause": cell(core.guard, "cause"),
        "missed": cell(timing, "missed"),
    }
    lists = {
        "estimate_xyzw": state.attitude,
        "reference_xyzw": core.reference.attitude,
        "gyro_rad_s": state.gyro_rad_s,
        "rate_rad_s": state.rate_rad_s,
        "reference_rate_rad_s": core.reference.rate_rad_s,
        "bias_rad_s": state.bias_rad_s,
        "sigma_rad": state.sigma_rad,
        "wheel_speed_rad_s": state.wheel_speed_rad_s[:count],
        "wheel_torque_nm": core.allocator.torque_nm[:count],
    }
    if not core.cones.soft[: core.cones.count].all():
        scalars["clearance_deg"] = cell(score, "clearance_deg")
    if core.surroundings.partnered:
        lists["partner_xyzw"] = state.partner_attitude
    if truth is not None:
        lists |= {"truth_xyzw": truth.attitude, "truth_rate_rad_s": truth.rate_rad_s}
    return scalars, lists
