"""The failsafe's brake: rate feedback from the raw gyro, with nothing of the control process's."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Mapping

import numpy as np
from numpy.linalg import norm

from hil.config.bench import Bench
from hil.geometry.quaternions import normalized, to_reference
from hil.gnc.control.allocation import USABLE_SPEED
from hil.gnc.control.envelope import envelope_of
from hil.jit import Array
from hil.ports import Clock, Imu, Wheel, WheelSample

_REST_RAD_S, _REST_FOR_S = math.radians(0.1), 0.3
_SLACK_RAD_S, _SLACK_S = math.radians(1.0), 3.0
_SMOOTHING_S, _STALE_S, _ARM_EVERY_S, _READY_WAIT_S = 0.05, 0.25, 0.1, 2.0
_GAIN_TIMES_DELAY, _LINK_DELAY_S = 0.4, 0.03
_BIAS_SIGMAS = 4.0


class _Gyro:
    """Its rate in body axes, smoothed."""

    def __init__(self, bench: Bench, imu: Imu) -> None:
        self._imu, self._mounting = imu, normalized(bench.imu.mounting_xyzw)
        self.rate_rad_s, self.time_s = np.zeros(3), -math.inf

    def read(self) -> None:
        for sample in self._imu.read():
            if sample.valid and math.isfinite(sum(sample.rate_rad_s)):
                share = 1.0 - math.exp(-max(0.0, sample.time_s - self.time_s) / _SMOOTHING_S)
                in_body = np.array(to_reference(self._mounting, sample.rate_rad_s))
                self.rate_rad_s += share * (in_body - self.rate_rad_s)
                self.time_s = sample.time_s


class EmergencyBrake:
    def __init__(self, bench: Bench, wheels: Mapping[int, Wheel], imu: Imu, period_s: float):
        """`wheels`, by their index in the bench, must be able to steer the body."""
        self._bench, self._wheels, self._gyro = bench, wheels, _Gyro(bench, imu)
        self._envelope = envelope_of(bench, lost=set(range(len(bench.wheels))) - set(wheels))
        self._free = bench.free_axes.T @ bench.free_axes  # projects onto the ways that it turns
        self._mobility = np.linalg.pinv(self._free @ self._envelope.inertia_kg_m2 @ self._free)
        lag_s = max(wheel.torque_lag_s for wheel in bench.wheels) + 1 / bench.imu.rate_hz
        self._gain_per_s = _GAIN_TIMES_DELAY / (lag_s + period_s + _SMOOTHING_S + _LINK_DELAY_S)
        noise_rad_s = bench.imu.angle_walk_rad_rt_s / math.sqrt(_SMOOTHING_S)
        self._doubt_rad_s = _BIAS_SIGMAS * (
            math.radians(bench.imu.turn_on_bias_deg_s) + noise_rad_s
        )
        self._period_s, self._integral_rad_s2 = period_s, np.zeros(3)
        self._speeds_rad_s = np.zeros(len(bench.wheels))

    def run(self, clock: Clock, cancelled: Callable[[], bool]) -> Generator[None, None, str]:
        """Yields once a period, and may leave wheels armed. Returns why it gave up, or ""."""
        ready_s = moving_s = clock()
        first: tuple[Array, Array] | None = None
        until_s, arm_due_s = math.inf, -math.inf
        while (now_s := clock()) < until_s:
            self._gyro.read()
            samples = {index: wheel.read() for index, wheel in self._wheels.items()}
            if cancelled():  # asked after the reads, which may have hung until the wheels were idle
                return "it was cancelled"
            torques_nm = np.zeros(len(self._speeds_rad_s))
            if not (lack := self._silence(samples, now_s)):
                rate, unexplained = self._rates(samples)
                if first is None:
                    first, moving_s = (rate, unexplained), now_s
                    stop_s = 2 * norm(rate) / self._envelope.least_accel_rad_s2
                    until_s = now_s + float(stop_s) + 20 / self._gain_per_s + _SLACK_S
                if doubt := _doubt(*first, rate, unexplained):
                    return doubt
                if norm(rate) > _REST_RAD_S:
                    moving_s = now_s
                elif now_s - moving_s >= _REST_FOR_S:
                    return ""
                unarmed = [index for index, sample in samples.items() if not sample.armed]
                if not unarmed:
                    torques_nm = self._torques_nm(rate)
                elif norm(rate) > _REST_RAD_S:
                    lack = f"{self._bench.wheels[unarmed[0]].name} does not arm"
                    if now_s >= arm_due_s:
                        arm_due_s = now_s + _ARM_EVERY_S
                        for index in unarmed:
                            self._wheels[index].arm()
            ready_s = ready_s if lack else now_s
            if now_s - ready_s > _READY_WAIT_S:
                return lack
            if arm_due_s > -math.inf:
                for index, wheel in self._wheels.items():
                    wheel.set_torque(float(torques_nm[index]))
            yield
        return "the wheels did not stop it in time"

    def _silence(self, samples: Mapping[int, WheelSample], now_s: float) -> str:
        if now_s - self._gyro.time_s > _STALE_S:
            return f"{self._bench.imu.name} gives no data"
        for index, sample in samples.items():
            fresh = sample.valid and now_s - sample.time_s <= _STALE_S
            if not (fresh and math.isfinite(sample.speed_rad_s)):
                return f"{self._bench.wheels[index].name} gives no data"
        return ""

    def _rates(self, samples: Mapping[int, WheelSample]) -> tuple[Array, Array]:
        """The body's, and the part of the gyro's that is not the reaction to the wheels' speeds."""
        envelope, by_gyro = self._envelope, self._free @ self._gyro.rate_rad_s
        for index, sample in samples.items():
            self._speeds_rad_s[index] = sample.speed_rad_s
        reaction = -self._mobility @ (envelope.spin_kg_m2 * self._speeds_rad_s @ envelope.axes)
        # A small difference may be the gyro's bias. If it is momentum, then the body ends up
        # with that anyway, once the idle wheels have run down.
        unexplained = by_gyro - reaction
        return reaction if norm(unexplained) < self._doubt_rad_s else by_gyro, unexplained

    def _torques_nm(self, rate_rad_s: Array) -> Array:
        envelope, speeds = self._envelope, self._speeds_rad_s
        accel_rad_s2 = self._gain_per_s * rate_rad_s + self._integral_rad_s2
        torques_nm = envelope.share @ (envelope.inertia_kg_m2 @ accel_rad_s2)
        load = max(abs(torques_nm[index]) / envelope.max_torque_nm[index] for index in self._wheels)
        if load < 1.0:  # the integral takes up friction, and is critically damped
            self._integral_rad_s2 += 0.25 * self._gain_per_s**2 * self._period_s * rate_rad_s
        torques_nm /= max(1.0, load)
        room_rad_s = USABLE_SPEED * envelope.max_speed_rad_s - np.sign(torques_nm) * speeds
        most_nm = self._gain_per_s * envelope.spin_kg_m2 * np.maximum(room_rad_s, 0.0)
        scales = [wheel.torque_scale for wheel in self._bench.wheels]
        return np.array(np.clip(torques_nm, -most_nm, most_nm) / scales)


def _doubt(first_rate: Array, first_unexplained: Array, rate: Array, unexplained: Array) -> str:
    """A wrong sign or a stuck sensor would turn braking into spinning up."""
    if norm(rate) > norm(first_rate) + _SLACK_RAD_S:
        return "its rate is rising"
    allowed_rad_s = _SLACK_RAD_S + 0.5 * (norm(first_rate) + norm(first_unexplained))
    if norm(unexplained - first_unexplained) > allowed_rad_s:
        return "the gyro and the wheels disagree"
    return ""
