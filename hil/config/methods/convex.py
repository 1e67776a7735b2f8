"""Settings of the convex method."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta

from hil.schema import Table

MIN_PERIOD_S = 0.3  # three ticks of the slowest loop: one to ask, one to hear, one to spare


class ConvexSpec(Table, frozen=True):
    """Those left out are chosen from the bench and the cones."""

    period_s: Annotated[float, Meta(ge=MIN_PERIOD_S, le=3600)] | None = None
    horizon_steps: Annotated[int, Meta(ge=3, le=40)] = 10
    restarts: Annotated[int, Meta(ge=0, le=20)] = 4
