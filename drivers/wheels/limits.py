"""The limits that every wheel's driver keeps to."""

from __future__ import annotations

import math
from collections.abc import Callable

from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError, DeviceError


def require_watchdog(watchdog_s: float | None, loop_rate_hz: float, ticks: int = 2) -> None:
    """One that is off, or not known, passes."""
    if watchdog_s and watchdog_s < (least_s := ticks / loop_rate_hz):
        cause = f"{watchdog_s:g} s is shorter than {ticks} ticks at {loop_rate_hz:g} Hz"
        raise BadKeyError("device.watchdog_s", f"{cause}; make it at least {least_s:g} s")


def limited(spec: WheelSpec, quantity: str, value: float, idle: Callable[[], None]) -> float:
    """A torque or a speed, held to the wheel's limit. One that is not finite idles the wheel."""
    if not math.isfinite(value):
        idle()
        raise DeviceError(f"{spec.name} was asked for a {quantity} of {value}")
    most = spec.max_speed_rad_s if quantity == "speed" else spec.max_torque_nm
    return min(most, max(-most, value))


def unlimited_torque(spec: WheelSpec) -> tuple[str, ...]:
    """Settings to describe a wheel whose speed loop has no torque limit that its driver can set."""
    if spec.command != "speed":
        return ()
    return (f"its own speed loop may give more than max_torque_nm = {spec.max_torque_nm:g}",)
