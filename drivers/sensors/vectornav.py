"""A VectorNav VN-100 as the gyro, and its own attitude as a tracker."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar

from msgspec import Meta

from firmware_iface import vectornav as vn
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec
from hil.errors import BadKeyError, DeviceError
from hil.geometry.quaternions import multiply
from hil.geometry.vectors import vec3
from hil.ports import AttitudeSample, Clock, Description, GyroSample, Needs, SerialLink
from hil.schema import Table

from ..sharing import shared
from ..timing import ClockMap
from .attitudes import attitude_sample

NED_TO_ENU = (math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0)
_RETRY_S = 0.5
_QUIET_S = 1.0  # then it is set up again: a restart loses its settings
_QUEUE = 4096
_ASK_MODEL = vn.Sentence(("VNRRG", f"{vn.MODEL:02d}"))
_SILENCE = (
    vn.write_register(vn.ASCII_OUTPUT, "0"),
    vn.stop_output(vn.SECOND_OUTPUT),
    vn.stop_output(vn.THIRD_OUTPUT),
)
_ADVICE = {
    vn.INVALID_REGISTER: "update its firmware",
    vn.OUTPUT_OVERFLOW: "raise its baud rate and the link's, or lower rate_hz",
    vn.BAUD_TOO_LOW: "its baud rate is too low for rate_hz",
}

_Arrivals = deque[tuple[float, vn.Binary]]


class VectorNavOptions(Table, frozen=True):
    serial_port: Annotated[int, Meta(ge=1, le=2)] = 1  # the unit's own, that the cable is on


class _Unit:
    """Sets a unit up for all its drivers, one request at a time, and never writes its flash."""

    def __init__(self, link: SerialLink, clock: Clock) -> None:
        self._link, self._clock, self._chunks = link, clock, link.listen()
        self.parser = vn.Parser()
        self._settings: list[vn.Sentence] = []
        self._pending: deque[vn.Sentence] = deque()  # the first awaits its reply
        self._arrivals: dict[tuple[vn.Field, ...], _Arrivals] = {}
        self._sent_s = -math.inf
        self._data_s = math.inf  # of the last frame since it was set up
        self._uptimes_ns: dict[tuple[vn.Field, ...], int] = {}  # of each output's, likewise
        self._heard = False
        self.model = self._error = ""
        self.problems: dict[str, None] = {}  # in order, each once

    def subscribe(self, fields: tuple[vn.Field, ...], settings: list[vn.Sentence]) -> _Arrivals:
        self._settings += settings
        self._arrivals[fields] = deque(maxlen=_QUEUE)
        self._begin()
        return self._arrivals[fields]

    @property
    def is_set_up(self) -> bool:
        return not self._pending

    def _begin(self) -> None:
        # Outputs that were left on take up the line, and could make the unit refuse ours.
        self._pending = deque((*_SILENCE, *self._settings))
        self._sent_s, self._data_s, self._uptimes_ns = -math.inf, math.inf, {}

    def poll(self) -> None:
        while self._chunks:
            arrival_s, data = self._chunks.popleft()
            self._heard = True
            for message in self.parser.feed(data):
                if isinstance(message, vn.Sentence):
                    self._take_reply(message)
                elif self.is_set_up and tuple(message.fields) in self._arrivals:
                    self._take_frame(arrival_s, message)
        if self._clock() - self._data_s > _QUIET_S:
            self._heard = False
            self._begin()
        if self._pending and self._clock() - self._sent_s > _RETRY_S:
            self._begin()  # from the top: it may have restarted, and lost the earlier settings
            self._ask()

    def _ask(self) -> None:
        if self._pending:
            self._sent_s = self._clock()
            self._link.send(vn.encode_sentence(self._pending[0]))
        else:
            self._error = ""

    def _take_frame(self, arrival_s: float, frame: vn.Binary) -> None:
        fields, uptime_ns = tuple(frame.fields), frame.integer(vn.UPTIME_NS)
        if uptime_ns < self._uptimes_ns.get(fields, 0):  # this output was saved in its flash
            self.problems["it restarted; check its power"] = None
            self._begin()
        else:
            self._data_s, self._uptimes_ns[fields] = arrival_s, uptime_ns
            self._arrivals[fields].append((arrival_s, frame))

    def _take_reply(self, reply: vn.Sentence) -> None:
        if (code := vn.error_in(reply)) is not None:
            self._take_error(code)
        elif reply.words[:2] == _ASK_MODEL.words:
            self.model = " ".join(reply.words[2:])
        elif self._pending and reply.words[:2] == self._pending[0].words[:2]:
            self._pending.popleft()
            self._ask()

    def _take_error(self, code: int) -> None:
        error = f"error {code:02X}" + (f" ({vn.ERRORS[code]})" if code in vn.ERRORS else "")
        advice = f"; {_ADVICE[code]}" if code in _ADVICE else ""
        if code in (vn.HARD_FAULT, vn.WATCHDOG_RESET):
            was_streaming = math.isfinite(self._data_s)
            self._error = f"the unit restarted with {error}; check its power"
            self._begin()
            if was_streaming:
                raise DeviceError(self._error)
        elif self.is_set_up:
            self.problems[f"it reported {error}{advice}"] = None
        else:
            register = int(self._pending[0].words[1])
            self._error = f"the unit refuses its settings: {error} for register {register}{advice}"

    def why_no_data(self) -> str:
        """Why an output is not coming."""
        if self.is_set_up:
            return "the unit took its settings but sends no data; check serial_port"
        if self._error:
            return self._error
        if len(self._pending) < len(_SILENCE) + len(self._settings):
            return "the unit answers but does not finish its set-up; check its cable"
        if self._heard:
            return "no valid reply; the unit's baud rate (115200 when new) must equal the link's"
        return "the unit is silent; check its power, its cable and the port"


class _Output:
    """One of the unit's binary outputs."""

    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = VectorNavOptions
    _register: ClassVar[int]
    _fields: ClassVar[tuple[vn.Field, ...]]
    _sends: ClassVar[str]

    @classmethod
    def needs(
        cls, spec: ImuSpec | TrackerSpec, options: VectorNavOptions, loop_rate_hz: float
    ) -> Needs:
        divisor = vn.IMU_RATE_HZ / spec.rate_hz
        if abs(divisor - round(divisor)) > 1e-3:
            raise BadKeyError(
                "rate_hz", "a VN-100 divides 800 Hz by a whole number: try 100 or 200"
            )
        return Needs(10 * vn.frame_bytes(cls._fields) * spec.rate_hz, cls._sends)

    def __init__(
        self, spec: ImuSpec | TrackerSpec, options: VectorNavOptions, link: SerialLink, clock: Clock
    ) -> None:
        port, divisor = options.serial_port, round(vn.IMU_RATE_HZ / spec.rate_hz)
        settings = [vn.request_output(port, divisor, self._fields, self._register)]
        self._setting = f"{self._sends} on its port {port}, at {vn.IMU_RATE_HZ} Hz / {divisor}"
        if isinstance(spec, TrackerSpec):
            self._latency_s = spec.latency_s
        else:
            # A shorter window would skip samples, and so let vibration alias into a bias.
            settings.insert(0, vn.request_gyro_window(divisor))
            self._latency_s = vn.window_delay_s(divisor)
        self._link, self._unit = link, shared(link, "vectornav", lambda: _Unit(link, clock))
        self._arrivals = self._unit.subscribe(self._fields, settings)
        self._times, self._streaming = ClockMap(), False

    def _frames(self) -> Iterator[tuple[float, vn.Binary]]:
        """Each with the time at which it was measured, on the host's clock."""
        self._unit.poll()
        while self._arrivals:
            arrival_s, frame = self._arrivals.popleft()
            time_s = self._times.host_time_s(frame.integer(vn.UPTIME_NS) / 1e9, arrival_s)
            self._streaming = True
            yield time_s - self._latency_s, frame
        self._streaming &= self._unit.is_set_up

    def describe(self) -> Description:
        unit = self._unit
        if not unit.model:
            self._link.send(vn.encode_sentence(_ASK_MODEL))
        settings = (self._setting,) if unit.is_set_up else ()
        return Description(unit.model, settings, tuple(unit.problems), unit.parser.bad_frames)

    def waiting_for(self) -> str:
        return "" if self._streaming and self._unit.is_set_up else self._unit.why_no_data()


class VectorNav(_Output):
    role: ClassVar[str] = "imu"
    _register, _sends = vn.BINARY_OUTPUT, "raw gyro"
    _fields = (vn.UPTIME_NS, vn.RAW_ACCEL, vn.RAW_GYRO, vn.QUATERNION)

    def read(self) -> Sequence[GyroSample]:
        rates = [(time_s, vec3(frame.floats(vn.RAW_GYRO))) for time_s, frame in self._frames()]
        return [GyroSample(time_s, math.isfinite(sum(rate)), rate) for time_s, rate in rates]


class VectorNavAttitude(_Output):
    """On an output of its own, so the unit thins it, and the gyro's is left alone.

    The reference axes are east, north and up, which are an air bearing's by default.
    """

    role: ClassVar[str] = "tracker"
    _register, _sends = vn.SECOND_OUTPUT, "attitude (as east, north, up)"
    _fields = (vn.UPTIME_NS, vn.QUATERNION)

    def read(self) -> Sequence[AttitudeSample]:
        samples = []
        for time_s, frame in self._frames():
            x, y, z, w = frame.floats(vn.QUATERNION)
            attitude = multiply(NED_TO_ENU, (x, y, z, w))
            samples.append(attitude_sample(time_s, True, attitude))
        return samples


DRIVERS = (VectorNav, VectorNavAttitude)
