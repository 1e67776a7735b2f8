"""Tracker fixes: a list of recent ones in order of time, and the gate that judges them."""

from __future__ import annotations

import math
from typing import Annotated

from hil.geometry.vectors import Vec3, norm, put, sub, vec3
from hil.jit import Array, Ints, Record, jitable
from hil.limits import MAX_TRACKERS

NEW, ACCEPTED, REJECTED, ADOPTED = range(4)
GATE = 30.0  # a good fix passes a three-degree chi-squared test at this value but for 1.4 in 1e6
ADOPT_AFTER = 5  # refused fixes in a row that agree with each other
_AGREEMENT_RAD = math.radians(0.5)
OUTVOTED_S = 60.0  # so long, the gyro is trusted over a tracker that another has contradicted
_KEPT = 4096  # four trackers at their highest rate through the longest latency


class Fixes(Record):
    """A ring; entries are numbered for ever, and sit at their number modulo the size."""

    count: int
    rows: Annotated[Array, _KEPT, 7]  # time, verdict, tracker, body to reference


class Gate(Record):
    patience_s: Annotated[Array, MAX_TRACKERS]  # after a fix, the next is overdue by then
    agreed_s: Annotated[Array, MAX_TRACKERS]  # when its newest used fix was measured
    streak: Annotated[Ints, MAX_TRACKERS]  # refusals in a row that agree with each other
    streak_began_s: Annotated[Array, MAX_TRACKERS]
    last_error_rad: Annotated[Array, MAX_TRACKERS, 3]
    accepted: Annotated[Ints, MAX_TRACKERS]
    rejected: Annotated[Ints, MAX_TRACKERS]
    most_jump_rad: float  # a tracker that is further off is never adopted; 0 is no limit
    used_s: float  # when the newest fix that the estimate rests on was measured
    adoptions: int
    adopted_tracker: int
    adopted_jump_rad: float
    calm_since_s: float  # nothing has been doubted since then
    calm_fixes: int


@jitable
def row_of(fixes: Fixes, number: int) -> Array:
    row: Array = fixes.rows[number % _KEPT]
    return row


@jitable
def first_after(fixes: Fixes, time_s: float) -> int:
    number = fixes.count
    while number > max(0, fixes.count - _KEPT + 1) and row_of(fixes, number - 1)[0] > time_s:
        number -= 1
    return number


@jitable
def make_room(fixes: Fixes, time_s: float, tracker: int) -> Array:
    """The row for a fix of this time, with later ones moved up."""
    number = first_after(fixes, time_s)
    # Fixes of one instant go in the trackers' order, so that their order of arrival has no effect.
    while number and row_of(fixes, number - 1)[0] == time_s:
        if row_of(fixes, number - 1)[2] < tracker:
            break
        number -= 1
    for later in range(fixes.count, number, -1):
        for column in range(7):
            row_of(fixes, later)[column] = row_of(fixes, later - 1)[column]
    fixes.count += 1
    return row_of(fixes, number)


@jitable
def judge(gate: Gate, tracker: int, time_s: float, error_rad: Vec3, nis: float) -> int:
    """Accept a fix, refuse it, or give up the estimate in its favour.

    A tracker that keeps giving the same error, while no other supports the estimate, is more
    likely to be right than the gyro: without this the gate could shut it out for ever.
    """
    if nis <= GATE:
        verdict = ACCEPTED
    else:
        change_rad = norm(sub(error_rad, vec3(gate.last_error_rad[tracker])))
        agrees = change_rad < max(_AGREEMENT_RAD, 0.3 * norm(error_rad))
        if gate.streak[tracker] == 0 or not agrees:
            gate.streak[tracker] = 0
            gate.streak_began_s[tracker] = time_s
        gate.streak[tracker] += 1
        put(gate.last_error_rad[tracker], error_rad)
        if gate.streak[tracker] > 1:  # a lone outlier is no reason to doubt the estimate
            gate.calm_since_s, gate.calm_fixes = time_s, 0
        too_far = 0.0 < gate.most_jump_rad < norm(error_rad)
        if gate.streak[tracker] < ADOPT_AFTER or too_far or _supported(gate, tracker, time_s):
            gate.rejected[tracker] += 1
            return REJECTED
        verdict = ADOPTED
        gate.adoptions += 1
        gate.adopted_tracker, gate.adopted_jump_rad = tracker, norm(error_rad)
    gate.streak[tracker] = 0
    gate.accepted[tracker] += 1
    gate.calm_fixes += 1
    gate.used_s, gate.agreed_s[tracker] = max(gate.used_s, time_s), time_s
    return verdict


@jitable
def _supported(gate: Gate, doubter: int, time_s: float) -> bool:
    """Whether another tracker stands by the estimate. A slow or late one is waited for."""
    for other in range(MAX_TRACKERS):
        if other != doubter and gate.streak[other] <= 1:
            wait_s = gate.patience_s[other]
            if gate.agreed_s[other] >= gate.streak_began_s[doubter]:
                wait_s = max(wait_s, OUTVOTED_S)
            if time_s < gate.agreed_s[other] + wait_s:
                return True
    return False
