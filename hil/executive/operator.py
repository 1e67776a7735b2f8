"""Obeying or refusing the commands of an operator, or of a test."""

from __future__ import annotations

from msgspec import Struct

from hil.config.doubts import quaternion_doubts
from hil.errors import AbortError
from hil.executive.executive import Executive
from hil.executive.messages import FROM_TEST, Done, PlanAnswer, Reply
from hil.executive.modes import Mode, Trigger
from hil.executive.steps.slew import Slew
from hil.outcome import MODES

_PLANNING_S = 5.0  # past its life, a commanded slew would take its sender by surprise
_RECENT_S = 0.5  # a fault that was seen this lately is still there


class Operator(Struct, tag=True):
    ticket: int
    verb: str
    slew: Slew | None
    expires_s: float | None  # on the loop's clock

    def is_past(self, now_s: float, grace_s: float = 0.0) -> bool:
        return self.expires_s is not None and now_s > self.expires_s + grace_s


class CommandHandler:
    """Each reply goes into the outbox: for a slew, once it has been planned."""

    def __init__(self, executive: Executive) -> None:
        self._executive, self._vehicle = executive, executive.vehicle
        self._sequencer = executive.sequencer
        self._planning: dict[int, Operator] = {}  # slews, by the number of their plan

    def obey(self, command: Operator) -> None:
        executive, verb = self._executive, command.verb
        if self._sequencer.scripted and command.ticket != FROM_TEST:
            if verb in ("slew", "resume"):
                self._reply(command, False, "a test is commanding this run")
                return
            if verb == "hold":  # or the test's next slew would undo it
                verb = "abort"
        late = command.is_past(self._vehicle.now_s)
        if refusal := "it expired on its way" if late else self._refusal(verb):
            self._reply(command, False, refusal)
            return
        if command.slew is not None:
            self._planning[executive.follower.ask(command.slew, self._vehicle.present_motion())] = (
                command
            )
            return
        self._vehicle.tell("operator", f"commanded: {verb}")
        while self._planning:  # or it would start after the later command
            self._reply(self._planning.popitem()[1], False, f"{verb} was commanded meanwhile")
        match verb:
            case "abort":
                executive.abort(AbortError("aborted by the operator"))
            case "hold":
                self._sequencer.slew = self._sequencer.start = None
                executive.fire(Trigger.TAKE_CONTROL)
            case "resume":
                self._sequencer.rewind()
                executive.fire(Trigger.RESUME)
            case "release":
                executive.fire(Trigger.RELEASE)
            case "reset":
                executive.reset()
        self._reply(command, True, f"{verb}: done")

    def cue(self, verb: str, text: str) -> None:
        """After "stay", the run holds at the end of its steps and obeys a test until "finish"."""
        sequencer = self._sequencer
        if verb == "stay":
            sequencer.scripted = sequencer.awaits_test = True
        elif verb == "finish" and self._executive.fire(Trigger.RESUME):
            sequencer.awaits_test, sequencer.start = False, None
        elif verb == "injected":
            self._vehicle.tell(verb, text)

    def deliver(self, answer: PlanAnswer | Done) -> None:
        """A commanded slew begins only if its plan is safe. Other answers are the follower's."""
        if isinstance(answer, Done) or answer.number not in self._planning:
            self._executive.follower.deliver(answer)
            return
        command = self._planning.pop(answer.number)
        refusal = str(answer.error or "") or self._not_in_control()
        if not refusal and command.is_past(self._vehicle.now_s, _PLANNING_S):
            refusal = "its plan took too long, perhaps to compile; send it again"
        if not refusal:
            self._sequencer.slew, self._sequencer.start = (
                command.slew,
                self._vehicle.present_motion(),
            )
            self._executive.fire(Trigger.TAKE_CONTROL)
        text, doubts = f"slewing, for {answer.duration_s:.1f} s", quaternion_doubts(command.slew)
        self._reply(command, not refusal, "; warning: ".join([refusal or text, *doubts]))
        for doubt in () if refusal else doubts:
            self._vehicle.tell("warning", f"commanded: {doubt}")

    def _reply(self, command: Operator, accepted: bool, text: str) -> None:
        if command.ticket == FROM_TEST:  # as an event, to keep its place among the samples
            self._vehicle.tell("accepted" if accepted else "refused", text)
        else:
            self._executive.outbox.append(Reply(command.ticket, accepted, text))

    def _not_in_control(self) -> str:
        executive = self._executive
        if executive.accepts(Trigger.TAKE_CONTROL):
            return ""
        arming = executive.mode is Mode.ARMING
        return f"the run is {'still arming' if arming else MODES[executive.core.mode]}"

    def _refusal(self, verb: str) -> str:
        executive, vehicle = self._executive, self._vehicle
        if verb == "release":
            return (
                ""
                if executive.accepts(Trigger.RELEASE)
                else "the run is not holding for the operator"
            )
        if verb == "reset":
            if not executive.accepts(Trigger.RESET):
                return "the run is not waiting for a reset"
            recent = [
                name for name, at_s in executive.faults.items() if vehicle.now_s - at_s < _RECENT_S
            ]
            causes = vehicle.waiting_for + executive.response.complaints() + recent
            return f"the fault is still there: {'; '.join(causes)}" if causes else ""
        if verb == "resume" and executive.mode is Mode.RUNNING:
            return "the run has not left its script"
        if verb == "slew" and self._planning:
            return "another slew is being planned"
        return "" if verb == "abort" else self._not_in_control()
