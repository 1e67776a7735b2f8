"""Default gains from the bench's figures."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.config.bench import Bench, ControlSpec
from hil.errors import BadKeyError
from hil.gnc.control.envelope import Envelope
from hil.gnc.estimation.estimator import RATE_WINDOW_S

LEAST_MARGIN_DEG = 25.0
_LINK_ALLOWANCE_S = 0.01  # for adapters and the gyro's own filter, on every backend
_BANDWIDTH_TIMES_DELAY = 0.15  # leaves about 50 degrees of phase margin
_NOISE_SHARE = 0.06  # of the wheels' authority that gyro noise may take, at one sigma
_INTEGRAL_POLE = 0.5  # times the bandwidth


class Gains(NamedTuple):
    """From attitude error to angular acceleration."""

    kp_per_s2: float
    kd_per_s: float
    ki_per_s3: float
    lead_s: float  # feed-forward is sent this much early
    delay_s: float  # all round the loop


def choose_gains(bench: Bench, spec: ControlSpec, envelope: Envelope, period_s: float) -> Gains:
    """A critically damped pair of poles and a slower one. Raises BadKeyError if unstable."""
    lead_s = max(wheel.torque_lag_s for wheel in bench.wheels) + (spec.delay_s or 0.0)
    averaged = 1 + math.floor(RATE_WINDOW_S * bench.imu.rate_hz)  # samples in the rate
    gyro_delay_s = max(1, 0.5 * averaged) / bench.imu.rate_hz
    delay_s = lead_s + 0.5 * period_s + gyro_delay_s + _LINK_ALLOWANCE_S
    bandwidth = spec.bandwidth_rad_s
    if bandwidth is None:
        bandwidth = _BANDWIDTH_TIMES_DELAY / delay_s
        if noise := bench.imu.sample_noise_rad_s / math.sqrt(averaged):
            most_kd = _NOISE_SHARE * envelope.least_accel_rad_s2 / noise
            bandwidth = min(bandwidth, most_kd / (2 + _INTEGRAL_POLE))
    pole = _INTEGRAL_POLE * bandwidth
    kp = spec.kp_per_s2 or bandwidth**2 + 2 * bandwidth * pole
    kd = spec.kd_per_s or 2 * bandwidth + pole
    # With a hand-set pair, keep the default's ratio between the three.
    default_ki = _INTEGRAL_POLE * (2 + _INTEGRAL_POLE) / (1 + 2 * _INTEGRAL_POLE) ** 2 * kp**2 / kd
    ki = min(default_ki, 0.1 * kp * kd) if spec.ki_per_s3 is None else spec.ki_per_s3
    if _phase_margin_deg(kp, kd, ki, delay_s) < LEAST_MARGIN_DEG:
        gains = f"kp {kp:.3g}, kd {kd:.3g} and ki {ki:.3g}"
        raise BadKeyError(
            "control",
            f"{gains} are unstable or nearly so: with {delay_s * 1e3:.0f} ms of delay in the loop, "
            f"the phase margin is under {LEAST_MARGIN_DEG:.0f} deg; leave them out to get defaults",
        )
    return Gains(kp, kd, ki, lead_s, delay_s)


def _phase_margin_deg(kp: float, kd: float, ki: float, delay_s: float) -> float:
    """Of (kd s² + kp s + ki) exp(-s delay) / s³: the least, if its gain crosses one thrice."""
    p, i = kp / kd**2, ki / kd**3  # with frequencies in units of kd
    squares = np.roots([1.0, -1.0, 2 * i - p * p, -i * i])
    crossings = np.sqrt(squares.real[(squares.imag == 0) & (squares.real > 0)])
    lead_rad = np.arctan2(p * crossings, i - crossings**2) - crossings * kd * delay_s
    return math.degrees(lead_rad.min()) - 90
