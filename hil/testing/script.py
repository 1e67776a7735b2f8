"""A run that a test commands: what the fixture `hil_run` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import pytest

from hil.config.faults import Fault, require_injectable
from hil.errors import AbortError, InputError, NoSafePlanError
from hil.executive.input_log import Cue
from hil.executive.messages import FROM_TEST
from hil.executive.operator import Operator
from hil.executive.planning import require_commandable
from hil.executive.sequencer import GAVE_UP, HOLDING
from hil.limits import MAX_DURATION_S
from hil.runtime.job import Job
from hil.schema import convert
from hil.telemetry.commands import parse_slew
from hil.telemetry.sockets import Message
from hil.testing.runners import Runner
from hil.verdict.result import Result

__tracebackhide__ = True
_INSTANT_S = 1e-9
_SLEW_KEYS = "attitude_xyzw", "boresight", "direction"


def plain(values: dict[str, Any]) -> dict[str, Any]:
    """As a file would give them, though they may hold tuples, paths and NumPy's types."""

    def other(value: Any) -> Any:
        if isinstance(value, Path):
            return str(value)
        if hasattr(value, "tolist"):
            return value.tolist()
        raise InputError(f"a scenario cannot hold {value!r}")

    def listed(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: listed(each) for key, each in value.items()}
        return [listed(each) for each in value] if isinstance(value, list | tuple) else value

    table: dict[str, Any] = listed(msgspec.to_builtins(values, enc_hook=other))
    return table


def _require_time(name: str, seconds: float) -> None:
    if not 0 < seconds < math.inf:
        raise InputError(f"{name}: must be above 0 and finite, not {seconds}")


class Run:
    """Times are the run's own. Samples and events are the telemetry's `state` and `event` maps.

    Bad arguments raise InputError. A call that the run's end cuts short raises AbortError.
    """

    folder: Path
    """Holds `result.json`, `junit.xml`, `run.mcap` and `report.html`."""

    def __init__(self, job: Job, runner: Runner, finish: Callable[[], Result]) -> None:
        assert job.folder
        self.folder = job.folder
        self._job, self._runner, self._finish = job, runner, finish
        self._samples_after = self._events_after = -math.inf
        self._events: list[Message] = []  # since the last command, and not yet waited for
        self._t_s, self._moving, self._finished = 0.0, True, False
        self._stopped = self._gave_up = ""
        with runner.handling_signals():
            if job.info.watched:  # the run ends with its steps
                while runner.receive():
                    pass
            else:
                self._wait_for_goal()

    def slew(self, *, wait: bool = True, **keys: Any) -> None:
        """Slew to `attitude_xyzw`, or point `boresight` in `direction`, and hold there.

        The other keys are those of a scenario's slew step. Without `wait`, this returns once the
        slew is accepted. Raises NoSafePlanError if it is refused, which changes nothing.
        """
        self._require_scriptable()
        goal = {key: keys.pop(key) for key in _SLEW_KEYS if key in keys}
        step = parse_slew(plain({"to": goal, **keys}))
        require_commandable(self._job.setup, step)
        self._require_running()
        with self._runner.handling_signals():
            self._runner.send(Operator(FROM_TEST, "slew", step, None))
            for _, message in self._messages():
                self._require_running()
                if message.get("kind") == "refused":
                    raise NoSafePlanError(message["text"])
                if message.get("kind") == "accepted":
                    break
            self._events, self._moving, self._gave_up = [], True, ""
            if wait:
                self._wait_for_goal()

    def hold(self, duration_s: float) -> list[Message]:
        """Let any slew end, and hold its goal for this long. Returns that time's samples."""
        _require_time("duration_s", duration_s)
        if duration_s > MAX_DURATION_S:
            raise InputError(f"duration_s: must be at most {MAX_DURATION_S:g}, not {duration_s:g}")
        self._require_running()
        with self._runner.handling_signals():
            self._wait_for_goal()
            self._samples_after = self._runner.now()
            samples: list[Message] = []
            for topic, message in self._messages():
                self._require_running()
                if topic == "state":
                    samples.append(message)
                    held_s = message["t_s"] - samples[0]["t_s"] + self._job.setup.period_s
                    if held_s + _INSTANT_S >= duration_s:
                        break
        return samples

    def inject(self, device: str, kind: str, **keys: Any) -> None:
        """Begin a fault, with the keys of a scenario's. On hardware, this skips the test."""
        if "at_s" in keys:
            raise InputError("at_s: an injected fault begins at once")
        fault = convert(plain({"at_s": 0, "device": device, "kind": kind, **keys}), Fault)
        require_injectable(fault, self._job.setup.bench)
        self._require_running()
        if self._job.info.backend == "hardware":
            pytest.skip(f"the hardware backend injects no faults, and this needs {device} {kind}")
        with self._runner.handling_signals():
            details = "".join(f", {key} = {value}" for key, value in keys.items())
            self._runner.send(Cue("injected", f"injected: {device} {kind}{details}"))
            self._samples_after = self._events_after = self._runner.inject(fault)
            self._events = []

    def wait_until(self, condition: Callable[[Message], object], *, timeout_s: float) -> Message:
        """The first sample that meets `condition`. Raises TimeoutError.

        It is newer than the last command, and than any sample that an earlier call went through.
        """
        with self._runner.handling_signals():
            return next(
                message
                for topic, message in self._within(timeout_s, "sample met the condition")
                if topic == "state" and condition(message)
            )

    def wait_for_event(self, kind: str, source: str | None = None, *, timeout_s: float) -> Message:
        """The first such event since the last slew or injection. Raises TimeoutError.

        One that came during an earlier wait counts, but none is returned twice.
        """
        _require_time("timeout_s", timeout_s)
        wanted = f"'{kind}' event came" + (f" from {source}" if source else "")
        with self._runner.handling_signals():
            messages = self._within(timeout_s, wanted)
            while True:
                for index, event in enumerate(self._events):
                    if event["kind"] == kind and source in (None, event["source"]):
                        return self._events.pop(index)
                next(messages)

    def finish(self) -> dict[str, Any]:
        """Stop the run, and fail the test unless it passed. Returns what `result.json` holds."""
        self._finished = True
        result: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self._finish()))
        return result

    def _require_scriptable(self) -> None:
        if self._job.info.watched:
            raise InputError(
                "firmware takes no commands from a test, and its run ends with the scenario's "
                "steps; give hil_run the steps and faults as changes, and then call finish()"
            )

    def _require_running(self) -> None:
        self._require_scriptable()
        if self._finished or self._stopped:
            raise AbortError(self._ended())

    def _ended(self) -> str:
        if self._stopped and not self._finished:
            return f"the run has stopped: {self._stopped}"
        return "the run has ended"

    def _wait_for_goal(self) -> None:
        messages = self._messages()
        while self._moving:
            next(messages)
            self._require_running()
        if cause := self._gave_up:
            self._gave_up = ""
            raise NoSafePlanError(cause)

    def _within(self, timeout_s: float, wanted: str) -> Iterator[tuple[str, Message]]:
        _require_time("timeout_s", timeout_s)
        self._require_scriptable()
        began = self._runner.now()
        for topic, message in self._messages():
            yield topic, message
            if message["timestamp"] - began >= timeout_s:
                raise TimeoutError(f"no {wanted} in {timeout_s:g} s, up to {self._t_s:.2f} s")

    def _messages(self) -> Iterator[tuple[str, Message]]:
        """Each event, and the samples that are new enough. Raises AbortError at the run's end."""
        while not self._finished and (received := self._runner.receive()):
            topic, message = received
            self._t_s = message["t_s"]
            if topic == "event":
                self._note(message)
            if topic == "event" or message["timestamp"] > self._samples_after:
                yield received
        raise AbortError(self._ended())

    def _note(self, event: Message) -> None:
        if event["timestamp"] > self._events_after:
            self._events.append(event)
        if event["kind"] in ("fault", "stop"):
            self._stopped = self._stopped or event["text"]
        elif event["text"] == HOLDING:
            self._moving = False
        elif event["text"].endswith(GAVE_UP):
            self._gave_up = event["text"].removesuffix(GAVE_UP)
