"""The scenario file: what to do and what must hold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, field, structs

from hil import limits
from hil.config.bench import (
    AirBearing,
    Bench,
    ControlSpec,
    TrackerSpec,
    require_inertia,
    require_physical,
)
from hil.config.checks import Checks, StepChecks
from hil.config.dispersions import Dispersions, require_dispersions
from hil.config.faults import Fault, kinds_for, require_injectable
from hil.config.methods.convex import ConvexSpec
from hil.config.methods.potential import PotentialSpec
from hil.config.methods.steer_around import SteerAroundSpec
from hil.config.target import Target, require_target
from hil.errors import BadKeyError
from hil.geometry.cones import Cone
from hil.geometry.quaternions import IDENTITY, Quat, normalized, swing, to_reference, turn_between
from hil.geometry.vectors import ZERO, Mat3, Vec3, angle_between, cross, norm, scale, unit
from hil.jit import Array
from hil.schema import (
    Name,
    NonNegative,
    Positive,
    Table,
    convert,
    require_direction,
    require_format,
    require_quaternion,
    require_unique,
    suggestion,
)

FORMAT = 1
TILT = "tilt"
OTHER_FAULT_SOURCES = ("body", "estimate", "law", "loop")
_OFF_AXIS_SHARE = 1e-3  # of a rate, for the rounding of figures in a file
Duration = Annotated[float, Meta(gt=0, le=limits.MAX_DURATION_S)]
Angle = Annotated[float, Meta(ge=0, le=180)]


class Pose(Table, frozen=True):
    """A whole attitude, or a direction for one boresight with the roll about it left free."""

    attitude_xyzw: Quat | None = None
    boresight: Vec3 | None = None
    direction: Vec3 | None = None

    @property
    def pointing(self) -> tuple[Vec3, Vec3] | None:
        """The unit boresight and direction, if the pose is given that way."""
        if self.boresight is None or self.direction is None:
            return None
        return unit(self.boresight), unit(self.direction)

    @property
    def attitude(self) -> Quat:
        """With the roll free, the attitude nearest to the reference axes."""
        if self.pointing:
            return swing(*self.pointing)
        return normalized(self.attitude_xyzw or IDENTITY)

    def error_rad(self, attitude: Quat) -> float:
        if self.pointing:
            boresight, direction = self.pointing
            return angle_between(to_reference(attitude, boresight), direction)
        return norm(turn_between(self.attitude, attitude))


class Initial(Pose, frozen=True):
    rate_deg_s: Vec3 = ZERO  # body axes
    wheel_speeds_rpm: tuple[float, ...] | None = None


class ConeSpec(Table, frozen=True):
    boresight: Vec3
    direction: Vec3
    half_angle_deg: Annotated[float, Meta(gt=0, lt=180)]
    margin_deg: Angle = 2.0
    name: Name | None = None
    axis: Vec3 | None = None  # the direction turns about this, from arming
    rate_deg_s: Annotated[float, Meta(ge=-360, le=360)] | None = None
    exposure_budget_s: Duration | None = None
    carried_by: Literal["partner"] | None = None  # `direction` is then in the partner's axes


class Partner(Pose, frozen=True, kw_only=True):
    """A second rigid body, always simulated, which starts at rest in this pose."""

    inertia_kg_m2: Mat3
    max_torque_nm: Positive
    max_rate_deg_s: Positive


class Slew(Table, frozen=True, tag_field="do", tag="slew"):
    to: Pose
    guidance: Literal["sas", "min-time", "potential", "convex"] = "sas"
    max_rate_deg_s: Positive | None = None
    max_accel_deg_s2: Positive | None = None
    final_rate_deg_s: float = 0.0  # about the axis of the direct slew
    partner_to: Pose | None = None
    potential: PotentialSpec | None = None  # each is read only by its own method
    convex: ConvexSpec | None = None
    checks: StepChecks | None = None


class Track(Table, frozen=True, tag_field="do", tag="track"):
    boresight: Vec3
    target: Target
    duration_s: Duration
    guidance: Literal["steer-around"] = "steer-around"
    max_rate_deg_s: Positive | None = None
    max_accel_deg_s2: Positive | None = None
    steer_around: SteerAroundSpec | None = None
    checks: StepChecks | None = None


class Hold(Table, frozen=True, tag_field="do", tag="hold"):
    duration_s: Duration
    checks: StepChecks | None = None


class Sweep(Hold, frozen=True, tag="sweep"):
    """A hold, in which the wheels run up and down against each other."""


class Torque(Table, frozen=True, tag_field="do", tag="torque"):
    body_nm: Vec3
    duration_s: Duration
    checks: StepChecks | None = None


class Sway(Table, frozen=True, tag_field="do", tag="sway"):
    duration_s: Annotated[float, Meta(ge=1, le=limits.MAX_DURATION_S)]
    angle_deg: Annotated[float, Meta(ge=0.1, le=90)] = 5.0  # the most, to either side
    max_rate_deg_s: Positive | None = None
    max_accel_deg_s2: Positive | None = None
    checks: StepChecks | None = None


Step = Slew | Track | Hold | Sweep | Torque | Sway


class Safety(Table, frozen=True):
    guard: bool = True
    reset_wait_s: Annotated[float, Meta(ge=0, le=limits.MAX_DURATION_S)] = 0.0


class LawSpec(Table, frozen=True):
    source: str  # "file.py:Class" or "package.module:Class"
    options: dict[str, Any] = field(default_factory=dict)


class TruthSpec(Table, frozen=True):
    """How the simulated testbed differs from the bench file. Control code never reads it."""

    inertia_kg_m2: Mat3 | None = None
    inertia_scale: Positive = 1.0
    friction_scale: NonNegative = 1.0
    wheel_torque_scale: Positive = 1.0
    wheel_misalignment_deg: Angle = 0.0
    tracker_misalignment_deg: Angle = 0.0
    tracker_latency_s: Annotated[float, Meta(ge=0, le=limits.MAX_LATENCY_S)] | None = None
    gyro_misalignment_deg: Angle = 0.0
    gyro_scale: Positive = 1.0
    gyro_bias_deg_s: Vec3 | None = None
    disturbance_nm: Vec3 = ZERO  # body axes
    sun_direction: Vec3 | None = None
    com_offset_m: Vec3 | None = None
    drag_nm_s: NonNegative | None = None
    clamped: bool = False

    def inertia(self, bench: Bench) -> Array:
        nominal: Array = np.array(self.inertia_kg_m2 or bench.body.inertia_kg_m2)
        return self.inertia_scale * nominal

    def tracker(self, spec: TrackerSpec) -> TrackerSpec:
        latency_s = self.tracker_latency_s
        return spec if latency_s is None else structs.replace(spec, latency_s=latency_s)

    def bearing(self, bench: Bench) -> AirBearing | None:
        """Raises BadKeyError for a key that would have no effect."""
        ours = {"com_offset_m": self.com_offset_m, "drag_nm_s": self.drag_nm_s}
        given = {key: value for key, value in ours.items() if value is not None}
        if bench.air_bearing is None:
            for key in given:
                raise BadKeyError(f"truth.{key}", "needs an [air_bearing] table in the bench")
            return None
        if any(self.com_offset_m or ZERO) and not bench.air_bearing.mass_kg:
            raise BadKeyError("truth.com_offset_m", "needs air_bearing.mass_kg in the bench")
        return structs.replace(bench.air_bearing, **given)


class Scenario(Table, frozen=True):
    format: int
    steps: Annotated[tuple[Step, ...], Meta(min_length=1, max_length=limits.MAX_STEPS)]
    name: str = ""
    bench: str | None = None
    rate_hz: Annotated[float, Meta(ge=10, le=1000)] = 100.0
    seed: Annotated[int, Meta(ge=0)] = 1
    initial: Initial = Initial()
    keep_out: Annotated[tuple[ConeSpec, ...], Meta(max_length=limits.MAX_CONES)] = ()
    keep_in: Annotated[tuple[ConeSpec, ...], Meta(max_length=limits.MAX_CONES)] = ()
    checks: Checks = Checks()
    control: ControlSpec = ControlSpec()
    truth: TruthSpec = TruthSpec()
    safety: Safety = Safety()
    law: LawSpec | None = None
    partner: Partner | None = None
    faults: Annotated[tuple[Fault, ...], Meta(max_length=limits.MAX_FAULTS)] = ()
    dispersions: Dispersions = ()

    def cone_specs(self) -> Iterator[tuple[str, ConeSpec]]:
        yield from ((f"keep_out[{i}]", spec) for i, spec in enumerate(self.keep_out))
        yield from ((f"keep_in[{i}]", spec) for i, spec in enumerate(self.keep_in))

    @property
    def cones(self) -> tuple[Cone, ...]:
        return tuple(_cone(key, spec, self.partner) for key, spec in self.cone_specs())

    @property
    def sun_direction(self) -> Vec3 | None:
        named = (cone.direction for cone in self.keep_out if (cone.name or "").lower() == "sun")
        return self.truth.sun_direction or next(named, None)


def _cone(key: str, spec: ConeSpec, partner: Partner | None = None) -> Cone:
    kind, direction, half_angle = (
        "keep-out",
        unit(spec.direction),
        math.radians(spec.half_angle_deg),
    )
    if key.startswith("keep_in"):
        kind, direction, half_angle = "keep-in", scale(direction, -1), math.pi - half_angle
    carrier = partner if spec.carried_by else None
    return Cone(
        spec.name or key,
        unit(spec.boresight),
        to_reference(carrier.attitude, direction) if carrier else direction,
        half_angle,
        math.radians(spec.margin_deg),
        kind,
        scale(unit(spec.axis), math.radians(spec.rate_deg_s or 0)) if spec.axis else ZERO,
        spec.exposure_budget_s,
        direction if carrier else None,
    )


def tilt_cone(bench: Bench) -> Cone | None:
    bearing = bench.air_bearing
    if bearing is None or bearing.tilt_limit_deg is None:
        return None
    spec = ConeSpec(
        bearing.body_up, bearing.up, bearing.tilt_limit_deg, bearing.tilt_margin_deg, TILT
    )
    return _cone("keep_in", spec)


def require_pose(pose: Pose, key: str) -> None:
    given = [value is not None for value in (pose.attitude_xyzw, pose.boresight, pose.direction)]
    left_out = isinstance(pose, Initial | Partner) and not any(given)
    if not left_out and given not in ([True, False, False], [False, True, True]):
        raise BadKeyError(key, "give either attitude_xyzw, or both boresight and direction")
    require_quaternion(pose.attitude_xyzw, f"{key}.attitude_xyzw")
    require_direction(pose.boresight, f"{key}.boresight")
    require_direction(pose.direction, f"{key}.direction")


def _require_motion(spec: ConeSpec, key: str, scenario: Scenario) -> None:
    require_direction(spec.axis, f"{key}.axis")
    if (spec.axis is None) != (spec.rate_deg_s is None):
        raise BadKeyError(key, "a moving cone needs both axis and rate_deg_s")
    if spec.carried_by and spec.axis:
        raise BadKeyError(f"{key}.axis", "a carried cone moves only with the partner")
    if spec.carried_by and scenario.partner is None:
        raise BadKeyError(f"{key}.carried_by", "needs a [partner] table")


def parse_scenario(data: dict[str, Any]) -> Scenario:
    """Raises BadKeyError."""
    require_format(data, FORMAT)
    scenario = convert(data, Scenario)
    require_pose(scenario.initial, "initial")
    require_direction(scenario.truth.sun_direction, "truth.sun_direction")
    if len(scenario.keep_out) + len(scenario.keep_in) > limits.MAX_CONES:
        raise BadKeyError("keep_in", f"with keep_out, past the limit of {limits.MAX_CONES} cones")
    require_unique((f"{key}.name", spec.name or key) for key, spec in scenario.cone_specs())
    for key, spec in scenario.cone_specs():
        require_direction(spec.boresight, f"{key}.boresight")
        require_direction(spec.direction, f"{key}.direction")
        _require_motion(spec, key, scenario)
        cone = _cone(key, spec, scenario.partner)
        if cone.half_angle_rad + cone.margin_rad >= math.pi:
            raise BadKeyError(f"{key}.margin_deg", "with half_angle_deg, leaves nowhere to point")
    for index, step in enumerate(scenario.steps):
        if isinstance(step, Slew):
            require_pose(step.to, f"steps[{index}].to")
            if step.partner_to:
                require_pose(step.partner_to, key := f"steps[{index}].partner_to")
                if scenario.partner is None:
                    raise BadKeyError(key, "needs a [partner] table")
        elif isinstance(step, Track):
            require_direction(step.boresight, f"steps[{index}].boresight")
            require_target(step.target, f"steps[{index}].target")
    if scenario.partner:
        require_pose(scenario.partner, "partner")
        require_inertia(scenario.partner.inertia_kg_m2, "partner.inertia_kg_m2")
    if scenario.law and not all(scenario.law.source.rpartition(":")):
        raise BadKeyError("law.source", 'must be "file.py:Class" or "package.module:Class"')
    require_duration(sum(step.duration_s for step in scenario.steps if not isinstance(step, Slew)))
    return scenario


def require_duration(total_s: float) -> None:
    if total_s > limits.MAX_DURATION_S:
        limit = f"the limit of {limits.MAX_DURATION_S:.0f} s"
        raise BadKeyError("steps", f"their duration is {total_s:.0f} s, past {limit}")


def _require_faults(scenario: Scenario, bench: Bench) -> None:
    for index, fault in enumerate(scenario.faults):
        try:
            require_injectable(fault, bench)
        except BadKeyError as error:
            raise error.under(f"faults[{index}]") from None
    expected, sources = scenario.checks.expect_fault, [*kinds_for(bench), *OTHER_FAULT_SOURCES]
    if expected is not None and expected not in sources:
        known = suggestion(expected, sources)
        raise BadKeyError("checks.expect_fault", f"nothing is named '{expected}'; {known}")


def require_fit(scenario: Scenario, bench: Bench) -> None:
    """Check the scenario's keys that only make sense against a bench. Raises BadKeyError."""
    given = "inertia_kg_m2" if scenario.truth.inertia_kg_m2 else "inertia_scale"
    require_physical(scenario.truth.inertia(bench), bench, f"truth.{given}")
    _require_faults(scenario, bench)
    require_dispersions(scenario, bench)
    if tilt_cone(bench) and (taken := {c.name: key for key, c in scenario.cone_specs()}.get(TILT)):
        raise BadKeyError(f"{taken}.name", f"'{TILT}' is the name of the bench's tilt limit")
    scenario.truth.bearing(bench)
    rate_deg_s, axis = scenario.initial.rate_deg_s, bench.table_axis
    if axis and norm(cross(rate_deg_s, axis)) > _OFF_AXIS_SHARE * norm(rate_deg_s):
        cause = "must be about air_bearing.body_up, the only axis that the table turns about"
        raise BadKeyError("initial.rate_deg_s", cause)
    if scenario.truth.clamped and any(rate_deg_s):
        raise BadKeyError("initial.rate_deg_s", "must be zero, as truth.clamped holds the body")
    if norm(rate_deg_s) > bench.body.max_rate_deg_s:
        raise BadKeyError("initial.rate_deg_s", "is above the bench's body.max_rate_deg_s")
    speeds_rpm = scenario.initial.wheel_speeds_rpm
    if speeds_rpm is None:
        return
    if len(speeds_rpm) != len(bench.wheels):
        raise BadKeyError("initial.wheel_speeds_rpm", f"needs {len(bench.wheels)} speeds")
    for speed_rpm, wheel in zip(speeds_rpm, bench.wheels, strict=True):
        if abs(speed_rpm) > wheel.max_speed_rpm:
            raise BadKeyError("initial.wheel_speeds_rpm", f"is above {wheel.name}'s max_speed_rpm")
