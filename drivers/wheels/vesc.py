"""A wheel on a VESC, over CAN or UART.

A VESC has no armed state: it obeys any command. Here it is `armed` while it reports a current, or
while it has been asked to arm and reports no timeout, fault or kill switch.
"""

from __future__ import annotations

import math
from typing import Annotated, ClassVar

from msgspec import Meta

from firmware_iface import vesc
from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError
from hil.ports import CanLink, Clock, Description, Needs, SerialLink, WheelSample
from hil.schema import NonNegative, Positive, Table
from hil.units import RPM

from ..timing import Every
from .limits import limited, require_watchdog
from .vesc_links import OverCan, OverUart
from .vesc_settings import DriveSettings

_FRAME_BITS = 160  # extended, with eight data bytes and the worst stuffing
_POLL_FRAMES, _STATUS_HZ = 5, 50
_VALUES_BITS = 900  # a reply over UART, with room for ten more bytes
_POLL_GAP_S, _POLL_AGAIN_S = 0.008, 0.03  # after an answer; after none
_STATUS_LOST_S, _POLL_BESIDE_STATUS_S = 0.03, 0.1
_VALUES_LOST_S = 0.5
_VERSION_EVERY_S = 0.5
_LEAST_SEEN_A = 0.02  # two counts
_MOST_DEAD_SHARE = 0.25
_MOST_A, _MOST_ERPM = 1000, 1e6

Node = Annotated[int, Meta(ge=0, lt=vesc.BROADCAST)]


class VescOptions(Table, frozen=True, kw_only=True):
    torque_constant_nm_a: Positive
    pole_pairs: Annotated[int, Meta(ge=1, le=100)]
    # As set on the drive. These are the factory's.
    watchdog_s: NonNegative = 1.0
    min_current_a: NonNegative = 0.05
    min_speed_erpm: NonNegative = 900.0
    speed_lag_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.067  # its speed tracker's Kp over Ki


class VescCanOptions(VescOptions, frozen=True, kw_only=True):
    node: Node
    reply_node: Node | None = None

    @property
    def replies_to(self) -> int:
        return (self.node + 128) % vesc.BROADCAST if self.reply_node is None else self.reply_node


def _require_usable(spec: WheelSpec, options: VescOptions, loop_rate_hz: float) -> None:
    most_a = spec.max_torque_nm / options.torque_constant_nm_a
    require_watchdog(options.watchdog_s, loop_rate_hz)
    if most_a > _MOST_A:
        raise BadKeyError(
            "device.torque_constant_nm_a", f"is too small: max_torque_nm would need {most_a:.0f} A"
        )
    if spec.max_speed_rpm * options.pole_pairs > _MOST_ERPM:
        raise BadKeyError(
            "device.pole_pairs", "is too large: max_speed_rpm would be over a million erpm"
        )
    if options.min_current_a > _MOST_DEAD_SHARE * most_a:
        raise BadKeyError(
            "device.min_current_a",
            f"the drive gives no torque under {options.min_current_a:g} A, and max_torque_nm is "
            f"only {most_a:.3g} A; lower its minimum current, and give that here",
        )
    if spec.command == "speed" and options.min_speed_erpm:
        raise BadKeyError(
            "device.min_speed_erpm",
            f"the drive gives no torque under {options.min_speed_erpm / options.pole_pairs:.0f} "
            'rpm; set its speed loop\'s minimum and this key to 0, or use command = "torque"',
        )


class _Vesc:
    role: ClassVar[str] = "wheel"

    def __init__(
        self, spec: WheelSpec, options: VescOptions, drive: OverCan | OverUart, clock: Clock
    ) -> None:
        self._spec, self._options, self._drive, self._clock = spec, options, drive, clock
        self._rad_s_per_erpm = RPM / options.pole_pairs
        self._values: vesc.Values | None = None
        self._values_s = self._speed_s = self._status_s = self._polled_s = -math.inf
        self._speed_rad_s = math.nan
        self._version: str | None = None
        self._ask_version = Every(_VERSION_EVERY_S)
        self._most_a = spec.max_torque_nm / options.torque_constant_nm_a
        self._settings = DriveSettings(
            options.watchdog_s, self._most_a if spec.command == "speed" else None
        )
        self._armed = self._answered = self._too_old = self._idling = False
        self._reset_arming()

    def _reset_arming(self) -> None:
        self._wanted = self._was_armed = False
        self._fault = ""
        self._carried_a = 0.0

    def read(self) -> WheelSample:
        for time_s, received in self._drive.receive():
            if isinstance(received, int):
                self._status_s = time_s
                self._speed_s, self._speed_rad_s = time_s, received * self._rad_s_per_erpm
            elif values := vesc.unpack_values(self._drive.values_request, received):
                self._take(values, time_s)
            elif received.startswith(self._drive.values_request):
                self._too_old = True
            else:
                self._version = vesc.unpack_version(received) or self._version
                self._settings.take(received)
        now_s = self._clock()
        valid = now_s - self._values_s < _VALUES_LOST_S  # status messages carry no faults
        self._poll(now_s)
        if not valid:
            self._settings.forget()  # it may be restarting, with other settings
        elif not (self._wanted or self._idling) and (request := self._settings.request_due(now_s)):
            self._drive.ask(request)  # its reply is long, and must not hold up a stop's
        self._idling = False
        measured_s = self._speed_s - self._options.speed_lag_s
        return WheelSample(measured_s, valid, self._speed_rad_s, self._armed, self._fault)

    def _poll(self, now_s: float) -> None:
        """A poll does not feed the drive's timeout."""
        gap_s = _POLL_GAP_S if self._answered else _POLL_AGAIN_S
        if self._answered and now_s - self._status_s < _STATUS_LOST_S:
            gap_s = _POLL_BESIDE_STATUS_S
        if now_s - self._polled_s >= gap_s:
            self._polled_s, self._answered = now_s, False
            if self._version is None and not self._wanted and self._ask_version.due(now_s):
                self._drive.ask(vesc.ASK_VERSION)
            self._drive.ask(self._drive.values_request)

    def _take(self, values: vesc.Values, time_s: float) -> None:
        self._values, self._values_s, self._answered, self._too_old = values, time_s, True, False
        self._speed_s, self._speed_rad_s = time_s, values.erpm * self._rad_s_per_erpm
        cause = self._fault_cause() or ("its command timeout ran out" if values.timed_out else "")
        if self._was_armed:  # latched, as the drive clears its faults and obeys again by itself
            self._fault = self._fault or cause
        obeying = self._wanted and not cause and not self._fault
        self._was_armed |= obeying
        least_a = max(_LEAST_SEEN_A, self._options.min_current_a / 2)
        self._armed = obeying or abs(values.current_a) >= least_a

    def _fault_cause(self) -> str:
        if self._values is None:
            return ""
        killed = "its kill switch is on" if self._values.killed else ""
        return vesc.fault_text(self._values.fault) or killed

    def _objection(self) -> str:
        """Why the drive must not be asked to arm."""
        name = self._drive.name
        if self._too_old:
            return f"{name} has firmware {self._version or '?'}; 5.03 or newer is needed"
        if self._clock() - self._values_s >= _VALUES_LOST_S:
            return f"no values from {name}; check {self._drive.checks}"
        if cause := self._fault_cause():
            return f"{name} cannot drive: {cause}"
        if self._armed and not self._wanted:
            return f"{name} is already driving a current; it must be idle at the start"
        if not self._wanted and (unsafe := self._settings.objection()):
            return f"{name} cannot be armed: {unsafe}"
        return ""

    def waiting_for(self) -> str:
        if objection := self._objection():
            return objection
        if self._wanted and not self._was_armed:
            return f"{self._drive.name} has not yet confirmed that it receives commands"
        return ""

    def describe(self) -> Description:
        options = self._options
        streaming = self._clock() - self._status_s < _VALUES_LOST_S
        most_erpm = self._spec.max_speed_rpm * options.pole_pairs
        settings = [
            f"max_torque_nm is {self._most_a:.3g} A, and max_speed_rpm is {most_erpm:.0f} erpm",
            f"full current at that speed needs a speed limit of "
            f"{most_erpm / vesc.FULL_CURRENT_SHARE:.0f} erpm or more",
            *self._settings.warnings(),
            "it sends status messages" if streaming else "its speed is polled",
        ]
        if not options.min_current_a:
            settings.append(
                "with a minimum current of 0 its bridge keeps switching when idle; "
                "set that and min_current_a to 0.001"
            )
        identity = f"VESC, firmware {self._version}" if self._version else ""
        problems, bad_frames = self._settings.problems(), self._drive.parser.bad_frames
        return Description(identity, tuple(settings), problems, bad_frames)

    def arm(self) -> None:
        if self._fault or self._objection():
            return
        self._wanted = True
        if self._spec.command == "speed":
            self.set_speed(self._speed_rad_s)
        else:
            self.set_torque(0.0)

    def set_torque(self, torque_nm: float) -> None:
        options = self._options
        allowed_nm = self._allowed("torque", torque_nm)
        if allowed_nm is None:
            return
        # Under its least current the drive coasts, so small ones are added up into pulses.
        wanted_a = (
            allowed_nm / options.torque_constant_nm_a + self._carried_a if allowed_nm else 0.0
        )
        current_ma = round(1000 * min(self._most_a, max(-self._most_a, wanted_a)))
        too_small = abs(current_ma) <= 1000 * options.min_current_a
        self._carried_a = wanted_a if too_small else 0.0
        self._drive.set(vesc.SET_CURRENT, 1 if too_small else current_ma)  # 0 is kept for idle

    def set_speed(self, speed_rad_s: float) -> None:
        allowed_rad_s = self._allowed("speed", speed_rad_s)
        if allowed_rad_s is not None:
            self._drive.set(vesc.SET_ERPM, round(allowed_rad_s / self._rad_s_per_erpm))

    def _allowed(self, kind: str, value: float) -> float | None:
        """None if the drive is not to be commanded."""
        value = limited(self._spec, kind, value, self.idle)
        if self._fault:
            self._drive.set(vesc.SET_CURRENT, 0)
        return value if self._wanted and not self._fault else None

    def idle(self) -> None:
        self._reset_arming()
        self._idling = True
        self._drive.set(vesc.SET_CURRENT, 0)


class VescOnCan(_Vesc):
    link_kind: ClassVar[str] = "can"
    Options: ClassVar[type[Table]] = VescCanOptions

    @staticmethod
    def needs(spec: WheelSpec, options: VescCanOptions, loop_rate_hz: float) -> Needs:
        _require_usable(spec, options, loop_rate_hz)
        if options.reply_node == options.node:
            raise BadKeyError("device.reply_node", "must differ from node")
        frames_hz = loop_rate_hz + _POLL_FRAMES * min(loop_rate_hz, 1 / _POLL_GAP_S) + _STATUS_HZ
        ids = [vesc.can_id(k, options.node) for k in (*vesc.CAN_SET.values(), vesc.CAN_STATUS)]
        ids += vesc.packet_ids(options.node) + vesc.packet_ids(options.replies_to)
        own = frozenset((can_id, True) for can_id in ids)
        return Needs(_FRAME_BITS * frames_hz, options.node, options.watchdog_s, can_ids=own)

    def __init__(
        self, spec: WheelSpec, options: VescCanOptions, link: CanLink, clock: Clock
    ) -> None:
        super().__init__(spec, options, OverCan(link, options.node, options.replies_to), clock)


class VescOnUart(_Vesc):
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = VescOptions

    @staticmethod
    def needs(spec: WheelSpec, options: VescOptions, loop_rate_hz: float) -> Needs:
        _require_usable(spec, options, loop_rate_hz)
        return Needs(_VALUES_BITS * loop_rate_hz, None, options.watchdog_s)

    def __init__(
        self, spec: WheelSpec, options: VescOptions, link: SerialLink, clock: Clock
    ) -> None:
        super().__init__(spec, options, OverUart(link), clock)


DRIVERS = (VescOnCan, VescOnUart)
