"""The bench file: what the testbed is."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, field, structs

from hil import limits
from hil.config.udp import UdpSpec, require_addresses
from hil.devices.imu import ImuSpec
from hil.devices.kinds import AuxiliarySpec, DeviceSpec
from hil.devices.tracker import TrackerSpec
from hil.devices.wheel import WheelSpec
from hil.errors import SPOILT, BadKeyError, Mistakes, under
from hil.geometry.vectors import ZERO, Mat3, Vec3, add_scaled, cross, norm, reject, scale, unit
from hil.jit import Array
from hil.schema import (
    Name,
    NonNegative,
    Positive,
    Table,
    convert_file,
    require_direction,
    require_unique,
)

FORMAT = 1
STANDARD_GRAVITY_M_S2 = 9.80665
EARTH_RATE_RAD_S = 7.292115e-5
_OWN_ATTITUDE_HZ = 10.0  # its errors change slowly, so more samples would only flatter it
_LEAST_SPAN = 0.02  # axes within about a degree of one plane cannot turn the body out of it


class Body(Table, frozen=True):
    # The inertia with the wheels locked. It must be symmetric and positive, with no principal
    # moment above the sum of the other two.
    inertia_kg_m2: Mat3
    max_rate_deg_s: Annotated[float, Meta(ge=1e-3, le=3600)]  # The fastest that the body may turn.


class CanSpec(Table, frozen=True, tag_field="kind", tag="can"):
    """A CAN bus."""

    interface: str  # The name of one of python-can's interfaces.
    channel: str | int  # The channel, in the form that the interface wants.
    # In bit/s. The devices may fill 80% of it at the scenario's loop rate.
    bitrate: Annotated[int, Meta(gt=0)]
    options: dict[str, Any] = field(default_factory=dict)  # Passed on to python-can.
    # In bit/s. It turns CAN FD on, and must be at least `bitrate`. If the two are equal, frames do
    # not switch rate.
    data_bitrate: Annotated[int, Meta(gt=0)] | None = None


class SerialSpec(Table, frozen=True, tag_field="kind", tag="serial"):
    """A serial port."""

    port: Annotated[str, Meta(min_length=1)]  # Such as `"/dev/ttyUSB0"`.
    # In bit/s. It must be enough for the device at its own rate.
    baud: Annotated[int, Meta(gt=0, le=100_000_000)]


class ControlSpec(Table, frozen=True):
    """Overrides of the default gains, which multiply the inertia."""

    # Sets the three gains. By default it follows from the loop's delay and the gyro's noise.
    bandwidth_rad_s: Positive | None = None
    kp_per_s2: Positive | None = None  # The proportional gain. By default the bandwidth sets it.
    kd_per_s: Positive | None = None  # The derivative gain. By default the bandwidth sets it.
    # The integral gain, or 0 for none. By default kp and kd set it.
    ki_per_s3: NonNegative | None = None
    # The delay of a command, beyond the wheels' lag. By default, 0.
    delay_s: Annotated[float, Meta(ge=0, le=1)] | None = None
    # The share of torque and momentum that plans leave to feedback. By default, 0.2.
    reserve: Annotated[float, Meta(ge=0.05, le=0.9)] | None = None


class BalanceMass(Table, frozen=True):
    """A mass that a person slides along a line. Only `hil identify balance` reads it."""

    name: Name  # Its name, which no other mass may have.
    axis: Vec3  # The body axis that it slides along as its position rises.
    mass_kg: Positive  # The mass of the part that slides. The table's `mass_kg` includes it.
    travel_m: tuple[float, float]  # Its lowest and highest position, on any scale you can read.
    position_m: float  # Its present position.


class AirBearing(Table, frozen=True):
    """The reference axes are then the lab's."""

    up: Vec3 = (0.0, 0.0, 1.0)  # The direction against gravity, in reference axes.
    body_up: Vec3 = (0.0, 0.0, 1.0)  # The body axis that points up when the table is level.
    single_axis: bool = False  # The table turns only about `body_up`.
    # The largest angle allowed between `body_up` and `up`.
    tilt_limit_deg: Annotated[float, Meta(gt=0, lt=180)] | None = None
    tilt_margin_deg: NonNegative = 2.0  # Guidance stays this far inside the tilt limit.
    mass_kg: NonNegative = 0.0  # The mass of all that floats. `com_offset_m` needs it.
    com_offset_m: Vec3 = ZERO  # From the centre of rotation to the centre of mass.
    drag_nm_s: NonNegative = 0.0  # The bearing's viscous drag.
    # North is positive. With it, the Earth's rotation is allowed for.
    latitude_deg: Annotated[float, Meta(ge=-90, le=90)] | None = None
    north: Vec3 = (0.0, 1.0, 0.0)  # True north, in reference axes. It must not be vertical.
    # The masses that you can slide to balance the table.
    balance_masses: Annotated[
        tuple[BalanceMass, ...], Meta(max_length=limits.MAX_BALANCE_MASSES)
    ] = ()

    @property
    def weight_n(self) -> Vec3:
        """In reference axes."""
        return scale(unit(self.up), -self.mass_kg * STANDARD_GRAVITY_M_S2)

    @property
    def table_axis(self) -> Vec3 | None:
        """The only body axis that it turns about, if there is just one."""
        return unit(self.body_up) if self.single_axis else None


class StopSpec(Table, frozen=True):
    brake: bool = True  # Bring the body to rest first, in the failsafe too.
    wheels: Literal["ramp", "coast"] = "ramp"  # `"ramp"` slows them; `"coast"` only idles them.
    # If the table would turn at least this fast once the wheels stop, hold the attitude until the
    # operator releases it. With 0 it always holds, and by default it never does.
    hold_above_deg_s: NonNegative | None = None


class BenchSafety(Table, frozen=True):
    accept_no_watchdog: bool = False  # Arm even if a wheel's watchdog is known to be off.
    # Missing more than this share of the deadlines, over about 2 s, is a fault.
    missed_deadline_share: Annotated[float, Meta(ge=0, le=1)] = 0.5
    # Multiplies fault detection's thresholds for disagreement, for a rough rig.
    monitor_slack: Annotated[float, Meta(ge=1, le=1000)] = 1.0


# By their fields of `Bench`. Auxiliary sensors come last.
DEVICE_KINDS: dict[str, type[DeviceSpec]] = {
    "wheels": WheelSpec,
    "imu": ImuSpec,
    "trackers": TrackerSpec,
}
LinkSpec = CanSpec | SerialSpec | UdpSpec


class Bench(Table, frozen=True):
    format: int  # Always 1.
    body: Body  # The rigid body.
    # At least three, on axes that span the body's three. A single-axis table needs only one, with a
    # component along the table's axis.
    wheels: Annotated[tuple[WheelSpec, ...], Meta(min_length=1, max_length=limits.MAX_WHEELS)]
    imu: ImuSpec  # The rate gyro.
    # The attitude sensors. Give at least one, unless `[imu.attitude]` takes their place.
    trackers: Annotated[tuple[TrackerSpec, ...], Meta(max_length=limits.MAX_TRACKERS)] = ()
    name: str = ""  # A title.
    links: dict[str, LinkSpec] = field(default_factory=dict)  # The buses and ports, by name.
    control: ControlSpec = ControlSpec()  # The controller's settings.
    air_bearing: AirBearing | None = None  # For a table that floats under gravity.
    stop: StopSpec = StopSpec()  # How a run ends.
    safety: BenchSafety = BenchSafety()  # Settings for arming and fault detection.

    def devices(self) -> Iterator[tuple[str, DeviceSpec]]:
        """Each device with its key in the file, in the order of `DEVICE_KINDS`."""
        for key in DEVICE_KINDS:
            if isinstance(given := getattr(self, key), tuple):
                yield from ((f"{key}[{index}]", spec) for index, spec in enumerate(given))
            else:
                yield key, given

    @property
    def auxiliary(self) -> list[AuxiliarySpec]:
        return [spec for _, spec in self.devices() if isinstance(spec, AuxiliarySpec)]

    @property
    def wheel_axes(self) -> Array:
        return np.array([unit(wheel.axis) for wheel in self.wheels])

    @property
    def wheel_inertias_kg_m2(self) -> Array:
        return np.array([wheel.inertia_kg_m2 for wheel in self.wheels])

    @property
    def table_axis(self) -> Vec3 | None:
        return self.air_bearing.table_axis if self.air_bearing else None

    @property
    def free_axes(self) -> Array:
        """Orthonormal rows that span the body axes that it can turn about."""
        return np.array([self.table_axis]) if self.table_axis else np.eye(3)

    @property
    def earth_rate_rad_s(self) -> Vec3:
        """How the reference axes turn in space, in those axes."""
        bearing = self.air_bearing
        if bearing is None or bearing.latitude_deg is None:
            return ZERO
        up, latitude = unit(bearing.up), math.radians(bearing.latitude_deg)
        north = unit(reject(bearing.north, up))
        pole = add_scaled(scale(north, math.cos(latitude)), up, math.sin(latitude))
        return scale(pole, EARTH_RATE_RAD_S)


def free_inertia(locked_kg_m2: Array | Mat3, axes: Array, spins_kg_m2: Array) -> Array:
    """The inertia that a motor's torque meets: the wheels do not turn with the body."""
    free: Array = np.asarray(locked_kg_m2) - (axes.T * spins_kg_m2) @ axes
    return free


def spans_three_axes(axes: Array) -> bool:
    return len(axes) >= 3 and bool(np.linalg.svd(axes, compute_uv=False)[2] > _LEAST_SPAN)


def can_steer(bench: Bench, axes: Array) -> bool:
    """Whether wheels on these unit axes can turn the body every way that it moves."""
    if bench.table_axis:
        return bool(np.any(np.abs(axes @ bench.table_axis) > _LEAST_SPAN))
    return spans_three_axes(axes)


def require_inertia(inertia_kg_m2: Array | Mat3, key: str) -> None:
    inertia = np.asarray(inertia_kg_m2)
    if not np.allclose(inertia, inertia.T, rtol=0, atol=1e-6 * np.abs(inertia).max()):
        raise BadKeyError(key, "is not physical: it must be symmetric")
    least, middle, most = np.linalg.eigvalsh(inertia)
    moments = f"is not physical: its principal moments are {least:.4g}, {middle:.4g}, {most:.4g}"
    if least <= 0:
        raise BadKeyError(key, f"{moments}, and each must be positive")
    if most > (least + middle) * (1 + 1e-6):
        raise BadKeyError(key, f"{moments}, and none may exceed the sum of the other two")


def require_physical(inertia_kg_m2: Array | Mat3, bench: Bench, key: str) -> None:
    require_inertia(inertia_kg_m2, key)
    free = free_inertia(inertia_kg_m2, bench.wheel_axes, bench.wheel_inertias_kg_m2)
    if np.linalg.eigvalsh(free)[0] <= 0:
        raise BadKeyError(key, "is not physical: it must include and exceed the wheels' inertia")


def _with_own_attitude(bench: Bench) -> Bench:
    imu, own = bench.imu, bench.imu.attitude
    if own is None and not bench.trackers:
        raise BadKeyError(
            "trackers", "there is none; add one, or use the IMU's with [imu.attitude]"
        )
    if own is None:
        return bench
    if bench.trackers:
        raise BadKeyError(
            "imu.attitude", "cannot be used with a tracker, as their reference axes may differ"
        )
    rate_hz = min(imu.rate_hz, _OWN_ATTITUDE_HZ)
    tracker = TrackerSpec(
        f"{imu.name}-attitude",
        rate_hz,
        own.noise_arcsec,
        imu.mounting_xyzw,
        own.latency_s,
        device=imu.device,
    )
    return structs.replace(bench, trackers=(tracker,))


def _require_mass(mass: BalanceMass, key: str) -> None:
    require_direction(mass.axis, f"{key}.axis")
    least_m, most_m = mass.travel_m
    if least_m >= most_m:
        raise BadKeyError(f"{key}.travel_m", "must be [lowest, highest] position")
    if not least_m <= mass.position_m <= most_m:
        raise BadKeyError(f"{key}.position_m", "is outside travel_m")


def _require_bearing(bearing: AirBearing | None) -> None:
    if bearing is None:
        return
    with Mistakes() as mistakes:
        up, _, north = (
            mistakes.sift(getattr(bearing, key), require_direction, f"air_bearing.{key}")
            for key in ("up", "body_up", "north")
        )
        if bearing.tilt_margin_deg >= (bearing.tilt_limit_deg or math.inf):
            mistakes.add("air_bearing.tilt_margin_deg", "must be less than tilt_limit_deg")
        uses_north = bearing.latitude_deg is not None and SPOILT not in (up, north)
        if uses_north and norm(cross(unit(up), unit(north))) < _LEAST_SPAN:
            mistakes.add("air_bearing.north", "is vertical; it must differ from up")
        masses, key = bearing.balance_masses, "air_bearing.balance_masses"
        with mistakes.noting():
            require_unique((f"{key}[{i}].name", mass.name) for i, mass in enumerate(masses))
        mistakes.sift_each(masses, _require_mass, key)
        if any(bearing.com_offset_m) and not bearing.mass_kg:
            mistakes.add("air_bearing.mass_kg", "is needed when com_offset_m is set")
        elif masses and sum(mass.mass_kg for mass in masses) >= bearing.mass_kg:
            mistakes.add("air_bearing.mass_kg", "must include and exceed the balance masses")


def _require_device(device: DeviceSpec, key: str) -> None:
    with under(key):
        device.require()


def _require_link(link: LinkSpec, key: str) -> None:
    if isinstance(link, UdpSpec):
        require_addresses(link, key)


def _require_steering(bench: Bench) -> None:
    if not can_steer(bench, bench.wheel_axes):
        if bench.table_axis:
            raise BadKeyError("wheels", "none has an axis with a part along air_bearing.body_up")
        raise BadKeyError("wheels", "their axes do not span the body's three axes")


def check_bench(data: dict[str, Any], mistakes: Mistakes) -> Bench:
    """If it adds to the mistakes, the bench is fit only for finding more. Raises BadKeyError."""
    bench = convert_file(data, Bench, FORMAT, mistakes)
    sound = {key: mistakes.sift(spec, _require_device, key) for key, spec in bench.devices()}
    with mistakes.noting():
        bench = _with_own_attitude(bench)
    with mistakes.noting():
        require_unique((f"{k}.name", d.name) for k, d in bench.devices() if d is not SPOILT)
    with mistakes.noting():
        links = {n: mistakes.sift(v, _require_link, f"links.{n}") for n, v in bench.links.items()}
        bench = structs.replace(bench, links=links)
    checked = structs.replace(
        bench,
        wheels=tuple(spec for key, spec in sound.items() if key.startswith("wheels")),
        air_bearing=mistakes.sift(bench.air_bearing, _require_bearing),
    )
    with mistakes.noting():
        _require_steering(checked)
    with mistakes.noting():
        require_physical(bench.body.inertia_kg_m2, checked, "body.inertia_kg_m2")
    with mistakes.noting():
        if bench.imu.max_rate_deg_s <= bench.body.max_rate_deg_s:
            raise BadKeyError("imu.max_rate_deg_s", "must exceed body.max_rate_deg_s")
    return bench


def parse_bench(data: dict[str, Any]) -> Bench:
    """Raises BadKeyError."""
    with Mistakes() as mistakes:
        return check_bench(data, mistakes)
