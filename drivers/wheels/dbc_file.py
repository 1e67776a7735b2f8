"""Looking up a bench's names in a DBC file. What is wrong is a BadKeyError."""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from firmware_iface.can_frames import SIZES
from firmware_iface.can_signals import Signal, holds
from hil.config.reading import read_text
from hil.errors import BadKeyError, InputError
from hil.ports import CanFrame

from .dbc_options import Value

Conditions = Sequence[tuple[Signal, Sequence[float]]]
_MOST_LISTED = 300  # characters of a suggestion, as a file may have thousands of names
_parsed: dict[str, tuple[str, Any]] = {}


def load(path: str, *, afresh: bool) -> Any:
    """The file as cantools has it. Idling a wheel must not depend on the file being there still."""
    if path in _parsed and not afresh:
        return _parsed[path][1]
    try:
        text = read_text(Path(path))
    except (InputError, ValueError) as error:
        raise BadKeyError("file", str(error)) from None
    if path not in _parsed or _parsed[path][0] != text:
        from cantools.database import load_string  # slow to import

        try:  # not strictly: a flaw in a message that is not used is no reason to refuse
            _parsed[path] = text, load_string(text, "dbc", strict=False)
        except Exception as error:  # the parser lets all sorts through
            raise BadKeyError("file", f"{path} is not a DBC file: {error!s:.200}") from None
    return _parsed[path][1]


def _pick(name: str, known: dict[str, Any], key: str, lack: str) -> Any:
    if name not in known:
        cased = {other.lower(): other for other in known}
        near = difflib.get_close_matches(name.lower(), cased, n=1, cutoff=0.5)
        hint = (
            f"did you mean '{cased[near[0]]}'?" if near else f"known: {', '.join(known) or 'none'}"
        )
        raise BadKeyError(key, f"{lack} '{name}'; {hint[:_MOST_LISTED]}")
    return known[name]


class Field:
    """A signal, with what the file says of its values."""

    def __init__(self, found: Any, size: int, key: str) -> None:
        self.name, self.unit = str(found.name), str(found.unit or "")
        self.names = {int(raw): str(name) for raw, name in (found.choices or {}).items()}
        odd_float = found.is_float and found.length not in (16, 32, 64)
        if odd_float or not (found.length > 0 and found.scale and math.isfinite(found.scale)):
            raise BadKeyError(key, f"{self.name} has no usable length or scale in the file")
        order: Literal["little", "big"] = "big" if found.byte_order == "big_endian" else "little"
        kind: Any = "float" if found.is_float else "signed" if found.is_signed else "unsigned"
        self.signal = Signal(found.start, found.length, order, kind, found.scale, found.offset)
        if self.signal.end > size:
            raise BadKeyError(key, f"{self.name} does not fit in its message's {size} bytes")
        self.least, self.most = sorted(map(self.signal.value, self.signal.raw_range))
        if None not in (found.minimum, found.maximum) and found.minimum < found.maximum:
            self.least, self.most = max(self.least, found.minimum), min(self.most, found.maximum)

    def covers(self, value: float) -> bool:
        slack = 1e-6 * (self.signal.step or abs(value))  # for a decimal scale's rounding
        return math.isfinite(value) and self.least - slack <= value <= self.most + slack

    def has(self, value: float) -> bool:
        """Whether it can be sent exactly."""
        sent = self.signal.value(self.signal.nearest(value))
        return not self.signal.step or abs(sent - value) <= 1e-3 * self.signal.step

    def raw(self, value: Value, key: str) -> float:
        if isinstance(value, str):
            numbers = {name: raw for raw, name in self.names.items()}
            return int(_pick(value, numbers, key, f"{self.name} has no value named"))
        if not self.covers(value):
            span = f"{self.least:g} to {self.most:g}"
            raise BadKeyError(key, f"{value:g} is outside the range of {self.name}, {span}")
        if not self.has(value):
            raise BadKeyError(key, f"{self.name} goes in steps of {self.signal.step:g}")
        return self.signal.nearest(value)

    def words(self, raw: float) -> str:
        name = self.names.get(int(raw)) if math.isfinite(raw) else None
        return f"{self.name} is {name or format(self.signal.value(raw), '.12g')}"


class Message:
    def __init__(self, database: Any, name: str, id_offset: int, key: str) -> None:
        known = {message.name: message for message in database.messages}
        found = _pick(name, known, f"{key}.message", "the file has no message")
        if found.length not in SIZES:
            raise BadKeyError(f"{key}.message", f"no CAN frame has {name}'s {found.length} bytes")
        self.name, self._signals = name, {signal.name: signal for signal in found.signals}
        self.rate_hz = 1000 / found.cycle_time if found.cycle_time else None
        can_id, extended = found.frame_id + id_offset, bool(found.is_extended_frame)
        if not 0 <= can_id < 1 << (bits := 29 if extended else 11):
            raise BadKeyError("id_offset", f"makes {name}'s id {can_id:#x}, beyond {bits} bits")
        fd = bool(found.is_fd or found.length > 8)
        self.blank = CanFrame(can_id, bytes(found.length), extended, fd=fd)

    def field(self, name: str, key: str) -> Field:
        found = _pick(name, self._signals, key, f"{self.name} has no signal")
        return Field(found, len(self.blank.data), key)

    def selectors(self, name: str, key: str) -> Conditions:
        """What its multiplexers must be for a frame to hold this signal."""
        conditions: list[tuple[Signal, Sequence[float]]] = []
        found = self._signals[name]
        while found.multiplexer_ids and found.multiplexer_signal:
            if len(conditions) > len(self._signals):
                raise BadKeyError(key, f"the multiplexers of {name} select each other")
            conditions.append(
                (self.field(found.multiplexer_signal, key).signal, found.multiplexer_ids)
            )
            found = self._signals[found.multiplexer_signal]
        return conditions

    def present(self, data: bytes, key: str) -> list[str]:
        return [name for name in self._signals if holds(data, self.selectors(name, key))]
