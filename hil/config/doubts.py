"""Figures that a file may have, but that are probably slips. Each doubt is "key: cause"."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from hil.config.bench import Bench
from hil.devices.wheel import WheelSpec
from hil.errors import SpoiltError
from hil.geometry.euler import attitude_in_words
from hil.geometry.quaternions import Quat, from_rotvec, magnitude
from hil.geometry.vectors import cross, norm, scale, unit
from hil.units import RPM

_UNIT_TOLERANCE = 0.015  # rounding to two decimals stays within it
_LEAST_ANGLE_DEG = 2.0  # a smaller fourth number is more likely to be in radians
# These are wide enough for anything from a CubeSat's wheels to a space telescope's.
_LEAST_SPIN_UP_S, _LONG_SPIN_UP_S, _MOST_SPIN_UP_S = 0.3, 300.0, 2000.0
_MOST_ROTOR_SHARE = 0.2  # of the body's inertia
_FAST_BODY_DEG_S = 360.0
_LEAST_SPEED_RPM, _MOST_SPEED_RPM = 1000.0, 30_000.0
_LEAST_ACCEL_DEG_S2, _LEAST_RATE_DEG_S = 3e-4, 0.05
_LOW_LIMIT_DEG_S, _UNUSED_RATE = 1.0, 20.0  # the second is what the wheels give over the limit
_SAME_AXIS = math.sin(math.radians(1))
_INERTIA_UNITS = {"g m^2": 1e-3, "kg cm^2": 1e-4, "kg mm^2": 1e-6, "g cm^2": 1e-7}

_Doubts = Iterator[tuple[str, str]]


def quaternion_doubts(table: object, key: str = "") -> list[str]:
    """Of every key in the table, at any depth, whose name ends in `_xyzw`."""
    if isinstance(table, Struct):
        prefix = f"{key}." if key else ""
        parts = [(prefix + name, getattr(table, name)) for name in table.__struct_fields__]
    elif not isinstance(table, tuple):
        return []
    elif key.endswith("_xyzw"):
        return [f"{key}: {cause}" for cause in _not_unit(table)]
    else:
        parts = [(f"{key}[{index}]", part) for index, part in enumerate(table)]
    return [doubt for name, part in parts for doubt in quaternion_doubts(part, name)]


def _not_unit(xyzw: Quat) -> Iterator[str]:
    length, axis, angle = magnitude(xyzw), xyzw[:3], xyzw[3]
    if not length or abs(length - 1) <= _UNIT_TOLERANCE:
        return
    cause = f"has length {length:.3g}, not 1, and is read as {attitude_in_words(xyzw)}"
    if norm(axis) and angle:
        in_degrees = abs(angle) >= _LEAST_ANGLE_DEG
        meant = from_rotvec(scale(unit(axis), math.radians(angle) if in_degrees else angle))
        numbers = ", ".join(f"{round(part, 6) + 0.0:g}" for part in meant)
        units = "degrees" if in_degrees else "radians"
        cause += f"; if it is an axis and an angle in {units}, write [{numbers}]"
    yield cause


def momentum_nms(wheel: WheelSpec) -> float:
    return wheel.inertia_kg_m2 * wheel.max_speed_rad_s


def spin_up_s(wheel: WheelSpec) -> float:
    """From rest to top speed at full torque, with no friction."""
    return momentum_nms(wheel) / wheel.usable_torque_nm


class _Pair(NamedTuple):
    """A wheel, and the body's inertia about the axis that the wheel turns it on."""

    wheel: WheelSpec
    body_kg_m2: float

    @property
    def rate_deg_s(self) -> float:
        return math.degrees(momentum_nms(self.wheel) / self.body_kg_m2)

    @property
    def accel_deg_s2(self) -> float:
        return self.rate_deg_s / spin_up_s(self.wheel)

    @property
    def rotor_share(self) -> float:
        return self.wheel.inertia_kg_m2 / self.body_kg_m2

    @property
    def heavy_rotor(self) -> bool:
        most_s = _LONG_SPIN_UP_S if self.rate_deg_s > _FAST_BODY_DEG_S else _MOST_SPIN_UP_S
        return spin_up_s(self.wheel) > most_s or self.rotor_share > _MOST_ROTOR_SHARE

    @property
    def light_rotor(self) -> bool:
        return spin_up_s(self.wheel) < _LEAST_SPIN_UP_S

    @property
    def heavy_body(self) -> bool:
        return self.accel_deg_s2 < _LEAST_ACCEL_DEG_S2 or self.rate_deg_s < _LEAST_RATE_DEG_S

    def but(self, **keys: float) -> _Pair:
        return self._replace(wheel=structs.replace(self.wheel, **keys))


def _pairs(bench: Bench) -> list[_Pair]:
    """None, if the bench is too wrong for them to mean anything."""
    bearing, inertia = bench.air_bearing, np.array(bench.body.inertia_kg_m2)
    axes = [bearing.body_up if bearing and bearing.single_axis else w.axis for w in bench.wheels]
    moments = [float(unit(axis) @ inertia @ unit(axis)) if norm(axis) else 0.0 for axis in axes]
    return list(map(_Pair, bench.wheels, moments)) if min(moments) > 0 else []


def _rotor_slips(pair: _Pair) -> str:
    wheel = pair.wheel
    readings = {"its momentum in N m s": 1 / wheel.max_speed_rad_s}
    readings |= {f"in {name}": factor for name, factor in _INERTIA_UNITS.items()}
    slips = []
    for reading, factor in readings.items():
        mended = pair.but(inertia_kg_m2=factor * wheel.inertia_kg_m2)
        if not (mended.heavy_rotor or mended.light_rotor):
            slips.append(f"if it is {reading}, write {mended.wheel.inertia_kg_m2:.3g}")
    if not slips or spin_up_s(wheel) < _LONG_SPIN_UP_S:
        slips.append("check the units of max_torque_nm and body.inertia_kg_m2 too")
    return "; ".join(slips)


def _wheel_doubts(pair: _Pair, limit_deg_s: float) -> _Doubts:
    wheel, rpm = pair.wheel, pair.wheel.max_speed_rpm
    # Some wheels are slow, so a low speed counts only if it holds the body back.
    if rpm < _LEAST_SPEED_RPM and pair.rate_deg_s < limit_deg_s:
        yield (
            "max_speed_rpm",
            f"{rpm:g} rpm is slow for a wheel, and stores only {momentum_nms(wheel):.3g} N m s; "
            f"if it is in rad/s, write {rpm / RPM:.0f}",
        )
        pair = pair.but(max_speed_rpm=rpm / RPM)
    elif rpm > _MOST_SPEED_RPM:
        meant = math.radians(rpm) / RPM
        yield "max_speed_rpm", f"{rpm:g} rpm is very fast; if it is in deg/s, write {meant:.0f}"
    if pair.heavy_rotor:
        yield (
            "inertia_kg_m2",
            f"{wheel.inertia_kg_m2:g} kg m^2 is large for this rotor, which would store "
            f"{momentum_nms(wheel):.3g} N m s and take {spin_up_s(wheel):.3g} s to spin up; "
            f"{_rotor_slips(pair)}",
        )
    elif pair.light_rotor:
        yield (
            "max_torque_nm",
            f"{wheel.max_torque_nm:g} N m would take the wheel to top speed in "
            f"{spin_up_s(wheel):.3g} s; if it is in mN m, write {wheel.max_torque_nm / 1000:g}, "
            "and otherwise check inertia_kg_m2",
        )


def _each_wheel(bench: Bench) -> _Doubts:
    """Wheels with the same slip share one doubt."""
    keys: dict[str, list[str]] = {}
    for index, pair in enumerate(_pairs(bench)):
        for key, cause in _wheel_doubts(pair, bench.body.max_rate_deg_s):
            keys.setdefault(cause, []).append(f"wheels[{index}].{key}")
    return ((", ".join(names), cause) for cause, names in keys.items())


def _body(bench: Bench) -> _Doubts:
    if not (pairs := _pairs(bench)):
        return
    best, limit_deg_s = max(pairs, key=lambda p: p.accel_deg_s2), bench.body.max_rate_deg_s
    if all(pair.heavy_body for pair in pairs):
        yield (
            "body.inertia_kg_m2",
            f"{best.body_kg_m2:.3g} kg m^2 is large for these wheels, as one gives it only "
            f"{best.accel_deg_s2:.3g} deg/s^2 and {best.rate_deg_s:.3g} deg/s; "
            "if it is in kg mm^2, divide it by 1e6, and if in g cm^2, by 1e7",
        )
    elif limit_deg_s < min(_LOW_LIMIT_DEG_S, best.rate_deg_s / _UNUSED_RATE):
        yield (
            "body.max_rate_deg_s",
            f"{limit_deg_s:g} deg/s is low, as one wheel can turn the body at "
            f"{best.rate_deg_s:.3g} deg/s; if it is in rad/s, "
            f"write {math.degrees(limit_deg_s):.3g}",
        )


def _shared_axes(bench: Bench) -> _Doubts:
    if bench.air_bearing and bench.air_bearing.single_axis:
        return
    axes = {index: unit(wheel.axis) for index, wheel in enumerate(bench.wheels) if norm(wheel.axis)}
    twins: dict[int, int] = {}
    for first, second in itertools.combinations(axes, 2):
        if norm(cross(axes[first], axes[second])) < _SAME_AXIS:
            twins.setdefault(second, first)
    if len(set(twins.values())) >= 3:  # a spare on every axis is by design
        return
    for second, first in twins.items():
        yield (
            f"wheels[{second}].axis",
            f"is in line with wheels[{first}].axis, so both turn the body about one axis; "
            "if one was copied from the other, check its signs",
        )


def bench_doubts(bench: Bench) -> list[str]:
    """The bench may be one that is being refused."""
    doubts: list[str] = []
    with contextlib.suppress(SpoiltError):
        # The tracker that stands for the IMU's own attitude is not in the file.
        written = structs.replace(bench, trackers=()) if bench.imu.attitude else bench
        doubts += quaternion_doubts(written)
    for find in (_each_wheel, _body, _shared_axes):
        with contextlib.suppress(SpoiltError):
            doubts += (f"{key}: {cause}" for key, cause in find(bench))
    return doubts
