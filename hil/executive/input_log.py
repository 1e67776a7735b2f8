"""All that reaches a flight from outside, and what it commands, written down for replay.

A message of the topic `inputs` holds some ticks, and the calls that came before each. A tick is,
as little-endian doubles: its time, how many gyro samples and fixes it has, the rows of `Inputs`
for the wheels, the gyro and the fixes, then the order to the wheels and a torque for each.
"""

from __future__ import annotations

import base64
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from hil.config.scenario import Slew
from hil.errors import FaultError
from hil.executive.executive import Flight
from hil.executive.messages import Command, Done, PlanAnswer
from hil.jit import Array, cell, cells

_HEAD, _ORDER = struct.Struct("<3d"), struct.Struct("<d")
_MOST_TICKS, _MOST_S = 25, 0.25  # in one message


class Call(Struct, tag=True):
    def apply(self, flight: Flight) -> None:
        raise NotImplementedError


class Fault(Call):
    source: str
    cause: str
    device: int | None = None  # if it was this one's driver that failed, and not a link

    def apply(self, flight: Flight) -> None:
        error = FaultError(self.source, self.cause)
        flight.fault(error) if self.device is None else flight.driver_failed(self.device, error)


class Stop(Call):
    cause: str
    at_once: bool = False
    for_good: bool = False  # no operator can reach the run any more

    def apply(self, flight: Flight) -> None:
        flight.attended &= not self.for_good
        flight.idle_now(self.cause) if self.at_once else flight.interrupt(self.cause)


class Operator(Call):
    ticket: int
    verb: str
    slew: Slew | None
    expires_s: float | None  # JSON has no infinity

    def apply(self, flight: Flight) -> None:
        expires_s = np.inf if self.expires_s is None else self.expires_s
        flight.obey(Command(self.ticket, self.verb, self.slew, expires_s))


class Cue(Call):
    """From a test that scripts the run."""

    verb: str
    text: str = ""

    def apply(self, flight: Flight) -> None:
        flight.cue(self.verb, self.text)


class Drivers(Call):
    """What they say in words."""

    waiting_for: list[str]
    errors: list[str]

    def apply(self, flight: Flight) -> None:
        flight.waiting_for, flight.triage.drive_errors[:] = self.waiting_for, self.errors


class Answer(Struct, tag=True):
    """A plan or a piece of work came back. A replay works it out again."""

    work: bool
    number: int


Entry = Fault | Stop | Operator | Cue | Drivers | Answer
_decode = msgspec.json.Decoder(list[tuple[int, Entry]]).decode


class Journal:
    """Everything is told to the flight through this. With no `send`, nothing is kept."""

    def __init__(self, flight: Flight, send: Callable[[dict[str, Any], float], None] | None):
        self._flight, self._send = flight, send
        inputs, count = flight.core.inputs, len(flight.setup.bench.wheels)
        self._counts = cell(inputs, "gyro_count"), cell(inputs, "fix_count")
        self._rows = cells(inputs.wheels[:count]), cells(inputs.gyro), cells(inputs.fixes)
        self._torques_nm = cells(flight.core.allocator.torque_nm[:count])
        self._batch = min(_MOST_TICKS, round(_MOST_S * flight.setup.scenario.rate_hz))
        self._said = Drivers([], [""] * count)
        self._ticks, self._data = 0, bytearray()
        self._calls: list[tuple[int, Entry]] = []
        self.tick = self._noted_tick if send else flight.tick

    def _note(self, entry: Entry) -> None:
        if self._send:
            self._calls.append((self._ticks, entry))

    def tell(self, call: Fault | Stop | Operator | Cue) -> None:
        self._note(call)
        call.apply(self._flight)

    def deliver(self, answer: PlanAnswer | Done) -> None:
        self._note(Answer(isinstance(answer, Done), answer.number))
        self._flight.deliver(answer)

    def _noted_tick(self, now_s: float) -> None:
        flight, data, said = self._flight, self._data, self._said
        if flight.waiting_for != said.waiting_for or flight.triage.drive_errors != said.errors:
            self._said = Drivers(flight.waiting_for.copy(), flight.triage.drive_errors.copy())
            self._note(self._said)
        wheels, gyro, fixes = self._rows
        gyro_count, fix_count = self._counts[0][0], self._counts[1][0]
        data += _HEAD.pack(now_s, gyro_count, fix_count)  # now, as the monitor edits the rows
        data += wheels
        data += gyro[: 5 * gyro_count]
        if fix_count:
            data += fixes[: 7 * fix_count]
        flight.tick(now_s)
        data += _ORDER.pack(flight.order)
        data += self._torques_nm
        self._ticks += 1

    def send_if_due(self, now_s: float) -> None:
        if self._send and (self._ticks >= self._batch or self._flight.done):
            calls = msgspec.json.encode(self._calls).decode()
            self._send({"packed": self._data, "calls": calls}, now_s)
            self._ticks, self._data, self._calls = 0, bytearray(), []


class Tick(NamedTuple):
    calls: list[Entry]
    now_s: float
    wheels: Array
    gyro: Array
    fixes: Array
    order: int
    torques_nm: Array


def ticks_of(message: dict[str, Any], wheel_count: int) -> Iterator[Tick]:
    """Raises ValueError if the message is not one of ours."""
    values = np.frombuffer(base64.b64decode(message["packed"]), "<f8")
    calls, index = _decode(message["calls"]), 0
    while len(values):
        now_s, gyro_count, fix_count = values[:3].tolist()
        rows, start = [], 3
        shapes = (wheel_count, 5), (gyro_count, 5), (fix_count, 7), (1, 1 + wheel_count)
        for count, width in shapes:
            end = start + int(count) * width
            rows.append(values[start:end].reshape(int(count), width))
            start = end
        wheels, gyro, fixes, (command,) = rows
        before = [call for at, call in calls if at == index]
        yield Tick(before, now_s, wheels, gyro, fixes, int(command[0]), command[1:])
        values, index = values[start:], index + 1
