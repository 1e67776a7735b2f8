"""Each tracker's fixes, against the estimate. Losing lock is normal, and no finding."""

from __future__ import annotations

import math
from typing import Annotated

from hil.config.bench import Bench
from hil.geometry.quaternions import Quat, quat, turn_between
from hil.geometry.vectors import norm, put, vec3
from hil.gnc.estimation.fixes import ADOPT_AFTER, Gate
from hil.jit import Array, Ints, Record, jitable
from hil.limits import MAX_TRACKERS
from hil.safety.detection import findings as found
from hil.state import READING, SENSOR, VALID, Inputs

_QUIET_S, _SILENT_S = 1.0, 10.0  # each with some periods on top
_REPEATS = 3
_STUCK_RAD = math.radians(0.5)


class Trackers(Record):
    count: int
    slack: float
    period_s: Annotated[Array, MAX_TRACKERS]
    lost: Annotated[Ints, MAX_TRACKERS]  # set from outside
    adoptions: int
    silence_s: Annotated[Array, MAX_TRACKERS]
    last_fix: Annotated[Array, MAX_TRACKERS, 4]
    repeats: Annotated[Ints, MAX_TRACKERS]
    attitude_then: Annotated[Array, MAX_TRACKERS, 4]  # when the repeats began


def configure(trackers: Trackers, bench: Bench) -> None:
    trackers.count, trackers.slack = len(bench.trackers), bench.safety.monitor_slack
    trackers.period_s[: trackers.count] = [1 / tracker.rate_hz for tracker in bench.trackers]


@jitable
def screen(trackers: Trackers, inputs: Inputs, attitude: Quat, driving: bool) -> None:
    """Keep from the filter a fix that only repeats the last: it would pass for gyro bias."""
    for index in range(inputs.fix_count):
        row = inputs.fixes[index]
        tracker, fix = int(row[SENSOR]), quat(row[READING:])
        trackers.silence_s[tracker] = 0.0
        if not row[VALID]:
            continue
        if driving and fix == quat(trackers.last_fix[tracker]):
            trackers.repeats[tracker] += 1
        else:
            trackers.repeats[tracker] = 0
            put(trackers.last_fix[tracker], fix)
            put(trackers.attitude_then[tracker], attitude)
        if trackers.repeats[tracker] or trackers.lost[tracker]:
            row[VALID] = 0.0


@jitable
def judge(trackers: Trackers, tracker: int, gate: Gate, attitude: Quat) -> tuple[int, float]:
    silence_s, period_s = trackers.silence_s[tracker], trackers.period_s[tracker]
    if silence_s > _QUIET_S + 3 * period_s:
        return found.SILENT if silence_s > _SILENT_S + 3 * period_s else found.QUIET, silence_s
    if trackers.repeats[tracker] >= _REPEATS:
        moved_rad = norm(turn_between(quat(trackers.attitude_then[tracker]), attitude))
        if moved_rad > trackers.slack * _STUCK_RAD:
            return found.STUCK, moved_rad
    if gate.streak[tracker] >= ADOPT_AFTER:
        error_rad = norm(vec3(gate.last_error_rad[tracker]))
        if error_rad > gate.most_jump_rad:
            return found.AGAINST_GYRO, error_rad
    if gate.adoptions > trackers.adoptions and gate.adopted_tracker == tracker:
        return found.ADOPTED, gate.adopted_jump_rad
    return found.NONE, 0.0
