"""In the executive's place: it follows the steps by what is seen, and commands nothing.

It has no clock and does no I/O. Its time is that of the sightings, so it may lag behind them while
a plan is made, and still judge each one against the reference of its own instant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from hil.config.setup import Setup
from hil.errors import AbortError, DeviceError, FaultError, HilError
from hil.executive.follower import Follower
from hil.executive.messages import Outgoing
from hil.executive.sequencer import Sequencer
from hil.geometry.vectors import ZERO, add, apply, mat3, norm
from hil.gnc.control.allocation import wheel_momentum
from hil.gnc.guidance import surroundings
from hil.outcome import ARMED
from hil.runtime.watching.sighting import Sighting
from hil.runtime.watching.terms import COMMAND_GAP, RATE_LIMIT, WHEEL_LIMIT, longest_gap_s
from hil.safety.guard import NOTHING
from hil.safety.vehicle import Activity, Vehicle
from hil.software.hosted import Hosted
from hil.units import RPM
from hil.verdict.result import Check

_LAUNCHED_START_S, _BOARD_START_S = 30.0, 600.0  # a person may have a board to flash
_TRACKER_WAIT_S = 10.0
_QUIET_S = 2.0
_LAST_COMMAND_S = 0.25  # one that is older than this at the end must be followed by another


class _Peak:
    """The reading that comes nearest to its limit, or goes furthest past it."""

    def __init__(self, name: str, limit: float) -> None:
        self._name, self._share = name, -1.0
        self.check = Check(name, None, limit, False, "max", "no step was run")

    def note(self, value: float, limit: float, t_s: float, whose: str = "") -> None:
        if value / limit > self._share or math.isnan(value):
            self._share = math.inf if math.isnan(value) else value / limit
            note = f"worst at {t_s:.2f} s" + (f", for {whose}" if whose else "")
            shown = value if math.isfinite(value) else None
            self.check = Check(self._name, shown, limit, value <= limit, "max", note)


class Observer:
    """Whoever gives it sightings also empties its `outbox`, and answers before the next one."""

    def __init__(self, setup: Setup, *, on_rig: bool) -> None:
        self.setup, self._on_rig = setup, on_rig
        self.outbox: list[Outgoing] = []
        self.vehicle = Vehicle(setup, self.outbox.append)
        self.core = self.vehicle.core
        self.core.guard.cause = NOTHING
        self.follower = Follower(self.vehicle, self.outbox)
        self.hosted: Hosted | None = None
        self.ready = False  # the steps can be planned, so the firmware may be started
        self.offered_s = math.inf  # when it was, or when its links were made known
        self.completed = self.done = False
        self._sequencer, bench = Sequencer(self.follower), setup.bench
        self._rate = _Peak(RATE_LIMIT, bench.body.max_rate_deg_s)
        self._speed = _Peak(WHEEL_LIMIT, bench.wheels[0].max_speed_rpm)
        spec = setup.scenario.software
        assert spec
        usual_s = _LAUNCHED_START_S if spec.launch else _BOARD_START_S
        self._start_timeout_s = spec.start_timeout_s or usual_s
        self._quiet_s = spec.step_timeout_s or _QUIET_S
        self._launched, self._gap = bool(spec.launch), _Peak(COMMAND_GAP, self._quiet_s)
        self._seen = Sighting(math.nan, None)  # the last that had an attitude
        self._first_s = self._commanded_s = math.nan
        self._activity = self._watch()

    @property
    def limit_checks(self) -> list[Check]:
        peaks = [self._rate] if self._on_rig else [self._rate, self._speed, self._gap]
        return [peak.check for peak in peaks]

    def see(self, sighting: Sighting) -> bool:
        """Returns whether it falls within the steps, and so is to be judged. Raises HilError."""
        if self._on_rig:
            self._require_trackers(sighting)
        if sighting.attitude is None:
            return False
        self._seen = sighting
        self._take_state(sighting)
        try:
            next(self._activity)
        except StopIteration:
            self.done = True
        if judged := self.vehicle.started_s is not None and not self.completed:
            self._note_limits(sighting)
        return judged

    def _take_state(self, sighting: Sighting) -> None:
        core, count = self.core, len(sighting.wheel_speed_rad_s)
        state, now_s = core.state, sighting.time_s
        state.dt_s = 0.0 if self.vehicle.started_s is None else now_s - state.time_s
        state.time_s = self.vehicle.now_s = now_s
        state.attitude[:], state.rate_rad_s[:] = sighting.attitude, sighting.rate_rad_s
        # A tracker's noise would pass for motion, so a real table's plans start from rest.
        rate = ZERO if self._on_rig else sighting.rate_rad_s
        state.smooth_rate_rad_s[:] = rate
        state.wheel_speed_rad_s[:count] = sighting.wheel_speed_rad_s
        core.allocator.torque_nm[:count] = sighting.wheel_torque_nm
        in_body = apply(mat3(core.controller.inertia_kg_m2), rate)
        state.momentum_nms[:] = add(in_body, wheel_momentum(core.allocator, state))
        surroundings.advance(core.surroundings, core.cones, state, core.reference)
        core.reference.potential = 0.0

    def _note_limits(self, sighting: Sighting) -> None:
        bench, t_s = self.setup.bench, self.vehicle.t_s
        self._rate.note(math.degrees(norm(sighting.rate_rad_s)), bench.body.max_rate_deg_s, t_s)
        for wheel, speed in zip(bench.wheels, sighting.wheel_speed_rad_s, strict=False):
            self._speed.note(abs(speed) / RPM, wheel.max_speed_rpm, t_s, wheel.name)

    def _require_trackers(self, sighting: Sighting) -> None:
        if math.isnan(self._first_s):
            self._first_s = sighting.time_s
        why = f"; {sighting.trouble}" if sighting.trouble else ""
        if self._seen.attitude is None:
            if sighting.time_s - self._first_s > _TRACKER_WAIT_S:
                raise DeviceError(f"no tracker gave an attitude in {_TRACKER_WAIT_S:g} s{why}")
        elif sighting.time_s - self._seen.time_s > (most_s := longest_gap_s(self.setup.bench)):
            kind: type[HilError] = DeviceError if self.vehicle.started_s is None else AbortError
            raise kind(
                f"no tracker gave a new attitude for {most_s:g} s after {self.vehicle.t_s:.2f} s, "
                f"so a cone could have been crossed unseen{why}"
            )

    def _watch(self) -> Activity[None]:
        vehicle, core = self.vehicle, self.core
        duration_s = yield from self.follower.rehearse(0)
        vehicle.tell("ready", f"the steps take {duration_s:.1f} s")
        self.ready = True
        yield from self._await_start()
        vehicle.started_s = vehicle.armed_s = self._commanded_s = vehicle.now_s
        core.mode, core.surroundings.running = ARMED, 1
        cause = "the table is in view" if self._on_rig else "the firmware has armed a wheel"
        vehicle.tell("armed", f"{cause}, which starts the steps' clock")
        self._sequencer.start = vehicle.measured_motion()
        for _ in self._sequencer.run_steps():
            self._note_commands()
            yield
        self.completed, ended_s = True, vehicle.now_s
        # Or firmware that hung just before the end would pass.
        while self._seen.commanded_s < ended_s - _LAST_COMMAND_S and self._gap.check.passed:
            self._note_commands()
            yield
        vehicle.tell("idle", "the last step has ended")

    def _await_start(self) -> Iterator[None]:
        vehicle = self.vehicle
        while not (vehicle.now_s >= self.offered_s if self._on_rig else self._seen.armed):
            if vehicle.now_s - self.offered_s > self._start_timeout_s:
                raise FaultError(
                    "software",
                    f"armed no wheel within {self._start_timeout_s:g} s; if it needs longer, "
                    "raise start_timeout_s",
                )
            yield

    def _note_commands(self) -> None:
        """A program of ours that hangs ends the run. A board is watched to the end, and fails."""
        if self._on_rig:
            return
        vehicle, self._commanded_s = self.vehicle, max(self._commanded_s, self._seen.commanded_s)
        self._gap.note(vehicle.now_s - self._commanded_s, self._quiet_s, vehicle.t_s)
        if self._launched and not self._gap.check.passed:
            raise FaultError(
                "software",
                f"stopped commanding the wheels at {self._commanded_s - vehicle.armed_s:.2f} s: "
                f"no armed wheel got a command in the next {self._quiet_s:g} s",
            )
