"""What the page uses of each topic, so that a message of another shape is left out whole."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta, Struct

from hil.outcome import MODES

_Time = Annotated[float, Meta(ge=0, le=1e10)]  # which NaN is not
_Names = Annotated[list[str], Meta(max_length=256)]
_Quat = tuple[float, float, float, float]


class Setup(Struct):
    seq: int
    run_id: str
    scenario: str
    title: str
    bench: str
    backend: str
    commands: str
    rate_hz: Annotated[float, Meta(gt=0, le=1e6)]
    max_rate_rad_s: float
    device_names: _Names
    wheel_names: _Names
    wheel_max_speed_rad_s: list[float]
    wheel_max_torque_nm: list[float]
    cone_names: _Names
    cone_keep_in: list[bool]
    cone_soft: list[bool]
    cone_boresights: list[float]
    cone_directions: list[float]
    cone_half_angle_rad: list[float]
    cone_margin_rad: list[float]
    replay: bool = False
    watched: bool = False

    def __post_init__(self) -> None:
        wheels, cones = len(self.wheel_names), len(self.cone_names)
        of_cones = self.cone_keep_in, self.cone_soft, self.cone_half_angle_rad, self.cone_margin_rad
        require_length(wheels, self.wheel_max_speed_rad_s, self.wheel_max_torque_nm)
        require_length(cones, *of_cones)
        require_length(3 * cones, self.cone_boresights, self.cone_directions)


class State(Struct):
    seq: int
    t_s: _Time
    step: int
    mode: Annotated[int, Meta(ge=0, lt=len(MODES))]
    estimate_xyzw: _Quat
    rate_rad_s: tuple[float, float, float]
    wheel_speed_rad_s: list[float]
    wheel_torque_nm: list[float]
    error_deg: float
    guard_nm: float
    compute_s: float
    late_s: float
    missed: int
    clearance_deg: float = float("nan")
    truth_xyzw: _Quat | None = None
    truth_rate_rad_s: tuple[float, float, float] | None = None


class Health(Struct):
    condition: list[Annotated[int, Meta(ge=0, le=3)]]
    silence_s: list[float]


class Plan(Struct):
    path_xyzw: Annotated[list[float], Meta(max_length=4 * 4096)]


class Cones(Struct):
    directions: list[float]


class Event(Struct):
    t_s: float
    kind: str
    text: str


class Result(Struct):
    verdict: str
    reason: str


SHAPES: dict[str, type[Struct]] = {
    shape.__name__.lower(): shape for shape in (Setup, State, Health, Plan, Cones, Event, Result)
}


def require_length(length: int, *lists: list[float] | list[int] | list[bool]) -> None:
    if any(len(values) != length for values in lists):
        raise ValueError(f"expected {length} values")
