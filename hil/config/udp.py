"""A UDP link to one device."""

from __future__ import annotations

from ipaddress import AddressValueError, IPv4Address
from typing import Annotated

from msgspec import Meta

from hil.errors import BadKeyError
from hil.schema import Table


class UdpSpec(Table, frozen=True, tag_field="kind", tag="udp"):
    host: str  # The device's IPv4 address, in numbers. Datagrams from any other are ignored.
    port: Annotated[int, Meta(ge=1, le=65535)]  # The port that the device listens on.
    multicast: str = ""  # A multicast group to listen to as well.
    # That group's port. Give both or neither.
    multicast_port: Annotated[int, Meta(ge=0, le=65535)] = 0

    @property
    def place(self) -> str:
        return f"UDP {self.host}:{self.port}"


def _address(text: str, key: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except AddressValueError:  # a name is no use: looking one up can wait for seconds
        raise BadKeyError(key, "must be an IPv4 address in numbers, such as 127.0.0.1") from None


def require_addresses(link: UdpSpec, key: str) -> None:
    host = _address(link.host, f"{key}.host")
    if host.is_multicast or host.is_unspecified or host.is_reserved:
        raise BadKeyError(f"{key}.host", "must be the address of one computer")
    if link.multicast and not _address(link.multicast, f"{key}.multicast").is_multicast:
        raise BadKeyError(f"{key}.multicast", "must be a group, from 224.0.0.0 to 239.255.255.255")
    if bool(link.multicast) != bool(link.multicast_port):
        missing = "multicast_port" if link.multicast else "multicast"
        raise BadKeyError(f"{key}.{missing}", "is missing: multicast needs a group and its port")
