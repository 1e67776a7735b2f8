"""What the monitor's findings mean for a flight: a warning, a device to do without, or a stop."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.errors import FaultError
from hil.safety.detection import findings as found
from hil.safety.detection.words import cause_of, source_of
from hil.safety.vehicle import Craft

_READINGS_ONLY = range(found.SILENT, found.STUCK + 1)
_OVERDUE_S = 10.0


class Verdict(NamedTuple):
    faults: list[FaultError]
    lost_a_wheel: bool = False


class Triage:
    def __init__(self, craft: Craft) -> None:
        self._craft = craft
        self.drive_errors = [""] * len(craft.bench.wheels)
        self.renew()

    def renew(self) -> None:
        self._seen = [found.NONE] * found.SLOTS

    def _error(self, slot: int) -> FaultError:
        findings, bench = self._craft.core.monitor.findings, self._craft.bench
        drive_error = self.drive_errors[slot] if slot < found.GYRO else ""
        cause = cause_of(findings.code[slot], findings.value[slot], bench, drive_error)
        return FaultError(source_of(slot, bench), cause)

    def complaints(self) -> list[str]:
        """What is wrong now."""
        codes = self._craft.core.monitor.findings.code
        return [str(self._error(slot)) for slot, code in enumerate(codes) if code >= found.SILENT]

    def require_known_end(self) -> None:
        """Raises FaultError if the gyro alone has been flown by for too long to tell the error."""
        craft, limit_deg = self._craft, self._craft.setup.scenario.checks.max_final_error_deg
        trackers, gate = craft.bench.trackers, craft.core.estimator.gate
        blind_s = craft.now_s - gate.used_s
        overdue = blind_s > _OVERDUE_S + gate.patience_s[: len(trackers)].max()
        if overdue and limit_deg and 3 * math.degrees(craft.core.state.sigma_rad.max()) > limit_deg:
            cause = f"has given no attitude for {blind_s:.0f} s, so the final error is not known"
            raise FaultError(trackers[0].name if len(trackers) == 1 else "estimate", cause)

    def assess(self, *, may_carry_on: bool) -> Verdict:
        """Act on the findings that are new."""
        craft, monitor = self._craft, self._craft.core.monitor
        codes: list[int] = monitor.findings.code.tolist()
        new = [slot for slot, code in enumerate(codes) if code and code != self._seen[slot]]
        self._seen, faults = codes, []
        wheels = {slot: codes[slot] for slot in new if slot < found.GYRO}
        verdict = self.fail_wheels(
            {w: (code, self._error(w)) for w, code in wheels.items()}, may_carry_on
        )
        for slot in (slot for slot in new if slot not in wheels):
            error = self._error(slot)
            if codes[slot] < found.SILENT:
                craft.tell("warning", str(error), error.source)
            elif found.FIRST_TRACKER <= slot < found.BODY:
                faults += self.fail_tracker(slot - found.FIRST_TRACKER, error)
            else:
                monitor.gyro.failed |= slot == found.GYRO and monitor.gyro.primed
                faults.append(error)
        return verdict._replace(faults=verdict.faults + faults)

    def fail_wheels(
        self, failing: dict[int, tuple[int, FaultError]], may_carry_on: bool
    ) -> Verdict:
        craft, errors = self._craft, [error for _, error in failing.values()]
        fatal = any(code in (found.OVERSPEED, found.RUNAWAY) for code, _ in failing.values())
        if failing and may_carry_on and not fatal and craft.can_spare(failing):
            craft.lose_wheels(failing)
            for error in errors:
                craft.tell("degraded", f"{error}; carrying on without it", error.source)
            return Verdict([], lost_a_wheel=True)
        # A wheel that may still obey is worth keeping for the stop, on its predicted speed.
        useless = [
            w for w, (code, _) in failing.items() if code not in (*_READINGS_ONLY, found.OVERSPEED)
        ]
        if useless:
            craft.lose_wheels(useless)
        return Verdict(errors)

    def fail_tracker(self, index: int, error: FaultError) -> list[FaultError]:
        trackers = self._craft.core.monitor.trackers
        if trackers.lost[index]:
            return []
        trackers.lost[index] = 1
        if trackers.lost[: trackers.count].all():
            return [error]
        self._craft.tell("degraded", f"{error}; carrying on without it", error.source)
        return []
