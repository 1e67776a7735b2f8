"""The settings of a VESC that bound what it does when it is not told a current."""

from __future__ import annotations

import math

from firmware_iface import vesc

_ASK_AGAIN_S = 0.5  # a reply is up to 77 frames
_LIMIT_ALLOWANCE = 1.05


class DriveSettings:
    """As read from the drive, against the bench's. `most_a` is given only for speed commands."""

    def __init__(self, watchdog_s: float, most_a: float | None) -> None:
        self._watchdog_s, self._most_a = watchdog_s, most_a
        self.forget()

    def forget(self) -> None:
        self._timeout: vesc.Timeout | None = None
        self._limits: vesc.CurrentLimits | None = None
        self._asked, self._asked_s = b"", -math.inf

    def _missing(self) -> bytes:
        """The request for what is not yet known."""
        if self._timeout is None:
            return vesc.ASK_APP_SETTINGS
        return vesc.ASK_MOTOR_SETTINGS if self._most_a and self._limits is None else b""

    def request_due(self, now_s: float) -> bytes:
        request = self._missing()
        if request == self._asked and now_s - self._asked_s < _ASK_AGAIN_S:
            return b""
        self._asked, self._asked_s = request, now_s
        return request

    def take(self, packet: bytes) -> None:
        self._timeout = vesc.unpack_timeout(packet) or self._timeout
        self._limits = vesc.unpack_current_limits(packet) or self._limits

    def objection(self) -> str:
        """Why the drive must not be armed."""
        if self._timeout is None or self._missing():
            return "it has not given its settings; check that the adapter loses no long replies"
        if self._watchdog_s and not self._timeout.after_s:
            return (
                "its timeout is off, so it would keep its torque if this computer died; "
                f"set the timeout to {1000 * self._watchdog_s:g} ms in VESC Tool"
            )
        most_a, limits = self._most_a, self._limits
        if most_a and limits and not all(a <= _LIMIT_ALLOWANCE * most_a for a in limits):
            return (
                f"its speed loop may use {max(limits):.3g} A, which is past max_torque_nm; set its "
                f"motor current limits to {most_a:.3g} A and -{most_a:.3g} A in VESC Tool, or use "
                'command = "torque"'
            )
        return ""

    def warnings(self) -> tuple[str, ...]:
        if not (self._timeout and self._timeout.brake_current_a):
            return ()
        return (
            f"WARNING: after its timeout it brakes with {self._timeout.brake_current_a:.3g} A, "
            "which throws the wheel's momentum into the body; set its timeout brake current to 0",
        )

    def problems(self) -> tuple[str, ...]:
        after_s = self._timeout.after_s if self._timeout else 0.0
        if not after_s or math.isclose(after_s, self._watchdog_s, abs_tol=1e-3):
            return ()
        found = f"its timeout is {after_s:g} s, but watchdog_s is {self._watchdog_s:g}"
        return (f"{found}; make the two agree",)
