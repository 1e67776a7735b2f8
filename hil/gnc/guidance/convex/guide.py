"""Following the last safe trajectory in each tick, while the next is solved beside the loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Annotated

from hil.config.scenario import Partner
from hil.errors import NoSafePlanError
from hil.geometry.quaternions import Quat, quat, ramped, turn_between
from hil.geometry.vectors import Vec3, add, add_scaled, apply, cross, mat3, put, scale, sub, vec3
from hil.gnc.guidance.convex.problem import Problem, in_words
from hil.gnc.guidance.convex.stepping import Progress, advance
from hil.gnc.guidance.convex.trajectory import Trajectory
from hil.gnc.guidance.interface import AtOnce, ControlLoop
from hil.jit import Array, Record, bind, cell, cells, jitable, kernel, new
from hil.state import TRACK, Reference, State

_WAIT_S = 10.0  # for a solution, at rest
_PARTNER_RAD_S = 2.0  # the bandwidth of the partner's feedback


class _Timing(Record):
    starts_s: Annotated[Array, 2]  # of the trajectory before, and of the latest
    node_s: float
    sample_s: float
    lead_s: float
    tick_s: float
    partner_inertia_kg_m2: Annotated[Array, 3, 3]


@jitable
def _motion_at(timing: _Timing, rates: Array, attitudes: Array, time_s: float) -> tuple[Quat, Vec3]:
    slot = 1 if time_s >= timing.starts_s[1] else 0
    steps = rates.shape[1] - 1
    since_s = min(max(time_s - timing.starts_s[slot], 0.0), steps * timing.node_s)
    node = min(int(since_s / timing.node_s), steps - 1)
    first, last = vec3(rates[slot, node]), vec3(rates[slot, node + 1])
    accel = scale(sub(last, first), 1.0 / timing.node_s)
    sample = min(int(since_s / timing.sample_s), attitudes.shape[1] - 1)
    past_s = since_s - sample * timing.sample_s
    rate = add_scaled(first, accel, since_s - node * timing.node_s)
    attitude = ramped(
        quat(attitudes[slot, sample]), add_scaled(rate, accel, -past_s), accel, past_s
    )
    return attitude, rate


@jitable
def _mean_accel(timing: _Timing, rates: Array, attitudes: Array, from_s: float) -> Vec3:
    """Over a tick, so that a node between two ticks leaves no error in the rate."""
    before = _motion_at(timing, rates, attitudes, from_s)[1]
    after = _motion_at(timing, rates, attitudes, from_s + timing.tick_s)[1]
    return scale(sub(after, before), 1.0 / timing.tick_s)


@kernel
def _follow(
    timings: Sequence[_Timing],
    states: Sequence[State],
    references: Sequence[Reference],
    rates: Array,
    attitudes: Array,
    time_s: float,
) -> None:
    timing, state, reference = timings[0], states[0], references[0]
    attitude, rate = _motion_at(timing, rates[0], attitudes[0], time_s)
    reference.kind = TRACK
    put(reference.attitude, attitude)
    put(reference.rate_rad_s, rate)
    put(reference.accel_rad_s2, _mean_accel(timing, rates[0], attitudes[0], time_s + timing.lead_s))
    if len(rates) > 1:
        attitude, rate = _motion_at(timing, rates[1], attitudes[1], time_s)
        present, inertia = vec3(state.partner_rate_rad_s), mat3(timing.partner_inertia_kg_m2)
        error = turn_between(quat(state.partner_attitude), attitude)
        accel = _mean_accel(timing, rates[1], attitudes[1], time_s)
        accel = add_scaled(accel, sub(rate, present), 2 * _PARTNER_RAD_S)
        accel = add_scaled(accel, error, _PARTNER_RAD_S * _PARTNER_RAD_S)
        gyroscopic = cross(present, apply(inertia, present))
        put(reference.partner_torque_nm, add(apply(inertia, accel), gyroscopic))


def _advance_late(problem: Problem, delay_s: float, progress: Progress, node: int) -> Progress:
    return advance(problem.after(delay_s), progress, node)


class OnlineGuide:
    """Each solve starts from a node that is still ahead, and takes over there if it is in time."""

    def __init__(
        self,
        problem: Problem,
        first: Progress,
        partner: Partner | None,
        planned_s: float | None,
        loop: ControlLoop,
    ) -> None:
        state, reference, lead_s, tick_s, background = loop
        self._problem, self._planned_s = problem, planned_s
        self._background = background or AtOnce()
        timing = new(_Timing)
        timing.node_s, timing.sample_s = problem.period_s, problem.sample_s
        timing.lead_s, timing.tick_s = lead_s, tick_s
        if partner:
            timing.partner_inertia_kg_m2[:] = partner.inertia_kg_m2
        self._starts_s, self._clock_s = cells(timing.starts_s), cell(state, "time_s")
        self._rates = first.trajectory.rates_rad_s[:, None].repeat(2, axis=1)
        self._attitudes = first.trajectory.attitudes[:, None].repeat(2, axis=1)
        self._follow = bind(_follow, timing, state, reference, self._rates, self._attitudes)
        # Rest is safe for good only among fixed cones whose budgets it does not spend.
        self._can_wait = not any(problem.holds_goal) and not any(c.moves for c in problem.cones)
        self._node, self._ahead, self._last_s = 0, 1, 0.0
        self._asked_s: float | None = None
        self._adopt(first)

    def _adopt(self, progress: Progress) -> None:
        self._progress, trajectory, period_s = progress, progress.trajectory, self._problem.period_s
        self._rest_s = trajectory.rest_node * period_s
        self._give_up_s = (trajectory.node + self._problem.steps) * period_s
        if self._can_wait:
            self._give_up_s += _WAIT_S
        if trajectory.node == self._node:
            self._install(trajectory)

    def _install(self, trajectory: Trajectory) -> None:
        latest = trajectory.rates_rad_s, trajectory.attitudes
        for table, rows in zip((self._rates, self._attitudes), latest, strict=True):
            table[:, 0] = table[:, 1]
            table[:, 1] = rows
        self._starts_s[0] = self._starts_s[1]
        self._starts_s[1] = trajectory.node * self._problem.period_s

    def _hear(self, time_s: float, asked_s: float) -> None:
        if (answer := self._background.collect()) is None:
            return
        self._asked_s, periods = None, (time_s - asked_s) / self._problem.period_s
        if self._last_s <= self._node * self._problem.period_s:
            self._adopt(answer)
            if periods < 0.5:
                self._ahead = 1
        else:  # the reference has passed its start, so it is of no use
            self._ahead = math.ceil(periods) + 1

    def _ask(self, time_s: float) -> None:
        # The cones moved on while the step was being planned.
        delay_s = 0.0 if self._planned_s is None else self._clock_s[0] - time_s - self._planned_s
        self._node = max(self._node, int(time_s / self._problem.period_s)) + self._ahead
        self._asked_s = time_s
        self._background.submit(
            functools.partial(_advance_late, self._problem, delay_s, self._progress, self._node)
        )

    def __call__(self, time_s: float) -> bool:
        if self._asked_s is not None:
            self._hear(time_s, self._asked_s)
        self._follow(time_s)
        progress, self._last_s = self._progress, time_s
        if progress.arrives or progress.stall:
            if progress.stall and time_s >= self._rest_s:
                raise NoSafePlanError(progress.stall)
            return time_s >= self._rest_s
        if time_s > self._give_up_s:
            where = in_words(progress.trajectory.attitudes[0, -1])
            raise NoSafePlanError(
                f"convex guidance has stopped at attitude {where}: no safe solution came in time"
            )
        if self._asked_s is None and time_s >= self._node * self._problem.period_s:
            self._ask(time_s)
        return False
