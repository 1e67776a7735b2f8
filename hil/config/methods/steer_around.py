"""Settings of the steer-around method."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta

from hil.schema import Table

MAX_FILTER_HZ = 2.0  # the law's fixed step cannot carry a faster filter


class SteerAroundSpec(Table, frozen=True):
    """Those left out are chosen from the bench and the cones."""

    k1: Annotated[float, Meta(ge=0.001, le=1)] | None = None
    k2: Annotated[float, Meta(ge=1.42, le=20)] | None = None  # a narrower Gaussian cuts the circle
    k3: Annotated[float, Meta(ge=0.1, le=20)] | None = None
    k4: Annotated[float, Meta(ge=1, le=20)] | None = None
    filter_hz: Annotated[float, Meta(ge=0.05, le=MAX_FILTER_HZ)] | None = None
