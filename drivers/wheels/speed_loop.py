"""What to say of a wheel whose own speed loop has no torque limit that its driver can set."""

from __future__ import annotations

from hil.devices.wheel import WheelSpec


def unlimited_torque(spec: WheelSpec) -> tuple[str, ...]:
    """Settings, for the wheel's description."""
    if spec.command != "speed":
        return ()
    return (f"its own speed loop may give more than max_torque_nm = {spec.max_torque_nm:g}",)
