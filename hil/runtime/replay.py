"""Flying a recording's samples through today's control code."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from hil.config.bench import Bench, parse_bench
from hil.config.reading import parse_toml
from hil.config.scenario import parse_scenario
from hil.config.setup import Setup, Source, blaming, combine, load_bench, load_scenario
from hil.errors import InputError
from hil.executive.executive import ARM, DRIVE, IDLE, LEAVE, Flight
from hil.executive.input_log import Answer, Tick, ticks_of
from hil.executive.messages import Done, PlanAnswer, PlanRequest, Work, answer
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


def recorded_ticks(recording: Recording) -> Iterator[Tick]:
    """Raises InputError if any are missing before the last."""
    for seq, (_, message) in enumerate(recording.messages("inputs")):
        try:
            if message["seq"] != seq:
                raise InputError(f"{recording.path}: some of its samples were never recorded")
            yield from ticks_of(message, len(recording.setup["wheel_names"]))
        except (ValueError, KeyError, OverflowError) as error:
            raise InputError(f"{recording.path}: its samples cannot be read: {error}") from None


def compare(recording: Recording, setup: Setup, tolerance_nm: float = 0.0) -> Comparison:
    """Up to the first tick whose commands differ. Raises InputError."""
    if [spec.name for _, spec in setup.bench.devices()] != recording.setup.get("device_names"):
        raise InputError(f"{setup.bench_source.path}: its devices are not those of the recording")
    info = msgspec.json.decode(recording.header["run"], type=RunInfo)
    flight = Flight(setup, may_arm=recording.header["arm"] == "yes")
    flight.attended, answers, count, t_s = info.realtime, _Answers(flight), 0, 0.0
    for tick in recorded_ticks(recording):
        for call in tick.calls:
            answers.deliver(call) if isinstance(call, Answer) else call.apply(flight)
        _fill(flight, tick)
        flight.tick(tick.now_s)
        answers.work_out()
        t_s = 0.0 if flight.craft.started_s is None else tick.now_s - flight.craft.started_s
        if difference := _difference(flight, tick, tolerance_nm):
            return Comparison(count, t_s, difference)
        count += 1
    if not count:
        raise InputError(f"{recording.path}: holds no samples, so there is nothing to verify")
    return Comparison(count, t_s)


class _Answers:
    """Plans are made again, and handed over in the ticks in which they first came."""

    def __init__(self, flight: Flight) -> None:
        self._flight = flight
        self._ready: dict[tuple[bool, int], PlanAnswer | Done] = {}

    def work_out(self) -> None:
        outbox = self._flight.craft.outbox
        for item in outbox:
            if isinstance(item, PlanRequest | Work):
                self._ready[isinstance(item, Work), item.number] = answer(self._flight.setup, item)
        outbox.clear()

    def deliver(self, came: Answer) -> None:
        self.work_out()
        if ready := self._ready.pop((came.work, came.number), None):
            self._flight.deliver(ready)


def _fill(flight: Flight, tick: Tick) -> None:
    inputs = flight.core.inputs
    inputs.gyro_count, inputs.fix_count = len(tick.gyro), len(tick.fixes)
    inputs.wheels[: len(tick.wheels)] = tick.wheels
    inputs.gyro[: len(tick.gyro)] = tick.gyro
    inputs.fixes[: len(tick.fixes)] = tick.fixes


def _difference(flight: Flight, tick: Tick, tolerance_nm: float) -> str:
    if flight.order != tick.order:
        why = f" ({flight.ending.reason})" if flight.ending else ""
        return f"the wheels were {_ORDERS[tick.order]}, and now are {_ORDERS[flight.order]}{why}"
    now_nm = flight.core.allocator.torque_nm[: len(tick.torques_nm)]
    gaps_nm = np.abs(now_nm - tick.torques_nm)
    if gaps_nm.max() <= tolerance_nm:
        return ""
    worst = int(gaps_nm.argmax())
    return (
        f"{flight.setup.bench.wheels[worst].name} was given {float(tick.torques_nm[worst])!r} N m, "
        f"and now gets {float(now_nm[worst])!r} N m"
    )
