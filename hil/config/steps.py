"""What every step's table has, and the two tables that the guidance methods read."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from hil.config.checks import StepChecks
from hil.config.methods import ConvexSpec, PotentialSpec, SteerAroundSpec
from hil.config.pose import Pose, require_pose
from hil.config.target import Target, require_target
from hil.errors import BadKeyError
from hil.geometry.vectors import Vec3
from hil.limits import MAX_DURATION_S
from hil.schema import Positive, Table, require_direction

Duration = Annotated[float, Meta(gt=0, le=MAX_DURATION_S)]
OWN = "own"  # the guidance of a step whose way is left to a lab's software


class StepSpec(Table, frozen=True, kw_only=True, tag_field="do"):
    """The kinds themselves are in `hil.executive.steps`."""

    own_checks: ClassVar[tuple[str, ...]] = ()  # keys beyond those that every step may have
    is_hold: ClassVar[bool] = False  # so the step before may still settle in it
    drives_wheels: ClassVar[bool] = False  # itself, in place of the flight software

    checks: StepChecks | None = None  # What must hold in this step.

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)

    @property
    def stated_duration_s(self) -> float:
        """0 for a step that takes as long as its plan does."""
        return getattr(self, "duration_s", None) or 0.0

    @property
    def own_guidance(self) -> bool:
        return getattr(self, "guidance", None) == OWN

    def require(self, *, has_partner: bool) -> None:
        """Raises BadKeyError, with a key of this table."""


class SlewSpec(StepSpec, frozen=True):
    to: Pose  # The goal.
    # The method. With `"own"`, your software is given the goal, and nothing is planned for it.
    guidance: Literal["sas", "min-time", "potential", "convex", "own"] = "sas"
    # A limit on the rate's norm. By default it follows from the wheels.
    max_rate_deg_s: Positive | None = None
    # A limit on the acceleration's norm. By default it follows from the wheels.
    max_accel_deg_s2: Positive | None = None
    # The rate at the goal, about the axis of the direct slew. A positive rate carries on past it.
    final_rate_deg_s: float = 0.0
    partner_to: Pose | None = None  # The partner's goal. Only convex guidance can move it.
    potential: PotentialSpec | None = None  # Settings that only potential guidance reads.
    convex: ConvexSpec | None = None  # Settings that only convex guidance reads.
    duration_s: Duration | None = None  # How long the step lasts, with `"own"` guidance.

    def require(self, *, has_partner: bool) -> None:
        require_pose(self.to, "to")
        if self.own_guidance and self.duration_s is None:
            raise BadKeyError("duration_s", "is missing: say how long the software has to arrive")
        if self.duration_s and not self.own_guidance:
            cause = 'is only for guidance = "own"; a planned slew takes as long as its plan'
            raise BadKeyError("duration_s", cause)
        _require_no_planning(self, "final_rate_deg_s", "partner_to")
        if self.partner_to:
            require_pose(self.partner_to, "partner_to")
            if not has_partner:
                raise BadKeyError("partner_to", "needs a [partner] table")


class TrackSpec(StepSpec, frozen=True):
    boresight: Vec3  # The body axis that follows the target.
    target: Target  # A circle on the sky, or a CSV file.
    duration_s: Duration  # How long the step lasts.
    # The method. With `"own"`, your software is given the target, and nothing is planned for it.
    guidance: Literal["steer-around", "own"] = "steer-around"
    # A limit on the rate's norm. By default it follows from the wheels.
    max_rate_deg_s: Positive | None = None
    # A limit on the acceleration's norm. By default it follows from the wheels.
    max_accel_deg_s2: Positive | None = None
    steer_around: SteerAroundSpec | None = None  # That method's settings.

    def require(self, *, has_partner: bool) -> None:
        require_direction(self.boresight, "boresight")
        require_target(self.target, "target")
        _require_no_planning(self)


def _require_no_planning(step: StepSpec, *keys: str) -> None:
    for key in ("max_rate_deg_s", "max_accel_deg_s2", *keys):
        if step.own_guidance and getattr(step, key):
            raise BadKeyError(key, 'has no effect with guidance = "own", as nothing is planned')
