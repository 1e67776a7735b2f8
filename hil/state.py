"""The records that the stages of a tick hand to each other."""

from __future__ import annotations

from typing import Annotated

from hil.jit import Array, Ints, Record
from hil.limits import CONE_SLOTS, MAX_WHEELS

MAX_SAMPLES = 1024  # of one kind in one tick; after a longer stall the newest are kept

# What `Reference.kind` asks of the wheels.
# With the last two a lab's software follows it, by a torque on the body or one for each wheel.
COAST, TRACK, BRAKE, SPIN_DOWN, TORQUE, LAW, WHEELS = range(7)
FOLLOWED = (TRACK, LAW, WHEELS)


# What the wheels are told after a tick. Lost ones are always told to idle.
LEAVE, ARM, DRIVE, IDLE = range(4)

# The columns of a sample's row.
TIME, VALID = 0, 1
WHEEL_SPEED, WHEEL_ARMED, WHEEL_FAULTED, WHEEL_COLUMNS = 2, 3, 4, 5
GYRO_RATE, GYRO_COLUMNS = 2, 5  # in sensor axes
SENSOR, READING, SENSOR_COLUMNS = 2, 3, 7  # which of its list, and up to four numbers


class Inputs(Record):
    """What the devices said in this tick."""

    gyro_count: int
    fix_count: int
    auxiliary_count: int
    wheels: Annotated[Array, MAX_WHEELS, WHEEL_COLUMNS]
    gyro: Annotated[Array, MAX_SAMPLES, GYRO_COLUMNS]
    fixes: Annotated[Array, MAX_SAMPLES, SENSOR_COLUMNS]  # the reading is sensor to reference
    auxiliary: Annotated[Array, MAX_SAMPLES, SENSOR_COLUMNS]


class State(Record):
    """The best knowledge of the testbed. Vectors are in body axes."""

    time_s: float
    dt_s: float  # the time that really passed since the last tick
    attitude: Annotated[Array, 4]
    rate_rad_s: Annotated[Array, 3]
    rate_age_s: float  # of the middle of the samples that it is the mean of
    smooth_rate_rad_s: Annotated[Array, 3]  # too late for feedback, but tells rest from motion
    gyro_rad_s: Annotated[Array, 3]  # with its bias
    bias_rad_s: Annotated[Array, 3]
    sigma_rad: Annotated[Array, 3]
    wheel_speed_rad_s: Annotated[Array, MAX_WHEELS]
    momentum_nms: Annotated[Array, 3]  # of the body and wheels together
    partner_attitude: Annotated[Array, 4]  # of the second, simulated body
    partner_rate_rad_s: Annotated[Array, 3]  # in its own axes


class Reference(Record):
    """What guidance wants. Vectors are in the axes of the reference attitude."""

    kind: int
    attitude: Annotated[Array, 4]
    rate_rad_s: Annotated[Array, 3]
    accel_rad_s2: Annotated[Array, 3]
    torque_nm: Annotated[Array, 3]  # on the body, for TORQUE
    partner_torque_nm: Annotated[Array, 3]  # in its axes, for one tick; NaN asks it to brake
    potential: float  # a method's Lyapunov function, for the telemetry; else 0


class Cones(Record):
    """The setup's cones, in its order and where they are now, each as one to keep out of."""

    count: int
    boresight: Annotated[Array, CONE_SLOTS, 3]
    direction: Annotated[Array, CONE_SLOTS, 3]
    half_angle_rad: Annotated[Array, CONE_SLOTS]
    margin_rad: Annotated[Array, CONE_SLOTS]
    spin_rad_s: Annotated[Array, CONE_SLOTS, 3]
    soft: Annotated[Ints, CONE_SLOTS]
    budget_s: Annotated[Array, CONE_SLOTS]  # what is left of a soft cone's, by the estimate


class Truth(Record):
    """A simulated testbed's real state. It is recorded and judged, never steered by."""

    time_s: float
    attitude: Annotated[Array, 4]
    rate_rad_s: Annotated[Array, 3]
    wheel_speed_rad_s: Annotated[Array, MAX_WHEELS]
    wheel_armed: Annotated[Ints, MAX_WHEELS]
