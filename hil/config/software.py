"""The `[software]` table: a lab's own flight software, and how it is reached."""

from __future__ import annotations

from typing import Annotated, Any

from msgspec import Meta, field

from hil.errors import BadKeyError
from hil.schema import Table

KINDS = ("python", "library", "fmu", "command", "firmware")
TELEMETRY_PREFIX = "software."  # before a name of its telemetry, in a bound

_Text = Annotated[str, Meta(min_length=1)]
_Command = Annotated[tuple[str, ...], Meta(min_length=1)]
_Timeout = Annotated[float, Meta(ge=0.01, le=3600)]
_HOSTED_KEYS = ("rate_hz", "options", "own_fault_handling")


class SoftwareSpec(Table, frozen=True):
    """Give exactly one of the first five keys. Paths are from the scenario's folder."""

    python: _Text | None = None  # A class, as `"file.py:Class"` or `"package.module:Class"`.
    library: _Text | None = None  # A shared library that has the functions of `hil_software.h`.
    fmu: _Text | None = None  # An FMU for co-simulation, of FMI 2 or 3.
    command: _Command | None = None  # A program and its arguments. It connects by TCP.
    # A flight computer drives the devices itself, and the harness only watches and judges.
    firmware: bool = False
    folder: _Text | None = None  # Where it runs, and where paths are from, if not the scenario's.
    # How often it is stepped. The scenario's rate is the default, and must be a multiple of it.
    rate_hz: Annotated[float, Meta(ge=0.1, le=1000)] | None = None
    options: dict[str, Any] = field(default_factory=dict)  # Its own settings, given to `start`.
    # For an FMU: each of our fields, with the name of the FMU's variable for it.
    names: dict[str, Any] = field(default_factory=dict)
    launch: _Command | None = None  # For firmware: a program to run beside it, such as QEMU.
    # How long it may take to start. For firmware, that is until it arms a wheel.
    start_timeout_s: _Timeout | None = None
    # How long it may take to answer. For firmware, how long it may leave the wheels uncommanded.
    step_timeout_s: _Timeout | None = None
    # On the simulated backends: leave failing devices to the software, and only warn of them.
    own_fault_handling: bool = False

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind))


def require_class(source: str, key: str) -> None:
    if not all(source.rpartition(":")):
        raise BadKeyError(key, 'must be "file.py:Class" or "package.module:Class"')


def require_software(spec: SoftwareSpec, loop_rate_hz: float) -> None:
    """Raises BadKeyError, with a key of the table."""
    given = [kind for kind in KINDS if getattr(spec, kind)]
    if given == ["command", "firmware"]:
        raise BadKeyError("command", "to run a program beside the firmware, name it with launch")
    if len(given) != 1:
        found = f", not {' and '.join(given)}" if given else ""
        raise BadKeyError("", f"give one of python, library, fmu, command and firmware{found}")
    if spec.python:
        require_class(spec.python, "python")
    if spec.names and not spec.fmu:
        raise BadKeyError("names", "is only for an FMU")
    if spec.launch and not spec.firmware:
        raise BadKeyError("launch", "is only for firmware = true")
    for key in _HOSTED_KEYS if spec.firmware else ():
        if getattr(spec, key):
            raise BadKeyError(key, "has no effect on firmware, which the harness only watches")
    for key in ("python", "library", "fmu", "command", "launch", "folder"):
        if "\0" in "".join(getattr(spec, key) or ()):
            raise BadKeyError(key, "must not hold a null character")
    ticks = loop_rate_hz / (spec.rate_hz or loop_rate_hz)
    if abs(ticks - round(ticks)) > 1e-6 * ticks:
        cause = f"the scenario's rate_hz, {loop_rate_hz:g}, must be a whole multiple of it"
        raise BadKeyError("rate_hz", cause)
