"""The settings of a moteus that decide what a command or a timeout does, and how to read them."""

from __future__ import annotations

import re
from typing import NamedTuple

from firmware_iface import moteus

_TIMEOUT_POLLS = 20  # an answer takes three
_LONGEST_LINE = 64
_NUMBER = re.compile(rb"-?\d+(\.\d+)?|-?nan|-?inf")
_UNKNOWN_SETTING = b"ERR error reading"
_KNOWN_TIMEOUTS = (moteus.STOPPED, moteus.ZERO_VELOCITY, moteus.BRAKE)


class Settings(NamedTuple):
    """As the drive names them, under `servo`. One that its firmware lacks is None."""

    timeout_mode: float | None
    fixed_voltage_mode: float | None
    voltage_mode_control: float | None
    inertia_feedforward: float | None

    @property
    def can_run_away(self) -> bool:
        return self.timeout_mode == moteus.POSITION_MODE

    def objection(self, command: str) -> str:
        """Why the drive must not be armed for this kind of command."""
        if self.can_run_away:
            return f"can run away after a timeout, back to an old position; {fix('timeout_mode')}"
        if self.timeout_mode not in _KNOWN_TIMEOUTS:
            return f"has a timeout mode that is not known to be safe; {fix('timeout_mode')}"
        if self.fixed_voltage_mode:
            return f"ignores its encoder and any torque; {fix('fixed_voltage_mode')}"
        if command == "torque" and self.voltage_mode_control:
            either = f'{fix("voltage_mode_control")}, or use command = "speed"'
            return f"takes a torque for a voltage, so zero torque brakes; {either}"
        if command == "torque" and self.inertia_feedforward:
            return f"adds a torque of its own to each command; {fix('inertia_feedforward')}"
        return ""

    def braking(self, command: str) -> str:
        """What a timeout does, unless the wheel then coasts."""
        if self.timeout_mode == moteus.BRAKE:
            return "shorts the motor's windings"
        # This mode keeps the last command's damping, which is zero in a torque command.
        if self.timeout_mode == moteus.ZERO_VELOCITY and command == "speed":
            return "brakes with up to servo.timeout_max_torque_Nm (5 N m when new)"
        return ""


def fix(name: str) -> str:
    return f"in its console, enter `conf set servo.{name} 0` and `conf write`"


class SettingsReader:
    """Asks the console one question at a time, as its answers do not name their question.

    The console may hold old output, so each attempt begins with a command that stops its telemetry,
    and skips all until an OK and an empty reply. A line that is no answer begins a new attempt.
    """

    def __init__(self) -> None:
        self.settings: Settings | None = None
        self._line = b""
        self._begin()

    def _begin(self) -> None:
        self._values: list[float | None] = []
        self._acknowledged = self._in_step = False
        self._ask("tel stop")

    def _ask(self, line: str) -> None:
        self._unsent, self._polls = f"{line}\n".encode(), 0

    def next_text(self) -> bytes:
        """What to send with the next poll."""
        self._polls += 1
        if self._polls > _TIMEOUT_POLLS:
            self._begin()
        text, self._unsent = self._unsent, b""
        return text

    def take(self, text: bytes) -> None:
        """Called with the text of each reply, even if it is empty."""
        if not text and self._acknowledged and not self._in_step:
            self._in_step, self._line = True, b""
            self._ask_next()
        *lines, rest = (self._line + text).split(b"\r\n")
        self._line = rest[-_LONGEST_LINE:]
        for line in lines:
            if not (self._unsent or self.settings):  # or else it answers nothing of ours
                self._take_line(line)

    def _take_line(self, line: bytes) -> None:
        if not self._in_step:
            self._acknowledged |= line.endswith(b"OK")
        elif _NUMBER.fullmatch(line) or line == _UNKNOWN_SETTING:
            self._values.append(None if line == _UNKNOWN_SETTING else float(line))
            self._ask_next()
        else:
            self._begin()

    def _ask_next(self) -> None:
        if len(self._values) == len(Settings._fields):
            self.settings = Settings(*self._values)
        else:
            self._ask(f"conf get servo.{Settings._fields[len(self._values)]}")
