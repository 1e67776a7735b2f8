"""How a telemetry field is described, and the fields of `state`, which checks may bound."""

from __future__ import annotations

from typing import NamedTuple

from hil.outcome import MODES


class Field(NamedTuple):
    name: str
    unit: str
    meaning: str
    size: int | str | None = None  # a list of this many, or of one for each "wheel", say
    kind: str = "number"  # as in JSON Schema
    always: bool = True
    labels: tuple[str, ...] = ()  # the names of 0, 1, 2 and so on, or all that a string may be


COMMON = (
    Field("timestamp", "s", "Unix time; in lockstep, the start plus simulated time"),
    Field("seq", "", "Counts this topic's messages from 0", kind="integer"),
)
TIME = Field("t_s", "s", "Time since the first tick")


def enumerated(name: str, labels: tuple[str, ...], size: str | None = None) -> Field:
    meaning = ", ".join(f"{number} {label}" for number, label in enumerate(labels))
    return Field(name, "", meaning, size, "integer", labels=labels)


STATE = (
    *COMMON,
    TIME,
    Field("step", "", "Index from 0; -1 outside the steps", kind="integer"),
    enumerated("mode", MODES),
    Field("estimate_xyzw", "", "Estimated attitude, body to reference", 4),
    Field("reference_xyzw", "", "Guidance's attitude; the estimate when there is none", 4),
    Field("gyro_rad_s", "rad/s", "Measured rate in body axes, with its bias", 3),
    Field("rate_rad_s", "rad/s", "Estimated rate in body axes", 3),
    Field("reference_rate_rad_s", "rad/s", "Guidance's rate, in its own axes", 3),
    Field("bias_rad_s", "rad/s", "Estimated gyro bias in body axes", 3),
    Field("sigma_rad", "rad", "The estimate's standard deviation about each body axis", 3),
    Field("wheel_speed_rad_s", "rad/s", "Measured speed relative to the body", "wheel"),
    Field("wheel_torque_nm", "N m", "Commanded torque", "wheel"),
    Field("error_deg", "deg", "From the reference to the truth, or else to the estimate"),
    Field("clearance_deg", "deg", "To the nearest hard cone, likewise", always=False),
    Field("truth_xyzw", "", "True attitude, on simulated backends", 4, always=False),
    Field("truth_rate_rad_s", "rad/s", "True rate, likewise", 3, always=False),
    Field("partner_xyzw", "", "Attitude of the partner, if there is one", 4, always=False),
    Field("potential", "", "V of the potential method while it guides a slew; otherwise 0"),
    Field("guard_nm", "N m", "How far the guard moved the torque; 0 if it left it alone"),
    Field("guard_cause", "", "A cone's index; -1 nothing, -2 rate, -3 wheel speed", kind="integer"),
    Field("compute_s", "s", "Computing time of the tick before"),
    Field("late_s", "s", "How late the tick before began"),
    Field("missed", "", "Deadlines missed since arming", kind="integer"),
)
