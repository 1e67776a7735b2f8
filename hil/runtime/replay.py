"""Running a recording's samples through today's control code."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from hil.config.bench import Bench, parse_bench
from hil.config.reading import parse_toml
from hil.config.setup import Setup, Source, blaming, combine, load_bench
from hil.errors import InputError
from hil.executive.executive import Executive
from hil.executive.input_log import Answer, InputLog, LoggedTick, ticks_of
from hil.executive.messages import Done, PlanAnswer, PlanRequest, Work
from hil.executive.planning import answer
from hil.executive.scenario_file import load_scenario, parse_scenario
from hil.executive.software_log import RecordedLink
from hil.executive.tick import skip, tick
from hil.software.link import Heard
from hil.software.process_link import link_for
from hil.state import ARM, DRIVE, IDLE, LEAVE
from hil.telemetry.recording import Recording
from hil.verdict.result import RunInfo

_ORDERS = {LEAVE: "left alone", ARM: "told to arm", DRIVE: "driven", IDLE: "told to idle"}


class Comparison(NamedTuple):
    ticks: int  # that match
    t_s: float  # of the last that was looked at
    difference: str = ""


def _kept(recording: Recording, key: str) -> Source:
    if key not in recording.header:
        raise InputError(f"{recording.path}: holds no {key}")
    return Source(Path(f"{recording.path} ({key})"), recording.header[key])


def recorded_bench(recording: Recording) -> tuple[Bench, Source]:
    with blaming((source := _kept(recording, "bench")).path):
        return parse_bench(parse_toml(source.text, source.path)), source


def recorded_setup(
    recording: Recording, scenario_name: str | None = None, bench_name: str | None = None
) -> Setup:
    """From the recorded files, or those named in their place. Raises InputError."""
    bench = load_bench(bench_name) if bench_name else recorded_bench(recording)
    if scenario_name:
        return combine(*load_scenario(scenario_name), *bench)
    with blaming((source := _kept(recording, "scenario")).path):
        scenario = parse_scenario(parse_toml(source.text, source.path))
    return combine(scenario, source, *bench, lambda name: _kept(recording, f"target:{name}"))


def recorded_ticks(recording: Recording) -> Iterator[LoggedTick]:
    """Up to any that damage has taken. Raises InputError if others are missing."""
    for seq, (_, message) in enumerate(recording.messages("inputs")):
        try:
            if message["seq"] != seq:
                if recording.skipped and seq:
                    return
                if recording.skipped:
                    raise InputError(f"{recording.path}: its first samples are lost to damage")
                raise InputError(f"{recording.path}: some of its samples were never recorded")
            yield from ticks_of(message, len(recording.setup["wheel_names"]))
        except (ValueError, KeyError, OverflowError) as error:
            raise InputError(f"{recording.path}: its samples cannot be read: {error}") from None


def compare(
    recording: Recording, setup: Setup, tolerance_nm: float = 0.0, *, run_software: bool = False
) -> Comparison:
    """Up to the first tick whose commands differ. Raises InputError.

    Hosted software's answers are the recorded ones, unless it is to be run again.
    """
    if [spec.name for _, spec in setup.bench.devices()] != recording.setup.get("device_names"):
        raise InputError(f"{setup.bench_source.path}: its devices are not those of the recording")
    info = msgspec.json.decode(recording.header["run"], type=RunInfo)
    executive = Executive(setup, may_arm=recording.header["arm"] == "yes")
    live = link_for(setup, realtime=False) if run_software else None
    with contextlib.closing(RecordedLink(live, waits=not info.realtime)) as software:
        executive.attended, devices, count = info.realtime, _RecordedDevices(executive, software), 0
        for devices.logged in recorded_ticks(recording):
            tick(devices, executive, skip, skip)
            if difference := _difference(executive, devices.logged, tolerance_nm):
                return Comparison(count, executive.vehicle.t_s, difference)
            count += 1
    if not count:
        raise InputError(f"{recording.path}: holds no samples, so there is nothing to verify")
    return Comparison(count, executive.vehicle.t_s)


class _RecordedDevices:
    """Plans are made again, and handed over in the ticks in which they first came."""

    logged: LoggedTick

    def __init__(self, executive: Executive, software: RecordedLink) -> None:
        self._executive, self._input_log = executive, InputLog(executive, None)
        self._software = software
        if executive.hosted:
            self._input_log.connect(software)
        self._ready: dict[tuple[bool, int], PlanAnswer | Done] = {}

    def read(self) -> float:
        inputs, logged = self._executive.core.inputs, self.logged
        inputs.auxiliary_count = 0
        for call in logged.calls:
            if isinstance(call, Heard):
                self._software.due.append(call)
            elif not isinstance(call, Answer):
                self._input_log.tell(call)
                self._plan()
            elif ready := self._ready.pop((call.work, call.number), None):
                self._input_log.deliver(ready)
        inputs.gyro_count, inputs.fix_count = len(logged.gyro), len(logged.fixes)
        inputs.wheels[: len(logged.wheels)] = logged.wheels
        inputs.gyro[: len(logged.gyro)] = logged.gyro
        inputs.fixes[: len(logged.fixes)] = logged.fixes
        return logged.now_s

    def write(self, now_s: float) -> None:
        self._plan()

    def _plan(self) -> None:
        for item in self._executive.outbox:
            if isinstance(item, PlanRequest | Work):
                self._ready[isinstance(item, Work), item.number] = answer(
                    self._executive.setup, item
                )
        self._executive.outbox.clear()


def _difference(executive: Executive, logged: LoggedTick, tolerance_nm: float) -> str:
    if (order := executive.vehicle.order) != logged.order:
        why = f" ({executive.ending.reason})" if executive.ending else ""
        return f"the wheels were {_ORDERS[logged.order]}, and now are {_ORDERS[order]}{why}"
    now_nm = executive.core.allocator.torque_nm[: len(logged.torques_nm)]
    gaps_nm = np.abs(now_nm - logged.torques_nm)
    if gaps_nm.max() <= tolerance_nm:
        return ""
    worst = int(gaps_nm.argmax())
    name = executive.setup.bench.wheels[worst].name
    return (
        f"{name} was given {float(logged.torques_nm[worst])!r} N m, "
        f"and now gets {float(now_nm[worst])!r} N m"
    )
