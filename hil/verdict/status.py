"""What the loop keeps where it outlives the loop's process."""

from __future__ import annotations

from hil.jit import Record
from hil.verdict.score import Score
from hil.verdict.tally import Tallies
from hil.verdict.timing import Timing


class Board(Record):
    beat_s: float  # monotonic time of the last tick
    live: int  # a wheel may be armed
    score: Score
    timing: Timing
    tallies: Tallies
