"""What the monitor can find, and where it is kept."""

from __future__ import annotations

from typing import Annotated

from hil.jit import Array, Ints, Record, jitable
from hil.limits import MAX_TRACKERS, MAX_WHEELS

# A slot for each thing that can be at fault. The wheels come first.
GYRO = MAX_WHEELS
FIRST_TRACKER = GYRO + 1
BODY, ESTIMATE, LOOP, SLOTS = range(FIRST_TRACKER + MAX_TRACKERS, FIRST_TRACKER + MAX_TRACKERS + 4)

NONE, QUIET, ADOPTED = range(3)  # none of these is a fault
SILENT, LATE, NOT_FINITE, JUMPED, STUCK = range(3, 8)  # the readings fail, the device may not
DRIVE_ERROR, NOT_FOLLOWING, WRONG_WAY, OVERSPEED, RUNAWAY = range(8, 13)
AGAINST_WHEELS, AGAINST_GYRO, BIAS, UNCERTAIN, OVER_RATE, MISSED = range(13, 19)


class Findings(Record):
    changed: int
    code: Annotated[Ints, SLOTS]
    value: Annotated[Array, SLOTS]  # in SI units


@jitable
def report(findings: Findings, slot: int, code: int, value: float) -> None:
    if code != findings.code[slot]:
        findings.changed, findings.code[slot], findings.value[slot] = 1, code, value
