"""A wheel on an ODrive, in torque or velocity control over CANSimple."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar

from msgspec import Meta

from firmware_iface import odrive
from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError
from hil.ports import CanFrame, CanLink, Clock, Description, Needs, WheelSample
from hil.schema import NonNegative, Positive, Table
from hil.units import RPM

from ..timing import Every
from .limits import limited, require_watchdog
from .odrive_counts import CountedSpeed

_FRAME_BITS = 135  # eight data bytes, with the worst stuffing
_CYCLIC_FRAMES_HZ = 110  # the drive's default encoder and heartbeat messages
_POLL_AFTER_S = 0.025  # of silence, in case the cyclic encoder message is off
_HEARTBEAT_LOST_S = 1.0
_VERSION_EVERY_S, _VERSION_WAIT_S = 0.05, 0.2  # several requests, as one may be lost
_ARM_AGAIN_S = 0.25  # over a heartbeat: on 0.5 each request drops out of closed loop for a moment
_PROBE_EVERY_S = 0.043  # not round, so that a round speed is seen at many angles
_MOST_CURRENT_PROBES, _LEAST_ZERO_CURRENTS = 20, 5  # one zero may be a command that was lost
# Of the top speed. 0.5 arms from zero volts, so the back-EMF drives a spike of current.
_ARMING_SHARE = 0.1


class ODriveOptions(Table, frozen=True):
    node: Annotated[int, Meta(ge=0, le=63)]
    firmware: odrive.Firmware
    # The speed limit, 120 rpm from the factory, can only be raised together with this one.
    current_limit_a: Positive = 10.0
    watchdog_s: NonNegative | None = None  # as set on the drive, which cannot be asked; 0 is off
    clear_errors: bool = False
    # These two are also as set on the drive.
    torque_constant_nm_a: Positive | None = None
    bemf_feedforward: bool = False


class ODrive:
    role: ClassVar[str] = "wheel"
    link_kind: ClassVar[str] = "can"
    Options: ClassVar[type[Table]] = ODriveOptions

    @staticmethod
    def needs(spec: WheelSpec, options: ODriveOptions, loop_rate_hz: float) -> Needs:
        if options.firmware == "0.6" and options.node == 63:
            raise BadKeyError("device.node", "63 means 'unaddressed' on firmware 0.6")
        require_watchdog(options.watchdog_s, loop_rate_hz)
        return Needs(
            _FRAME_BITS * (loop_rate_hz + _CYCLIC_FRAMES_HZ),
            options.node,
            options.watchdog_s,
            can_ids=frozenset((odrive.can_id(options.node, code), False) for code in range(32)),
        )

    def __init__(
        self, spec: WheelSpec, options: ODriveOptions, link: CanLink, clock: Clock
    ) -> None:
        self._spec, self._options, self._link, self._clock = spec, options, link, clock
        heard = (odrive.VERSION, odrive.HEARTBEAT, odrive.ENCODER, odrive.ENCODER_COUNT, odrive.IQ)
        self._frames = link.listen([odrive.can_id(options.node, code) for code in heard], False)
        self._poll, self._ask_version = Every(_POLL_AFTER_S), Every(_VERSION_EVERY_S)
        self._heartbeat: odrive.Heartbeat | None = None
        self._heartbeat_s = self._speed_s = self._estimate_s = -math.inf
        self._speed_rad_s = math.nan
        self._version: str | None = None
        self._version_asked_s = math.inf
        self._zeroed = self._commanded = False
        self._polls = self._estimates = 0
        self._last_asked_s = self._round_trip_s = math.nan
        self._is_v05 = options.firmware == "0.5"
        self._arming_rad_s = _ARMING_SHARE * spec.max_speed_rad_s
        self._counted, self._ask_count = CountedSpeed(self._arming_rad_s), Every(_PROBE_EVERY_S)
        self._gives_count = self._hides_speed = self._turned_armed = self._current_asked = False
        self._ask_current = Every(_PROBE_EVERY_S)
        self._current_probes_left = _MOST_CURRENT_PROBES if self._is_v05 else 0
        self._zero_currents = 0
        self._reset_arming()

    def _reset_arming(self) -> None:
        self._wanted = self._configured = self._was_armed = self._holds_speed = False
        self._was_pushed = False
        self._armed_s = math.inf
        self._may_clear = self._options.clear_errors
        self._ask_to_arm = Every(_ARM_AGAIN_S)
        self._fault = ""

    def read(self) -> WheelSample:
        while self._frames:
            self._take(*self._frames.popleft())
        now_s = self._clock()
        # On 0.5 any request feeds the watchdog, so requests must end when torques do, and must
        # not keep alive the torque of a host that has died.
        running = self._armed()
        may_poll = self._commanded or not (self._was_armed or running)
        if may_poll and now_s - self._estimate_s > _POLL_AFTER_S and self._poll.due(now_s):
            self._commanded = False
            self._polls += self._estimates > 0
            self._request(odrive.ENCODER)
        if self._heartbeat and not running:
            self._request_identity(now_s)
        valid = math.isfinite(self._speed_rad_s) and now_s - self._heartbeat_s < _HEARTBEAT_LOST_S
        armed = self._armed() and not self._yet_to_hold_speed()
        return WheelSample(self._speed_s, valid, self._speed_rad_s, armed, self._fault)

    def _request_identity(self, now_s: float) -> None:
        if not self._identified() and self._ask_version.due(now_s):
            self._version_asked_s = min(self._version_asked_s, now_s)
            self._last_asked_s = now_s
            self._request(odrive.VERSION)
        wants_count = self._is_v05 and (self._hides_speed or not self._gives_count)
        if wants_count and not self._version and self._ask_count.due(now_s):
            # Not a remote frame: an empty one is answered only from 0.5.5 on, which shows that too.
            self._send_bytes(odrive.ENCODER_COUNT, b"")

    def _yet_to_hold_speed(self) -> bool:
        return self._spec.command == "speed" and self._configured and not self._holds_speed

    def _armed(self) -> bool:
        return self._heartbeat is not None and self._heartbeat.state == odrive.CLOSED_LOOP

    def _take(self, time_s: float, frame: CanFrame) -> None:
        if frame.extended or frame.remote:
            return
        _, command = odrive.split_id(frame.can_id)
        if command == odrive.HEARTBEAT:
            if heartbeat := odrive.decode_heartbeat(frame.data, self._options.firmware):
                self._heartbeat, self._heartbeat_s = heartbeat, time_s
                self._latch_fault(heartbeat)
        elif values := odrive.unpack(command, frame.data):
            if command == odrive.ENCODER:
                self._take_estimate(time_s, *values)
            elif command == odrive.ENCODER_COUNT:
                self._gives_count = True
                self._counted.add(time_s, int(values[0]), int(values[1]))
            elif command == odrive.IQ:
                self._take_current(values[0])
            else:
                self._version = ".".join(map(str, values[4:7]))
                self._round_trip_s = time_s - self._last_asked_s

    def _take_estimate(self, time_s: float, turns: float, turns_s: float) -> None:
        """From power-up until it is first armed, 0.5.6 sends zeros whatever the wheel does."""
        self._estimate_s, self._estimates = time_s, self._estimates + 1
        # After a restart, zeros may come before the heartbeat that says so.
        self._turned_armed = self._armed() and (self._turned_armed or turns != 0)
        may_hide = self._is_v05 and not self._version and (self._turned_armed or not self._armed())
        hid, self._hides_speed = self._hides_speed, may_hide and turns == turns_s == 0
        if not self._hides_speed:
            self._speed_s, self._speed_rad_s = time_s, turns_s * math.tau
        elif not hid:
            self._counted.clear()
        elif self._counted.speed_rad_s is not None:
            self._speed_s, self._speed_rad_s = time_s, self._counted.speed_rad_s

    def _probe_current(self, pushed: bool) -> None:
        """With the gimbal motor type, 0.5 has no current setpoint even while it is pushed."""
        was_pushed, self._was_pushed = self._was_pushed, pushed and self._was_armed
        if was_pushed and pushed and self._ask_current.due(self._clock()):
            self._current_probes_left -= 1
            self._current_asked = True
            self._request(odrive.IQ)

    def _take_current(self, setpoint_a: float) -> None:
        if setpoint_a:
            self._current_probes_left = self._zero_currents = 0
        elif self._current_asked:  # and not a cyclic message, sent at zero torque
            self._zero_currents += 1
        self._current_asked = False

    def _identified(self) -> bool:
        """Firmware 0.5 is known by its silence."""
        silent = self._heartbeat_s > self._version_asked_s + _VERSION_WAIT_S
        return self._version is not None or (self._is_v05 and silent)

    def _latch_fault(self, heartbeat: odrive.Heartbeat) -> None:
        # Until the drive has armed, its errors are old ones that `waiting_for` reports.
        self._was_armed |= self._configured and self._armed()
        if self._was_armed:
            self._armed_s = min(self._armed_s, self._heartbeat_s)
        if self._was_armed and heartbeat.errors:
            self._fault = ", ".join(heartbeat.errors)
        elif self._was_armed and not self._armed():  # as with an unplugged motor
            self._fault = self._fault or "left closed-loop control"

    def waiting_for(self) -> str:
        node = self._options.node
        if self._armed() and not self._wanted:  # in a mode, and at a torque, that are not known
            return f"node {node} is already in closed-loop control; it must be idle at the start"
        if objection := self._objection():
            return objection
        if self._heartbeat and self._wanted and not self._was_armed:
            result = odrive.RESULTS.get(self._heartbeat.result, "is it calibrated?")
            return f"node {node} does not enter closed-loop control ({result})"
        return ""

    def describe(self) -> Description:
        options, problems = self._options, []
        firmware = self._version or ("0.5 (it gives no version)" if self._identified() else "?")
        settings = [
            f"arming sets a speed limit of {self._spec.max_speed_rpm:g} rpm (120 when new) "
            f"and a current limit of {self._current_limit_a():.3g} A"
        ]
        if math.isfinite(self._round_trip_s):
            settings.append(f"answered a request in {self._round_trip_s * 1e3:.0f} ms")
        if self._polls > 0.8 * self._estimates > 0:
            problems.append("it sends its speed only when polled; set its encoder message to 10 ms")
        if self._spec.command == "speed" and options.torque_constant_nm_a is None:
            problems.append(
                "nothing holds its speed loop to max_torque_nm; give torque_constant_nm_a, as it "
                "is set on the drive, so that the current limit can"
            )
        # With feedforward its error is a plain factor, which the pulses measure.
        scales = options.bemf_feedforward and self._spec.command == "torque"
        if self._zero_currents >= _LEAST_ZERO_CURRENTS and not scales:
            problems.append(
                "it has the gimbal motor type, which applies each ampere as a volt, so its torque "
                "has the wrong scale; use the high-current type, or command torques with "
                "bEMF_FF_enable set on the drive and bemf_feedforward = true"
            )
        identity = f"ODrive node {options.node}, firmware {firmware}" if self._heartbeat else ""
        return Description(identity, tuple(settings), tuple(problems))

    def _current_limit_a(self) -> float:
        """Once it is running. No message sets a torque limit, which a speed loop needs."""
        limit_a, constant = self._options.current_limit_a, self._options.torque_constant_nm_a
        if self._spec.command == "speed" and constant:
            return min(limit_a, self._spec.max_torque_nm / constant)
        return limit_a

    def _objection(self) -> str:
        """Why the drive must not be asked to arm."""
        node, firmware = self._options.node, self._options.firmware
        if self._heartbeat is None:
            return f"no heartbeat from node {node}; check its power, its node id and the bitrate"
        if not self._identified() and firmware == "0.5":
            return f"node {node} has yet to show that its firmware is 0.5"
        if not self._identified():
            return f'node {node} gives no version; if its firmware is 0.5, set firmware = "0.5"'
        if self._version and firmware == "0.5":
            return f'node {node} has firmware {self._version}; set firmware = "0.6"'
        if self._is_v05 and not self._gives_count:
            return (
                f"node {node} gives no encoder count, so its firmware is older than 0.5.5 and may "
                "hide its errors; update it to 0.5.6"
            )
        if self._heartbeat.state not in (odrive.IDLE, odrive.CLOSED_LOOP):
            return f"node {node} is starting up or calibrating (state {self._heartbeat.state})"
        # A watchdog expires after every run, and says nothing against the next.
        errors = ", ".join(error for error in self._heartbeat.errors if error != odrive.WATCHDOG)
        if errors and not self._options.clear_errors:
            return f"node {node} reports {errors}; fix and clear that, or set clear_errors = true"
        if errors and not self._may_clear:
            return f"node {node} still reports {errors} after its errors were cleared"
        return self._objection_to_speed()

    def _objection_to_speed(self) -> str:
        node = self._options.node
        if self._hides_speed and self._counted.speed_rad_s is None:
            return f"node {node} has yet to show whether its wheel is turning"
        if not math.isfinite(self._speed_rad_s):
            return f"node {node} sends no encoder estimates"
        spikes = self._is_v05 and not self._options.bemf_feedforward and not self._armed()
        if spikes and abs(self._speed_rad_s) > self._arming_rad_s:
            return (
                f"node {node} turns at about {self._speed_rad_s / RPM:.0f} rpm, where arming "
                f"makes a spike of current; let it slow to {self._arming_rad_s / RPM:.0f} rpm, or "
                "set bEMF_FF_enable on the drive and bemf_feedforward = true"
            )
        return ""

    def arm(self) -> None:
        if self._was_armed:
            if self._yet_to_hold_speed():
                self._take_up_speed()
            return
        self._wanted = True
        # The drive keeps its last torque through idle. This also feeds its watchdog.
        self._send(odrive.SET_TORQUE, 0.0)
        if self._objection() or (self._configured and not self._ask_to_arm.due(self._clock())):
            return
        if self._heartbeat and self._heartbeat.errors:
            self._send_bytes(odrive.CLEAR_ERRORS, odrive.clear_errors(self._options.firmware))
        self._may_clear = False  # an error that comes back is a real one
        self._send(odrive.SET_MODE, odrive.TORQUE_CONTROL, odrive.PASSTHROUGH)
        self._send(odrive.SET_LIMITS, self._spec.max_speed_rpm / 60, self._options.current_limit_a)
        # The mode is never confirmed, and the factory's would brake the wheel. So it goes twice.
        if self._configured:
            self._send(odrive.SET_STATE, odrive.CLOSED_LOOP)
        self._configured = True

    def _take_up_speed(self) -> None:
        """Only now: 0.5.6 reports zero until it is armed, and to hold that would be to brake."""
        if self._speed_s <= self._armed_s or not math.isfinite(self._speed_rad_s):
            self._send(odrive.SET_TORQUE, 0.0)
            return
        self._holds_speed = True
        for _ in range(2):  # none is confirmed
            self._send(odrive.SET_LIMITS, self._spec.max_speed_rpm / 60, self._current_limit_a())
            self.set_speed(self._speed_rad_s)
            self._send(odrive.SET_MODE, odrive.VELOCITY_CONTROL, odrive.PASSTHROUGH)

    def set_speed(self, speed_rad_s: float) -> None:
        turns_s = limited(self._spec, "speed", speed_rad_s, self.idle) / math.tau
        if self._holds_speed:
            if self._current_probes_left:
                self._probe_current(speed_rad_s != self._speed_rad_s)
            self._send(odrive.SET_VELOCITY, turns_s, 0.0)
        elif self._wanted:
            self._send(odrive.SET_TORQUE, 0.0)  # feeds the watchdog

    def set_torque(self, torque_nm: float) -> None:
        torque_nm = limited(self._spec, "torque", torque_nm, self.idle)
        self._zeroed = False
        if self._current_probes_left:
            self._probe_current(torque_nm != 0)
        self._send(odrive.SET_TORQUE, torque_nm if self._configured else 0.0)

    def idle(self) -> None:
        self._reset_arming()
        self._send(odrive.SET_STATE, odrive.IDLE)
        if not self._zeroed:  # once, as the bus has room for only one frame a tick
            self._send(odrive.SET_TORQUE, 0.0)
            self._zeroed = True

    def _send(self, command: int, *values: float) -> None:
        self._commanded = True
        self._send_bytes(command, odrive.pack(command, *values))

    def _send_bytes(self, command: int, data: bytes) -> None:
        self._link.send(CanFrame(odrive.can_id(self._options.node, command), data))

    def _request(self, command: int) -> None:
        self._link.send(CanFrame(odrive.can_id(self._options.node, command), remote=True))
