"""A run from first reading to idle wheels: its modes. It has no clock and does no I/O."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hil.config.scenario import Slew, Sway
from hil.config.setup import Setup
from hil.errors import AbortError, DeviceError, FaultError, HilError, InputError
from hil.executive.messages import SCRIPT, Command, Done, PlanAnswer, Reply
from hil.executive.sequencer import Pilot
from hil.gnc.estimation.estimator import settled
from hil.gnc.guidance.interface import Motion
from hil.jit import bind, cell, cells
from hil.limits import MAX_LATENCY_S
from hil.outcome import ARMED, DISARMED, FAULTED, MODES, STOPPING, Ending
from hil.safety import stop_sequence as stopping
from hil.safety.core import command, observe
from hil.safety.detection import findings as found
from hil.safety.detection.words import estimate_trouble
from hil.safety.response import Triage, Verdict
from hil.safety.vehicle import Craft, Script
from hil.software.law_runner import LOCKSTEP_PATIENCE_S, REAL_TIME_PATIENCE_S, LawRunner
from hil.state import COAST

# What the wheels are told after a tick. Lost ones are always told to idle.
LEAVE, ARM, DRIVE, IDLE = range(4)

ASKING_FOR_RELEASE = "holding: take the table in hand, then `hil send release`"

_DEVICE_WAIT_S = 8.0
_SETTLE_WAIT_S = 30.0
_ARM_WAIT_S = 3.0
_IDLE_WAIT_S = 1.0
_VETTING_S = 5.0  # past its life, a commanded slew would take its sender by surprise


class Flight:
    """Fill `core.inputs`, call `tick`, then obey `order` and empty the craft's outbox."""

    def __init__(self, setup: Setup, *, may_arm: bool = True, realtime: bool = False) -> None:
        self.setup, self._may_arm = setup, may_arm
        self.attended = realtime  # an operator's commands can reach it
        self.craft = craft = Craft(setup)
        self.core = craft.core
        patience_s = REAL_TIME_PATIENCE_S if realtime else LOCKSTEP_PATIENCE_S
        self.law = LawRunner(setup, self.core, patience_s) if setup.scenario.law else None
        self.triage, self._pilot = Triage(craft), Pilot(craft, self.law)
        self.order = LEAVE
        self.waiting_for: list[str] = []  # what the drivers say, while the wheels are not driven
        self.ending: Ending | None = None
        self.flown = False  # every step, to its end
        self.done = False
        self._engaged = False  # arming has begun
        self._released = self._leaving = self._awaiting_reset = self._holding = False
        self._errand: Slew | None = None
        self._manual = False  # the operator has taken over from the script
        self._vetting: dict[int, Command] = {}
        self._blamed: dict[str, float] = {}  # each source at fault, and when it last was
        self._observe, self._command = bind(observe, self.core), bind(command, self.core)
        self._script: Iterator[None] = self._fly()

    def tick(self, now_s: float) -> None:
        self.craft.now_s = now_s
        if self._observe(now_s) and self.order in (ARM, DRIVE):
            self._act(self.triage.assess(may_carry_on=self.order == DRIVE))
        try:
            next(self._script)
        except StopIteration:
            self.done = True
        except FaultError as error:
            self.fault(error)
        except HilError as error:
            self._end(error)
        if not self._command():
            self.fault(FaultError("loop", "the controller's torque is not finite"))

    def fault(self, error: FaultError) -> None:
        """Before arming, a fault is a device that cannot be used."""
        known, self._blamed[error.source] = error.source in self._blamed, self.craft.now_s
        if known:
            return
        self.craft.tell("fault", str(error), error.source)
        self._released |= self._holding
        self._stop_for(error if self._engaged else DeviceError(str(error)))
        if self._engaged:
            self.core.mode = FAULTED

    def driver_failed(self, device: int, error: FaultError) -> None:
        """`device` counts through the wheels, the IMU and the trackers."""
        tracker = device - len(self.setup.bench.wheels) - 1
        if device in self.craft.lost_wheels or (
            tracker >= 0 and self.core.monitor.trackers.lost[tracker]
        ):
            return
        if self.order != DRIVE:
            self.fault(error)
        elif tracker >= 0:
            self._act(Verdict(self.triage.fail_tracker(tracker, error)))
        elif tracker == -1:
            self.core.monitor.gyro.failed = 1
            self.fault(error)
        else:
            self._act(self.triage.fail_wheels({device: (found.DRIVE_ERROR, error)}, True))

    def interrupt(self, cause: str) -> None:
        self._end(AbortError(cause))

    def idle_now(self, cause: str) -> None:
        """Skip what is left of the stop sequence."""
        self.interrupt(cause)
        if self.order in (ARM, DRIVE):
            self._script = self._idle()

    def _end(self, error: HilError) -> None:
        self.craft.tell("stop", str(error))
        self._leaving = True
        self._stop_for(error)

    def _stop_for(self, error: HilError) -> None:
        """Stop, unless that has begun. The first cause is the one that is kept."""
        self.ending = self.ending or Ending(error.exit_status, str(error))
        if self.core.mode == ARMED:
            self._script = self._stop()
            self.core.mode, self.core.reference.kind = STOPPING, COAST
        elif not self._engaged:
            self._script = iter(())

    def _act(self, verdict: Verdict) -> None:
        for error in verdict.faults:
            # Stored momentum may well turn a stopping body past its limit, as it was told.
            if self.core.mode == ARMED or self._holding or error.source != "body":
                self.fault(error)
        steps = self.setup.scenario.steps
        if verdict.lost_a_wheel and self.core.mode == ARMED:  # a slew's plan counted on it
            if self._manual:
                if self._errand or not self._pilot.scripted:
                    self._script = self._pilot.serve_operator(self._errand, None)
            elif isinstance(steps[self._pilot.index], Slew | Sway):
                self._pilot.rewind()
                self._script = self._finish(None)

    def deliver(self, answer: PlanAnswer | Done) -> None:
        if isinstance(answer, Done):
            self.craft.aside.deliver(answer)
        elif (vetted := self._vetting.pop(answer.number, None)) is None:
            self._pilot.deliver(answer)
        elif refusal := str(answer.error or "") or self._not_flying() or self._overdue(vetted):
            self._reply(vetted.ticket, False, refusal)
        else:
            self._take_over(vetted.slew, self._pilot.present_motion())
            self._reply(vetted.ticket, True, f"slewing, for {answer.duration_s:.1f} s")

    def _reply(self, ticket: int, accepted: bool, text: str) -> None:
        if ticket == SCRIPT:  # in order with the samples, so that those before it can be told
            self.craft.tell("accepted" if accepted else "refused", text)
        else:
            self.craft.outbox.append(Reply(ticket, accepted, text))

    def cue(self, verb: str, text: str) -> None:
        """After "stay", the run holds at the end of its steps and obeys a test until "finish"."""
        if verb == "stay":
            self._pilot.scripted = True
        elif verb == "finish" and self._manual and not self._not_flying():
            self._errand, self._script = None, self._finish(None)
        elif verb == "injected":
            self.craft.tell(verb, text)

    def obey(self, order: Command) -> None:
        """A reply goes into the outbox: for a slew, once it has been planned."""
        late = self.craft.now_s > order.expires_s
        if self._pilot.scripted and order.ticket != SCRIPT:
            if order.verb in ("slew", "resume"):
                self._reply(order.ticket, False, "a test is commanding this run")
                return
            if order.verb == "hold":  # or the test's next slew would undo it
                order = order._replace(verb="abort")
        if refusal := "it expired on its way" if late else self._refusal(order.verb):
            self._reply(order.ticket, False, refusal)
            return
        if order.slew is not None:
            self._vetting[self._pilot.ask(order.slew, self._pilot.present_motion())] = order
            return
        self.craft.tell("operator", f"commanded: {order.verb}")
        while self._vetting:  # or it would start after the later command
            ticket = self._vetting.popitem()[1].ticket
            self._reply(ticket, False, f"{order.verb} was commanded meanwhile")
        match order.verb:
            case "abort":
                self.interrupt("aborted by the operator")
            case "hold":
                self._take_over(None, None)
            case "resume":
                self._pilot.rewind()
                self._manual, self._script = False, self._finish(None)
            case "release":
                self._released = True
            case "reset":
                self._reset()
        self._reply(order.ticket, True, f"{order.verb}: done")

    def _overdue(self, order: Command) -> str:
        late = self.craft.now_s > order.expires_s + _VETTING_S
        return "its plan took too long, perhaps to compile; send it again" if late else ""

    def _not_flying(self) -> str:
        if self.core.mode == ARMED and self.order == DRIVE:
            return ""
        return "the run is " + (
            "still arming" if self.core.mode == ARMED else MODES[self.core.mode]
        )

    def _refusal(self, verb: str) -> str:
        if verb == "release":
            return "" if self._holding else "the run is not holding for the operator"
        if verb == "reset":
            if not self._awaiting_reset:
                return "the run is not waiting for a reset"
            lasting = [name for name, at_s in self._blamed.items() if self.craft.now_s - at_s < 0.5]
            causes = self.waiting_for + self.triage.complaints() + lasting
            return f"the fault is still there: {'; '.join(causes)}" if causes else ""
        if verb == "resume" and not self._manual:
            return "the run has not left its script"
        if verb == "slew" and self._vetting:
            return "another slew is being planned"
        return "" if verb == "abort" else self._not_flying()

    def _take_over(self, slew: Slew | None, start: Motion | None) -> None:
        self._manual, self._errand = True, slew
        self._script = self._pilot.serve_operator(slew, start)

    def _reset(self) -> None:
        self.ending, self.core.mode, self.order = None, DISARMED, LEAVE
        self._engaged = self._awaiting_reset = self._released = self._manual = False
        self._blamed.clear()
        self._pilot.index = min(self._pilot.index, len(self.setup.scenario.steps) - 1)
        self._pilot.rewind()
        self.flown, self._script = False, self._fly()

    def _fly(self) -> Script[None]:
        yield from self._settle()
        duration_s = yield from self._pilot.rehearse()
        self.craft.tell("ready", f"the estimate has settled; the steps take {duration_s:.1f} s")
        if not self._may_arm:
            raise InputError("the devices work and the plan is safe; add --arm to move the wheels")
        if self.law:
            self.law.renew()
        yield  # compiling a guide or making a law may have taken any time
        yield from self._settle()
        yield from self._arm()
        yield from self._finish(self._pilot.measured_motion())

    def _finish(self, start: Motion | None) -> Script[None]:
        yield from self._pilot.fly_steps(start)
        self.triage.require_known_end()
        self.flown = True
        if self._pilot.scripted and not self._manual:
            self._manual, self._errand, end = True, None, self._pilot.present_motion()
            yield from self._pilot.serve_operator(None, None if any(end.rate_rad_s) else end)
        self.core.mode = STOPPING
        yield from self._stop()

    def _settle(self) -> Script[None]:
        craft, began_s, estimator = self.craft, self.craft.now_s, self.core.estimator
        period_s = 1 / max(tracker.rate_hz for tracker in craft.bench.trackers)
        started, used_s = cell(estimator, "started"), cell(estimator.gate, "used_s")
        armed, is_settled = cells(self.core.inputs.wheels)[3::5], settled(estimator)
        while True:
            if craft.started_s is None and started[0]:
                craft.started_s = craft.now_s
            # A drive whose last host died may still be holding its torque.
            stray = any(armed)
            self.order = IDLE if stray and self._may_arm else LEAVE
            fresh = craft.now_s - used_s[0] < 3 * period_s + MAX_LATENCY_S
            ready = fresh and not (stray or self.waiting_for) and is_settled()
            if ready and not self.triage.complaints():
                return
            waited_s = craft.now_s - began_s
            if self.waiting_for and waited_s > _DEVICE_WAIT_S + period_s:
                raise DeviceError("\n".join(self.waiting_for))
            if waited_s > _SETTLE_WAIT_S + 10 * period_s:
                complaints = "\n".join(self.triage.complaints())
                raise DeviceError(complaints or estimate_trouble(estimator, craft.bench))
            yield

    def _arm(self) -> Script[None]:
        craft, began_s, count = self.craft, self.craft.now_s, len(self.setup.bench.wheels)
        if complaints := self.triage.complaints():  # since it settled
            raise DeviceError("\n".join(complaints))
        self.order, self.core.mode, self._engaged = ARM, ARMED, True
        craft.tell("arming", "arming the wheels")
        yield
        while not self.core.inputs.wheels[:count, 3].all():
            if craft.now_s - began_s > _ARM_WAIT_S:
                raise DeviceError("\n".join(self.waiting_for) or "a wheel does not arm")
            yield
        self.order, self.core.monitor.driving, self._pilot.armed_s = DRIVE, 1, craft.now_s
        self.core.surroundings.running = 1
        craft.tell("armed", "the wheels are armed")

    def _stop(self) -> Script[None]:
        craft, spec = self.craft, self.setup.bench.stop
        self.core.step = -1
        if self.order == DRIVE:
            craft.tell("stop", "stopping")
            if spec.brake:
                yield from stopping.brake(craft)
            yield from self._hand_over()
            if spec.wheels == "ramp":
                yield from stopping.spin_down(craft)
        yield from self._idle()
        yield from self._await_reset()

    def _hand_over(self) -> Script[None]:
        craft, above_deg_s = self.craft, self.setup.bench.stop.hold_above_deg_s
        rate_rad_s = stopping.free_rate_rad_s(craft)
        if rate_rad_s > 2 * stopping.rest_rate_rad_s(craft.bench):
            rate = f"{math.degrees(rate_rad_s):.2g} deg/s"
            craft.tell("warning", f"the table will turn at {rate} once the wheels stop")
        able = craft.steerable and not self.core.monitor.gyro.failed
        if (
            above_deg_s is not None
            and math.degrees(rate_rad_s) >= above_deg_s
            and self.attended
            and able
        ):
            craft.tell("operator", ASKING_FOR_RELEASE)
            self._holding = True
            yield from stopping.hold(craft, lambda: self._released or not self.attended)
            self._holding = False

    def _idle(self) -> Script[None]:
        core, craft, began_s = self.core, self.craft, self.craft.now_s
        unsure, self._holding = self.order == ARM, False  # then "not armed" may be old news
        self.order, core.reference.kind, core.monitor.driving, core.step = IDLE, COAST, 0, -1
        armed, silence_s = (
            core.inputs.wheels[: len(craft.bench.wheels), 3],
            core.monitor.wheels.silence_s,
        )
        yield
        while craft.now_s - began_s < _IDLE_WAIT_S and (unsure or armed.any()):
            yield
        for index in armed.nonzero()[0]:
            name, words = (
                craft.bench.wheels[index].name,
                "told to idle, but did not confirm it; cut its power",
            )
            if index in craft.lost_wheels and silence_s[index] > _IDLE_WAIT_S:
                craft.tell("warning", f"{name}: {words}", name)
            else:
                self._blamed.pop(name, None)
                self.fault(FaultError(name, words))
        craft.tell(
            "idle",
            f"the {'other ' if armed.any() else ''}wheels are idle"
            if not armed.all()
            else "no wheel is known to be idle",
        )
        if core.mode != FAULTED:
            core.mode = DISARMED

    def _await_reset(self) -> Script[None]:
        craft, wait_s = self.craft, self.setup.scenario.safety.reset_wait_s
        if self.core.mode != FAULTED or self._leaving or not (wait_s and self.attended):
            return
        craft.tell("operator", f"waiting {wait_s:g} s for `hil send reset`")
        craft.renew()
        self.triage.renew()
        until_s, self._awaiting_reset = craft.now_s + wait_s, True
        while craft.now_s < until_s and self.attended and not self._leaving:
            yield
