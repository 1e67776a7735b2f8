"""The part of a check that arms the wheels: their watchdogs, and then a pulse of each."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from hil.commissioning.findings import Finding, Level, fact, problem, warning
from hil.commissioning.pulses import Pulse, size_pulse
from hil.commissioning.responses import Trial, body_attitude
from hil.commissioning.rig import RigUnderTest
from hil.config.scenario import tilt_cone
from hil.devices.wheel import WheelSpec
from hil.errors import DeviceError, FaultError
from hil.geometry.quaternions import quat
from hil.geometry.vectors import norm, sub
from hil.safety.idling import ask_to_idle, idle_and_confirm, wait_for
from hil.units import RPM

_ARM_S, _IDLE_S = 3.0, 1.5
_WATCHDOG_WAIT_S, _LONGEST_WAIT_S = 2.0, 10.0
_STATUS_DELAY_S = 0.25  # a drive says that it has disarmed only in its next heartbeat
_TIMED_OUT = re.compile("watchdog|timeout|timed out", re.IGNORECASE)
_REST_S = 0.3  # on each side of a pulse
_STALE_S = 0.5
_RESTING_SHARE, _RUNAWAY_SHARE = 0.1, 0.3  # of a wheel's top speed
_EXCESS_FACTOR, _EXCESS_RAD_S = 5.0, math.radians(1)  # beyond a pulse's planned rate
_LEAST_ROOM_RAD = math.radians(0.5)
_ABSURD_TILT_RAD, _UNKNOWN_TILT_TRAVEL_RAD = math.radians(10), math.radians(5)


def idle_all(rig: RigUnderTest) -> list[Finding]:
    """Goes on through signals and any driver's failure. Returns the wheels that did not confirm."""

    def attempt(name: str) -> str:
        link = rig.links[rig.wires[name].link_name]
        return ask_to_idle(rig.devices[name], link.pump, rig.clock)

    names = [wheel.name for wheel in rig.bench.wheels if wheel.name in rig.devices]
    attempts = {name: functools.partial(attempt, name) for name in names}
    rounds = idle_and_confirm(attempts, rig.clock, _IDLE_S, earliest_s=_STATUS_DELAY_S)
    text = "it has not confirmed that it is idle ({}); if it is driven, cut its power"
    left = wait_for(rounds, rig.pacer().wait)
    return [Finding(Level.UNREACHABLE, name, text.format(why)) for name, why in left.items()]


def longest_watchdog_s(stated_s: float) -> float:
    return 1.2 * stated_s + _STATUS_DELAY_S


def judge_watchdog(
    name: str, stated_s: float | None, measured_s: float | None, waited_s: float
) -> Finding:
    if measured_s is not None:
        found = f"its watchdog disarmed it within {measured_s:.2f} s"
        if stated_s is None:
            return warning(name, f"{found}; give the drive's setting as watchdog_s")
        if stated_s and 0.8 * stated_s - 0.02 <= measured_s <= longest_watchdog_s(stated_s):
            return fact(name, f"{found} (bench {stated_s:g})")
        return problem(name, f"{found}, but watchdog_s is {stated_s:g}; make the two agree")
    found = f"no watchdog disarmed it in {waited_s:.1f} s of silence"
    if stated_s == 0:  # the survey has warned of it, and the wheel may have none to set
        return fact(name, f"{found}, as expected")
    if stated_s and longest_watchdog_s(stated_s) <= waited_s:
        return problem(name, f"{found}, but watchdog_s is {stated_s:g}; turn it on in the drive")
    return warning(name, f"{found}, so it may keep its torque if the host dies; set a short one")


class Armed:
    """Its methods raise FaultError or DeviceError to stop. The caller must then `idle_all`."""

    def __init__(self, rig: RigUnderTest) -> None:
        self._rig, self._bench = rig, rig.bench
        self._cone = tilt_cone(self._bench) if self._bench.table_axis is None else None
        self._first = self._attitude()
        # A tilt far past the limit is a tracker's mistake, which only the pulses can name.
        self._tilt_unknown = self._tilt_room_rad() < -_ABSURD_TILT_RAD

    def _attitude(self) -> Rotation | None:
        for spec in self._bench.trackers:
            for sample in self._rig.samples[spec.name][:-6:-1]:
                if sample.valid:
                    return body_attitude(spec, sample)
        return None

    def _tilt_room_rad(self) -> float:
        if self._cone is None or (attitude := self._attitude()) is None:
            return math.inf
        return self._cone.clearance_rad(quat(attitude.as_quat()))

    def blockers(self) -> Iterator[Finding]:
        """Why pulses would not be gentle."""
        for wheel in self._bench.wheels:
            speed_rad_s = self._rig.wheels[wheel.name].speed_rad_s
            if abs(speed_rad_s) > _RESTING_SHARE * wheel.max_speed_rad_s:
                yield problem(wheel.name, f"it turns at {speed_rad_s / RPM:.0f} rpm; let it stop")
        if (rate_deg_s := self._rate_deg_s(-1)) > self._bench.body.max_rate_deg_s / 2:
            yield problem("body", f"it turns at {rate_deg_s:.1f} deg/s; bring it to rest")
        room = self._tilt_room_rad()
        if self._cone and self._first is None:
            yield problem("body", "its tilt is not known, as no tracker gives an attitude")
        elif (
            self._cone
            and not self._tilt_unknown
            and room < max(self._cone.margin_rad, _LEAST_ROOM_RAD)
        ):
            yield problem(
                "body",
                f"it has {math.degrees(room):.1f} deg left to its tilt limit; level it, or if it "
                "is level, check the tracker's mounting_xyzw and air_bearing.up",
            )

    def tilt_problems(self) -> Iterator[Finding]:
        if self._tilt_unknown:
            yield problem(
                "body",
                "the tracker puts it far past its tilt limit; if it is level and the pulses find "
                "no other cause, check air_bearing.up and body_up",
            )

    def _rate_deg_s(self, index: int) -> float:
        sample = self._rig.samples[self._bench.imu.name][index]
        return math.degrees(norm(sample.rate_rad_s)) if sample.valid else 0.0

    def _ticks(self, seconds: float, *, commanding: bool = True) -> Iterator[float]:
        """A wheel that must be polled is silent while it is not commanded."""
        rig, imu = self._rig, self._bench.imu.name
        rates = rig.samples[imu]
        seen = len(rates)
        for since_s in rig.ticks(seconds):
            for subject, cause in rig.failures.items():
                raise FaultError(subject, cause)
            for index in range(seen, len(rates)):
                if not rates[index].valid:
                    raise FaultError(imu, "its samples are not valid")
                if (rate_deg_s := self._rate_deg_s(index)) > self._bench.body.max_rate_deg_s:
                    raise FaultError("body", f"{rate_deg_s:.1f} deg/s is over max_rate_deg_s")
            seen = len(rates)
            for name in (*rig.wheels, imu) if commanding else (imu,):
                if rig.clock() - rig.arrivals_s[name][-1] > _STALE_S:
                    raise FaultError(name, "it has gone silent")
            for wheel in self._bench.wheels:
                self._check_speed(wheel)
            self._check_tilt()
            yield since_s

    def _check_speed(self, wheel: WheelSpec) -> None:
        speed_rad_s = self._rig.wheels[wheel.name].speed_rad_s
        if abs(speed_rad_s) > _RUNAWAY_SHARE * wheel.max_speed_rad_s:
            raise FaultError(
                wheel.name,
                f"it reached {speed_rad_s / RPM:.0f} rpm, so a scale is far off; check its "
                "inertia_kg_m2 and the drive's torque constant",
            )

    def _check_tilt(self) -> None:
        if not self._tilt_unknown:
            if self._tilt_room_rad() < _LEAST_ROOM_RAD / 2:
                raise FaultError("body", "it has reached its tilt limit; balance the table")
        elif self._first is not None and (attitude := self._attitude()) is not None:
            travel_rad = (self._first.inv() * attitude).magnitude()  # the same in any axes
            if travel_rad > _UNKNOWN_TILT_TRAVEL_RAD:
                raise FaultError("body", "it drifts, and its tilt is not known; balance the table")

    def _command(self, name: str = "", torque_nm: float = 0.0) -> None:
        for other, sample in self._rig.wheels.items():
            if sample.fault or not sample.armed:
                raise FaultError(other, sample.fault or "it has disarmed")
        for other in self._rig.wheels:
            self._rig.devices[other].set_torque(torque_nm if other == name else 0.0)

    def arm(self) -> None:
        rig = self._rig
        for _ in self._ticks(_ARM_S, commanding=False):
            if all(sample.armed for sample in rig.wheels.values()):
                return
            for name, sample in rig.wheels.items():
                if sample.armed:
                    rig.devices[name].set_torque(0.0)  # feeds its watchdog
                else:
                    rig.devices[name].arm()
        name = next(name for name, sample in rig.wheels.items() if not sample.armed)
        raise DeviceError(f"{name}: {rig.devices[name].waiting_for() or 'it does not arm'}")

    def watchdogs(self) -> tuple[list[Finding], bool]:
        """Times each by going silent at zero torque, and says if the bench has one too many."""
        rig = self._rig
        stated = {name: rig.wires[name].needs.watchdog_s for name in rig.wheels}
        wait_s = max(longest_watchdog_s(s) if s else _WATCHDOG_WAIT_S for s in stated.values())
        wait_s = min(wait_s, _LONGEST_WAIT_S)
        self._command()
        measured: dict[str, float] = {}
        for since_s in self._ticks(wait_s, commanding=False):
            for name, sample in rig.wheels.items():
                if sample.fault and not _TIMED_OUT.search(sample.fault):
                    raise FaultError(name, sample.fault)
                if not sample.armed:
                    measured.setdefault(name, since_s)
            if len(measured) == len(stated):
                break
        found = [judge_watchdog(name, s, measured.get(name), wait_s) for name, s in stated.items()]
        return found, any(f.level is Level.PROBLEM and f.subject not in measured for f in found)

    def size(self, index: int) -> Pulse:
        room_rad = math.inf
        if self._cone:
            room_rad = self._cone.margin_rad if self._tilt_unknown else self._tilt_room_rad()
        return size_pulse(
            self._bench, index, self._rig.period_s, max(room_rad, _LEAST_ROOM_RAD) / 3
        )

    def pulse(self, index: int, pulse: Pulse) -> Trial:
        rig, name = self._rig, self._bench.wheels[index].name
        rates, commands = rig.samples[self._bench.imu.name], []
        before = rates[-1].rate_rad_s
        most_rad_s = (
            _EXCESS_FACTOR * pulse.rate_rad_s
            + _EXCESS_RAD_S
            + 8 * self._bench.imu.sample_noise_rad_s
        )
        for since_s in self._ticks(4 * pulse.quarter_s + 2 * _REST_S):
            if (change_rad_s := norm(sub(rates[-1].rate_rad_s, before))) > most_rad_s:
                raise FaultError(
                    "body",
                    f"it gained {math.degrees(change_rad_s):.1f} deg/s under {name}, where "
                    f"{math.degrees(pulse.rate_rad_s):.1f} was planned; unless it was pushed, a "
                    "scale is far off: check the inertias, torque constant and gyro's units",
                )
            torque_nm = pulse.torque_nm(since_s - _REST_S)
            self._command(name, torque_nm / self._bench.wheels[index].torque_scale)
            commands.append((rig.clock(), torque_nm))
        return Trial(pulse, np.array(commands))
