"""Which driver speaks to each device, and whether the links can carry them."""

from __future__ import annotations

from typing import Any, NamedTuple

from hil import plugins
from hil.config.bench import Bench, CanSpec, LinkSpec
from hil.config.udp import UdpSpec
from hil.devices.kinds import DeviceSpec
from hil.devices.speed_command import as_torque_wheel
from hil.devices.tracker import TrackerSpec
from hil.devices.wheel import WheelSpec
from hil.errors import SPOILT, BadKeyError, DeviceError, Mistakes, under
from hil.ports import Clock, Driver, Link, Needs
from hil.schema import convert, suggestion

_USABLE_CAN_SHARE = 0.8  # above this, low-priority nodes lose arbitration for whole ticks


class Wire(NamedTuple):
    """One device with its driver."""

    key: str
    spec: DeviceSpec
    driver_name: str
    driver: type[Driver]
    options: Any
    link_name: str
    needs: Needs

    def connect(self, link: Any, clock: Clock) -> Any:
        """The device's port."""
        device = self.driver(self.spec, self.options, link, clock)
        return (
            as_torque_wheel(device, self.spec, clock)
            if isinstance(self.spec, WheelSpec)
            else device
        )

    @property
    def watchdog_advice(self) -> str:
        """For a wheel with no watchdog. Some have none to turn on, and so no key for it."""
        accept = "set accept_no_watchdog = true under [safety]"
        if hasattr(self.options, "watchdog_s"):
            return f"turn it on and give watchdog_s, or {accept}"
        return f"its driver cannot turn one on, so keep a power switch in reach and {accept}"


def link_kind(link: LinkSpec) -> str:
    return str(link.__struct_config__.tag)


def open_link(bench: Bench, name: str, clock: Clock) -> Link:
    """Raises DeviceError."""
    spec = bench.links[name]
    try:
        link: Link = plugins.load("link", link_kind(spec))(spec, clock)
    except DeviceError as error:
        raise DeviceError(f"links.{name}: {error}") from None
    return link


def wire_up(bench: Bench, rate_hz: float, *, complete: bool = True) -> list[Wire]:
    """The bench's wires in the order of `Bench.devices`. Raises BadKeyError.

    A bench for the sim backend need not be `complete`: it may leave devices without drivers.
    """
    wires: list[Wire] = []
    with Mistakes() as mistakes:
        for key, spec in bench.devices():
            if isinstance(spec, TrackerSpec) and bench.imu is not SPOILT and bench.imu.attitude:
                if any(wire.key == "imu" for wire in wires):  # or its table's mistake would repeat
                    with mistakes.noting():
                        wires.append(_own_attitude_wire(spec, bench, rate_hz))
                continue
            with mistakes.noting(key):
                if spec.device is not None:
                    wires.append(_wire(key, spec, dict(spec.device), bench, rate_hz))
                elif complete:
                    cause = "is missing; only the sim backend runs without one"
                    raise BadKeyError("device", cause)
        places: dict[object, str] = {}
        for name, link in () if bench.links is SPOILT else bench.links.items():
            with mistakes.noting():
                place = _place(link)
                if places.setdefault(place, name) != name:
                    raise BadKeyError(f"links.{name}", f"is the same port as links.{places[place]}")
                _require_room(name, link, [w for w in wires if w.link_name == name], rate_hz)
    return wires


def _own_attitude_wire(spec: DeviceSpec, bench: Bench, rate_hz: float) -> Wire:
    try:
        return _wire("imu", spec, dict(spec.device or {}), bench, rate_hz)
    except BadKeyError as error:  # the file has no such tracker
        cause = f"the IMU's driver cannot give its attitude ({error})"
        raise BadKeyError("imu.attitude", cause) from None


def _place(link: LinkSpec) -> object:
    if isinstance(link, UdpSpec):
        return link.place
    return (link.interface, link.channel) if isinstance(link, CanSpec) else link.port


def require_watchdogs(bench: Bench, wires: list[Wire]) -> None:
    """Raises BadKeyError for a wheel that is known to keep its torque when the host dies."""
    for wire in wires:
        if wire.needs.watchdog_s == 0 and not bench.safety.accept_no_watchdog:
            raise BadKeyError(
                f"{wire.key}.device",
                f"{wire.spec.name} has no watchdog, so it would keep its last torque if this "
                f"computer died; {wire.watchdog_advice}",
            )


def _wire(key: str, spec: DeviceSpec, device: dict[str, Any], bench: Bench, rate_hz: float) -> Wire:
    for required in ("driver", "link"):
        if not isinstance(device.get(required), str):
            raise BadKeyError(f"device.{required}", "is missing, or is not text in quotes")
    name, link_name = device.pop("driver"), device.pop("link")
    with under("device.driver"):
        family = plugins.family("driver", name)
    if not (fitting := [kind for kind in family if kind.role == spec.role]):
        roles = "' or '".join(dict.fromkeys(kind.role for kind in family))
        raise BadKeyError("device.driver", f"'{name}' drives a device of the kind '{roles}'")
    if link_name not in bench.links:
        known = suggestion(link_name, bench.links)
        raise BadKeyError("device.link", f"'{link_name}' is not under [links]; {known}")
    by_link: dict[str, type[Driver]] = {kind.link_kind: kind for kind in fitting}
    if (driver := by_link.get(link_kind(bench.links[link_name]))) is None:
        kinds = "' or '".join(by_link)
        raise BadKeyError("device.link", f"'{name}' needs a link of the kind '{kinds}'")
    if isinstance(spec, WheelSpec) and spec.command == "speed" and not hasattr(driver, "set_speed"):
        raise BadKeyError("command", f"the driver '{name}' cannot command speeds")
    with under("device"):
        options = convert(device, driver.Options)
    return Wire(key, spec, name, driver, options, link_name, driver.needs(spec, options, rate_hz))


def _fd_load_bits_per_s(name: str, link: CanSpec, wires: list[Wire]) -> float:
    """The time that data phases take, as bits at the link's `bitrate`."""
    key, users = f"links.{name}.data_bitrate", [w for w in wires if w.needs.fd_bits_per_s]
    if link.data_bitrate is None:
        if users:
            raise BadKeyError(key, f"is missing, and {users[0].spec.name} speaks CAN FD")
        return 0.0
    if link.data_bitrate < link.bitrate:
        raise BadKeyError(key, f"must be at least the bitrate, {link.bitrate}")
    return sum(wire.needs.fd_bits_per_s for wire in users) * link.bitrate / link.data_bitrate


def _require_room(name: str, link: LinkSpec, wires: list[Wire], rate_hz: float) -> None:
    for index, wire in enumerate(wires):
        for other in wires[:index]:
            same_driver = wire.driver_name == other.driver_name
            mixed = not same_driver and not isinstance(link, CanSpec)
            if mixed or wire.needs.node is None or other.needs.node is None:
                cause = f"'{name}' is taken by {other.spec.name}, and they cannot share a link"
                raise BadKeyError(f"{wire.key}.device.link", cause)
            if same_driver and wire.needs.node == other.needs.node:
                cause = f"duplicate node id {wire.needs.node}: {other.spec.name} has it too"
                raise BadKeyError(f"{wire.key}.device.node", cause)
            # One driver's roles may be one board, which has one address for them all.
            same_board = same_driver and wire.driver.role != other.driver.role
            if not same_board and (both := wire.needs.can_ids & other.needs.can_ids):
                cause = f"uses the CAN id {min(both)[0]:#x}, and so does {other.spec.name}"
                raise BadKeyError(f"{wire.key}.device", cause)
    if isinstance(link, UdpSpec):  # the network's speed is not known
        return
    needed = sum(wire.needs.bits_per_s for wire in wires)
    if isinstance(link, CanSpec):
        needed += _fd_load_bits_per_s(name, link, wires)
        key, speed, needed = "bitrate", link.bitrate, needed / _USABLE_CAN_SHARE
        advice = f"lower the scenario's rate_hz from {rate_hz:g}"
    else:
        key, speed, advice = "baud", link.baud, "lower the rate_hz"
    if needed > speed:
        users = ", ".join(wire.spec.name for wire in wires)
        cause = f"{speed} is too slow for {users}: {needed:.0f} bit/s is needed"
        raise BadKeyError(f"links.{name}.{key}", f"{cause}; raise it or {advice}")
