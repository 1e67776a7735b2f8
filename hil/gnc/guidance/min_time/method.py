"""Minimum-time slews as a step's guidance. It keeps out of a soft cone altogether."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from msgspec import structs

from hil.config.pose import Pose
from hil.config.steps import SlewSpec
from hil.errors import BadKeyError, NoSafePlanError
from hil.geometry.quaternions import quat
from hil.gnc.guidance.authority import AskedLimits
from hil.gnc.guidance.clearance import covered_goal, require_proven
from hil.gnc.guidance.ends import require_clear_goal, require_clear_start
from hil.gnc.guidance.interface import Situation
from hil.gnc.guidance.legs import LegPlan, joined, plan_of
from hil.gnc.guidance.min_time.roadmap import find_corners
from hil.gnc.guidance.min_time.search import Search
from hil.gnc.guidance.moving import with_swept_cones
from hil.gnc.guidance.sas.planner import plan_braking, plan_slew

_ROADMAP_POINTS = (7, 14)
_WORTH_REFINING = 1.005  # a candidate's time over the best plan's, past which it is not refined


def plan(step: SlewSpec, situation: Situation) -> LegPlan:
    """Raises NoSafePlanError."""
    if step.final_rate_deg_s:
        raise BadKeyError("final_rate_deg_s", "min-time guidance ends at rest; use sas guidance")
    situation = situation._replace(lenient=True)  # a step's limits are bounds, not demands
    require_clear_start(situation.start.attitude, situation.cones)
    require_clear_goal(step.to, [cone for cone in situation.cones if not cone.moves])
    if not any(situation.start.rate_rad_s):
        return _from_rest(step, situation)
    # Swerving is nearly always quicker than stopping first, but cannot turn straight back.
    best = _best_curve(Search(step, situation), None)
    try:
        asked = AskedLimits(step.max_rate_deg_s, step.max_accel_deg_s2)
        with contextlib.suppress(NoSafePlanError):
            best = _faster(best, require_proven(_straight(step, situation), situation.cones))
        stop = plan_of(situation.start.attitude, plan_braking(situation, asked))
        if best is None or best.duration_s > 1.5 * stop.duration_s:
            onward = _from_rest(step, _after(stop, situation))
            best = _faster(best, require_proven(joined(stop, onward), situation.cones))
    except NoSafePlanError:
        if best is None:
            raise
    assert best
    return best


def _faster(one: LegPlan | None, other: LegPlan | None) -> LegPlan | None:
    return min(filter(None, [one, other]), key=lambda made: made.duration_s, default=None)


def _after(made: LegPlan, situation: Situation) -> Situation:
    cones = tuple(cone.after(made.duration_s) for cone in situation.cones)
    return situation._replace(start=made.end, cones=cones)


def _straight(step: SlewSpec, situation: Situation) -> LegPlan:
    """The eigenaxis slew, whatever is in its way."""
    return plan_slew(step, situation._replace(cones=()))


def _from_rest(step: SlewSpec, situation: Situation) -> LegPlan:
    search, best, failure = Search(step, situation), None, ""
    try:
        straight = _straight(step, situation)
    except NoSafePlanError as error:
        straight, failure = None, f"; {error}"
    with contextlib.suppress(NoSafePlanError):
        best = straight and require_proven(straight, situation.cones)
    if best and not (search.problem.wheels.face_count and best.legs):
        return best  # with limits on the norms alone, nothing beats it
    if best := _best_curve(search, best) or next(_by_roadmap(search, step, situation), None):
        return best
    if straight and (cone := covered_goal(straight, situation.cones)):
        failure = f"; {cone.label} is over the goal when a straight slew would get there"
    elif not failure:
        failure = "; the cones may block every way from the start to the goal"
    raise NoSafePlanError(f"no path was found{failure}")


def _best_curve(search: Search, best: LegPlan | None) -> LegPlan | None:
    for guess in search.candidates():
        if best is None or guess.cost < math.log(best.duration_s / _WORTH_REFINING):
            best = _faster(best, search.finish(guess))
    return best


def _by_roadmap(search: Search, step: SlewSpec, situation: Situation) -> Iterator[LegPlan]:
    """For where no first guess leads. Its last resort stops at each corner."""
    corners = find_corners(search.problem, situation.start.attitude, search.goals())
    if corners is not None:
        yield from filter(
            None, (search.finish(search.through(corners, n)) for n in _ROADMAP_POINTS)
        )
    with contextlib.suppress(NoSafePlanError):
        made = with_swept_cones(situation, lambda fixed: _cornering(step, fixed))
        yield require_proven(made, situation.cones)


def _cornering(step: SlewSpec, situation: Situation) -> LegPlan:
    search = Search(step, situation)
    corners = find_corners(search.problem, situation.start.attitude, search.goals())
    if corners is None:
        raise NoSafePlanError("no path was found")
    plans = []
    for corner in corners[1:]:
        plans.append(
            _straight(structs.replace(step, to=Pose(attitude_xyzw=quat(corner))), situation)
        )
        situation = _after(plans[-1], situation)
    return joined(*plans)
