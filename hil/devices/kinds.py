"""What a kind of device says of itself, so that the rest of the harness need not know it."""

from __future__ import annotations

from typing import Any, ClassVar

from numpy.random import Generator

from hil.fields import Field
from hil.geometry.vectors import Vec3
from hil.schema import Name, Table
from hil.state import Truth

SENSOR_FAULTS = (
    "silent", "stuck", "outlier", "corrupt", "reversed", "bias", "loss", "delay", "error",
    "unplugged",
)  # fmt: skip


class DeviceSpec(Table, frozen=True, kw_only=True):
    """A device's table in the bench file."""

    role: ClassVar[str]  # that of the drivers which can serve it
    Sample: ClassVar[Any]  # made from its time, whether it is valid, and its reading
    reading: ClassVar[str]  # the name of that field of the sample
    reading_size: ClassVar[int]  # how many numbers it has
    fault_kinds: ClassVar[tuple[str, ...]] = SENSOR_FAULTS
    size_key: ClassVar[str] = ""  # the key of a fault that gives its size, if there is one
    outlier_share: ClassVar[float] = 0.02

    name: Name  # Its name, which no other device may have.
    # `{ driver = "...", link = "..." }`, with that driver's own keys. Only the sim backend runs
    # without it.
    device: dict[str, Any] | None = None

    def require(self) -> None:
        """Raises BadKeyError, with a key of this table."""

    def default_sizes(self) -> dict[str, float]:
        """Of the faults "outlier" and "bias", in the unit that `shifted` takes."""
        raise NotImplementedError

    def shifted(self, reading: Any, direction: Vec3, size: float) -> Any:
        """A reading that is wrong by this much."""
        return tuple(value + size * part for value, part in zip(reading, direction, strict=False))


class SensorSpec(DeviceSpec, frozen=True, kw_only=True):
    """Its driver's `read` gives every sample since the last call."""

    rate_hz: float  # How often it gives a sample.

    def reversed(self, reading: Any) -> Any:
        """A reading with its sign convention the wrong way round."""
        return tuple(-value for value in reading)


class AuxiliarySpec(SensorSpec, frozen=True, kw_only=True):
    """A sensor that the harness's own estimate does not use, with a reading of up to four numbers.

    It is simulated, read, checked, recorded and published from what its subclass says here.
    """

    field: ClassVar[Field]  # its reading, in the telemetry topic that is named after its role

    def measure(self, truth: Truth, random: Generator) -> tuple[float, ...]:
        """Its simulated model."""
        raise NotImplementedError

    def fault_in(self, reading: tuple[float, ...]) -> str:
        """Why a finite reading cannot be believed, if it cannot."""
        return ""
