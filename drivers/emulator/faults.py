"""The emulated backend's faults: behind each device's emulator, and between it and its line."""

from __future__ import annotations

from typing import Any

from msgspec.structs import replace
from numpy.random import Generator

from hil.devices.kinds import DeviceSpec
from hil.ports import Clock, WheelSample

from ..sim.misreading import Misreading
from ..sim.schedule import ActiveFaults
from ..sim.simulation import SimWheel
from ..sim.transit import Transit, is_lost
from .lines import CanLine, SerialLine
from .real_lines import RealLine
from .udp_line import UdpLine

Line = CanLine | SerialLine | UdpLine | RealLine


class DrivenWheel:
    """A wheel as its drive sees it. Call `read` once for each reading that is sent."""

    def __init__(self, wheel: SimWheel, spec: DeviceSpec, faults: ActiveFaults) -> None:
        self._wheel, self._faults = wheel, faults
        self._speed = Misreading(faults, spec)
        self.arm, self.set_torque, self.idle = wheel.arm, wheel.set_torque, wheel.idle
        self.set_speed = wheel.set_speed  # the drive's own speed loop, until the next torque
        self.set_limits = wheel.set_limits

    @property
    def true_speed_rad_s(self) -> float:
        """For the drive's own limits, so that a wrong reading is that fault and no other."""
        return self._wheel.read().speed_rad_s

    @property
    def deaf(self) -> bool:
        return self._faults.has("deaf")

    @property
    def tripped(self) -> bool:
        return self._faults.has("error")

    def read(self) -> WheelSample:
        sample = self._wheel.read()
        return replace(sample, speed_rad_s=self._speed.misread(sample.speed_rad_s))


def damaged(message: bytes, random: Generator) -> bytes:
    """With a bit flipped, a byte dropped or a byte inserted."""
    at = int(random.integers(len(message)))
    flipped = bytes([message[at] ^ (1 << int(random.integers(8)))])
    instead = (flipped, b"", random.bytes(1) + message[at : at + 1])[random.integers(3)]
    return message[:at] + instead + message[at + 1 :]


class Cable:
    """Between one device and its line."""

    def __init__(self, line: Line, faults: ActiveFaults, clock: Clock) -> None:
        self._line, self._faults, self._clock = line, faults, clock
        self._transit = Transit(faults, damaged)

    def reaches_device(self) -> bool:
        return not is_lost(self._faults)

    def send(self, item: Any) -> None:
        self._transit.send(self._line.encode(item), self._clock())
        self.deliver()

    def deliver(self) -> None:
        for data in self._transit.arrivals(self._clock()):
            self._line.write(data)
