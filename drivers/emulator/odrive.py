"""An ODrive as it leaves the factory, but calibrated."""

from __future__ import annotations

import math
from collections.abc import Callable

from firmware_iface import odrive
from hil.devices.wheel import WheelSpec
from hil.ports import CanFrame

from ..timing import Every
from ..wheels.odrive import ODriveOptions
from .faults import DrivenWheel

_VELOCITY_GAIN = 1 / 6  # N m for each turn/s short of the limit
_OVERSPEED = 1.2
_SETPOINTS = (odrive.SET_TORQUE, odrive.SET_VELOCITY)
_FEEDING = (*_SETPOINTS, odrive.SET_STATE)
_TORQUE_CONSTANT_NM_A = 0.04
_VERSION = (2, 4, 4, 58, 0, 6, 10, 0)
_INJECTED_ERROR = {"0.5": odrive.MOTOR_FAILED, "0.6": odrive.ERROR_BITS["0.6"][0x20]}
_BOOT_S = 1.5  # while the current sensors are zeroed
_CURRENT_MARGIN_A = 8.0  # over the limit, at which the drive trips
_CURRENT_LOOP_RAD_S = 1000.0
# Errors of the motor, encoder and controller, which 0.5.2 to 0.5.4 keep out of the heartbeat.
_PART_ERRORS = {odrive.MOTOR_FAILED, odrive.ENCODER_FAILED, odrive.CONTROLLER_FAILED}

# The motor and its encoder, of which the bench says nothing. A 24 V bus can oppose about 11 V.
_OHM, _HENRY, _TOP_BACK_EMF_V, _COUNTS_PER_TURN = 0.05, 20e-6, 11.0, 8192
_SETTLING_S = 0.02  # the quickest that a loop can be when it is closed only once a step


def _arming_spike_a(back_emf_v: float) -> float:
    """The current loop starts from zero volts, so it meets the back-EMF as a step."""
    pole, loop = _OHM / _HENRY, _CURRENT_LOOP_RAD_S
    peak_s = math.log(pole / loop) / (pole - loop)
    return abs(back_emf_v) / _OHM * math.exp(-loop * peak_s)


class ODriveEmulator:
    def __init__(
        self,
        spec: WheelSpec,
        options: ODriveOptions,
        wheel: DrivenWheel,
        send: Callable[[CanFrame], None],
    ) -> None:
        self._options, self._wheel, self._send = options, wheel, send
        self._spec = spec
        self.revision = 6  # of firmware 0.5, from 2
        self.gimbal_ohm: float | None = None  # a motor's resistance, to give it 0.5's gimbal type
        self._torque_constant_nm_a = options.torque_constant_nm_a or _TORQUE_CONSTANT_NM_A
        settling_s = max(_SETTLING_S, 4 * spec.torque_lag_s)
        self._velocity_gain = min(_VELOCITY_GAIN, math.tau * spec.inertia_kg_m2 / settling_s)
        self._booted_s = self.commanded_s = -math.inf
        self._power_up()

    def _power_up(self) -> None:
        self.state = odrive.IDLE
        self.errors: set[str] = set()
        self.input_torque_nm = 0.0  # kept through idle, and for ever if the host dies
        self._input_turns_s = self._setpoint_a = 0.0
        self._mode = (odrive.POSITION_CONTROL, odrive.PASSTHROUGH)
        self._limit_turns_s, self._limit_a = 2.0, 10.0
        self._result = 0
        self._was_tripped = False
        # 0.5.6 reports zero until it has first been armed, even if the wheel is turning.
        self._encoder_connected = self._options.firmware == "0.6"
        self._turns = self._turns_s = 0.0
        self._fed_s = self._stepped_s = math.nan
        self._heartbeat, self._encoder = Every(0.1), Every(0.01)

    def receive(self, frame: CanFrame, now_s: float) -> None:
        node, command = odrive.split_id(frame.can_id)
        if frame.extended or node != self._options.node:
            return
        if self._options.firmware == "0.5" or command in _FEEDING:
            self._fed_s = now_s
        asks = frame.remote or (not frame.data and self.revision >= 5)
        if self._wheel.deaf:
            if asks:
                self._answer(command)
        elif command == odrive.ESTOP:
            self._trip(odrive.ESTOPPED)
        elif command == odrive.CLEAR_ERRORS:
            self.errors.clear()
        elif command == odrive.REBOOT:
            self._disarm()
            self._power_up()
            self.state, self._booted_s = odrive.UNDEFINED, now_s + _BOOT_S
        elif asks:
            self._answer(command)
        elif command in odrive.PAYLOADS and (values := odrive.unpack(command, frame.data)):
            self._execute(command, values)
            if command in _SETPOINTS and self.state == odrive.CLOSED_LOOP:
                self.commanded_s = now_s

    def _answer(self, command: int) -> None:
        if command == odrive.ENCODER:
            turns_s = self._wheel.read().speed_rad_s / math.tau
            shown = self._encoder_connected or self.revision < 6
            values = (self._turns, turns_s) if shown else (0.0, 0.0)
            self._transmit(command, odrive.pack(command, *values))
        elif command == odrive.ENCODER_COUNT and self._options.firmware == "0.5":
            count = math.floor(self._turns * _COUNTS_PER_TURN)
            wrapped = (count + 2**31) % 2**32 - 2**31
            self._transmit(command, odrive.pack(command, wrapped, count % _COUNTS_PER_TURN))
        elif command == odrive.IQ:  # the gimbal type has no current setpoint
            setpoint_a = 0.0 if self.gimbal_ohm else self._setpoint_a
            self._transmit(command, odrive.pack(command, setpoint_a, setpoint_a))
        elif command == odrive.VERSION and self._options.firmware == "0.6":
            self._transmit(command, odrive.pack(command, *_VERSION))

    def _execute(self, command: int, values: tuple[float, ...]) -> None:
        if not all(map(math.isfinite, values)):  # would spread through the plant
            return
        if command == odrive.SET_TORQUE:
            self.input_torque_nm = values[0]
        elif command == odrive.SET_VELOCITY:
            self._input_turns_s, self.input_torque_nm = values
        elif command == odrive.SET_MODE:
            self._mode = (int(values[0]), int(values[1]))
        elif command == odrive.SET_LIMITS:
            self._limit_turns_s, self._limit_a = values
        elif command == odrive.SET_STATE and values[0] == odrive.IDLE:
            self._disarm()
        elif command == odrive.SET_STATE and values[0] == odrive.CLOSED_LOOP:
            self._result = 13 if self.errors else 0
            if not self.errors:
                self._arm()

    def _arm(self) -> None:
        self.state, self._encoder_connected = odrive.CLOSED_LOOP, True
        self._wheel.arm()
        spike_a = _arming_spike_a(self._unopposed_back_emf_v())
        if not self.gimbal_ohm and spike_a > self._limit_a + _CURRENT_MARGIN_A:
            self._trip(odrive.MOTOR_FAILED)

    def _unopposed_back_emf_v(self) -> float:
        if self._options.firmware == "0.6" or self._options.bemf_feedforward:
            return 0.0  # what 0.6 does is not published
        return _TOP_BACK_EMF_V * self._wheel.true_speed_rad_s / self._spec.max_speed_rad_s

    def _disarm(self) -> None:
        self.state = odrive.IDLE
        self._wheel.idle()

    def _trip(self, error: str) -> None:
        self.errors.add(error)
        self._result = 3
        self._disarm()

    def step(self, now_s: float) -> None:
        if math.isnan(self._stepped_s):
            self._stepped_s = self._fed_s = now_s
        self._turns_s = self._wheel.true_speed_rad_s / math.tau
        self._turns += self._turns_s * (now_s - self._stepped_s)
        self._stepped_s = now_s
        if self.state == odrive.UNDEFINED and now_s >= self._booted_s:
            self.state = odrive.IDLE
        if self._options.watchdog_s and now_s - self._fed_s > self._options.watchdog_s:
            self._trip(odrive.WATCHDOG)
        self._follow_injected_error()
        if self.state == odrive.CLOSED_LOOP:
            self._drive()
        if self._heartbeat.due(now_s):
            shown = self.errors if self.revision >= 5 else self.errors - _PART_ERRORS
            heartbeat = odrive.Heartbeat(self.state, tuple(shown), self._result)
            self._transmit(
                odrive.HEARTBEAT, odrive.encode_heartbeat(heartbeat, self._options.firmware)
            )
        if self._encoder.due(now_s):
            self._answer(odrive.ENCODER)

    def _follow_injected_error(self) -> None:
        if self._wheel.tripped:  # again at each step, so that clearing it does not help
            self._trip(_INJECTED_ERROR[self._options.firmware])
        elif self._was_tripped:
            self.errors.discard(_INJECTED_ERROR[self._options.firmware])
        self._was_tripped = self._wheel.tripped

    def _drive(self) -> None:
        if abs(self._turns_s) > _OVERSPEED * self._limit_turns_s:
            new = self._options.firmware == "0.6"
            self._trip(odrive.OVERSPEED if new else odrive.CONTROLLER_FAILED)
            return
        limit, most_nm = self._limit_turns_s, self._limit_a * self._torque_constant_nm_a
        self._wheel.set_limits(most_nm, math.inf)
        if self._mode == (odrive.VELOCITY_CONTROL, odrive.PASSTHROUGH):
            wanted_turns_s = min(limit, max(-limit, self._input_turns_s))
            self._wheel.set_speed(wanted_turns_s * math.tau)
            self._set_current((wanted_turns_s - self._turns_s) * self._velocity_gain)
            return
        # Position control is not modelled: in that mode the wheel gets nothing.
        in_torque_control = self._mode == (odrive.TORQUE_CONTROL, odrive.PASSTHROUGH)
        torque = self.input_torque_nm if in_torque_control else 0.0
        torque = min(torque, (limit - self._turns_s) * self._velocity_gain)
        torque = max(torque, (-limit - self._turns_s) * self._velocity_gain)
        self._set_current(torque)
        current_a = self._setpoint_a
        if self.gimbal_ohm:  # the amperes are applied as volts
            current_a = (current_a - self._unopposed_back_emf_v()) / self.gimbal_ohm
        self._wheel.set_torque(current_a * self._torque_constant_nm_a)

    def _set_current(self, torque_nm: float) -> None:
        wanted_a = torque_nm / self._torque_constant_nm_a
        self._setpoint_a = min(self._limit_a, max(-self._limit_a, wanted_a))

    def _transmit(self, command: int, data: bytes) -> None:
        self._send(CanFrame(odrive.can_id(self._options.node, command), data))
