"""The samples of the sensors that the estimate does not use."""

from __future__ import annotations

import math

from hil.config.bench import Bench
from hil.errors import FaultError
from hil.jit import Array
from hil.state import READING, SENSOR, VALID

_LEAST_PATIENCE_S, _PATIENCE_PERIODS = 0.25, 5


class AuxiliaryMonitor:
    def __init__(self, bench: Bench) -> None:
        self._specs = bench.auxiliary
        self.silence_s = [math.inf] * len(self._specs)  # since a sample was believed
        self._doubts = [""] * len(self._specs)  # why the last one was not

    def take(self, rows: Array, waited_s: float) -> None:
        self.silence_s[:] = [silence_s + waited_s for silence_s in self.silence_s]
        for row in rows.tolist():
            if row[VALID]:
                spec = self._specs[index := int(row[SENSOR])]
                reading = tuple(row[READING : READING + spec.reading_size])
                finite = all(map(math.isfinite, reading))
                doubt = spec.fault_in(reading) if finite else "its readings are not finite"
                self._doubts[index] = doubt
                if not doubt:
                    self.silence_s[index] = 0.0

    def faults(self) -> list[FaultError]:
        return [
            FaultError(spec.name, doubt or "sends no valid data")
            for spec, silence_s, doubt in zip(
                self._specs, self.silence_s, self._doubts, strict=True
            )
            if silence_s > max(_LEAST_PATIENCE_S, _PATIENCE_PERIODS / spec.rate_hz)
        ]

    def failing(self) -> list[bool]:
        names = {error.source for error in self.faults()}
        return [spec.name in names for spec in self._specs]
