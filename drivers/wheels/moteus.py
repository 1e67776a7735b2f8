"""A wheel on an mjbots moteus, over CAN FD. The drive speaks only to answer."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from firmware_iface import can_frames, moteus
from hil.devices.wheel import WheelSpec
from hil.ports import CanFrame, CanLink, Clock, Description, Needs, WheelSample
from hil.schema import Table

from .limits import limited, require_watchdog
from .moteus_settings import SettingsReader, fix

_POLL_AFTER_S = 0.015
_LOST_S = 1.0
_COASTING = (moteus.STOPPED, moteus.FAULTED)
_SPARE_ACCELERATION = 2.0  # so that the drive's own ramp is never what holds the wheel back


class MoteusOptions(Table, frozen=True):
    node: Annotated[int, Meta(ge=1, le=126)]  # 0 is the host and 127 is every drive
    watchdog_s: Annotated[float, Meta(gt=0, le=10)] = 0.1  # sent with each command
    on_timeout: Literal["brake", "coast"] = "brake"  # "coast" is checked against the drive
    clear_errors: bool = False


class Moteus:
    role: ClassVar[str] = "wheel"
    link_kind: ClassVar[str] = "can"
    Options: ClassVar[type[Table]] = MoteusOptions

    @staticmethod
    def needs(spec: WheelSpec, options: MoteusOptions, loop_rate_hz: float) -> Needs:
        require_watchdog(options.watchdog_s, loop_rate_hz)
        node, reply = options.node, moteus.reply_id(options.node)
        out = can_frames.bits(moteus.COMMAND_SIZE, extended=True, fd=True)
        back = can_frames.bits(moteus.REPLY_SIZE, extended=moteus.is_extended(reply), fd=True)
        # It takes any frame whose id ends in its number for a command, whoever sent it.
        ids = (moteus.command_id(node), reply, *(source << 8 | node for source in range(8)))
        return Needs(
            (out[0] + back[0]) * loop_rate_hz,
            node,
            options.watchdog_s,
            fd_bits_per_s=(out[1] + back[1]) * loop_rate_hz,
            can_ids=frozenset((can_id, moteus.is_extended(can_id)) for can_id in ids),
        )

    def __init__(
        self, spec: WheelSpec, options: MoteusOptions, link: CanLink, clock: Clock
    ) -> None:
        self._spec, self._options, self._link, self._clock = spec, options, link, clock
        reply = moteus.reply_id(options.node)
        self._frames = link.listen([reply], moteus.is_extended(reply))
        self._mode: int | None = None
        self._code = self._bad_frames = 0
        self._firmware = self._limited_by = ""
        self._heard_s = self._sent_s = -math.inf
        self._speed_rad_s = math.nan
        self._commanded = self._stopping = False
        self._reader, self._uptime_ms = SettingsReader(), 0.0
        self._reset_arming()

    def _reset_arming(self) -> None:
        self._driving = self._was_armed = False
        self._fault = ""

    def read(self) -> WheelSample:
        while self._frames:
            self._take(*self._frames.popleft())
        now_s = self._clock()
        if not self._commanded and now_s - self._sent_s > _POLL_AFTER_S:
            self._send(self._poll())  # feeds no timeout
        self._commanded = False
        valid = math.isfinite(self._speed_rad_s) and now_s - self._heard_s < _LOST_S
        return WheelSample(self._heard_s, valid, self._speed_rad_s, self._armed(), self._fault)

    def _poll(self) -> bytes:
        if self._driving:
            return moteus.QUERY
        if self._mode is not None and not self._reader.settings:
            return moteus.console_query(self._reader.next_text())
        return moteus.IDENTIFY

    def _armed(self) -> bool:
        if self._driving:
            return self._mode == moteus.POSITION_MODE
        if self._mode == moteus.TIMED_OUT:  # it may be braking, so this confirms no stop
            settings = self._reader.settings
            return self._stopping or (settings is not None and settings.can_run_away)
        return self._mode is not None and self._mode not in _COASTING

    def _take(self, time_s: float, frame: CanFrame) -> None:
        found = moteus.decode(frame.data)
        values = found.replies if found else {}
        mode, code = values.get(moteus.MODE), values.get(moteus.FAULT)
        whole = isinstance(mode, int) and isinstance(code, int) and moteus.VELOCITY in values
        if not (found and whole):
            self._bad_frames += 1
            return
        self._mode, self._code = int(values[moteus.MODE]), int(values[moteus.FAULT])
        self._heard_s, self._speed_rad_s = time_s, values[moteus.VELOCITY] * math.tau
        self._limited_by = moteus.LIMITS.get(self._code, self._limited_by)
        if isinstance(version := values.get(moteus.FIRMWARE), int):
            self._firmware = f"{version >> 16 & 255}.{version >> 8 & 255}.{version & 255}"
        for text in found.text:
            self._reader.take(text)
        uptime_ms = values.get(moteus.UPTIME_MS, self._uptime_ms)
        stopped_itself = self._was_armed and self._mode == moteus.STOPPED
        if uptime_ms < self._uptime_ms or stopped_itself:  # a restart loses unsaved settings
            self._reader = SettingsReader()
        self._uptime_ms = uptime_ms
        if self._driving:
            self._was_armed |= self._mode == moteus.POSITION_MODE
            self._fault = self._fault or self._fault_cause(found.refused)

    def _fault_cause(self, refused: list[int]) -> str:
        if refused:
            return f"does not know register {refused[0]:#x}; update its firmware"
        if self._mode == moteus.FAULTED:
            return self._error()
        if self._mode == moteus.TIMED_OUT:
            return "command timeout"
        return "left position mode" if self._was_armed and not self._armed() else ""

    def _error(self) -> str:
        return f"{moteus.FAULTS.get(self._code, 'fault')} (code {self._code})"

    def waiting_for(self) -> str:
        node = self._options.node
        if self._mode is None:
            return f"no reply from moteus {node}; check its power, its id and both bitrates"
        if self._driving:
            cause = self._fault or f"it is in mode {self._mode}"
            return "" if self._was_armed else f"moteus {node} does not start: {cause}"
        if self._mode == moteus.FAULTED and not self._options.clear_errors:
            advice = "fix and clear that, or set clear_errors = true"
            return f"moteus {node} reports {self._error()}; {advice}"
        if self._mode not in (*_COASTING, moteus.TIMED_OUT):
            return f"moteus {node} is already running, in mode {self._mode}; it must be stopped"
        if not (settings := self._reader.settings):
            advice = "close tview and moteus_tool, or turn the drive off and on"
            return f"moteus {node} has not given its settings; {advice}"
        if objection := settings.objection(self._spec.command):
            return f"moteus {node} {objection}"
        return "" if math.isfinite(self._speed_rad_s) else f"moteus {node} gives no speed"

    def describe(self) -> Description:
        settings, problems = self._describe_timeout()
        if self._mode == moteus.TIMED_OUT:
            settings.append("its timeout has latched; arming clears it")
        if self._limited_by:
            settings.append(f"its output has been limited by {self._limited_by}")
        identity = f"moteus {self._options.node}, firmware {self._firmware or '?'}"
        heard = self._mode is not None
        return Description(identity if heard else "", tuple(settings), problems, self._bad_frames)

    def _describe_timeout(self) -> tuple[list[str], tuple[str, ...]]:
        """What to say of it, and the problems with it."""
        found, command = self._reader.settings, self._spec.command
        if not found or found.objection(command):
            return [], ()
        silence = f"after {self._options.watchdog_s:g} s with no command"
        mode = f"servo.timeout_mode is {found.timeout_mode:g}"
        if not (braking := found.braking(command)):
            return [f"{silence} it coasts ({mode})"], ()
        warning = (
            f"WARNING: {mode}, so {silence} it {braking}, which throws the wheel's momentum "
            f"into the body; {fix('timeout_mode')}"
        )
        wrong = f'the bench has on_timeout = "coast", but the drive brakes; {fix("timeout_mode")}'
        return [warning], (wrong,) if self._options.on_timeout == "coast" else ()

    def arm(self) -> None:
        if not self._driving:
            if self.waiting_for():
                return
            if self._mode != moteus.STOPPED:  # only a stop ends a timeout or a fault
                self._command(moteus.STOP)
                return
            self._driving, self._stopping = True, False
        if self._spec.command == "speed":
            self.set_speed(self._speed_rad_s)
        else:
            self.set_torque(0.0)

    def set_torque(self, torque_nm: float) -> None:
        most_nm = self._spec.max_torque_nm
        torque_nm = limited(self._spec, "torque", torque_nm, self.idle)
        self._drive(moteus.torque_command(torque_nm, most_nm, self._options.watchdog_s))

    def set_speed(self, speed_rad_s: float) -> None:
        spec = self._spec
        turns_s = limited(spec, "speed", speed_rad_s, self.idle) / math.tau
        ramp = _SPARE_ACCELERATION * spec.max_torque_nm / spec.inertia_kg_m2 / math.tau
        self._drive(
            moteus.speed_command(turns_s, spec.max_torque_nm, ramp, self._options.watchdog_s)
        )

    def _drive(self, command: bytes) -> None:
        """Any command starts a stopped drive, so none goes unasked or after a fault."""
        if self._driving:
            self._command(moteus.STOP if self._fault else command)

    def idle(self) -> None:
        self._reset_arming()
        self._stopping = True
        self._command(moteus.STOP)

    def _command(self, data: bytes) -> None:
        self._commanded = True
        self._send(data)

    def _send(self, data: bytes) -> None:
        self._sent_s = self._clock()
        can_id = moteus.command_id(self._options.node)
        self._link.send(CanFrame(can_id, data, extended=True, fd=True))
