"""Listening to every device, and judging what it sends. Nothing here commands a wheel."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from hil.commissioning.findings import Finding, Level, as_toml, fact, problem, warning
from hil.commissioning.responses import body_attitude
from hil.commissioning.rig import RigUnderTest
from hil.config.wiring import Wire
from hil.devices.imu import ImuSpec
from hil.devices.kinds import SensorSpec
from hil.devices.tracker import TrackerSpec
from hil.ports import AttitudeSample, Described, Description, GyroSample, WheelSample
from hil.units import ARCSEC, RPM

_START_UP_S = 5.0
_LISTEN_S, _LEAST_FIXES, _LONGEST_LISTEN_S = 2.0, 8, 35.0
_POLL_S = 0.002  # arrival times are only as good as this
_RATE_TOLERANCE = 0.1
_NOISE_TOLERANCE = 3.0
_MOST_LOST = 0.02
_MOST_JITTER_S = 0.01
_SILENT_S = 1.0


def survey(rig: RigUnderTest) -> list[Finding]:
    slowest_s = max(1 / tracker.rate_hz for tracker in rig.bench.trackers)
    for _ in rig.ticks(_START_UP_S + slowest_s, _POLL_S):
        if rig.failures or not any(d.waiting_for() for d in rig.devices.values()):
            break
    before = _descriptions(rig)  # a stream is joined mid-frame, so early bad frames are free
    marks = {name: len(samples) for name, samples in rig.samples.items()}
    for _ in rig.ticks(min(max(_LISTEN_S, _LEAST_FIXES * slowest_s), _LONGEST_LISTEN_S), _POLL_S):
        pass
    found: list[Finding] = []
    for subject, now in _descriptions(rig).items():
        found += judge_description(subject, now, before[subject].bad_frames)
        if subject in rig.failures:
            found.append(Finding(Level.UNREACHABLE, subject, rig.failures[subject]))
        elif subject in rig.devices:
            found += _judge_device(rig, subject, marks[subject])
    return found


def _descriptions(rig: RigUnderTest) -> dict[str, Description]:
    parts = {f"links.{name}": link for name, link in rig.links.items()} | rig.devices
    found = dict.fromkeys(parts, Description())
    for subject, part in parts.items():
        if isinstance(part, Described):
            with rig.recording_failure(subject):
                found[subject] = part.describe()
    return found


def later_descriptions(rig: RigUnderTest, surveyed: Sequence[Finding]) -> list[Finding]:
    """What the wheels' drivers could learn only by driving them."""
    described = _descriptions(rig)
    return [
        finding
        for name in rig.wheels
        for finding in judge_description(name, described[name], described[name].bad_frames)
        if finding.level is Level.PROBLEM and finding not in surveyed
    ]


def judge_description(subject: str, now: Description, bad_before: int) -> Iterator[Finding]:
    yield from (fact(subject, text) for text in (now.identity, *now.settings) if text)
    yield from (problem(subject, text) for text in now.problems)
    if bad := now.bad_frames - bad_before:
        advice = "check its cable, grounding, termination and baud rate"
        yield problem(subject, f"{bad} bad frames; {advice}")


def _judge_device(rig: RigUnderTest, name: str, mark: int) -> Iterator[Finding]:
    wire, waiting = rig.wires[name], rig.devices[name].waiting_for()
    spec, samples, arrivals_s = wire.spec, rig.samples[name][mark:], rig.arrivals_s[name]
    timeout_s = _SILENT_S + (3 / spec.rate_hz if isinstance(spec, SensorSpec) else 0)
    if len(samples) < 3 or rig.clock() - arrivals_s[-1] > timeout_s:
        silent = "it has gone silent; check its power and its cable"
        yield Finding(Level.UNREACHABLE, name, waiting or silent)
        return
    if waiting:
        yield problem(name, waiting)
    if not isinstance(spec, SensorSpec):
        yield from judge_wheel(wire, samples, rig.bench.safety.accept_no_watchdog)
        return
    yield from judge_timing(spec, [sample.time_s for sample in samples], arrivals_s[mark:])
    if judge := _JUDGES.get(spec.role):
        yield from judge(spec, samples)


def judge_wheel(wire: Wire, samples: Sequence[WheelSample], accepted: bool) -> Iterator[Finding]:
    spec, watchdog_s = wire.spec, wire.needs.watchdog_s
    gaps_s = np.diff([sample.time_s for sample in samples])
    yield fact(
        spec.name,
        f"{1 / gaps_s.mean():.0f} Hz, longest gap {gaps_s.max() * 1e3:.0f} ms; "
        f"turning at {round(samples[-1].speed_rad_s / RPM)} rpm",
    )
    if watchdog_s is None:
        yield fact(spec.name, "watchdog not given in the bench; --arm measures it")
    elif watchdog_s:
        yield fact(spec.name, f"watchdog {watchdog_s:g} s in the bench; --arm measures it")
    else:
        none = "it has no watchdog, so it keeps its torque if the host dies"
        yield (
            warning(spec.name, none)
            if accepted
            else problem(spec.name, f"{none}; {wire.watchdog_advice}")
        )


def judge_timing(
    spec: SensorSpec, times_s: Sequence[float], arrivals_s: Sequence[float]
) -> Iterator[Finding]:
    gaps_s = np.diff(times_s)
    usual_s = float(np.median(gaps_s))
    if usual_s <= 0:
        yield problem(spec.name, "its time stamps do not advance; restart it")
        return
    # A driver that stamps arrivals has no usual gap, and then only the mean says anything.
    steady = np.mean(np.abs(gaps_s / usual_s - 1) < 0.25) > 0.5
    rate_hz = 1 / (usual_s if steady else float(gaps_s.mean()))
    delays_s = np.subtract(arrivals_s, times_s)
    jitter_s = float(np.percentile(delays_s, 95) - delays_s.min())
    yield fact(
        spec.name,
        f"{rate_hz:.4g} Hz (bench {spec.rate_hz:g}), delivery jitter {jitter_s * 1e3:.1f} ms",
    )
    if abs(rate_hz / spec.rate_hz - 1) > _RATE_TOLERANCE:
        yield problem(spec.name, f"its rate is not the bench's; set rate_hz = {rate_hz:.3g}")
    lost = round((times_s[-1] - times_s[0]) * rate_hz) - len(gaps_s)
    if lost > _MOST_LOST * len(gaps_s) + 0.5 and gaps_s.max() > 1.5 * usual_s:
        yield problem(spec.name, f"{lost} samples were lost; check its cable and its baud rate")
    if jitter_s > _MOST_JITTER_S:
        advice = "check the adapter's latency timer, and the host with `hil doctor`"
        yield warning(spec.name, f"its samples come late or in bursts; {advice}")


def judge_gyro(spec: ImuSpec, samples: Sequence[GyroSample]) -> Iterator[Finding]:
    rates = np.array([sample.rate_rad_s for sample in samples if sample.valid])
    if len(rates) < len(samples):
        yield problem(spec.name, f"{len(samples) - len(rates)} samples are not valid; restart it")
    if len(rates) < 3:
        return
    noise_rad_s = math.sqrt(np.diff(rates, axis=0).var(axis=0).mean() / 2)  # blind to slow motion
    walk = math.degrees(noise_rad_s) * 60 / math.sqrt(spec.rate_hz)
    yield fact(
        spec.name,
        f"noise {walk:.2g} deg/rt h (bench {spec.angle_random_walk_deg_rt_h:g}); "
        f"reads {math.degrees(np.linalg.norm(rates.mean(axis=0))):.2f} deg/s with its bias",
    )
    advice = f"angle_random_walk_deg_rt_h = {walk:.2g}"
    yield from _judge_noise(spec.name, noise_rad_s, spec.sample_noise_rad_s, rates, advice)


def judge_tracker(spec: TrackerSpec, samples: Sequence[AttitudeSample]) -> Iterator[Finding]:
    valid = [sample for sample in samples if sample.valid]
    if len(valid) < len(samples):
        yield (problem if 2 * len(valid) < len(samples) else warning)(
            spec.name,
            f"{len(samples) - len(valid)} of {len(samples)} samples have no attitude; "
            "it may be covered, blinded or turning too fast",
        )
    if valid:
        xyzw = body_attitude(spec, valid[-1]).as_quat(canonical=True)
        yield fact(spec.name, f"puts the body at attitude_xyzw = {as_toml(xyzw)}")
    if len(valid) < 6:
        return
    readings = np.array([sample.attitude_xyzw for sample in valid])
    attitudes, times_s = Rotation.from_quat(readings), np.array([s.time_s for s in valid])
    turns, times_s = (attitudes[0].inv() * attitudes).as_rotvec(), times_s - times_s.mean()
    degree = min(4, len(valid) - 4)  # takes out the table's own slow motion
    left = turns - np.vander(times_s, degree + 1) @ np.polyfit(times_s, turns, degree)
    noise_rad = np.sqrt((left**2).sum(axis=0) / (len(valid) - degree - 1))
    shown = ", ".join(f"{value / ARCSEC:.1f}" for value in noise_rad)
    stated = ", ".join(f"{value:g}" for value in spec.noise_arcsec)
    yield fact(spec.name, f"noise {shown} arcsec (bench {stated}) from {len(valid)} fixes")
    mistimed_rad = spec.time_jitter_s * float(np.linalg.norm(turns[-1]) / np.ptp(times_s))
    expected_rad = math.hypot(*np.multiply(spec.noise_arcsec, ARCSEC), mistimed_rad)
    advice = f"noise_arcsec = [{shown}]"
    yield from _judge_noise(spec.name, math.hypot(*noise_rad), expected_rad, readings, advice)


def _judge_noise(
    name: str, noise: float, expected: float, readings: Any, advice: str
) -> Iterator[Finding]:
    if noise > _NOISE_TOLERANCE * expected + 1e-6:  # the wire's single precision
        yield problem(name, f"it is noisier than the bench says; clamp the table or set {advice}")
    elif expected and (readings == readings[0]).all():
        yield problem(name, "its reading never changes; it may be stuck, so restart it")


_JUDGES: dict[str, Callable[[Any, Any], Iterator[Finding]]] = {
    "imu": judge_gyro,
    "tracker": judge_tracker,
}
