"""Any CAN wheel whose messages a DBC file describes."""

from __future__ import annotations

import math
from pathlib import Path
from typing import ClassVar

from firmware_iface import can_frames
from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError
from hil.ports import CanFrame, CanLink, Clock, Description, Needs, WheelSample
from hil.schema import Table
from hil.units import RPM

from ..timing import Every
from .dbc_layout import Layout, Pattern, Reading, address
from .dbc_options import DbcOptions
from .limits import limited, require_watchdog, unlimited_torque

_LOST_S = 1.0
_ARM_AGAIN_S = 0.25


class DbcWheel:
    role: ClassVar[str] = "wheel"
    link_kind: ClassVar[str] = "can"
    Options: ClassVar[type[Table]] = DbcOptions

    @staticmethod
    def needs(spec: WheelSpec, options: DbcOptions, loop_rate_hz: float) -> Needs:
        try:
            layout = Layout(spec, options, afresh=True)
        except BadKeyError as error:
            raise error.under("device") from None
        require_watchdog(options.watchdog_s, loop_rate_hz)
        traffic = [(layout.command.frame, loop_rate_hz)]
        traffic += [(sent.frame, 1 / _ARM_AGAIN_S) for sent in (*layout.arm, *layout.idle)]
        traffic += [(frame, max(r.rate_hz for r in rs)) for frame, rs in layout.cycles().items()]
        slow = fast = 0.0
        for frame, rate_hz in traffic:
            bits = can_frames.bits(len(frame.data), extended=frame.extended, fd=frame.fd)
            slow, fast = slow + bits[0] * rate_hz, fast + bits[1] * rate_hz
        # With no state to read, a timeout cannot be seen, so it is not vouched for.
        watchdog_s = options.watchdog_s if layout.state or options.watchdog_s == 0 else None
        ids = frozenset(address(frame) for frame, _ in traffic)
        # Wheels are told apart by `can_ids`; the node only says that the bus can be shared.
        return Needs(slow, spec.name, watchdog_s, fd_bits_per_s=fast, can_ids=ids)

    def __init__(self, spec: WheelSpec, options: DbcOptions, link: CanLink, clock: Clock) -> None:
        self._spec, self._options, self._link, self._clock = spec, options, link, clock
        self._layout = layout = Layout(spec, options)
        self._sizes = {address(frame): len(frame.data) for frame in layout.cycles()}
        self._queues = [
            link.listen([can_id for can_id, its in self._sizes if its == extended], extended)
            for extended in {extended for _, extended in self._sizes}
        ]
        self._speed_rad_s = math.nan
        self._speed_s = self._state_s = self._code_s = -math.inf
        self._state: float | None = None
        self._code: float | None = None
        self._count = self._bad_frames = 0
        self._reset_arming()

    def _reset_arming(self) -> None:
        self._asked = self._was_armed = False
        self._ask_to_arm = Every(_ARM_AGAIN_S)
        self._fault = ""

    def read(self) -> WheelSample:
        for queue in self._queues:
            while queue:
                self._take(*queue.popleft())
        valid = self._stale_reading() is None
        return WheelSample(self._speed_s, valid, self._speed_rad_s, self._armed(), self._fault)

    def _take(self, time_s: float, frame: CanFrame) -> None:
        layout = self._layout
        if frame.remote:
            return
        if len(frame.data) < self._sizes.get(address(frame), 0):
            self._bad_frames += 1
            return
        if layout.feedback.pattern.matches(frame):
            field = layout.feedback.field
            if field.covers(speed := field.signal.value(field.signal.get(frame.data))):
                self._speed_s, self._speed_rad_s = time_s, speed * layout.feedback_si
            else:  # often the file's way to say "not available"
                self._bad_frames += 1
        if layout.state and layout.state.pattern.matches(frame):
            self._state_s, self._state = time_s, layout.state.field.signal.get(frame.data)
        if layout.fault and layout.fault.pattern.matches(frame):
            self._code_s, self._code = time_s, layout.fault.field.signal.get(frame.data)
        if self._asked:
            self._latch_fault()

    def _latch_fault(self) -> None:
        self._was_armed |= self._armed() and not self._error()
        # Until it has armed, a timeout is the last run's.
        if self._error() and (self._was_armed or self._code != self._layout.timeout):
            self._fault = self._error()
        elif self._was_armed and not self._armed():
            self._fault = self._fault or "is no longer armed"

    def _armed(self) -> bool:
        if self._layout.state:
            return self._state in self._layout.armed
        return self._asked and not self._error()

    def _error(self) -> str:
        layout = self._layout
        if layout.fault is None or self._code is None or self._code in layout.ok:
            return ""
        words = layout.fault.field.words(self._code)
        return f"command timeout ({words})" if self._code == layout.timeout else words

    def _stale_reading(self) -> Reading | None:
        layout, since_s = self._layout, self._clock() - _LOST_S
        if self._speed_s < since_s:
            return layout.feedback
        if layout.state and self._state_s < since_s:
            return layout.state
        return layout.fault if self._code_s < since_s else None

    def waiting_for(self) -> str:
        layout = self._layout
        if reading := self._stale_reading():
            where = f"{reading.field.name} at id {reading.pattern.frame.can_id:#x}"
            checks = "the power, the bitrate, id_offset, and that the wheel sends it periodically"
            return f"no {where}; check {checks}"
        if self._error() and (self._asked or self._code != layout.timeout):
            return f"it reports that {self._error()}; fix and clear that"
        if layout.state and self._state is not None and not self._was_armed:
            words = layout.state.field.words(self._state)
            if self._asked:
                return f"it does not arm ({words}); check the keys arm and state"
            if self._armed():
                return f"it is already armed ({words}); it must be idle at the start"
        return ""

    def describe(self) -> Description:
        layout, options = self._layout, self._options
        settings = []
        if step := layout.setpoint.signal.step * layout.setpoint_si:
            settings.append(
                f"commands go in steps of {100 * step / layout.most_si:.2g}% of the limit"
            )
        if step := layout.feedback.field.signal.step * layout.feedback_si:
            settings.append(f"speeds come in steps of {step / RPM:.3g} rpm")
        if not layout.state:
            settings.append(
                "with no state signal, arming, idling and its timeout are not confirmed"
            )
        settings += unlimited_torque(self._spec)
        identity = f"{Path(options.file).name}, commanded at id {layout.command.frame.can_id:#x}"
        return Description(identity, tuple(settings), (), self._bad_frames)

    def arm(self) -> None:
        if not self._asked and self.waiting_for():
            return
        self._asked = True
        # First, as a wheel may have kept its last command.
        self._command(self._speed_rad_s if self._spec.command == "speed" else 0.0)
        if not (self._was_armed or self._fault) and self._ask_to_arm.due(self._clock()):
            self._send_all(self._layout.arm)

    def set_torque(self, torque_nm: float) -> None:
        self._command(torque_nm)

    def set_speed(self, speed_rad_s: float) -> None:
        self._command(speed_rad_s)

    def _command(self, value_si: float) -> None:
        layout = self._layout
        value = limited(self._spec, self._spec.command, value_si, self.idle) / layout.setpoint_si
        # A command may carry an enable, so none goes unasked or after a fault.
        if self._fault:
            self._send_idle()
        elif self._asked:
            signal, frame = layout.setpoint.signal, layout.command.frame
            self._send(frame, signal.put(frame.data, signal.nearest(value)))

    def idle(self) -> None:
        self._reset_arming()
        self._send_idle()

    def _send_idle(self) -> None:
        self._send_all(self._layout.idle or [self._layout.command])

    def _send_all(self, patterns: list[Pattern]) -> None:
        for pattern in patterns:
            self._send(pattern.frame, pattern.frame.data)

    def _send(self, frame: CanFrame, data: bytes) -> None:
        layout = self._layout
        if layout.counter and layout.is_counted(frame):
            first, end = layout.counts
            data = layout.counter.put(data, first + self._count % (end - first))
            self._count += 1
        self._link.send(CanFrame(frame.can_id, data, frame.extended, fd=frame.fd))
