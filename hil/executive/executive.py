"""The executive: a run's state machine, and the stages of the tick that depend on it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from hil.config.setup import Setup
from hil.errors import DeviceError, FaultError, HilError, InputError
from hil.executive import modes, stages, starting
from hil.executive.follower import Follower
from hil.executive.messages import Outgoing
from hil.executive.modes import Mode, Trigger
from hil.executive.sequencer import Sequencer
from hil.jit import bind, cell
from hil.outcome import Ending
from hil.safety import stop_sequence
from hil.safety.response import FaultResponse, Response
from hil.safety.vehicle import Activity, Vehicle
from hil.safety.warnings_only import WarningsOnly
from hil.software.hosted import Hosted
from hil.software.law_runner import LOCKSTEP_PATIENCE_S, REAL_TIME_PATIENCE_S, LawRunner
from hil.software.seam import FlightSoftware, OurSoftware
from hil.state import ARM, COAST, DRIVE, LAW, LEAVE

ModeActivity = Activity[Trigger | None]
"""What a mode does. It returns the trigger that ends it, where None stands for DONE."""


class Executive:
    """Whoever ticks it also empties its `outbox`."""

    def __init__(self, setup: Setup, *, may_arm: bool = True, realtime: bool = False) -> None:
        self.setup, self._may_arm = setup, may_arm
        self.attended = realtime  # an operator's commands can reach it
        self.outbox: list[Outgoing] = []
        self.vehicle = vehicle = Vehicle(setup, self.outbox.append)
        self.core = core = vehicle.core
        patience_s = REAL_TIME_PATIENCE_S if realtime else LOCKSTEP_PATIENCE_S
        spec = setup.scenario.hosted
        responder = WarningsOnly if spec and spec.own_fault_handling else FaultResponse
        self.response = responder(vehicle)
        self.follower = Follower(vehicle, self.outbox)
        self.sequencer = Sequencer(self.follower)
        self.law = LawRunner(vehicle, patience_s) if setup.scenario.law else None
        self.hosted = Hosted(vehicle, self.sequencer.goal_xyzw) if spec else None
        self._ours: FlightSoftware = OurSoftware(bind(stages.control, core))
        self._under_test: FlightSoftware = self.hosted or self.law or self._ours
        self._kind, self._taken_over = cell(core.reference, "kind"), cell(core, "taken_over")
        self.ending: Ending | None = None  # the first cause of a stop
        self.faults: dict[str, float] = {}  # each source at fault, and when it last was
        self.completed = False  # every step, to its end
        self.done = self._aborted = False
        self._has_auxiliary = bool(setup.bench.auxiliary)
        self._estimate, self._detect = bind(stages.estimate, core), bind(stages.detect, core)
        self._guard = bind(stages.guard, core)
        self._enter(Mode.STARTING)

    def law_timed(self) -> contextlib.AbstractContextManager[None]:
        """Within this, a lab's law that hangs is interrupted."""
        return self.law.interruptible() if self.law else contextlib.nullcontext()

    # The stages, in the order of the tick.

    def estimate(self, now_s: float) -> None:
        self.vehicle.now_s = now_s
        if self.hosted:
            self.hosted.take_samples()
        self._estimate(now_s)

    def detect_faults(self) -> None:
        if self._detect() and self.vehicle.order in (ARM, DRIVE):
            self.respond(self.response.assess())
        if self._has_auxiliary:
            self.respond(self.response.assess_auxiliary())

    def run_flight_software(self) -> None:
        """The mode sets the reference, or ends so that the next does. Software then follows it."""
        try:
            next(self._activity)
            if self._under_test is not self._ours and self._hand_over():
                self._under_test.step()
                return
        except StopIteration as end:
            if self.fire(end.value or Trigger.DONE):
                self.run_flight_software()
                return
            self.done = True
        except FaultError as error:
            self.fault(error)
        except HilError as error:
            self.abort(error)
        self._ours.step()

    def _hand_over(self) -> bool:
        """Whether this tick's torque is the lab's."""
        if self.hosted is None:
            return bool(self._kind[0] == LAW)
        held = self._taken_over[0] = self.mode is Mode.MANUAL and self.sequencer.operator_holds
        if held:
            self.hosted.exchange()  # so that its estimate is whole when the operator resumes
        return self.mode in (Mode.RUNNING, Mode.MANUAL) and not held

    def guard(self) -> None:
        if not self._guard():
            self.fault(FaultError("loop", "the controller's torque is not finite"))

    # The changes of mode.

    def accepts(self, trigger: Trigger) -> bool:
        return trigger in modes.TRANSITIONS[self.mode]

    def fire(self, trigger: Trigger) -> bool:
        """Returns whether a mode was entered."""
        if accepted := self.accepts(trigger):
            self._enter(modes.TRANSITIONS[self.mode][trigger])
        return accepted

    def _enter(self, mode: Mode) -> None:
        """Its activity does not begin until the flight software next runs."""
        self.mode, self._activity = mode, _ACTIVITIES[mode](self)
        self.core.mode = modes.published(mode, faulted=bool(self.faults))

    def fault(self, error: FaultError) -> None:
        """Before arming, a fault is a device that cannot be used."""
        known, self.faults[error.source] = error.source in self.faults, self.vehicle.now_s
        if not known:
            self.vehicle.tell("fault", str(error), error.source)
            early = self.mode in modes.BEFORE_ARMING
            self._stop(Trigger.FAULT, DeviceError(str(error)) if early else error)

    def abort(self, error: HilError, *, idle_now: bool = False) -> None:
        """With `idle_now`, what is left of the stop sequence is skipped."""
        self.vehicle.tell("stop", str(error))
        self._aborted = True
        self._stop(Trigger.ABORT, error)
        if idle_now:
            self.fire(Trigger.IDLE_NOW)

    def _stop(self, trigger: Trigger, cause: HilError) -> None:
        self.ending = self.ending or Ending(cause.exit_status, str(cause))
        if self.mode in modes.ARMED:
            self.core.reference.kind = COAST  # until the stop sequence begins
        self.fire(trigger)
        self.core.mode = modes.published(self.mode, faulted=bool(self.faults))

    def respond(self, response: Response) -> None:
        holding = self.mode is Mode.AWAITING_RELEASE
        for error in response.faults:
            # Stored momentum may well turn a stopping body past its limit, as it was told.
            if self.mode in modes.ARMED or holding or error.source != "body":
                self.fault(error)
        lost = response.lost_a_wheel and self.accepts(Trigger.WHEEL_LOST)
        if lost and self.sequencer.plan_again(manual=self.mode is Mode.MANUAL):
            self.fire(Trigger.WHEEL_LOST)

    def reset(self) -> None:
        self.ending, self.completed, self.vehicle.order = None, False, LEAVE
        self.faults.clear()
        self.sequencer.rewind()
        self.fire(Trigger.RESET)

    # The modes' activities.

    def _start(self) -> Activity[None]:
        yield from starting.settle(self.vehicle, self.response, may_arm=self._may_arm)
        duration_s = yield from self.follower.rehearse(self.sequencer.index)
        self.vehicle.tell("ready", f"the estimate has settled; the steps take {duration_s:.1f} s")
        if not self._may_arm:
            raise InputError("the devices work and the plan is safe; add --arm to move the wheels")
        yield from self._under_test.start()
        yield  # compiling a guide or starting the software may have taken any time
        yield from starting.settle(self.vehicle, self.response, may_arm=self._may_arm)

    def _arm(self) -> Activity[None]:
        yield from starting.arm(self.vehicle)
        self.vehicle.armed_s = self.vehicle.now_s
        self.sequencer.start = self.vehicle.measured_motion()

    def _run(self) -> ModeActivity:
        yield from self.sequencer.run_steps()
        if self.hosted and not self.sequencer.awaits_test:
            yield from self.hosted.finish()
        self.response.require_known_end()
        self.completed = True
        return Trigger.TAKE_CONTROL if self.sequencer.hand_over_to_test() else None

    def _brake(self) -> ModeActivity:
        self.core.step = -1
        self.vehicle.tell("stop", "stopping")
        self.response.before_stop()
        if self.setup.bench.stop.brake:
            yield from stop_sequence.brake(self.vehicle)
        needed = stop_sequence.needs_operator(self.vehicle)
        return Trigger.NEEDS_OPERATOR if needed and self.attended else None

    def _spin_down(self) -> Activity[None]:
        if self.setup.bench.stop.wheels == "ramp":
            yield from stop_sequence.spin_down(self.vehicle)

    def _idle(self) -> ModeActivity:
        def fault_anew(error: FaultError) -> None:
            self.faults.pop(error.source, None)
            self.fault(error)

        self.core.step = -1
        yield from stop_sequence.idle(self.vehicle, fault_anew)
        yield from self._under_test.stop()
        may_reset = self.setup.scenario.safety.reset_wait_s and self.attended and not self._aborted
        return Trigger.NEEDS_OPERATOR if self.faults and may_reset else None

    def _await_reset(self) -> Activity[None]:
        vehicle, wait_s = self.vehicle, self.setup.scenario.safety.reset_wait_s
        vehicle.tell("operator", f"waiting {wait_s:g} s for `hil send reset`")
        vehicle.renew()
        self.response.renew()
        until_s = vehicle.now_s + wait_s
        while vehicle.now_s < until_s and self.attended:
            yield

    def _end(self) -> Activity[None]:
        yield from ()


_ACTIVITIES: dict[Mode, Callable[[Executive], ModeActivity]] = {
    Mode.STARTING: Executive._start,
    Mode.CANCELLED: Executive._end,
    Mode.ARMING: Executive._arm,
    Mode.RUNNING: Executive._run,
    Mode.MANUAL: lambda self: self.sequencer.serve_operator(),
    Mode.BRAKING: Executive._brake,
    Mode.AWAITING_RELEASE: lambda self: stop_sequence.hold(self.vehicle, lambda: self.attended),
    Mode.SPINNING_DOWN: Executive._spin_down,
    Mode.IDLING: Executive._idle,
    Mode.AWAITING_RESET: Executive._await_reset,
    Mode.FINISHED: Executive._end,
}
