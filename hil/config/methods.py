"""Each guidance method's own settings. Those left out are chosen from the bench and the cones."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta

from hil.schema import Positive, Table

MIN_PERIOD_S = 0.3  # three ticks of the slowest loop: one to ask, one to hear, one to spare
MAX_FILTER_HZ = 2.0  # steer-around's fixed step cannot carry a faster filter


class PotentialSpec(Table, frozen=True):
    stiffness_nm_rad: Positive | None = None  # The attraction to the goal.
    damping_nm_s: Positive | None = None  # The least damping.
    # The width of every cone's Gaussian.
    width_deg: Annotated[float, Meta(ge=0.01, le=90)] | None = None


class ConvexSpec(Table, frozen=True):
    # The time between solves.
    period_s: Annotated[float, Meta(ge=MIN_PERIOD_S, le=3600)] | None = None
    horizon_steps: Annotated[int, Meta(ge=3, le=40)] = 10  # The number of periods in the horizon.
    restarts: Annotated[int, Meta(ge=0, le=20)] = 4  # How many other routes to try after a stall.


class SteerAroundSpec(Table, frozen=True):
    k1: Annotated[float, Meta(ge=0.001, le=1)] | None = None  # How fast the offset may swing.
    # The width of the detour. Below the range, the Gaussian would cut the circle.
    k2: Annotated[float, Meta(ge=1.42, le=20)] | None = None
    k3: Annotated[float, Meta(ge=0.1, le=20)] | None = None  # How far out a slow detour starts.
    k4: Annotated[float, Meta(ge=1, le=20)] | None = None  # How abruptly that detour starts.
    # The bandwidth of the offset's filter.
    filter_hz: Annotated[float, Meta(ge=0.05, le=MAX_FILTER_HZ)] | None = None
