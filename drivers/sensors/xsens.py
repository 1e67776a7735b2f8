"""An Xsens MTi as the gyro, and its own attitude as a tracker."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal

from firmware_iface import xsens
from firmware_iface.xsens import Message
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec
from hil.errors import BadKeyError
from hil.geometry.vectors import vec3
from hil.ports import AttitudeSample, Clock, Description, GyroSample, Needs, SerialLink
from hil.schema import Table

from ..sharing import shared
from ..timing import ClockMap
from .attitudes import attitude_sample

_FORMATS = {
    "float32": xsens.FLOAT32,
    "fixed12.20": xsens.FIXED_12_20,
    "fixed16.32": xsens.FIXED_16_32,
    "float64": xsens.FLOAT64,
}
_RETRY_S = 0.5
_QUIET_S = 1.0  # then it is set up again: it may have restarted, and not be measuring
_QUEUE = 4096
_STOP, _START = Message(xsens.GO_TO_CONFIG), Message(xsens.GO_TO_MEASUREMENT)
_ASK_MODEL, _ASK_OUTPUTS = Message(xsens.PRODUCT_CODE), Message(xsens.OUTPUT_CONFIGURATION)

_Arrivals = deque[tuple[float, dict[int, bytes]]]


class XsensOptions(Table, frozen=True):
    number_format: Literal["float32", "fixed12.20", "fixed16.32", "float64"] = "float32"


class _Unit:
    """One list sets all of a unit's outputs, so its drivers bring it up together."""

    def __init__(self, link: SerialLink, clock: Clock) -> None:
        self._link, self._clock, self._chunks = link, clock, link.listen()
        self.parser = xsens.Parser()
        self._rates_hz: dict[int, int] = {}
        self._arrivals: dict[int, _Arrivals] = {}
        self._request: Message | None = _STOP  # whose reply is awaited
        self._sent_s = -math.inf
        self._data_s = math.inf  # of the last data since it was set up
        self._heard = self._parsed = self._answered = self.restarted = False
        self.model = self.error = self._refusal = ""

    def subscribe(self, item: int, rate_hz: int) -> _Arrivals:
        self._rates_hz[item], self._arrivals[item] = rate_hz, deque(maxlen=_QUEUE)
        self._request, self._sent_s, self._refusal = _STOP, -math.inf, ""
        return self._arrivals[item]

    @property
    def _outputs(self) -> dict[int, int]:
        # The status goes last: a byte lost from a reading then breaks the item after it.
        always = xsens.EVERY_MESSAGE
        return {xsens.TIME: always, **dict(sorted(self._rates_hz.items())), xsens.STATUS: always}

    def poll(self) -> None:
        while self._chunks:
            arrival_s, data = self._chunks.popleft()
            self._heard = True
            for message in self.parser.feed(data):
                self._parsed |= message.ident == xsens.MTDATA2
                if message.ident == xsens.ERROR:
                    self._take_error(message.data[:1])
                elif message.ident == xsens.WAKE_UP:
                    self.restarted |= not self._request
                elif self._request and message.ident == self._request.ident + 1:
                    self._answered = True
                    self._ask(self._after(self._request, message.data))
                elif message.ident == xsens.MTDATA2 and not (self._request or self._refusal):
                    self._take_data(arrival_s, xsens.items_in(message.data) or {})
        if self._clock() - self._data_s > _QUIET_S:
            self._data_s = math.inf
            self._ask(_STOP)
        elif self._request and self._clock() - self._sent_s > _RETRY_S:
            self._ask(_STOP)  # from the top: it may have restarted, and be measuring again

    def _ask(self, request: Message | None) -> None:
        self._request, self._sent_s = request, self._clock()
        if request:
            self._link.send(xsens.encode(request))

    def _after(self, request: Message, reply: bytes) -> Message | None:
        if request == _STOP:
            return _ASK_MODEL
        if request == _ASK_MODEL:
            self.model = "".join(chr(byte) for byte in reply if 32 <= byte < 127).strip()
            return _ASK_OUTPUTS
        if request == _START:
            return None
        outputs = xsens.outputs_in(reply)
        wrong = [item for item, rate_hz in self._rates_hz.items() if outputs.get(item) != rate_hz]
        if request == _ASK_OUTPUTS and (wrong or outputs.keys() != self._outputs.keys()):
            # Only if it must be: the unit keeps this in its flash.
            return Message(xsens.OUTPUT_CONFIGURATION, xsens.pack_outputs(self._outputs))
        for item in wrong:
            name = "attitude" if item & ~3 == xsens.QUATERNION else "rate of turn"
            offer = f"it at {outputs[item]} Hz" if item in outputs else "none"
            self._refusal = f"asked for its {name} at {self._rates_hz[item]} Hz, it offers {offer}"
        return _START

    def _take_error(self, code: bytes) -> None:
        error = f"error 0x{code.hex()}"
        if self._request and self._request.data:  # not tried again, to spare its flash
            self._refusal = f"{error}; check that this model has these outputs at this rate_hz"
            self._ask(_START)
        elif not self._request:
            broken = code == bytes([xsens.DEVICE_ERROR])
            self.error = f"{error}; {'update its firmware' if broken else 'try a higher baud rate'}"

    def _take_data(self, arrival_s: float, items: dict[int, bytes]) -> None:
        if xsens.TIME in items and xsens.STATUS in items:
            self._data_s = arrival_s
            for item, arrivals in self._arrivals.items():
                if item in items:
                    arrivals.append((arrival_s, items))

    def why_no_data(self) -> str:
        """Why an output has not begun."""
        if self._refusal:
            return f"the unit refuses its settings: {self._refusal}"
        if not self._request:
            return "the unit took its settings but sends no data; check its sync settings"
        if self._answered:
            return "the unit answers but does not finish its set-up; check its cable and its model"
        if self._parsed:
            return (
                "the unit streams but ignores requests; check that its receive line is wired, "
                "or turn its power off and on"
            )
        if self._heard:
            return "no valid reply; the unit's baud rate (115200 when new) must equal the link's"
        return "the unit is silent; check its power, its cable and the port"


class _Output:
    link_kind: ClassVar[str] = "serial"
    Options: ClassVar[type[Table]] = XsensOptions
    _kind: ClassVar[int]
    _sends: ClassVar[str]

    @classmethod
    def needs(
        cls, spec: ImuSpec | TrackerSpec, options: XsensOptions, loop_rate_hz: float
    ) -> Needs:
        if spec.rate_hz % 1 or spec.rate_hz > xsens.MOST_RATE_HZ:
            raise BadKeyError("rate_hz", "an MTi takes a whole number, up to 400: try 100")
        items = (xsens.TIME, cls._kind + _FORMATS[options.number_format], xsens.STATUS)
        return Needs(10 * xsens.message_bytes(items) * spec.rate_hz, cls._sends)

    def __init__(
        self, spec: ImuSpec | TrackerSpec, options: XsensOptions, link: SerialLink, clock: Clock
    ) -> None:
        self._item = self._kind + _FORMATS[options.number_format]
        self._setting = f"{self._sends} at {spec.rate_hz:g} Hz, as {options.number_format}"
        # A rate of turn is the mean over the period that ends at its stamp.
        self._latency_s = spec.latency_s if isinstance(spec, TrackerSpec) else 0.5 / spec.rate_hz
        self._unit = shared(link, "xsens", lambda: _Unit(link, clock))
        self._arrivals = self._unit.subscribe(self._item, round(spec.rate_hz))
        self._times = ClockMap(*(ticks / xsens.TICKS_PER_S for ticks in xsens.WRAP_TICKS))
        self._streaming = self._filter_was_valid = False
        self._clipped = 0

    def _readings(self) -> Iterator[tuple[float, int, tuple[float, ...]]]:
        """Each with its time on the host's clock, and its status."""
        self._unit.poll()
        while self._arrivals:
            arrival_s, items = self._arrivals.popleft()
            device_s = int.from_bytes(items[xsens.TIME], "big") / xsens.TICKS_PER_S
            time_s = self._times.host_time_s(device_s, arrival_s) - self._latency_s
            status = int.from_bytes(items[xsens.STATUS], "big")
            self._streaming = True
            self._filter_was_valid |= bool(status & xsens.FILTER_VALID)
            self._clipped += bool(status & xsens.GYRO_CLIPPED)
            yield time_s, status, xsens.reals(self._item, items[self._item])

    def describe(self) -> Description:
        problems = []
        if self._clipped:
            problems.append(f"its gyro clipped in {self._clipped} samples; look for vibration")
        if self._unit.error:
            problems.append(f"it reported {self._unit.error}")
        if self._unit.restarted:
            problems.append("it restarted; check its power")
        if self._kind == xsens.QUATERNION and self._streaming and not self._filter_was_valid:
            problems.append(
                "it flags its filter as not valid, as a GNSS model may indoors; "
                "give it a GNSS fix, or use a tracker for the attitude"
            )
        settings = (self._setting,) if self._streaming else ()
        return Description(
            self._unit.model, settings, tuple(problems), self._unit.parser.bad_frames
        )

    def waiting_for(self) -> str:
        return "" if self._streaming else self._unit.why_no_data()


class Xsens(_Output):
    role: ClassVar[str] = "imu"
    _kind, _sends = xsens.RATE_OF_TURN, "rate of turn"

    def read(self) -> Sequence[GyroSample]:
        samples = []
        for time_s, status, rate in self._readings():
            valid = not status & xsens.GYRO_CLIPPED and math.isfinite(sum(rate))
            samples.append(GyroSample(time_s, valid, vec3(rate)))
        return samples


class XsensAttitude(_Output):
    """The reference axes are east, north and up. The unit thins it to its rate."""

    role: ClassVar[str] = "tracker"
    _kind, _sends = xsens.QUATERNION, "attitude (east, north, up)"

    def read(self) -> Sequence[AttitudeSample]:
        samples = []
        for time_s, status, (w, x, y, z) in self._readings():
            valid = status & (xsens.FILTER_VALID | xsens.GYRO_CLIPPED) == xsens.FILTER_VALID
            samples.append(attitude_sample(time_s, valid, (x, y, z, w)))
        return samples


DRIVERS = (Xsens, XsensAttitude)
