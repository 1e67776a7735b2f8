"""What a bench's figures imply, so that a slip in one is seen before anything moves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.config.bench import Bench
from hil.config.doubts import momentum_nms, spin_up_s
from hil.gnc.control.envelope import envelope_of
from hil.gnc.control.gains import Gains
from hil.safety.vehicle import Vehicle


class WheelFigures(NamedTuple):
    name: str
    momentum_nms: float
    torque_nm: float
    spin_up_s: float


class Implied(NamedTuple):
    wheels: list[WheelFigures]
    accel_deg_s2: float  # of the body, about its worst axis
    rate_deg_s: float  # from rest, at which the first wheel is full
    gains: Gains

    @property
    def wheels_in_words(self) -> str:
        momenta = _span([wheel.momentum_nms for wheel in self.wheels])
        times = _span([wheel.spin_up_s for wheel in self.wheels])
        return f"each wheel stores {momenta} N m s and spins up in {times} s"

    @property
    def body_in_words(self) -> str:
        figures = f"{self.accel_deg_s2:.3g} deg/s^2 and {self.rate_deg_s:.3g} deg/s"
        return f"the wheels can give the body {figures} about its worst axis"

    @property
    def gains_in_words(self) -> str:
        kp, kd, ki = self.gains[:3]
        return f"the harness's gains are kp {kp:.3g} /s^2, kd {kd:.3g} /s and ki {ki:.3g} /s^3"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))


def implied_by(bench: Bench, gains: Gains) -> Implied:
    envelope = envelope_of(bench)
    per_rate = np.linalg.norm(envelope.share @ envelope.inertia_kg_m2 @ bench.free_axes.T, axis=1)
    return Implied(
        [
            WheelFigures(wheel.name, momentum_nms(wheel), wheel.usable_torque_nm, spin_up_s(wheel))
            for wheel in bench.wheels
        ],
        math.degrees(envelope.least_accel_rad_s2),
        math.degrees(1 / np.max(per_rate / envelope.max_momentum_nms)),
        gains,
    )


def brief(vehicle: Vehicle) -> None:
    """A run's first events."""
    implied = implied_by(vehicle.bench, vehicle.gains)
    words = implied.wheels_in_words, implied.body_in_words, implied.gains_in_words
    vehicle.tell("bench", "; ".join(words))
    for text in vehicle.setup.warnings:
        vehicle.tell("warning", text)
