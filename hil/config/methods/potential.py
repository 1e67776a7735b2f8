"""Settings of the potential method."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta

from hil.schema import Table

_Gain = Annotated[float, Meta(ge=1e-12)]


class PotentialSpec(Table, frozen=True):
    """Those left out are chosen from the bench and the cones."""

    stiffness_nm_rad: _Gain | None = None
    damping_nm_s: _Gain | None = None
    width_deg: Annotated[float, Meta(ge=0.01, le=90)] | None = None
