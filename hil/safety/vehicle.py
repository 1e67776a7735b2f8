"""The testbed as the parts of a flight share it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Generator
from typing import Any, TypeVar

import numpy as np

from hil.config.setup import Setup
from hil.executive.messages import Done, Outgoing, Work
from hil.geometry.quaternions import quat, to_reference
from hil.geometry.vectors import vec3
from hil.gnc.control.envelope import Envelope, can_spare, envelope_of
from hil.gnc.guidance.interface import Guide, Motion, Plan, Situation
from hil.gnc.guidance.surroundings import present_cones
from hil.outcome import Event
from hil.safety.core import build_core, fit_to_wheels, gains_for
from hil.safety.detection import monitor as watch

T = TypeVar("T")
Script = Generator[None, None, T]
"""Yields once in each tick."""


class Aside:
    """A guide's work, sent out to where plans are made."""

    def __init__(self, outbox: list[Outgoing]) -> None:
        self._outbox, self._number = outbox, 0
        self._done: Done | None = None

    def submit(self, work: Callable[[], Any]) -> None:
        self._number, self._done = self._number + 1, None
        self._outbox.append(Work(self._number, work))

    def deliver(self, done: Done) -> None:
        if done.number == self._number:
            self._done = done

    def collect(self) -> Any:
        done, self._done = self._done, None
        if done and done.error:
            raise done.error
        return done and done.result


class Craft:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.bench = setup, setup.bench
        self._whole = envelope_of(setup.bench, setup.control.reserve)
        self.gains = gains_for(setup, self._whole)
        self.core = build_core(setup)
        self.outbox: list[Outgoing] = []
        self.aside = Aside(self.outbox)
        self.now_s = 0.0
        self.started_s: float | None = None  # when the filter first had an attitude
        self.plan_began_s = math.inf  # the present step's, once it has begun
        self.renew()

    def renew(self) -> None:
        """Forget every fault and loss, and all that the controller has learnt."""
        self.lost_wheels: set[int] = set()
        self.steerable = True
        self._envelope = self._whole
        fit_to_wheels(self.core, self.setup, self._whole, self.gains, steerable=True)
        watch.configure(self.core.monitor, self.setup, self._whole, self.gains)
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
        t_s = 0.0 if self.started_s is None else self.now_s - self.started_s
        self.outbox.append(Event(t_s, kind, text, source))

    def guide(self, plan: Plan) -> Guide:
        core = self.core
        return plan.guide(
            core.state, core.reference, self.gains.lead_s, self.setup.period_s, self.aside
        )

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
