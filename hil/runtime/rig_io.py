"""The read and the write of a tick, on a rig's devices."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from typing import Any

from hil.devices.kinds import DeviceSpec
from hil.errors import FaultError, HilError
from hil.executive.executive import Executive
from hil.executive.input_log import Fault, InputLog
from hil.jit import Array, cell, cells
from hil.log import logged, logger, trace
from hil.ports import Clock, Rig, Wheel
from hil.state import (
    ARM,
    DRIVE,
    GYRO_COLUMNS,
    IDLE,
    MAX_SAMPLES,
    READING,
    SENSOR_COLUMNS,
    WHEEL_COLUMNS,
)

_pack_wheel, _WHEEL_BYTES = struct.Struct(f"{WHEEL_COLUMNS}d").pack_into, 8 * WHEEL_COLUMNS
_pack_gyro, _GYRO_BYTES = struct.Struct(f"{GYRO_COLUMNS}d").pack_into, 8 * GYRO_COLUMNS
_REPEAT_S = 0.1  # between requests to arm or to idle


class _SensorRows:
    """Those of `Inputs` that the trackers share, or the auxiliary sensors."""

    def __init__(self, rows: Array, count: memoryview[Any], specs: Sequence[DeviceSpec]) -> None:
        self._rows, self.count, self._specs = cells(rows), count, specs

    def add(self, place: int, samples: Sequence[Any]) -> None:
        spec = self._specs[place]
        layout = f"{READING + spec.reading_size}d"  # so a reading of the wrong size is an error
        for sample in list(samples)[-(MAX_SAMPLES // len(self._specs)) :]:
            values = sample.time_s, sample.valid, place, *getattr(sample, spec.reading)
            struct.pack_into(layout, self._rows, self.count[0] * 8 * SENSOR_COLUMNS, *values)
            self.count[0] += 1


class RigIo:
    """A driver or a link that raises is a fault, and the other devices are still served."""

    def __init__(
        self,
        rig: Rig,
        clock: Clock,
        executive: Executive,
        input_log: InputLog,
        live: memoryview[Any],
    ) -> None:
        """`live` is set while a wheel may be armed."""
        self._rig, self._clock, self._input_log, self._live = rig, clock, input_log, live
        self._executive, self._vehicle, self._links = executive, executive.vehicle, rig.links
        inputs, bench = executive.core.inputs, executive.setup.bench
        self._names = [spec.name for _, spec in bench.devices()]
        self._wheels = tuple(enumerate(rig.wheels))
        self._wheels_to_read = [(n, n * _WHEEL_BYTES, wheel) for n, wheel in self._wheels]
        self._devices = rig.devices
        self._imu, self._gyro_count = rig.imu, cell(inputs, "gyro_count")
        self._wheel_rows, self._gyro_rows = cells(inputs.wheels), cells(inputs.gyro)
        fixes = _SensorRows(inputs.fixes, cell(inputs, "fix_count"), bench.trackers)
        others = _SensorRows(inputs.auxiliary, cell(inputs, "auxiliary_count"), bench.auxiliary)
        self._sensors = [  # each with its index in `Bench.devices`, and its place in its list
            (self._names.index(spec.name), port, rows, place)
            for rows, specs, ports in (
                (fixes, bench.trackers, rig.trackers),
                (others, bench.auxiliary, rig.auxiliary),
            )
            for place, (spec, port) in enumerate(zip(specs, ports, strict=True))
        ]
        self._filled: list[_SensorRows] = []  # in the last tick
        self._torques_nm = cells(executive.core.allocator.torque_nm)
        self._repeated: tuple[object, float] = None, 0.0  # the last arm or idle, and when
        self._logging = input_log.send is not None
        self._traced: set[str] = set()

    def pump(self) -> None:
        for link in self._links:
            try:
                link.pump()
            except Exception as error:
                self._blame(None, error)

    def read(self) -> float:
        self.pump()
        vehicle, errors, rows = self._vehicle, self._vehicle.drive_errors, self._wheel_rows
        for index, offset, wheel in self._wheels_to_read:
            try:
                now = wheel.read()
                errors[index] = fault = now.fault
                _pack_wheel(  # as floats, since packing anything else takes twice as long
                    rows,
                    offset,
                    now.time_s,
                    1.0 if now.valid else 0.0,
                    now.speed_rad_s,
                    1.0 if now.armed else 0.0,
                    1.0 if fault else 0.0,
                )
            except Exception as error:
                self._blame(index, error)
        count, rows = 0, self._gyro_rows
        try:
            gyros = self._imu.read()
            for gyro in gyros if len(gyros) <= MAX_SAMPLES else gyros[-MAX_SAMPLES:]:
                x, y, z = gyro.rate_rad_s
                _pack_gyro(
                    rows, count * _GYRO_BYTES, gyro.time_s, 1.0 if gyro.valid else 0.0, x, y, z
                )
                count += 1
        except Exception as error:
            self._blame(len(errors), error)
        self._gyro_count[0] = count
        while self._filled:
            self._filled.pop().count[0] = 0
        for device, sensor, shared, place in self._sensors:
            try:
                if samples := sensor.read():
                    self._filled.append(shared)
                    shared.add(place, samples)
            except Exception as error:
                self._blame(device, error)
        now_s = self._clock()
        if vehicle.order != DRIVE:
            vehicle.waiting_for = self._waiting_for()
        if self._logging:
            self._input_log.note_samples(now_s)
        return now_s

    def _waiting_for(self) -> list[str]:
        answers = zip(self._names, (device.waiting_for() for device in self._devices), strict=True)
        return [f"{name}: {answer}" for name, answer in answers if answer]

    def write(self, now_s: float) -> None:
        if self._logging:
            self._input_log.note_commands()
        order, lost, torques_nm = self._vehicle.order, self._vehicle.lost_wheels, self._torques_nm
        if order != DRIVE:
            if order not in (ARM, IDLE):
                return
            self._live[0] = 1
            if self._repeat(order, range(len(self._wheels)), now_s) or order == IDLE:
                return
        # While arming, these are zeros, which keep the watchdogs of armed wheels fed.
        for index, wheel in self._driven(lost) if lost else self._wheels:
            try:
                wheel.set_torque(torques_nm[index])
            except Exception as error:
                self._blame(index, error)
        if lost:
            self._repeat(IDLE, sorted(lost), now_s)

    def _driven(self, lost: set[int]) -> Iterator[tuple[int, Wheel]]:
        return (pair for pair in self._wheels if pair[0] not in lost)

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

    def _blame(self, device: int | None, error: Exception) -> None:
        source = "loop" if device is None else self._names[device]
        if isinstance(error, FaultError):  # a link's, whichever driver met it
            fault = Fault(error.source, error.cause)
        else:
            cause = str(error) if isinstance(error, HilError) else f"its driver raised {error!r}"
            fault = Fault(source, cause, device)
        if fault.source not in self._traced:  # once, as it may come in every tick
            self._traced.add(fault.source)
            logger.info("%s raised %s", fault.source, trace(error))
        self._input_log.tell(fault)

    def close(self) -> None:
        """However the loop ended, no wheel is left armed for want of being told."""
        if self._executive.done:
            self._live[0] = 0
        for index, wheel in self._wheels if self._live[0] else ():
            with logged(f"idling {self._names[index]}"):
                wheel.idle()
        for link in self._links:
            link.close()
