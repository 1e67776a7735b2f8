"""A plan made of phases in which the rate changes evenly, such as turns about fixed axes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.geometry.quaternions import Quat, quat, ramped, turned
from hil.geometry.vectors import ZERO, Vec3, add_scaled, put, scale, sub, vec3
from hil.gnc.guidance.authority import Limits
from hil.gnc.guidance.interface import ControlLoop, Guide, LegSummary, Motion
from hil.gnc.guidance.profile import Phase, fastest_turn
from hil.jit import Array, bind, jitable, kernel
from hil.state import TRACK, Reference


class Leg(NamedTuple):
    purpose: str
    axis: Vec3  # body axes
    angle_rad: float
    limits: Limits
    first_rate_rad_s: float = 0.0
    last_rate_rad_s: float = 0.0

    @property
    def phases(self) -> tuple[Phase, ...]:
        return fastest_turn(
            self.angle_rad, *self.limits, self.first_rate_rad_s, self.last_rate_rad_s
        )

    @property
    def duration_s(self) -> float:
        return sum(phase.duration_s for phase in self.phases)

    def summary(self) -> LegSummary:
        rates = (self.last_rate_rad_s, *(phase.rate_rad_s for phase in self.phases))
        axis = scale(self.axis, math.copysign(1, self.angle_rad))
        peak_rate, accel = max(map(abs, rates)), self.limits.accel_rad_s2
        return LegSummary(
            self.purpose, abs(self.angle_rad), self.duration_s, axis, peak_rate, accel
        )


@dataclass(frozen=True)
class LegPlan:
    duration_s: float
    end: Motion
    legs: tuple[LegSummary, ...]
    phases: Array  # rows of start time, attitude, rate and acceleration; the last is endless

    def guide(self, loop: ControlLoop) -> Guide:
        follow = bind(_follow, loop.reference, self.phases)
        return functools.partial(follow, loop.lead_s, loop.period_s, self.duration_s)

    def motion_at(self, time_s: float) -> Motion:
        return Motion(_attitude_at(self.phases, time_s), _rate_at(self.phases, time_s))


def plan_of(start: Quat, legs: Sequence[Leg]) -> LegPlan:
    rows, time_s, attitude = [], 0.0, start
    for leg in legs:
        for duration_s, angle, rate, accel in leg.phases:
            began = turned(attitude, scale(leg.axis, angle))
            rows.append((time_s, *began, *scale(leg.axis, rate), *scale(leg.axis, accel)))
            time_s += duration_s
        attitude = turned(attitude, scale(leg.axis, leg.angle_rad))
    end = Motion(attitude, scale(legs[-1].axis, legs[-1].last_rate_rad_s) if legs else ZERO)
    summaries = tuple(leg.summary() for leg in legs)
    return LegPlan(time_s, end, summaries, np.array([*rows, _coasting(time_s, end)]))


def joined(first: LegPlan, *others: LegPlan) -> LegPlan:
    """Each must start where the one before ends."""
    for then in others:
        later = then.phases.copy()
        later[:, 0] += first.duration_s
        phases, legs = np.vstack([first.phases[:-1], later]), first.legs + then.legs
        first = LegPlan(first.duration_s + then.duration_s, then.end, legs, phases)
    return first


def carry_on(motion: Motion, duration_s: float = 0.0) -> LegPlan:
    """Keep an attitude, or a rate if there is one."""
    end = motion._replace(attitude=turned(motion.attitude, scale(motion.rate_rad_s, duration_s)))
    return LegPlan(duration_s, end, (), np.array([_coasting(0.0, motion)]))


def _coasting(time_s: float, motion: Motion) -> tuple[float, ...]:
    return time_s, *motion.attitude, *motion.rate_rad_s, *ZERO


@jitable
def phase_at(phases: Array, time_s: float) -> Array:
    """The last row that has begun, where each row starts with its time."""
    low, high = 0, len(phases)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if phases[middle, 0] > time_s else (middle, high)
    row: Array = phases[low]
    return row


@jitable
def _attitude_at(phases: Array, time_s: float) -> Quat:
    row = phase_at(phases, time_s)
    return ramped(quat(row[1:]), vec3(row[5:]), vec3(row[8:]), time_s - row[0])


@jitable
def _rate_at(phases: Array, time_s: float) -> Vec3:
    row = phase_at(phases, time_s)
    return add_scaled(vec3(row[5:]), vec3(row[8:]), time_s - row[0])


@kernel
def _follow(
    references: Sequence[Reference],
    phases: Array,
    lead_s: float,
    period_s: float,
    duration_s: float,
    time_s: float,
) -> bool:
    reference = references[0]
    reference.kind = TRACK
    put(reference.attitude, _attitude_at(phases, time_s))
    put(reference.rate_rad_s, _rate_at(phases, time_s))
    # The mean over the period, so that a switch between two ticks leaves no error in the rate.
    gain = sub(_rate_at(phases, time_s + lead_s + period_s), _rate_at(phases, time_s + lead_s))
    put(reference.accel_rad_s2, scale(gain, 1.0 / period_s))
    return time_s >= duration_s - 1e-9
