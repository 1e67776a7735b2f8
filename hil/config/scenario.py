"""The scenario file: what to do and what must hold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from msgspec import Meta, field, structs

from hil import limits
from hil.config.bench import AirBearing, Bench, ControlSpec, require_inertia
from hil.config.checks import Checks
from hil.config.faults import Fault
from hil.config.pose import Pose, require_pose
from hil.config.software import SoftwareSpec, require_class, require_software
from hil.config.steps import Duration, StepSpec
from hil.devices.tracker import TrackerSpec
from hil.errors import SPOILT, BadKeyError, Mistakes, under
from hil.geometry.cones import Cone
from hil.geometry.quaternions import to_reference
from hil.geometry.vectors import ZERO, Mat3, Vec3, scale, unit
from hil.jit import Array
from hil.schema import (
    Name,
    NonNegative,
    Positive,
    Table,
    require_direction,
    require_unique,
)

FORMAT = 1
TILT = "tilt"
Angle = Annotated[float, Meta(ge=0, le=180)]


class Initial(Pose, frozen=True):
    # The body's rate. It must be within the body's limit, and on a single-axis table it must be
    # about the table's axis.
    rate_deg_s: Vec3 = ZERO
    # One for each wheel, in the bench's order. By default they are at rest.
    wheel_speeds_rpm: tuple[float, ...] | None = None


class ConeSpec(Table, frozen=True):
    boresight: Vec3  # The body axis that is constrained.
    direction: Vec3  # The cone's axis, in reference axes.
    half_angle_deg: Annotated[float, Meta(gt=0, lt=180)]  # Crossing this edge fails the run.
    margin_deg: Angle = 2.0  # Guidance stays this far on the safe side of the edge.
    name: Name | None = None  # A unique name. The default is its place, such as `keep_out[0]`.
    axis: Vec3 | None = None  # From arming, `direction` turns about this, in reference axes.
    # The rate about `axis`. Give both or neither.
    rate_deg_s: Annotated[float, Meta(ge=-360, le=360)] | None = None
    # Makes the cone soft: its edge may be crossed for this long in all.
    exposure_budget_s: Duration | None = None
    carried_by: Literal["partner"] | None = None  # `direction` is then in the partner's axes.


class Partner(Pose, frozen=True, kw_only=True):
    """A second rigid body, always simulated, which starts at rest in this pose."""

    inertia_kg_m2: Mat3  # Its inertia, under the same rules as the body's.
    max_torque_nm: Positive  # A limit on the norm of its torque.
    max_rate_deg_s: Positive  # Guidance keeps the norm of its rate within this.


class Safety(Table, frozen=True):
    guard: bool = True  # Filter every torque through the keep-out guard.
    # How long a real-time run waits for `hil send reset` after a fault, before it exits.
    reset_wait_s: Annotated[float, Meta(ge=0, le=limits.MAX_DURATION_S)] = 0.0


class LawSpec(Table, frozen=True):
    source: str  # `"file.py:Class"` or `"package.module:Class"`.
    options: dict[str, Any] = field(default_factory=dict)  # Keyword arguments for the class.


class TruthSpec(Table, frozen=True):
    """How the simulated testbed differs from the bench file. Control code never reads it."""

    inertia_kg_m2: Mat3 | None = None  # The true inertia. By default, the bench's.
    inertia_scale: Positive = 1.0  # Multiplies that inertia.
    friction_scale: NonNegative = 1.0  # Multiplies all wheel friction.
    wheel_torque_scale: Positive = 1.0  # Multiplies each wheel's `torque_scale`.
    wheel_misalignment_deg: Angle = 0.0  # Each wheel is turned this far.
    tracker_misalignment_deg: Angle = 0.0  # Each tracker is turned this far.
    # The latency of every tracker. By default, the bench's.
    tracker_latency_s: Annotated[float, Meta(ge=0, le=limits.MAX_LATENCY_S)] | None = None
    gyro_misalignment_deg: Angle = 0.0  # The gyro is turned this far.
    gyro_scale: Positive = 1.0  # The rate that the gyro reads, over the true rate.
    # The bias at the start, in sensor axes. By default it is drawn from the seed.
    gyro_bias_deg_s: Vec3 | None = None
    disturbance_nm: Vec3 = ZERO  # A constant torque on the body.
    # Where the Sun blinds trackers, in reference axes. By default, the direction of the keep-out
    # cone named `sun`.
    sun_direction: Vec3 | None = None
    com_offset_m: Vec3 | None = None  # Replaces that of `[air_bearing]`, and needs its `mass_kg`.
    drag_nm_s: NonNegative | None = None  # Replaces that of the bench's `[air_bearing]`.
    clamped: bool = False  # The body cannot turn.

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


_Key = Annotated[str, Meta(max_length=200)]


class Dispersion(Table, frozen=True):
    # The setting to vary, such as `"steps[0].to.direction"`, or several that vary together.
    key: _Key | Annotated[tuple[_Key, ...], Meta(min_length=1, max_length=limits.MAX_DISPERSIONS)]
    # For numbers: a normal distribution about the scenario's value.
    sigma: NonNegative | None = None
    min: float | None = None  # For numbers: the low end of a uniform distribution.
    max: float | None = None  # Its high end.
    # A normal turn about each of two axes across a direction, or each of an attitude's three.
    sigma_deg: Angle | None = None
    # Uniform over the directions or attitudes within this angle. With 180, any can be drawn.
    within_deg: Angle | None = None

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.key,) if isinstance(self.key, str) else self.key


class Scenario(Table, frozen=True):
    step_kinds: ClassVar[tuple[type[StepSpec], ...]] = ()  # that a file may have

    format: int  # Always 1.
    steps: tuple[StepSpec, ...]  # What to do, in order.
    name: str = ""  # A title.
    # A path from this file's folder, or a bundled name. `--bench` can give it instead.
    bench: str | None = None
    rate_hz: Annotated[float, Meta(ge=10, le=1000)] = 100.0  # The loop rate.
    seed: Annotated[int, Meta(ge=0)] = 1  # The seed of the simulated noise.
    initial: Initial = Initial()  # The state at the start.
    # Cones that a boresight must stay out of.
    keep_out: Annotated[tuple[ConeSpec, ...], Meta(max_length=limits.MAX_CONES)] = ()
    # Cones that a boresight must stay inside.
    keep_in: Annotated[tuple[ConeSpec, ...], Meta(max_length=limits.MAX_CONES)] = ()
    checks: Checks = Checks()  # What must hold over the run.
    control: ControlSpec = ControlSpec()  # Each key given here replaces the bench's.
    truth: TruthSpec = TruthSpec()  # How the simulated testbed differs from the bench file.
    safety: Safety = Safety()  # Settings for the guard, and for after a fault.
    law: LawSpec | None = None  # Your own control law.
    software: SoftwareSpec | None = None  # Your own flight software.
    partner: Partner | None = None  # A second, simulated body.
    # Faults to inject.
    faults: Annotated[tuple[Fault, ...], Meta(max_length=limits.MAX_FAULTS)] = ()
    # What a campaign varies.
    dispersions: Annotated[tuple[Dispersion, ...], Meta(max_length=limits.MAX_DISPERSIONS)] = ()

    def cone_specs(self) -> Iterator[tuple[str, ConeSpec]]:
        yield from ((f"keep_out[{i}]", spec) for i, spec in enumerate(self.keep_out))
        yield from ((f"keep_in[{i}]", spec) for i, spec in enumerate(self.keep_in))

    @property
    def cones(self) -> tuple[Cone, ...]:
        return tuple(_cone(key, spec, self.partner) for key, spec in self.cone_specs())

    @property
    def hosted(self) -> SoftwareSpec | None:
        """The lab's software, if the harness runs it and drives the devices for it."""
        return None if self.software is None or self.software.firmware else self.software

    def is_unplanned(self, index: int) -> bool:
        """Whether a step has the software's own guidance, or holds the goal of one that has."""
        while index and self.steps[index].is_hold:
            index -= 1
        return self.steps[index].own_guidance

    @property
    def sun_direction(self) -> Vec3 | None:
        named = (cone.direction for cone in self.keep_out if (cone.name or "").lower() == "sun")
        return self.truth.sun_direction or next(named, None)


def _cone(key: str, spec: ConeSpec, partner: Partner | None = None) -> Cone:
    kind, direction = "keep-out", unit(spec.direction)
    half_angle = math.radians(spec.half_angle_deg)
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


def _require_motion(spec: ConeSpec, key: str, scenario: Scenario) -> None:
    require_direction(spec.axis, f"{key}.axis")
    if (spec.axis is None) != (spec.rate_deg_s is None):
        raise BadKeyError(key, "a moving cone needs both axis and rate_deg_s")
    if spec.carried_by and spec.axis:
        raise BadKeyError(f"{key}.axis", "a carried cone moves only with the partner")
    if spec.carried_by and scenario.partner is None:
        raise BadKeyError(f"{key}.carried_by", "needs a [partner] table")


def _require_cone(spec: ConeSpec, key: str, scenario: Scenario) -> None:
    with Mistakes() as mistakes:
        mistakes.sift(spec.boresight, require_direction, f"{key}.boresight")
        mistakes.sift(spec.direction, require_direction, f"{key}.direction")
        mistakes.sift(spec, _require_motion, key, scenario)
    if _cone(key, spec, scenario.partner).outer_rad >= math.pi:
        raise BadKeyError(f"{key}.margin_deg", "is so wide that the cone leaves nowhere to point")


def _require_step(step: StepSpec, key: str, scenario: Scenario) -> None:
    with under(key):
        step.require(has_partner=scenario.partner is not None)
        if step.own_guidance and not scenario.software:
            raise BadKeyError("guidance", '"own" needs a [software] table')
        if step.drives_wheels and scenario.software:
            cause = f"a {step.kind()} step drives the wheels itself, so [software] cannot run it"
            raise BadKeyError("do", cause)


def _require_partner(partner: Partner | None) -> None:
    if partner:
        with Mistakes() as mistakes:
            with mistakes.noting():
                require_pose(partner, "partner", optional=True)
            mistakes.sift(partner.inertia_kg_m2, require_inertia, "partner.inertia_kg_m2")


def _require_software(software: SoftwareSpec | None, scenario: Scenario) -> None:
    if software:
        if scenario.law:
            raise BadKeyError("law", "give either [law] or [software], not both")
        with under("software"):
            require_software(software, float(scenario.rate_hz))


def check_scenario(given: Scenario, mistakes: Mistakes) -> Scenario:
    """The scenario, with SPOILT for the tables that it finds wrong."""
    scenario = structs.replace(given, partner=mistakes.sift(given.partner, _require_partner))
    with mistakes.noting():
        require_pose(scenario.initial, "initial", optional=True)
    with mistakes.noting():
        require_direction(scenario.truth.sun_direction, "truth.sun_direction")
    with mistakes.noting():
        if len(scenario.keep_out) + len(scenario.keep_in) > limits.MAX_CONES:
            cause = f"keep_out and keep_in together pass the limit of {limits.MAX_CONES} cones"
            raise BadKeyError("keep_in", cause)
        cones = [(key, spec) for key, spec in scenario.cone_specs() if spec is not SPOILT]
        require_unique((f"{key}.name", spec.name or key) for key, spec in cones)
    lists = {
        key: mistakes.sift_each(getattr(scenario, key), partial(require, scenario=scenario), key)
        for key, require in (
            ("keep_out", _require_cone),
            ("keep_in", _require_cone),
            ("steps", _require_step),
        )
    }
    with mistakes.noting():
        if scenario.law:
            require_class(scenario.law.source, "law.source")
    software = mistakes.sift(scenario.software, _require_software, scenario)
    with mistakes.noting():
        require_duration(sum(step.stated_duration_s for step in scenario.steps))
    return structs.replace(scenario, software=software, **lists)


def require_duration(total_s: float) -> None:
    if total_s > limits.MAX_DURATION_S:
        limit = f"the limit of {limits.MAX_DURATION_S:.0f} s"
        raise BadKeyError("steps", f"their duration is {total_s:.0f} s, past {limit}")
