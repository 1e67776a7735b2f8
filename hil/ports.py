"""What a wheel, an IMU and a tracker must offer, and what their drivers are handed.

No method here may wait. A driver brings its device up a little at a time, in `read`. Times are
seconds on the clock that the driver was given. Trouble with a link is a `DeviceError`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

from msgspec import Struct

from hil.geometry.quaternions import Quat
from hil.geometry.vectors import Vec3
from hil.schema import Table
from hil.state import Truth

Clock = Callable[[], float]


class WheelSample(Struct, frozen=True, gc=False):
    time_s: float
    valid: bool
    speed_rad_s: float  # measured, relative to the body, positive about the wheel's axis
    armed: bool  # as the device reports it
    fault: str = ""  # the device's own error, in words


class GyroSample(Struct, frozen=True, gc=False):
    time_s: float
    valid: bool
    rate_rad_s: Vec3  # sensor axes, with no bias removed


class AttitudeSample(Struct, frozen=True, gc=False):
    time_s: float  # when it was measured, not when it arrived
    valid: bool
    attitude_xyzw: Quat  # sensor to reference


class Device(Protocol):
    def waiting_for(self) -> str:
        """What the device has yet to do before it is usable, and what to check; else empty."""


class Description(NamedTuple):
    identity: str = ""
    settings: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()  # each with its fix
    bad_frames: int = 0  # since it was opened


@runtime_checkable
class Described(Protocol):
    """Optional, for any device or link. Only `hil check` uses it."""

    def describe(self) -> Description:
        """What is known so far. It may ask the device for more, but changes nothing on it."""


class Wheel(Device, Protocol):
    def read(self) -> WheelSample:
        """The newest sample, again if there is no newer one."""

    def arm(self) -> None:
        """Ask for torque control at zero torque. Repeated until a sample says `armed`."""

    def set_torque(self, torque_nm: float) -> None:
        """Positive torque speeds the wheel up along its axis."""

    def idle(self) -> None:
        """Ask the wheel to coast, whatever its state. Repeated until it is not `armed`."""


class SpeedWheel(Wheel, Protocol):
    """Optional: with `command = "speed"` in its spec, `arm` asks it to keep its present speed."""

    def set_speed(self, speed_rad_s: float) -> None:
        """Called in place of `set_torque`. It does nothing to a wheel that `arm` has not asked."""


class Imu(Device, Protocol):
    def read(self) -> Sequence[GyroSample]:
        """Every sample since the last call, oldest first."""


class Tracker(Device, Protocol):
    def read(self) -> Sequence[AttitudeSample]:
        """Every sample since the last call, oldest first."""


class Link(Protocol):
    def pump(self) -> None:
        """Take in what has arrived, and note when."""

    def close(self) -> None: ...


class CanFrame(Struct, frozen=True, gc=False):
    can_id: int
    data: bytes = b""
    extended: bool = False
    remote: bool = False
    fd: bool = False  # CAN FD; the link switches bitrate if its `data_bitrate` differs


class CanLink(Link, Protocol):
    def listen(
        self, can_ids: Iterable[int], extended: bool | None = None, /
    ) -> deque[tuple[float, CanFrame]]:
        """A queue that `pump` fills with these frames and their times of arrival.

        With `extended` left out, it gets both kinds of id, but for those that others have named.
        """

    def send(self, frame: CanFrame) -> None: ...


class SerialLink(Link, Protocol):
    def listen(self) -> deque[tuple[float, bytes]]:
        """A queue that `pump` fills with bytes and their times of arrival."""

    def send(self, data: bytes) -> None: ...


DatagramLink = SerialLink  # for the kind "udp": what is sent or queued is one whole datagram


class Rig(NamedTuple):
    """A backend's devices, in the bench's order."""

    wheels: Sequence[Wheel]
    imu: Imu
    trackers: Sequence[Tracker]
    links: Sequence[Link]
    truth: Truth | None = None
    auxiliary: Sequence[Any] = ()

    @classmethod
    def of(cls, devices: Sequence[Any], wheels: int, trackers: int, links: Sequence[Link]) -> Rig:
        """From all the devices, and how many are wheels and trackers."""
        imu, *others = devices[wheels:]
        return cls(devices[:wheels], imu, others[:trackers], links, None, others[trackers:])

    @property
    def devices(self) -> list[Device]:
        return [*self.wheels, self.imu, *self.trackers, *self.auxiliary]


class Needs(NamedTuple):
    """What a device asks of its link."""

    bits_per_s: float  # on a serial line, in the busier direction
    node: int | str | None = None  # its address; None if it needs the link to itself
    watchdog_s: float | None = None  # a wheel's own command timeout: 0 if off, None if unknown
    fd_bits_per_s: float = 0.0  # the data phases of CAN FD frames, which `bits_per_s` leaves out
    can_ids: frozenset[tuple[int, bool]] = frozenset()  # its own, each with `extended`


class Driver(Protocol):
    """A class, registered under the entry-point group `gyrostat_hil.drivers`.

    An entry point may be a tuple of them, for several roles or kinds of link.
    """

    role: ClassVar[str]  # "wheel", "imu" or "tracker": the port that its instances offer
    link_kind: ClassVar[str]  # "can", "serial" or "udp"
    Options: ClassVar[type[Table]]  # the keys of `device` beside `driver` and `link`

    def __init__(self, spec: Any, options: Any, link: Any, clock: Clock) -> None: ...

    @staticmethod
    def needs(spec: Any, options: Any, loop_rate_hz: float) -> Needs:
        """Raises BadKeyError, with a key of the device's table, if the device cannot comply."""
