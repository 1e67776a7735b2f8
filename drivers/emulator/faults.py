"""The emulated backend's faults: behind each device's emulator, and between it and its line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from msgspec.structs import replace
from numpy.random import Generator

from hil.devices.kinds import DeviceSpec
from hil.ports import Clock, WheelSample

from ..sim.misreading import Misreading
from ..sim.schedule import Troubles
from ..sim.simulation import SimWheel
from ..sim.transit import Transit, is_lost
from .lines import CanLine, SerialLine
from .udp_line import UdpLine

S = TypeVar("S")
Line = CanLine | SerialLine | UdpLine


class DrivenWheel:
    """A wheel as its drive sees it. Call `read` once for each reading that is sent."""

    def __init__(self, wheel: SimWheel, spec: DeviceSpec, troubles: Troubles) -> None:
        self._wheel, self._troubles = wheel, troubles
        self._speed = Misreading(troubles, spec)
        self.arm, self.set_torque, self.idle = wheel.arm, wheel.set_torque, wheel.idle
        self.set_speed = wheel.set_speed  # the drive's own speed loop, until the next torque
        self.set_limits = wheel.set_limits

    @property
    def true_speed_rad_s(self) -> float:
        """For the drive's own limits, so that a wrong reading is that fault and no other."""
        return self._wheel.read().speed_rad_s

    @property
    def deaf(self) -> bool:
        return self._troubles.has("deaf")

    @property
    def tripped(self) -> bool:
        return self._troubles.has("error")

    def read(self) -> WheelSample:
        sample = self._wheel.read()
        return replace(sample, speed_rad_s=self._speed.misread(sample.speed_rad_s))


class MisreadSensor(Generic[S]):
    def __init__(self, read: Callable[[], Sequence[S]], misread: Callable[[S], S]) -> None:
        self._read, self._misread = read, misread

    def read(self) -> Sequence[S]:
        return [self._misread(sample) for sample in self._read()]

    def waiting_for(self) -> str:
        return ""


def damaged(message: bytes, random: Generator) -> bytes:
    """With a bit flipped, a byte dropped or a byte inserted."""
    at = int(random.integers(len(message)))
    flipped = bytes([message[at] ^ (1 << int(random.integers(8)))])
    instead = (flipped, b"", random.bytes(1) + message[at : at + 1])[random.integers(3)]
    return message[:at] + instead + message[at + 1 :]


class Cable:
    """Between one device and its line."""

    def __init__(self, line: Line, troubles: Troubles, clock: Clock) -> None:
        self._line, self._troubles, self._clock = line, troubles, clock
        self._transit = Transit(troubles, damaged)

    def reaches_device(self) -> bool:
        return not is_lost(self._troubles)

    def send(self, item: Any) -> None:
        self._transit.send(self._line.encode(item), self._clock())
        self.deliver()

    def deliver(self) -> None:
        for data in self._transit.arrivals(self._clock()):
            self._line.write(data)
