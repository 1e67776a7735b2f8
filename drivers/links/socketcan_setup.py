"""Whether a SocketCAN interface is set up as the bench says, and the commands that fix it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from hil.config.bench import CanSpec

from .netlink import Interface

BUS_OFF = "is bus-off; check its wiring, termination and bitrate"
_BITRATE_TOLERANCE = 0.01  # a controller runs at the nearest rate that its clock divides into
_USUAL_QUEUE_FRAMES, _MOST_QUEUE_FRAMES = 10, 64
_MUTE_MODES = ("listen-only", "loopback")
_MOTEUS_RATES = 1_000_000, 5_000_000
_MOTEUS_TIMING = "sjw 10 dsjw 5 sample-point 0.666 dsample-point 0.666"


def same_bitrate(real: float, wanted: int) -> bool:
    return math.isclose(real, wanted, rel_tol=_BITRATE_TOLERANCE)


def is_name(channel: str | int) -> bool:
    """By the kernel's rule. python-can takes an empty name as every interface, and cannot send."""
    return isinstance(channel, str) and bool(re.fullmatch(rb"[^\s/:\0]{1,15}", channel.encode()))


def restart(spec: CanSpec, settings: str = "") -> str:
    """Going down empties the queue, and the kernel changes settings only while it is down."""
    command = f"sudo ip link set {spec.channel}"
    return f"run `{command} down; {command} up{settings and ' '}{settings}`"


def _set_up(spec: CanSpec) -> str:
    settings, remark = f"type can bitrate {spec.bitrate}", ""
    if spec.data_bitrate:
        settings += f" dbitrate {spec.data_bitrate} fd on"
    if (spec.bitrate, spec.data_bitrate) == _MOTEUS_RATES:
        settings += f" {_MOTEUS_TIMING}"
        remark = " These are the timings for moteus; lower sjw and dsjw if they are refused."
    # It is not in the command, which would then fail on adapters that cannot restart.
    optional = "Add `restart-ms 100` if the adapter can restart itself after bus-off"
    return f"{restart(spec, settings)}.{remark} {optional}"


def bus_off(spec: CanSpec) -> str:
    return f"{BUS_OFF}, then {restart(spec)}"


def obstacle(found: Interface | None, spec: CanSpec) -> str:
    """Why the interface cannot carry the bench's frames, to follow its name. Empty if it can."""
    if found is None:
        return f"does not exist; plug the adapter in and {_set_up(spec)}"
    if not found.is_can:
        return "is not a CAN interface; `ip link show type can` lists those that are"
    wrong = _wrong_rates(found, spec)
    if not found.up:
        unset = found.has_controller and (wrong or found.bitrate is None)
        return f"is down; {_set_up(spec) if unset else restart(spec)}"
    if wrong:
        fix = _set_up(spec) if found.has_controller else restart(spec, "mtu 72")
        return f"{wrong}; correct the bench, or {fix}"
    for mode in found.modes:
        if mode in _MUTE_MODES:
            return f"is in {mode} mode, so it commands no drive; {_turn_off(spec, mode)}"
    if not found.carrier:
        return bus_off(spec) if found.has_controller else "has no carrier; bring its other end up"
    return ""


def _wrong_rates(found: Interface, spec: CanSpec) -> str:
    if spec.data_bitrate and not found.fd:
        return "is not set up for CAN FD, but the bench gives a data_bitrate"
    if found.bitrate and not same_bitrate(found.bitrate, spec.bitrate):
        return f"runs at {found.bitrate} bit/s, but the bench says {spec.bitrate}"
    real, wanted = found.data_bitrate, spec.data_bitrate
    # Where the bench's two rates are equal, no frame switches to the data bitrate.
    if real and wanted and wanted != spec.bitrate and not same_bitrate(real, wanted):
        return f"sends CAN FD data at {real} bit/s, but the bench says {wanted}"
    return ""


def _turn_off(spec: CanSpec, mode: str) -> str:
    return restart(spec, f"type can {mode} off")


def hazards(found: Interface, spec: CanSpec) -> Iterator[str]:
    """Settings that work until the bus is in trouble."""
    if found.queue_frames > _MOST_QUEUE_FRAMES:
        yield (
            f"its transmit queue is {found.queue_frames} frames long, so a jammed bus stores up "
            "old commands and delivers them later; run "
            f"`sudo ip link set {spec.channel} txqueuelen {_USUAL_QUEUE_FRAMES}`"
        )
    if "one-shot" in found.modes:
        yield (
            "it is in one-shot mode, so a command that loses arbitration is never sent; "
            + _turn_off(spec, "one-shot")
        )
