"""The `checks` tables of a scenario and of its steps."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import Meta

from hil.schema import Name, NonNegative, Positive, Table

FINAL, TRACKING, POINTING = (f"max_{word}_error_deg" for word in ("final", "tracking", "pointing"))
JITTER, SETTLING, OVERSHOOT = "max_jitter_deg", "max_settling_time_s", "max_overshoot_deg"
CLEARANCE, WHEEL_SPEED = "min_clearance_deg", "max_wheel_speed_rpm"
ESTIMATOR, MISSED, BOUND = "max_estimator_error_deg", "max_missed_deadlines", "bounds"

Count = Annotated[int, Meta(ge=0)]


class Bound(Table, frozen=True):
    """Limits on a field of the `state` telemetry."""

    field: Name
    element: Count | Name | None = None  # of a list; by default, every one
    min: float | None = None
    max: float | None = None


class StepChecks(Table, frozen=True):
    max_final_error_deg: NonNegative | None = None
    max_tracking_error_deg: NonNegative | None = None
    max_pointing_error_deg: NonNegative | None = None
    max_jitter_deg: NonNegative | None = None
    steady_after_s: NonNegative | None = None  # for those two
    max_settling_time_s: NonNegative | None = None
    settling_band_deg: Positive | None = None
    max_overshoot_deg: NonNegative | None = None
    min_clearance_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    max_wheel_speed_rpm: NonNegative | None = None
    max_estimator_error_deg: NonNegative | None = None
    max_missed_deadlines: Count | None = None
    bounds: tuple[Bound, ...] = ()


class Checks(StepChecks, frozen=True):
    expect_fault: Name | None = None
    without_truth: Literal["refuse", "skip"] = "refuse"
