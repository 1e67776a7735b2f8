"""The monitor's findings, for people."""

from __future__ import annotations

import math

from hil.config.bench import Bench
from hil.gnc.estimation.estimator import Estimator
from hil.safety.detection import findings as found
from hil.units import RPM

_WORDS = {
    found.QUIET: "has sent nothing for {value:.1f} s",
    found.ADOPTED: "corrected the estimate by {deg:.2g} deg, more than the filter expected",
    found.SILENT: "sends no valid data",
    found.LATE: "its data is stale when it arrives",
    found.NOT_FINITE: "its readings are not finite",
    found.JUMPED: "its reading jumped further than the wheels' torque can explain",
    found.STUCK: "its reading is stuck",
    found.DRIVE_ERROR: "{drive_error}",
    found.NOT_FOLLOWING: "does not follow its command",
    found.WRONG_WAY: "turns the wrong way",
    found.OVERSPEED: "overspeed, at {rpm:.0f} rpm",
    found.RUNAWAY: "was told to idle, but is still driven",
    found.AGAINST_WHEELS: "disagrees with the wheels' momentum by {deg:.2g} deg/s; "
    "it is wrong, a wheel's axis is wrong, or something pushed the table",
    found.AGAINST_GYRO: "disagrees with the gyro by {deg:.3g} deg",
    found.BIAS: "{trackers} disagrees with the gyro by {deg:.2g} deg/s; "
    "check both mountings, and imu.turn_on_bias_deg_s",
    found.UNCERTAIN: "its uncertainty, {deg:.2g} deg at three sigma, has outgrown the margin, "
    "for want of fixes from {trackers}",
    found.OVER_RATE: "over its rate limit, at {deg:.3g} deg/s",
    found.MISSED: "more than {value:.0%} of its deadlines are missed",
}


def source_of(slot: int, bench: Bench) -> str:
    if slot < found.GYRO:
        return bench.wheels[slot].name
    if found.FIRST_TRACKER <= slot < found.BODY:
        return bench.trackers[slot - found.FIRST_TRACKER].name
    others = {found.BODY: "body", found.ESTIMATE: "estimate", found.LOOP: "loop"}
    return others.get(slot, bench.imu.name)


def cause_of(code: int, value: float, bench: Bench, drive_error: str = "") -> str:
    return _WORDS[code].format(
        value=value,
        deg=math.degrees(value),
        rpm=value / RPM,
        drive_error=drive_error or "the drive disarmed itself",
        trackers=" or ".join(tracker.name for tracker in bench.trackers),
    )


def estimate_trouble(estimator: Estimator, bench: Bench) -> str:
    gate, causes = estimator.gate, []
    for index, tracker in enumerate(bench.trackers):
        if gate.rejected[index] > 1:
            cause = "disagrees with the gyro; check both mountings, and the noise in the bench"
        elif estimator.too_late[index] > gate.accepted[index]:
            cause = "its fixes come later than its latency_s allows"
        else:
            cause = "gives no attitude; it may be covered, blinded or turning too fast"
        causes.append(f"{tracker.name}: {cause}")
    return "the estimate has not settled: " + "; ".join(causes)
