"""A tick of a simulated stand-in, run just before each real one.

A processor that has slept has lost its caches and its branch history, and the first tick after
takes several times as long. The stand-in takes that cost, before the devices are read. It shares
nothing with the real run, and reaches no device.
"""

from __future__ import annotations

import dataclasses
import time

from hil.config.scenario import Scenario
from hil.config.setup import Setup
from hil.executive.steps.hold import Hold
from hil.limits import MAX_DURATION_S
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep
from hil.runtime.realtime.ring_buffer import RING_BYTES, SIZE, RingWriter

_BATCH, _MOST_BATCHES = 50, 200


class CacheWarmer:
    def __init__(self, setup: Setup) -> None:
        real = setup.scenario
        fixed = tuple(cone for cone in real.keep_out if not (cone.axis or cone.carried_by))
        hold = Scenario(
            real.format,
            (Hold(MAX_DURATION_S),),
            rate_hz=real.rate_hz,
            initial=real.initial,
            keep_out=fixed[:1],
        )
        setup = dataclasses.replace(setup, scenario=hold)
        nowhere = RingWriter(bytearray(SIZE - RING_BYTES)).send  # a ring with no room
        self._run = run = Lockstep(
            Job(setup, describe_run(setup, "sim", realtime=False)), [nowhere]
        )
        for _ in range(_MOST_BATCHES):  # it must have its plan before anything is armed
            run.advance(_BATCH)
            if run.executive.done or run.status.score.step == 0:
                break
        run.advance(_BATCH)
        self.cost_s = min(self._timed_s() for _ in range(_BATCH))

    def _timed_s(self) -> float:
        began_s = time.perf_counter()
        self.tick()
        return time.perf_counter() - began_s

    def tick(self) -> None:
        self._run.advance(1)
