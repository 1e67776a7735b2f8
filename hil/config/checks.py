"""The `checks` tables of a scenario and of its steps."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import Meta

from hil.schema import Name, NonNegative, Positive, Table

FINAL, TRACKING, POINTING = (f"max_{word}_error_deg" for word in ("final", "tracking", "pointing"))
JITTER, SETTLING, OVERSHOOT = "max_jitter_deg", "max_settling_time_s", "max_overshoot_deg"
CLEARANCE, WHEEL_SPEED = "min_clearance_deg", "max_wheel_speed_rpm"
ESTIMATOR, MISSED, BOUND = "max_estimator_error_deg", "max_missed_deadlines", "bounds"
GUARD, SOFTWARE_ESTIMATE = "max_guard_s", "max_software_estimate_error_deg"

Count = Annotated[int, Meta(ge=0)]


class Bound(Table, frozen=True):
    """Limits on a field of the `state` telemetry."""

    field: Name  # A field of the `state` telemetry, or `software.NAME` for your software's own.
    element: Count | Name | None = None  # An index or a name in a list. By default, every element.
    min: float | None = None  # The lowest value allowed.
    max: float | None = None  # The highest value allowed.


class StepChecks(Table, frozen=True):
    max_final_error_deg: NonNegative | None = None  # Limits the angle from the goal at the end.
    max_tracking_error_deg: NonNegative | None = None  # Limits the angle from the reference.
    max_pointing_error_deg: NonNegative | None = None  # Limits the angle from the goal throughout.
    max_jitter_deg: NonNegative | None = None  # Limits the jitter.
    steady_after_s: NonNegative | None = None  # Pointing and jitter ignore this much of a step.
    max_settling_time_s: NonNegative | None = None  # Limits the settling time.
    settling_band_deg: Positive | None = None  # How near the goal counts as settled.
    max_overshoot_deg: NonNegative | None = None  # Limits a slew's overshoot.
    # The smallest angle allowed to the edge of a hard cone or to the tilt limit.
    min_clearance_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    max_wheel_speed_rpm: NonNegative | None = None  # Limits every wheel's speed.
    max_estimator_error_deg: NonNegative | None = None  # Limits the estimate's true error.
    max_missed_deadlines: Count | None = None  # Limits the number of missed deadlines.
    # Limits the time for which the guard overrode the torque. With `[software]`, the run's is 0 by
    # default.
    max_guard_s: NonNegative | None = None
    # Limits the true error of your software's own estimate.
    max_software_estimate_error_deg: NonNegative | None = None
    bounds: tuple[Bound, ...] = ()  # Limits on any field of the telemetry.


class Checks(StepChecks, frozen=True):
    expect_fault: Name | None = None  # The run passes only if a fault is detected at this source.
    # What to do on hardware with checks that need the true state.
    without_truth: Literal["refuse", "skip"] = "refuse"
