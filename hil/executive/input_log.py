"""The input log: all that reaches the executive from outside, and what it commands, for replay.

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

from hil.errors import AbortError, FaultError
from hil.executive.executive import Executive
from hil.executive.messages import Done, PlanAnswer
from hil.executive.operator import CommandHandler, Operator
from hil.executive.software_log import LoggedLink
from hil.jit import Array, cell, cells
from hil.software.link import Heard, Link
from hil.state import GYRO_COLUMNS, SENSOR_COLUMNS, WHEEL_COLUMNS

_HEAD, _ORDER = struct.Struct("<3d"), struct.Struct("<d")
_MOST_TICKS, _MOST_S = 25, 0.25  # in one message


class Fault(Struct, tag=True):
    source: str
    cause: str
    device: int | None = None  # if it was this one's driver that failed, and not a link


class Stop(Struct, tag=True):
    cause: str
    at_once: bool = False
    for_good: bool = False  # no operator can reach the run any more


class Cue(Struct, tag=True):
    """From a test that scripts the run."""

    verb: str
    text: str = ""


class Drivers(Struct, tag=True):
    """What they say in words."""

    waiting_for: list[str]
    errors: list[str]


class Auxiliary(Struct, tag=True):
    """The next tick's rows of `Inputs.auxiliary`, for a bench that has such sensors."""

    packed: bytes


class Answer(Struct, tag=True):
    """A plan or a piece of work came back. A replay works it out again."""

    work: bool
    number: int


Call = Fault | Stop | Operator | Cue | Drivers | Auxiliary
Entry = Call | Answer | Heard
_decode = msgspec.json.Decoder(list[tuple[int, Entry]]).decode


class InputLog:
    """Everything is told to the executive through this. With no `send`, nothing is kept."""

    def __init__(self, executive: Executive, send: Callable[[dict[str, Any], float], None] | None):
        self._executive, self._vehicle, self.send = executive, executive.vehicle, send
        self._commands = CommandHandler(executive)
        inputs, count = executive.core.inputs, len(executive.setup.bench.wheels)
        self._gyro_count, self._fix_count = cell(inputs, "gyro_count"), cell(inputs, "fix_count")
        self._auxiliary_count = cell(inputs, "auxiliary_count")
        self._rows = cells(inputs.wheels[:count]), cells(inputs.gyro), cells(inputs.fixes)
        self._torques_nm = cells(executive.core.allocator.torque_nm[:count])
        self._batch = min(_MOST_TICKS, round(_MOST_S * executive.setup.scenario.rate_hz))
        self._said = Drivers([], [""] * count)
        self._ticks, self._data = 0, bytearray()
        self._calls: list[tuple[int, Entry]] = []

    def _note(self, entry: Entry) -> None:
        if self.send:
            self._calls.append((self._ticks, entry))

    def connect(self, link: Link) -> None:
        """Give hosted software its link."""
        assert self._executive.hosted
        self._executive.hosted.link = LoggedLink(link, self._note) if self.send else link

    def tell(self, call: Call) -> None:
        self._note(call)
        executive, inputs = self._executive, self._executive.core.inputs
        match call:
            case Fault(source, cause, device):
                executive.respond(
                    executive.response.driver_failed(device, FaultError(source, cause))
                )
            case Stop(cause, at_once, for_good):
                executive.attended &= not for_good
                executive.abort(AbortError(cause), idle_now=at_once)
            case Operator():
                self._commands.obey(call)
            case Cue(verb, text):
                self._commands.cue(verb, text)
            case Drivers(waiting_for, errors):
                self._vehicle.waiting_for, self._vehicle.drive_errors[:] = waiting_for, errors
            case Auxiliary(packed):
                rows = np.frombuffer(packed, "<f8").reshape(-1, SENSOR_COLUMNS)
                inputs.auxiliary_count, inputs.auxiliary[: len(rows)] = len(rows), rows

    def deliver(self, answer: PlanAnswer | Done) -> None:
        self._note(Answer(isinstance(answer, Done), answer.number))
        self._commands.deliver(answer)

    def note_samples(self, now_s: float) -> None:
        """Straight after the read, as fault detection edits the rows."""
        vehicle, data, said = self._vehicle, self._data, self._said
        if vehicle.waiting_for != said.waiting_for or vehicle.drive_errors != said.errors:
            self._said = Drivers(vehicle.waiting_for.copy(), vehicle.drive_errors.copy())
            self._note(self._said)
        wheels, gyro, fixes = self._rows
        gyro_count, fix_count = self._gyro_count[0], self._fix_count[0]
        data += _HEAD.pack(now_s, gyro_count, fix_count)
        data += wheels
        data += gyro[: GYRO_COLUMNS * gyro_count]
        if fix_count:
            data += fixes[: SENSOR_COLUMNS * fix_count]
        if auxiliary_count := self._auxiliary_count[0]:
            self._note(Auxiliary(vehicle.core.inputs.auxiliary[:auxiliary_count].tobytes()))

    def note_commands(self) -> None:
        self._data += _ORDER.pack(self._vehicle.order)
        self._data += self._torques_nm
        self._ticks += 1

    def send_if_due(self, now_s: float) -> None:
        if self.send and (self._ticks >= self._batch or self._executive.done):
            calls = msgspec.json.encode(self._calls).decode()
            self.send({"packed": self._data, "calls": calls}, now_s)
            self._ticks, self._data, self._calls = 0, bytearray(), []


class LoggedTick(NamedTuple):
    calls: list[Entry]
    now_s: float
    wheels: Array
    gyro: Array
    fixes: Array
    order: int
    torques_nm: Array


def ticks_of(message: dict[str, Any], wheel_count: int) -> Iterator[LoggedTick]:
    """Raises ValueError if the message is not one of ours."""
    values = np.frombuffer(base64.b64decode(message["packed"]), "<f8")
    calls, index = _decode(message["calls"]), 0
    while len(values):
        now_s, gyro_count, fix_count = values[:3].tolist()
        rows, start = [], 3
        shapes = (
            (wheel_count, WHEEL_COLUMNS),
            (gyro_count, GYRO_COLUMNS),
            (fix_count, SENSOR_COLUMNS),
            (1, 1 + wheel_count),
        )
        for count, width in shapes:
            end = start + int(count) * width
            rows.append(values[start:end].reshape(int(count), width))
            start = end
        wheels, gyro, fixes, (command,) = rows
        before = [call for at, call in calls if at == index]
        yield LoggedTick(before, now_s, wheels, gyro, fixes, int(command[0]), command[1:])
        values, index = values[start:], index + 1
