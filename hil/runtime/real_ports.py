"""`--link`: the real ports on which the emulator serves some links, for a board to be wired to."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec import structs

from hil.config.bench import CanSpec, LinkSpec, SerialSpec
from hil.config.setup import Setup
from hil.errors import InputError
from hil.schema import suggestion

_IMPOSSIBLE = {
    "unplugged": "the emulator cannot pull out a real cable",
    "bus-off": "the emulator cannot put another node's controller into bus-off",
}
_DAMAGE_ON_CAN = "a real CAN controller cannot send a damaged frame"


def _port_for(link: LinkSpec, port: str, option: str) -> LinkSpec:
    if isinstance(link, SerialSpec):
        return SerialSpec(port, link.baud)
    if not isinstance(link, CanSpec):
        raise InputError(f"--link {option}: a UDP link is served only on loopback")
    interface, _, channel = port.partition(":")
    if not (interface and channel):
        raise InputError(
            f"--link {option}: a CAN link needs python-can's interface and a channel, "
            "such as socketcan:can0 or slcan:/dev/ttyACM0"
        )
    options = link.options if interface == link.interface else {}
    number = int(channel) if channel.isdecimal() else None
    return structs.replace(
        link, interface=interface, channel=channel if number is None else number, options=options
    )


def _require_injectable(setup: Setup, ports: dict[str, LinkSpec]) -> None:
    links_of = {spec.name: (spec.device or {}).get("link") for _, spec in setup.bench.devices()}
    for index, fault in enumerate(setup.scenario.faults):
        if (name := links_of.get(fault.device, fault.device)) not in ports:
            continue
        on_can = fault.kind == "corrupt" and isinstance(ports[name], CanSpec)
        if cause := _DAMAGE_ON_CAN if on_can else _IMPOSSIBLE.get(fault.kind):
            raise InputError(
                f'{setup.scenario_source.path}: faults[{index}]: "{fault.kind}" cannot be injected '
                f'on {name}, which --link puts on a real port: {cause}. Use "silent" or "loss"'
            )


def real_ports(setup: Setup, options: Sequence[str]) -> dict[str, LinkSpec]:
    """From each NAME=PORT, at the bench's baud or bitrate. Raises InputError."""
    ports: dict[str, LinkSpec] = {}
    taken: dict[str, str] = {}
    for option in options:
        name, _, port = option.partition("=")
        if not port:
            raise InputError(f"--link {option}: write NAME=PORT, such as imu=/dev/ttyUSB0")
        if name not in setup.bench.links:
            known = suggestion(name, setup.bench.links)
            raise InputError(f"--link {option}: the bench has no link '{name}'; {known}")
        if name in ports:
            raise InputError(f"--link {option}: {name} is given twice")
        if taken.setdefault(port, name) != name:
            raise InputError(f"--link {option}: that port is given to {taken[port]} too")
        ports[name] = _port_for(setup.bench.links[name], port, option)
    _require_injectable(setup, ports)
    return ports
