"""Fault response: whether a finding means a warning, a device to do without, or a stop."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.errors import FaultError
from hil.safety.detection import findings as found
from hil.safety.detection.auxiliary import AuxiliaryMonitor
from hil.safety.detection.words import cause_of, source_of
from hil.safety.vehicle import Vehicle
from hil.state import ARM, DRIVE

_READINGS_ONLY = range(found.SILENT, found.STUCK + 1)
_OVERDUE_S = 10.0


class Response(NamedTuple):
    faults: list[FaultError]
    lost_a_wheel: bool = False


class FaultResponse:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self.auxiliary = AuxiliaryMonitor(vehicle.bench)
        self.renew()

    def renew(self) -> None:
        self._seen = [found.NONE] * found.SLOTS

    def _error(self, slot: int) -> FaultError:
        findings, bench = self._vehicle.core.monitor.findings, self._vehicle.bench
        drive_error = self._vehicle.drive_errors[slot] if slot < found.GYRO else ""
        cause = cause_of(findings.code[slot], findings.value[slot], bench, drive_error)
        return FaultError(source_of(slot, bench), cause)

    def complaints(self) -> list[str]:
        """What is wrong now."""
        codes = self._vehicle.core.monitor.findings.code
        errors = [self._error(slot) for slot, code in enumerate(codes) if code >= found.SILENT]
        return [str(error) for error in errors + self.auxiliary.faults()]

    def require_known_end(self) -> None:
        """Raises FaultError if the gyro alone has been relied on for too long to tell the error."""
        vehicle, limit_deg = self._vehicle, self._vehicle.setup.scenario.checks.max_final_error_deg
        trackers, gate = vehicle.bench.trackers, vehicle.core.estimator.gate
        blind_s = vehicle.now_s - gate.used_s
        overdue = blind_s > _OVERDUE_S + gate.patience_s[: len(trackers)].max()
        if (
            overdue
            and limit_deg
            and 3 * math.degrees(vehicle.core.state.sigma_rad.max()) > limit_deg
        ):
            cause = f"has given no attitude for {blind_s:.0f} s, so the final error is not known"
            raise FaultError(trackers[0].name if len(trackers) == 1 else "estimate", cause)

    def before_stop(self) -> None:
        """Drop any failing wheel that has been kept. This class keeps none that is useless."""

    def driver_failed(self, device: int | None, error: FaultError) -> Response:
        """`device` counts through `Bench.devices`. It is None for a link."""
        if device is None:
            return Response([error])
        vehicle, monitor = self._vehicle, self._vehicle.core.monitor
        imu = len(vehicle.bench.wheels)
        is_tracker = 0 <= (tracker := device - imu - 1) < len(vehicle.bench.trackers)
        if device in vehicle.lost_wheels or (is_tracker and monitor.trackers.lost[tracker]):
            return Response([])
        if vehicle.order == DRIVE:
            if is_tracker:
                return Response(self._fail_tracker(tracker, error))
            if device < imu:
                return self._fail_wheels({device: (found.DRIVE_ERROR, error)}, True)
            monitor.gyro.failed |= device == imu
        return Response([error])

    def assess(self) -> Response:
        """Act on the findings that are new."""
        vehicle, monitor = self._vehicle, self._vehicle.core.monitor
        codes: list[int] = monitor.findings.code.tolist()
        new = [slot for slot, code in enumerate(codes) if code and code != self._seen[slot]]
        self._seen, faults = codes, []
        wheels = {slot: codes[slot] for slot in new if slot < found.GYRO}
        response = self._fail_wheels(
            {w: (code, self._error(w)) for w, code in wheels.items()}, vehicle.order == DRIVE
        )
        for slot in (slot for slot in new if slot not in wheels):
            error = self._error(slot)
            if codes[slot] < found.SILENT:
                vehicle.tell("warning", str(error), error.source)
            elif found.FIRST_TRACKER <= slot < found.BODY:
                faults += self._fail_tracker(slot - found.FIRST_TRACKER, error)
            else:
                monitor.gyro.failed |= slot == found.GYRO and monitor.gyro.primed
                faults.append(error)
        return response._replace(faults=response.faults + faults)

    def assess_auxiliary(self) -> Response:
        core, period_s = self._vehicle.core, self._vehicle.setup.period_s
        # Time for which the host itself stood still says nothing against a device.
        waited_s = min(float(core.state.dt_s), 2 * period_s)
        self.auxiliary.take(core.inputs.auxiliary[: core.inputs.auxiliary_count], waited_s)
        return Response(self.auxiliary.faults() if self._vehicle.order in (ARM, DRIVE) else [])

    def _fail_wheels(
        self, failing: dict[int, tuple[int, FaultError]], may_carry_on: bool
    ) -> Response:
        vehicle, errors = self._vehicle, [error for _, error in failing.values()]
        fatal = any(code in (found.OVERSPEED, found.RUNAWAY) for code, _ in failing.values())
        if failing and may_carry_on and not fatal and vehicle.can_spare(failing):
            vehicle.lose_wheels(failing)
            for error in errors:
                vehicle.tell("degraded", f"{error}; carrying on without it", error.source)
            return Response([], lost_a_wheel=True)
        # A wheel that may still obey is worth keeping for the stop, on its predicted speed.
        useless = [
            w for w, (code, _) in failing.items() if code not in (*_READINGS_ONLY, found.OVERSPEED)
        ]
        if useless:
            vehicle.lose_wheels(useless)
        return Response(errors)

    def _fail_tracker(self, index: int, error: FaultError) -> list[FaultError]:
        trackers = self._vehicle.core.monitor.trackers
        if trackers.lost[index]:
            return []
        trackers.lost[index] = 1
        if trackers.lost[: trackers.count].all():
            return [error]
        self._vehicle.tell("degraded", f"{error}; carrying on without it", error.source)
        return []
