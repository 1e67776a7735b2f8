"""What Linux knows of a CAN interface. Asking needs no privilege.

The numbers are those of <linux/rtnetlink.h>, <linux/if_link.h> and <linux/can/netlink.h>.
"""

from __future__ import annotations

import errno
import os
import socket
import struct
import sys
from typing import NamedTuple

_HEADER, _LINK = struct.Struct("=IHHII"), struct.Struct("=BxHiII")
_ATTRIBUTE = struct.Struct("=HH")
_NLMSG_ERROR, _RTM_GETLINK, _NLM_F_REQUEST, _NLA_TYPE_MASK = 2, 18, 1, 0x3FFF
_IFLA_IFNAME, _IFLA_MTU, _IFLA_QDISC, _IFLA_TXQLEN, _IFLA_LINKINFO = 3, 4, 6, 13, 18
_INFO_KIND, _INFO_DATA = 1, 2
_CAN_BITTIMING, _CAN_CTRLMODE, _CAN_DATA_BITTIMING = 1, 5, 9
_ARPHRD_CAN, _IFF_UP, _IFF_LOWER_UP, _CANFD_MTU = 280, 0x1, 0x10000, 72
_BITRATE_UNKNOWN = 0xFFFFFFFF  # slcand has set it on the adapter, and not told the kernel
_MODES = {0x1: "loopback", 0x2: "listen-only", 0x8: "one-shot"}


class Interface(NamedTuple):
    number: int  # an adapter that is plugged in again gets a new one
    is_can: bool
    has_controller: bool  # `ip link` can set its bitrate, which it cannot for vcan
    up: bool
    carrier: bool  # a controller loses it at bus-off
    fd: bool
    queue_frames: int
    bitrate: int | None
    data_bitrate: int | None
    modes: tuple[str, ...]  # in the words of `ip link`


def read_interface(name: str) -> Interface | None:
    """None if there is none of that name. Raises OSError. It can wait for the adapter's driver."""
    if sys.platform != "linux":
        raise OSError("only Linux has SocketCAN")
    text = name.encode() + b"\0"
    body = _LINK.pack(0, 0, 0, 0, 0) + _ATTRIBUTE.pack(_ATTRIBUTE.size + len(text), _IFLA_IFNAME)
    body += text.ljust(_aligned(len(text)), b"\0")
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.settimeout(1)
        kernel.send(
            _HEADER.pack(_HEADER.size + len(body), _RTM_GETLINK, _NLM_F_REQUEST, 0, 0) + body
        )
        return parse_reply(kernel.recv(65536))


def parse_reply(reply: bytes) -> Interface | None:
    size, kind, *_ = _HEADER.unpack_from(reply)
    if kind == _NLMSG_ERROR:
        if (code := -struct.unpack_from("=i", reply, _HEADER.size)[0]) == errno.ENODEV:
            return None
        raise OSError(code, os.strerror(code))
    _, hardware, number, flags, _ = _LINK.unpack_from(reply, _HEADER.size)
    link = _attributes(reply[_HEADER.size + _LINK.size : size])
    info = _attributes(link.get(_IFLA_LINKINFO, b""))
    has_controller = info.get(_INFO_KIND) == b"can\0"
    can = _attributes(info.get(_INFO_DATA, b"")) if has_controller else {}
    modes = _word(can, _CAN_CTRLMODE, 1)
    return Interface(
        number=number,
        is_can=hardware == _ARPHRD_CAN,
        has_controller=has_controller,
        up=bool(flags & _IFF_UP),
        carrier=bool(flags & _IFF_LOWER_UP),
        fd=_word(link, _IFLA_MTU) >= _CANFD_MTU,
        queue_frames=0 if link.get(_IFLA_QDISC) == b"noqueue\0" else _word(link, _IFLA_TXQLEN),
        bitrate=_bitrate(can, _CAN_BITTIMING),
        data_bitrate=_bitrate(can, _CAN_DATA_BITTIMING),
        modes=tuple(word for bit, word in _MODES.items() if modes & bit),
    )


def _aligned(size: int) -> int:
    return (size + 3) & ~3


def _attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    while len(data) >= _ATTRIBUTE.size:
        size, kind = _ATTRIBUTE.unpack_from(data)
        found[kind & _NLA_TYPE_MASK] = data[_ATTRIBUTE.size : size]
        data = data[_aligned(max(size, _ATTRIBUTE.size)) :]
    return found


def _word(attributes: dict[int, bytes], kind: int, index: int = 0) -> int:
    """One of an attribute's 32-bit numbers, or 0 if the attribute is absent."""
    return int.from_bytes(attributes.get(kind, b"")[4 * index : 4 * index + 4], sys.byteorder)


def _bitrate(attributes: dict[int, bytes], kind: int) -> int | None:
    return None if (rate := _word(attributes, kind)) in (0, _BITRATE_UNKNOWN) else rate
