"""The fields that pass between the harness and a lab's flight software.

The C header, an FMU's names and the manual's tables are made from these lists. Libraries are
compiled against them, so a field may be added only at the end of `CONFIG`, `INPUTS` or `OUTPUTS`,
and with a higher `VERSION`.
"""

from __future__ import annotations

from typing import NamedTuple

VERSION = 1
MAX_TELEMETRY = 64  # names, over a whole run

NUMBER, INTEGER, FLAG, TEXT = "number", "integer", "flag", "text"
OPTIONS, TELEMETRY = "options", "telemetry"  # maps, whose names are the lab's own
EACH_WHEEL, EACH_TRACKER, EACH_CONE, EACH_SAMPLE = "wheel", "tracker", "cone", "sample"


class Field(NamedTuple):
    name: str
    meaning: str
    shape: tuple[int | str, ...] = ()  # nested lists, each of this length or with one of each
    kind: str | Message = NUMBER
    optional: bool = False


class Message(NamedTuple):
    name: str
    meaning: str
    fields: tuple[Field, ...]


_NAME = Field("name", "As the file gives it", kind=TEXT)
_MOUNTING = Field("mounting_xyzw", "The rotation from the sensor's axes to the body's", (4,))
_SAMPLE_RATE = Field("rate_hz", "How often it gives a sample")
_SAMPLE = (
    Field("t_s", "When it was measured, on the clock of the inputs' `t_s`"),
    Field("valid", "False if the sensor says so, or the reading is not finite", kind=FLAG),
)

WHEEL = Message(
    "wheel",
    "A reaction wheel",
    (
        _NAME,
        Field("axis", "A unit vector in body axes", (3,)),
        Field("inertia_kg_m2", "Of the rotor, about that axis"),
        Field("max_torque_nm", "A larger torque is cut to this"),
        Field("max_speed_rad_s", "Relative to the body, in either direction"),
    ),
)
GYRO = Message(
    "gyro",
    "The gyro",
    (
        _NAME,
        _MOUNTING,
        _SAMPLE_RATE,
        Field("angle_walk_rad_rt_s", "Its angle random walk"),
        Field("turn_on_bias_rad_s", "One sigma of its bias at the start"),
    ),
)
TRACKER = Message(
    "tracker",
    "A star tracker, or another sensor of attitude",
    (
        _NAME,
        _MOUNTING,
        _SAMPLE_RATE,
        Field("latency_s", "From measurement to arrival"),
        Field("noise_rad", "One sigma about each of the sensor's axes", (3,)),
    ),
)
CONE = Message(
    "cone",
    "A pointing constraint",
    (
        _NAME,
        Field("keep_in", "The boresight must stay inside it, and not outside", kind=FLAG),
        Field("soft", "Its edge may be crossed for a limited time", kind=FLAG),
        Field("boresight", "A unit vector in body axes", (3,)),
        Field("direction", "Its axis at arming, as a unit vector in reference axes", (3,)),
        Field("half_angle_rad", "From that axis to its edge"),
        Field("margin_rad", "Stay this far on the safe side of the edge, or the guard may act"),
    ),
)
GYRO_SAMPLE = Message(
    "gyro_sample",
    "One reading of the gyro",
    (*_SAMPLE, Field("rate_rad_s", "In the sensor's axes, with its bias", (3,))),
)
TRACKER_SAMPLE = Message(
    "tracker_sample",
    "One reading of a tracker",
    (*_SAMPLE, Field("attitude_xyzw", "From the sensor's axes to reference axes", (4,))),
)

CONFIG = Message(
    "config",
    "What `start` is given",
    (
        Field("period_s", "The time between two steps"),
        Field("seed", "The run's seed, for software that draws random numbers", kind=INTEGER),
        Field("inertia_kg_m2", "Of the body with its wheels locked, in body axes", (3, 3)),
        Field("max_rate_rad_s", "The limit on the norm of the body's rate"),
        Field("wheels", "In the bench's order, as every list of wheels is", (EACH_WHEEL,), WHEEL),
        Field("gyro", "The gyro's mounting and noise", kind=GYRO),
        Field("trackers", "In the bench's order", (EACH_TRACKER,), TRACKER),
        Field("cones", "Keep-out, then keep-in, then any tilt limit", (EACH_CONE,), CONE),
        Field("options", "The scenario's `software.options`", kind=OPTIONS),
    ),
)
INPUTS = Message(
    "inputs",
    "What `step` is given",
    (
        Field("tick", "Counts the calls of `step`, from 0", kind=INTEGER),
        Field("t_s", "The time since arming"),
        Field("step", "The scenario's step, from 0. It is -1 for a commanded one", kind=INTEGER),
        Field("goal_xyzw", "The attitude to reach or to keep", (4,)),
        Field("wheel_speed_rad_s", "The newest reading, relative to the body", (EACH_WHEEL,)),
        Field("wheel_t_s", "When that was measured", (EACH_WHEEL,)),
        Field("wheel_valid", "Whether that reading is valid and finite", (EACH_WHEEL,), FLAG),
        Field(
            "wheel_armed",
            "Its drive is armed and reports no error, and the harness has not dropped it",
            (EACH_WHEEL,),
            FLAG,
        ),
        Field("gyro", "The samples since the last step, oldest first", (EACH_SAMPLE,), GYRO_SAMPLE),
        Field("trackers", "The same for each tracker", (EACH_TRACKER, EACH_SAMPLE), TRACKER_SAMPLE),
        Field("cone_directions", "Each cone's axis now, in reference axes", (EACH_CONE, 3)),
        Field("estimate_xyzw", "The harness's estimate of the attitude", (4,)),
        Field("rate_rad_s", "The harness's estimate of the rate, in body axes", (3,)),
        Field("reference_xyzw", "The attitude that the harness's guidance wants now", (4,)),
        Field("reference_rate_rad_s", "Its rate, in the axes of `reference_xyzw`", (3,)),
        Field("reference_accel_rad_s2", "Its acceleration, in the same axes", (3,)),
    ),
)
OUTPUTS = Message(
    "outputs",
    "What `step` gives back",
    (
        Field("tick", "That of the inputs", kind=INTEGER),
        Field(
            "wheel_torque_nm",
            "Each motor's torque. A positive one speeds the wheel up along its axis",
            (EACH_WHEEL,),
            optional=True,
        ),
        Field(
            "body_torque_nm",
            "In its place, the torque on the body, which the harness shares among the wheels",
            (3,),
            optional=True,
        ),
        Field("dipole_a_m2", "The magnetic dipole, in body axes", (3,), optional=True),
        Field("estimate_xyzw", "Its own estimate of the attitude at `t_s`", (4,), optional=True),
        Field("telemetry", "Numbers to publish, by name", kind=TELEMETRY, optional=True),
    ),
)
MESSAGES = (CONFIG, INPUTS, OUTPUTS)
PARTS = (WHEEL, GYRO, TRACKER, CONE, GYRO_SAMPLE, TRACKER_SAMPLE)
