"""The keys that describe a wheel by its DBC file."""

from __future__ import annotations

import math
from typing import Annotated, Literal

from msgspec import Meta, field

from hil.schema import NonNegative, Positive, Table
from hil.units import RPM

SpeedUnit = Literal["rpm", "rad/s", "rev/s", "deg/s"]
Unit = Literal["Nm", "mNm", "uNm", "A", "mA", "rpm", "rad/s", "rev/s", "deg/s"]
UNITS = {  # what each measures, and its size in SI
    "Nm": ("torque", 1.0),
    "mNm": ("torque", 1e-3),
    "uNm": ("torque", 1e-6),
    "A": ("current", 1.0),
    "mA": ("current", 1e-3),
    "rpm": ("speed", RPM),
    "rad/s": ("speed", 1.0),
    "rev/s": ("speed", math.tau),
    "deg/s": ("speed", math.radians(1)),
}

Value = float | str  # a number in the signal's own unit, or a name from its value table
Values = Annotated[tuple[Value, ...], Meta(min_length=1)]


class Sent(Table, frozen=True, kw_only=True):
    message: str
    fixed: dict[str, Value] = field(default_factory=dict)


class Command(Sent, frozen=True, kw_only=True):
    signal: str
    unit: Unit
    counter: str | None = None


class Received(Table, frozen=True, kw_only=True):
    message: str
    signal: str
    rate_hz: Annotated[float, Meta(ge=2, le=10_000)] | None = None


class Feedback(Received, frozen=True, kw_only=True):
    unit: SpeedUnit


class State(Received, frozen=True, kw_only=True):
    armed: Values


class Fault(Received, frozen=True, kw_only=True):
    ok: Values
    timeout: Value | None = None


class DbcOptions(Table, frozen=True, kw_only=True):
    file: Annotated[str, Meta(min_length=1)]
    command: Command
    feedback: Feedback
    torque_constant_nm_a: Positive | None = None
    arm: Annotated[tuple[Sent, ...], Meta(max_length=8)] = ()
    idle: Annotated[tuple[Sent, ...], Meta(max_length=8)] = ()
    state: State | None = None
    fault: Fault | None = None
    id_offset: int = 0
    watchdog_s: NonNegative | None = None  # as set on the wheel; 0 is off
