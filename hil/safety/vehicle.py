"""The vehicle's state as the harness knows it, which it relies on whoever is in control."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Generator
from typing import TypeVar

import numpy as np

from hil.config.setup import Setup
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import ZERO, norm, vec3
from hil.gnc.control.envelope import Envelope, can_spare, envelope_of
from hil.gnc.guidance.interface import Background, ControlLoop, Guide, Motion, Plan, Situation
from hil.gnc.guidance.surroundings import present_cones
from hil.outcome import Event
from hil.safety.core import build_core, fit_to_wheels, gains_for
from hil.safety.detection import monitor
from hil.state import FOLLOWED, LEAVE

T = TypeVar("T")
Activity = Generator[None, None, T]
"""Work that takes many ticks. It yields once in each."""

_REST_RAD_S = math.radians(0.1)
_REST_NOISE_RT_HZ = 7.0  # times the angle random walk: four sigma of the smoothed rate


class Vehicle:
    def __init__(self, setup: Setup, emit: Callable[[Event], None]) -> None:
        self.setup, self.bench, self._emit = setup, setup.bench, emit
        self._whole = envelope_of(setup.bench, setup.control.reserve)
        self.gains = gains_for(setup, self._whole)
        self.core = build_core(setup)
        # A smoothed rate below this cannot be told from rest.
        self.rest_rad_s = max(_REST_RAD_S, _REST_NOISE_RT_HZ * self.bench.imu.angle_walk_rad_rt_s)
        self.now_s = self.armed_s = 0.0
        self.started_s: float | None = None  # when the filter first had an attitude
        self.order = LEAVE
        # What the drivers say in words. The first is asked only while the wheels are not driven.
        self.waiting_for: list[str] = []
        self.drive_errors = [""] * len(self.bench.wheels)
        self.renew()

    def renew(self) -> None:
        """Forget every fault and loss, and all that the controller has learnt."""
        self.lost_wheels: set[int] = set()
        self.steerable = True
        self._envelope = self._whole
        fit_to_wheels(self.core, self.setup, self._whole, self.gains, steerable=True)
        monitor.configure(self.core.monitor, self.setup, self._whole, self.gains)
        self.core.controller.integral_rad_s2[:] = 0.0

    def can_spare(self, wheels: Collection[int]) -> bool:
        return can_spare(self.bench, {*self.lost_wheels, *wheels})

    def lose_wheels(self, wheels: Collection[int]) -> None:
        self.steerable = self.can_spare(wheels)
        self.lost_wheels |= set(wheels)
        self.core.monitor.wheels.lost[list(wheels)] = 1
        self._envelope = envelope_of(self.bench, self._whole.reserve, self.lost_wheels)
        fit_to_wheels(self.core, self.setup, self._envelope, self.gains, steerable=self.steerable)
        self.core.controller.integral_rad_s2[:] = 0.0  # it was making up for the bad wheel

    def tell(self, kind: str, text: str, source: str = "") -> None:
        self._emit(Event(self.t_s, kind, text, source))

    @property
    def t_s(self) -> float:
        return 0.0 if self.started_s is None else self.now_s - self.started_s

    def guide(self, plan: Plan, background: Background | None = None) -> Guide:
        core, lead_s, period_s = self.core, self.gains.lead_s, self.setup.period_s
        return plan.guide(ControlLoop(core.state, core.reference, lead_s, period_s, background))

    def measured_motion(self) -> Motion:
        state = self.core.state
        rate = vec3(state.smooth_rate_rad_s)
        return Motion(quat(state.attitude), rate if norm(rate) > 2 * self.rest_rad_s else ZERO)

    def present_motion(self) -> Motion:
        """The reference, if the body is following one."""
        reference = self.core.reference
        if reference.kind not in FOLLOWED:
            return self.measured_motion()
        return Motion(quat(reference.attitude), vec3(reference.rate_rad_s))

    def situation(self, start: Motion) -> Situation:
        state = self.core.state
        momentum = to_reference(quat(state.attitude), vec3(state.momentum_nms))
        cones, lenient = present_cones(self.setup, self.core.cones), bool(self.lost_wheels)
        partner = Motion(quat(state.partner_attitude), vec3(state.partner_rate_rad_s))
        spec, time_s = self.setup.scenario.partner, float(state.time_s)
        return Situation(start, momentum, cones, self._room(), lenient, spec, partner, time_s)

    def _room(self) -> Envelope:
        """The envelope, less the speed that it takes to cancel the lost wheels' momentum."""
        envelope, lost = self._envelope, sorted(self.lost_wheels)
        if not lost:
            return envelope
        own_nms = envelope.spin_kg_m2[lost] * self.core.state.wheel_speed_rad_s[lost]
        taken = np.abs(envelope.share @ (own_nms @ envelope.axes[lost])) / envelope.spin_kg_m2
        left = np.maximum(envelope.max_speed_rad_s - taken, 0.0)
        return dataclasses.replace(envelope, max_speed_rad_s=left)
