"""Each device's condition, for displays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hil.jit import cell, cells
from hil.safety.detection import findings as found
from hil.safety.detection.auxiliary import AuxiliaryMonitor
from hil.safety.detection.monitor import Monitor

GOOD, DOUBTFUL, FAILING, DROPPED = range(4)


def _condition(code: int) -> int:
    return GOOD if code == found.NONE else DOUBTFUL if code < found.SILENT else FAILING


def health_reader(monitor: Monitor, auxiliary: AuxiliaryMonitor) -> Callable[[], dict[str, Any]]:
    wheels, gyro, trackers = monitor.wheels, monitor.gyro, monitor.trackers
    slots = [*range(wheels.count), *range(found.GYRO, found.FIRST_TRACKER + trackers.count)]
    codes = cells(monitor.findings.code)

    def views(of_wheels: Any, of_gyro: str, of_trackers: Any) -> tuple[Any, ...]:
        ours = of_wheels[: wheels.count], of_trackers[: trackers.count]
        return cells(ours[0]), cell(gyro, of_gyro), cells(ours[1])

    lost = views(wheels.lost, "failed", trackers.lost)
    silences_s = views(wheels.silence_s, "silence_s", trackers.silence_s)

    def read() -> dict[str, Any]:
        dropped = (flag for view in lost for flag in view)
        return {
            "condition": [
                DROPPED if flag else _condition(codes[slot])
                for slot, flag in zip(slots, dropped, strict=True)
            ]
            + [FAILING if failing else GOOD for failing in auxiliary.failing()],
            "silence_s": [silence_s for view in silences_s for silence_s in view]
            + auxiliary.silence_s,
        }

    return read
