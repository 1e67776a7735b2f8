"""One tick with its I/O: read the devices, fly, write the wheels, publish."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Sequence
from typing import TypeVar

from hil.errors import FaultError, HilError
from hil.executive.executive import ARM, DRIVE, IDLE, Flight
from hil.executive.input_log import Fault, Journal
from hil.executive.messages import Outgoing
from hil.jit import bind, cell, cells
from hil.outcome import Event
from hil.ports import Clock, Device, Rig
from hil.state import MAX_SAMPLES
from hil.telemetry.stream import Stream
from hil.verdict import timing
from hil.verdict.scoring import scorer
from hil.verdict.status import Board

T = TypeVar("T")
_FIVE, _SEVEN = struct.Struct("5d"), struct.Struct("7d")
_pack_five, _FIVE_BYTES = _FIVE.pack_into, _FIVE.size
_REPEAT_S = 0.1  # between requests to arm or to idle


class Loop:
    """A driver or a link that raises is a fault, and the other devices are still served."""

    def __init__(
        self, flight: Flight, rig: Rig, clock: Clock, board: Board, stream: Stream | None
    ) -> None:
        self._flight, self._rig, self._clock, self._stream = flight, rig, clock, stream
        core, bench = flight.core, flight.setup.bench
        self._names = [spec.name for _, spec in bench.devices()]
        self._wheels, self._trackers = tuple(enumerate(rig.wheels)), tuple(enumerate(rig.trackers))
        inputs = core.inputs
        self._wheel_rows, self._gyro_rows = cells(inputs.wheels), cells(inputs.gyro)
        self._fix_rows = cells(inputs.fixes)
        self._gyro_count, self._fix_count = cell(inputs, "gyro_count"), cell(inputs, "fix_count")
        self._torques_nm = cells(core.allocator.torque_nm)
        self.journal = Journal(flight, stream.inputs if stream else None)
        self.outbox = flight.craft.outbox
        self._live = cell(board, "live")
        self._repeated: tuple[object, float] = None, 0.0  # the last arm or idle, and when
        self._note = scorer(flight.craft, board, rig.truth)
        self.count_timing = bind(timing.count, board.timing)
        if stream:
            stream.attach(flight.setup, core, board, rig.truth)

    def tick(self) -> None:
        flight, stream = self._flight, self._stream
        self.pump()
        self._read()
        now_s = self._clock()
        if flight.order != DRIVE:
            flight.waiting_for = self._waiting_for()
        self.journal.tick(now_s)
        if flight.order == DRIVE:
            self._drive(now_s)
        elif flight.order in (ARM, IDLE):
            self._switch(flight.order, now_s)
        if stream:
            stream.slow_topics(now_s)
            self.journal.send_if_due(now_s)
        if flight.craft.started_s is not None:
            self._note(now_s - flight.craft.started_s)
            if stream:
                stream.state(now_s)

    def take_outbox(self) -> list[Outgoing]:
        """Publishes the events among them."""
        items = self.outbox.copy()
        self.outbox.clear()
        for item in items:
            if self._stream and isinstance(item, Event):
                self._stream.event(item, self._clock())
        return items

    def pump(self) -> None:
        for link in self._rig.links:
            try:
                link.pump()
            except Exception as error:
                self.journal.tell(_as_fault("loop", error))

    def _blame(self, device: int, error: Exception) -> None:
        self.journal.tell(_as_fault(self._names[device], error, device))

    def _read(self) -> None:
        errors, rows = self._flight.triage.drive_errors, self._wheel_rows
        for index, wheel in self._wheels:
            try:
                now = wheel.read()
                errors[index] = fault = now.fault
                # As floats, since packing anything else takes twice as long.
                valid, armed = 1.0 if now.valid else 0.0, 1.0 if now.armed else 0.0
                _pack_five(
                    rows,
                    index * _FIVE_BYTES,
                    now.time_s,
                    valid,
                    now.speed_rad_s,
                    armed,
                    1.0 if fault else 0.0,
                )
            except Exception as error:
                self._blame(index, error)
        count, rows = 0, self._gyro_rows
        try:
            for gyro in _newest(self._rig.imu.read(), MAX_SAMPLES):
                x, y, z = gyro.rate_rad_s
                _pack_five(
                    rows, count * _FIVE_BYTES, gyro.time_s, 1.0 if gyro.valid else 0.0, x, y, z
                )
                count += 1
        except Exception as error:
            self._blame(len(errors), error)
        self._gyro_count[0], count = count, 0
        for index, tracker in self._trackers:
            try:
                if fixes := tracker.read():
                    for fix in _newest(fixes, MAX_SAMPLES // len(self._trackers)):
                        values = fix.time_s, fix.valid, index, *fix.attitude_xyzw
                        _SEVEN.pack_into(self._fix_rows, count * _SEVEN.size, *values)
                        count += 1
            except Exception as error:
                self._blame(len(errors) + 1 + index, error)
        self._fix_count[0] = count

    def _waiting_for(self) -> list[str]:
        devices: list[Device] = [*self._rig.wheels, self._rig.imu, *self._rig.trackers]
        answers = zip(self._names, (device.waiting_for() for device in devices), strict=True)
        return [f"{name}: {answer}" for name, answer in answers if answer]

    def _drive(self, now_s: float) -> None:
        lost, torques_nm = self._flight.craft.lost_wheels, self._torques_nm
        for index, wheel in self._wheels:
            try:
                if index not in lost:
                    wheel.set_torque(torques_nm[index])
            except Exception as error:
                self._blame(index, error)
        if lost:
            self._repeat(IDLE, sorted(lost), now_s)

    def _switch(self, order: int, now_s: float) -> None:
        self._live[0] = 1
        if not self._repeat(order, range(len(self._rig.wheels)), now_s) and order == ARM:
            self._drive(now_s)  # zeros, which keep the watchdogs of armed wheels fed

    def _repeat(self, order: int, wheels: Sequence[int], now_s: float) -> bool:
        """Tell wheels to arm or to idle, unless they have just been told."""
        if (order, wheels) == self._repeated[0] and now_s - self._repeated[1] < _REPEAT_S:
            return False
        self._repeated = (order, wheels), now_s
        for index in wheels:
            try:
                self._rig.wheels[index].arm() if order == ARM else self._rig.wheels[index].idle()
            except Exception as error:
                self._blame(index, error)
        return True

    def close(self) -> None:
        """However the loop ended, no wheel is left armed for want of being told."""
        if self._live[0] and not self._flight.done:
            for wheel in self._rig.wheels:
                with contextlib.suppress(Exception):
                    wheel.idle()
        elif self._flight.done:
            self._live[0] = 0
        for link in self._rig.links:
            link.close()


def _newest(samples: Sequence[T], most: int) -> Sequence[T]:
    return samples if len(samples) <= most else samples[-most:]


def _as_fault(source: str, error: Exception, device: int | None = None) -> Fault:
    if isinstance(error, FaultError):  # a link's, whichever driver met it
        return Fault(error.source, error.cause)
    cause = str(error) if isinstance(error, HilError) else f"its driver raised {error!r}"
    return Fault(source, cause, device)
