"""The path that a plan means to take, for displays."""

from __future__ import annotations

import contextlib
import math

from hil.errors import NoSafePlanError
from hil.geometry.quaternions import Quat, quat
from hil.gnc.guidance.interface import Plan, offline_loop
from hil.gnc.guidance.legs import LegPlan
from hil.jit import cell, cells

_ARCS = 127
_TICK_S, _MOST_TICKS_AN_ARC = 0.05, 150


def preview(plan: Plan, time_s: float | None = None, arcs: int = _ARCS) -> list[Quat]:
    """Attitudes at even times from its start to its end. `time_s` is its situation's."""
    arc_s = plan.duration_s / arcs
    if isinstance(plan, LegPlan):
        return [plan.motion_at(index * arc_s).attitude for index in range(arcs + 1)]
    # The others find their way as they go, so must be run.
    ticks = min(max(1, math.ceil(arc_s / _TICK_S)), _MOST_TICKS_AN_ARC)
    loop, attitudes = offline_loop(_TICK_S), []
    clock_s = cell(loop.state, "time_s")
    guide, attitude = plan.guide(loop), cells(loop.reference.attitude)
    with contextlib.suppress(NoSafePlanError):  # the path ends where the guide gives up
        for tick in range(arcs * ticks + 1):
            clock_s[0] = (time_s or 0.0) + tick * arc_s / ticks  # by which it places moving cones
            guide(tick * arc_s / ticks)
            if tick % ticks == 0:
                attitudes.append(quat(attitude))
    return attitudes
