"""A Sinclair (Rocket Lab) wheel over NSP, on a serial line that it may share with others."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar

from msgspec import Meta

from firmware_iface import nsp
from hil.devices.wheel import WheelSpec
from hil.errors import BadKeyError, DeviceError
from hil.ports import Clock, Description, Needs, SerialLink, WheelSample
from hil.schema import Table

from ..sharing import shared
from ..timing import Every
from .limits import limited, unlimited_torque
from .nsp_line import Line

_TICK_BYTES, _MODE_BYTES = 33, 21  # both ways: a command and a speed; a look at the mode
_TURNAROUND_ALLOWANCE = 1.4  # the line stands idle between a reply and the next pump
_MODE_EVERY_S = 0.25
_START_EVERY_S = 0.5
_ABSENT_MISSES, _ABSENT_EVERY_S = 8, 0.25  # each miss holds up the other wheels
_MOST_PINGS = 5
_FRESH_S = 0.5
_INERTIA_TOLERANCE = 0.1


class NspOptions(Table, frozen=True):
    node: Annotated[int, Meta(ge=1, le=255)]
    model: nsp.Model


class NspWheel:
    role: ClassVar[str] = "wheel"
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = NspOptions

    @staticmethod
    def needs(spec: WheelSpec, options: NspOptions, loop_rate_hz: float) -> Needs:
        if options.node == nsp.HOST:
            raise BadKeyError("device.node", f"{nsp.HOST} (0x11) is the host's own address")
        bytes_per_s = _TICK_BYTES * loop_rate_hz + _MODE_BYTES / _MODE_EVERY_S
        return Needs(nsp.BYTE_BITS * bytes_per_s * _TURNAROUND_ALLOWANCE, options.node, 0.0)

    def __init__(
        self, spec: WheelSpec, options: NspOptions, link: SerialLink, clock: Clock
    ) -> None:
        self._spec, self._options, self._clock = spec, options, clock
        self._node, self._profile = options.node, nsp.PROFILES[options.model]
        by_speed = spec.command == "speed"
        self._driving_mode = self._profile.speed_mode if by_speed else self._profile.torque_mode
        self._speed_s, self._speed_rad_s = -math.inf, math.nan
        self._mode: int | None = None  # as the wheel last gave it
        self._last_command: tuple[int, float] | None = None  # the mode and value last commanded
        self._was_armed = self._wants_speed = self._asked_mode_last = self._in_bootloader = False
        self._tells_mode = True
        self._fault = ""
        self._identity: str | None = None
        self._inertia_kg_m2: float | None = None  # as the wheel is set
        self._wants_inertia = False
        self._misses = self._pings = 0
        self._check_mode, self._start = Every(_MODE_EVERY_S), Every(_START_EVERY_S)
        self._seek = Every(_ABSENT_EVERY_S)
        self._line = shared(link, "nsp", lambda: Line(link, clock))
        self._line.join(self._node, self, self._profile.baud)

    def read(self) -> WheelSample:
        with self._line.lock:
            self._wants_speed = True
            self._line.tick()
            if self._in_bootloader and not self._mismatch() and self._start.due(self._clock()):
                # With no reply, which may take seconds: the line cannot be held for so long.
                self._line.command(nsp.start(self._node, self._profile))
            valid = math.isfinite(self._speed_rad_s) and self._mode is not None
            return WheelSample(self._speed_s, valid, self._speed_rad_s, self._armed(), self._fault)

    def _armed(self) -> bool:
        return self._mode not in (None, nsp.IDLE)

    def _wanted(self) -> bool:
        return self._last_command is not None and self._last_command[0] != nsp.IDLE

    def next_request(self, now_s: float) -> nsp.Packet | None:
        if not self._wants_speed or (self._misses >= _ABSENT_MISSES and not self._seek.due(now_s)):
            return None
        running = math.isfinite(self._speed_rad_s)
        unsure = self._mode is None or (
            self._last_command is not None and self._last_command[0] != self._mode
        )
        if not self._asked_mode_last and running and (unsure or self._check_mode.due(now_s)):
            self._asked_mode_last = True
            if self._tells_mode or self._last_command is None:
                return nsp.read_file(self._node, nsp.MODE_FILE)
            return nsp.set_mode(self._node, *self._last_command)
        if self._wants_inertia and running and not self._misses:
            return nsp.read_file(self._node, self._profile.inertia_file)
        self._wants_speed = self._asked_mode_last = False
        # A bootloader may ignore a read, but it answers a ping.
        wants_identity = self._identity is None and (not running or self._pings < _MOST_PINGS)
        if wants_identity and self._last_command is None and self._misses % 2 == 0:
            self._pings += 1
            return nsp.ping(self._node)
        return nsp.read_file(self._node, self._profile.speed_file)

    def take_reply(self, request: nsp.Packet, reply: nsp.Packet | None, time_s: float) -> None:
        if request.data == bytes([self._profile.inertia_file]):
            self._wants_inertia = False
            if reply and reply.control & nsp.ACK:
                self._inertia_kg_m2 = nsp.value_in(reply)
            return
        if reply is None:
            self._misses += 1
            self._in_bootloader |= self._identity is not None and self._speed_s == -math.inf
            return
        self._misses, accepted = 0, bool(reply.control & nsp.ACK)
        if request.command == nsp.PING:
            self._identity = "".join(chr(byte) for byte in reply.data if 32 <= byte < 127)
        elif request.data[0] != nsp.MODE_FILE:
            self._take_speed(reply if accepted else None, time_s)
        elif not accepted and request.command == nsp.READ_FILE:
            self._tells_mode = False  # so its acknowledgements must do
            if self._last_command is None:
                self._mode = nsp.IDLE
        elif not accepted:
            self._fail("refused a command")
        elif told := nsp.unpack_mode((reply if request.command == nsp.READ_FILE else request).data):
            self._mode = told[0]
            if self._mode != self._driving_mode:
                self._fail(f"left {self._spec.command} mode, for mode {self._mode:#04x}")
            elif self._wanted():
                self._was_armed = True

    def _take_speed(self, reply: nsp.Packet | None, time_s: float) -> None:
        self._in_bootloader = reply is None
        if reply is None:
            self._fail("has restarted into its bootloader")
            self._speed_rad_s, self._mode, self._tells_mode = math.nan, None, True
        elif math.isfinite(speed_rad_s := nsp.value_in(reply)):
            self._speed_s, self._speed_rad_s = time_s, speed_rad_s
        else:
            self._line.strays[self._node] += 1

    def _fail(self, cause: str) -> None:
        if self._was_armed:
            self._fault = self._fault or cause

    def waiting_for(self) -> str:
        with self._line.lock:
            if objection := self._objection():
                return objection
            if self._wanted() and not self._was_armed:
                return f"node {self._node} does not enter {self._spec.command} mode; check `model`"
            return ""

    def _mismatch(self) -> str:
        named = nsp.model_named(self._identity or "")
        if named in (None, self._options.model):
            return ""
        return f"node {self._node} says that it is the model {named}; check `model`"

    def _objection(self) -> str:
        """Why the wheel must not be asked to arm."""
        node = self._node
        if mismatch := self._mismatch():
            return mismatch
        if self._in_bootloader:
            return f"node {node} gives no speed, as if still in its bootloader; check `model`"
        if self._clock() - self._speed_s > _FRESH_S:
            return f"no speed from node {node}; check its power, its address and the baud rate"
        if self._mode is None:
            return f"node {node} has yet to give its mode"
        if self._armed() and not self._wanted():
            return f"node {node} is already in mode {self._mode:#04x}; it must be idle at the start"
        return ""

    def describe(self) -> Description:
        with self._line.lock:
            line, identity = self._line, ""
            if self._identity is not None:
                identity = f"NSP node {self._node}, which says {self._identity!r}"
            model = self._options.model
            confirmed = nsp.model_named(self._identity or "") == model
            settings = [
                f"driven as model {model}" + ("" if confirmed else ", which is unconfirmed")
            ]
            if line.echoes:
                settings.append("the adapter echoes what it sends, which does no harm")
            if not self._tells_mode:
                settings.append("it does not give its mode, so is taken to be idle at the start")
            self._wants_inertia = self._inertia_kg_m2 is None
            if self._inertia_kg_m2 is not None:
                settings.append(f"set to an inertia of {self._inertia_kg_m2:.3g} kg m2")
            settings += unlimited_torque(self._spec)
            bad_frames = line.parser.bad_frames + line.strays[self._node]
            return Description(identity, tuple(settings), self._inertia_problems(), bad_frames)

    def _inertia_problems(self) -> tuple[str, ...]:
        its, ours = self._inertia_kg_m2, self._spec.inertia_kg_m2
        if its is None or abs(its / ours - 1) <= _INERTIA_TOLERANCE:
            return ()
        return (
            f"it is set to an inertia of {its:.3g} kg m2, and the bench says {ours:.3g}; "
            "correct inertia_kg_m2, `model` or the wheel's setting",
        )

    def arm(self) -> None:
        with self._line.lock:
            if not self._was_armed and not self._objection():
                by_speed = self._spec.command == "speed"
                self._command(self._driving_mode, self._speed_rad_s if by_speed else 0.0)

    def set_torque(self, torque_nm: float) -> None:
        self._drive("torque", torque_nm)

    def set_speed(self, speed_rad_s: float) -> None:
        self._drive("speed", speed_rad_s)

    def _drive(self, kind: str, value: float) -> None:
        with self._line.lock:
            if kind != self._spec.command:
                self.idle()
                raise DeviceError(f"{self._spec.name} takes no {kind} commands")
            value = limited(self._spec, kind, value, self.idle)
            # Each command also sets the mode, so it would arm a wheel that had dropped out.
            if self._wanted() and self._fault:
                self._command(nsp.IDLE, 0.0)
            elif self._wanted():
                self._command(self._driving_mode, value)

    def idle(self) -> None:
        with self._line.lock:
            self._was_armed, self._fault = False, ""
            self._command(nsp.IDLE, 0.0)

    def _command(self, mode: int, value: float) -> None:
        self._last_command = mode, value
        self._line.command(nsp.set_mode(self._node, mode, value))
