"""From the samples of a check's pulses to the mistakes in its bench. No I/O and no clock."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hil.commissioning.explanations import (
    WHEEL_TOLERANCE_RAD,
    Explanation,
    angles_rad,
    explain,
    rank,
)
from hil.commissioning.findings import Finding, fact, problem, warning
from hil.commissioning.pulses import predicted_responses
from hil.commissioning.responses import (
    Samples,
    Series,
    TrackerResponse,
    Trial,
    body_response,
    rates_of,
    speeds_of,
    tracker_response,
    wheel_gain,
)
from hil.config.bench import Bench
from hil.jit import Array

_STILL = 0.1  # of the planned motion
_FAR_OFF = 1.6  # a factor either way; an inertia that is 20% off gives 1.25
_GYRO_FAR_OFF = 1.2
_MOST_ERROR_RAD = math.radians(6)  # one sigma, of a direction that is still worth judging
_MOST_FIX_ERROR_RAD = math.radians(15)  # likewise; a tracker is then allowed three sigma more
_MOST_LATENCY_ERROR_S = 0.05


def _off(ratio: float, factor: float = _FAR_OFF) -> bool:
    return not 1 / factor < ratio < factor


def diagnose(bench: Bench, trials: Sequence[Trial], samples: Samples) -> list[Finding]:
    """`trials` has one for each wheel, in the bench's order."""
    return list(_Diagnosis(bench, trials, samples).findings())


class _Diagnosis:
    def __init__(self, bench: Bench, trials: Sequence[Trial], samples: Samples) -> None:
        self._bench, self._trials, self._samples = bench, trials, samples
        self._rates, self._predicted = rates_of(bench, samples), predicted_responses(bench)
        self._speeds = [speeds_of(wheel, samples) for wheel in bench.wheels]
        self._gains: dict[int, float] = {}  # of the wheels that turn
        self._seen: dict[str, TrackerResponse] = {}
        self._gyro_scale = 1.0

    def findings(self) -> Iterator[Finding]:
        for index in range(len(self._bench.wheels)):
            yield from self._judge_motor(index)
        if not self._gains:
            return
        fits = {
            i: body_response(self._rates, self._trials[i], self._speeds[i]) for i in self._gains
        }
        yield from self._judge_trackers(fits)
        moved: dict[int, Array] = {}
        if self._gyro_scale > _STILL:
            yield from self._judge_motion(fits, moved)
        if moved:
            found = explain(self._bench, moved, self._seen)
            yield from self._judge_scales(moved, found[0])
            yield from _as_findings(found)
            yield from self._limits(moved)

    def _judge_motor(self, index: int) -> Iterator[Finding]:
        wheel, trial = self._bench.wheels[index], self._trials[index]
        swing_rad_s = np.ptp(self._speeds[index].during(trial).values)
        gain = wheel_gain(wheel, trial, self._speeds[index])
        if abs(gain) > _STILL / 2 and swing_rad_s > _STILL * trial.pulse.speed_rad_s:
            self._gains[index] = gain
            if gain < 0:
                yield problem(
                    wheel.name,
                    "wrong sign: its motor is reversed against its encoder, so positive torque "
                    "gives negative speed; calibrate the drive again, and then check again",
                )
            return
        times_s = trial.commands[:, 0]
        planned = Series(times_s, trial.impulse_nms(times_s)[:, None] / wheel.inertia_kg_m2)
        response, error = body_response(self._rates, trial, planned)
        if np.linalg.norm(response) > max(5 * error, 0.3 * np.linalg.norm(self._predicted[index])):
            text = "its speed does not follow its torque, yet the table moves; check its encoder"
        else:
            most_nm = trial.pulse.net_nm + trial.pulse.friction_nm
            text = (
                f"it does not turn under {most_nm:.2g} N m; check that it is free, its motor's "
                "leads, the drive's torque constant, and its coulomb_friction_nm"
            )
        yield problem(wheel.name, text)

    def _judge_trackers(self, fits: Mapping[int, tuple[Array, float]]) -> Iterator[Finding]:
        bench = self._bench
        pulsed = [(self._trials[i], self._speeds[i]) for i in fits]
        by_gyro = float(np.median([self._share(i, fit[0]) for i, fit in fits.items()]))
        ratios = []
        for spec in bench.trackers:
            seen = tracker_response(bench, spec, self._samples, pulsed)
            clear = seen.error_rad < _MOST_FIX_ERROR_RAD if seen else np.array([False])
            if seen is None or not clear.any():
                if by_gyro > _STILL:
                    text = "not checked: its fixes were too few or too noisy to show the pulses"
                    yield problem(spec.name, text)
                continue
            seen = seen.only(clear)
            ratio = float(np.linalg.norm(seen.gyro) / (np.linalg.norm(seen.plain) + 1e-30))
            # Of two that disagree, the one further from the wheels is blamed.
            shares = np.array([by_gyro, by_gyro / (ratio + 1e-30)])
            gyro_off, tracker_off = np.abs(np.log(shares + 1e-30))
            if _off(ratio, _FAR_OFF + 3 * seen.error_rad.mean()) and tracker_off > gyro_off:
                text = f"it sees {1 / max(ratio, 1e-3):.2f} of the motion that the gyro sees"
                yield problem(spec.name, f"{text}; it may be stuck, or not on the table")
                continue
            ratios.append(ratio)
            self._seen[spec.name] = seen
            if ratio > _STILL and abs(seen.latency_s - spec.latency_s) > _MOST_LATENCY_ERROR_S:
                advice = f"set latency_s = {max(seen.latency_s, 0):.2f}"
                yield problem(
                    spec.name, f"its latency is not the bench's {spec.latency_s:g} s; {advice}"
                )
            elif ratio > _STILL:
                yield fact(spec.name, f"it lags the gyro by about {seen.latency_s:.2f} s")
        doubt = 3 * max((seen.error_rad.mean() for seen in self._seen.values()), default=0.0)
        if ratios and _off(scale := float(np.median(ratios)), _GYRO_FAR_OFF + doubt):
            self._gyro_scale = scale
            text = f"its scale is far off: it reads {scale:.2f} of the motion that the tracker sees"
            yield problem(bench.imu.name, f"{text}; check its units, and that it is on the table")

    def _share(self, index: int, response: Array) -> float:
        """Of the momentum that the wheel should have given the body."""
        bench = self._bench
        if bench.table_axis is not None:
            return float(
                np.linalg.norm(response) / (np.linalg.norm(self._predicted[index]) + 1e-30)
            )
        momentum = np.linalg.norm(np.array(bench.body.inertia_kg_m2) @ response)
        return float(momentum / bench.wheels[index].inertia_kg_m2)

    def _judge_motion(
        self, fits: Mapping[int, tuple[Array, float]], moved: dict[int, Array]
    ) -> Iterator[Finding]:
        """Fills `moved` with the responses that are clear enough to judge."""
        still, up = [], self._bench.table_axis
        for index, (response, error) in fits.items():
            name, size = self._bench.wheels[index].name, float(np.linalg.norm(response))
            expected = float(np.linalg.norm(self._predicted[index])) * self._gyro_scale
            if up is not None and abs(self._bench.wheel_axes[index] @ up) < _STILL:
                yield warning(name, "its axis is not checked, as it lies across the table's")
            elif size < _STILL * expected and error < _STILL * expected:
                still.append(name)
            elif error > _MOST_ERROR_RAD * size:
                yield problem(name, "its axis is not checked: the gyro was too noisy to show it")
            else:
                moved[index] = response / self._gyro_scale
        if still:
            yield problem(
                "body",
                f"the table does not move under {', '.join(still)}; check its air, its clamps, its "
                "stops and its cables, and that body.inertia_kg_m2 is not far too small",
            )

    def _judge_scales(self, moved: Mapping[int, Array], best: Explanation) -> Iterator[Finding]:
        bench = self._bench
        shares = {i: self._share(i, best.frame @ response) for i, response in moved.items()}
        middle = float(np.median(list(shares.values())))
        if _off(middle) and not any(
            _off(abs(self._gains[i])) or _off(shares[i] / middle) for i in shares
        ):
            text = f"it turns at {middle:.2f} of the predicted rate; "
            text += f"multiply its inertia_kg_m2 by about {1 / middle:.2g}"
            yield problem("body", f"a scale is far off: {text}")
        else:
            middle = 1.0
        for index, share in shares.items():
            wheel, gain = bench.wheels[index], abs(self._gains[index])
            off_rad = angles_rad(best.frame @ moved[index], self._predicted[index])
            yield fact(
                wheel.name,
                f"its acceleration was {gain:.2f} of the prediction; the body's rate was "
                f"{share:.2f} of it, and {math.degrees(off_rad):.0f} deg off the predicted axis",
            )
            if _off(gain) and _off(share, 1.25) and not _off(gain * share):
                right = f"{wheel.inertia_kg_m2 / gain:.3g}"
                text = f"set inertia_kg_m2 = {right}, or fix its encoder's scale"
            elif _off(gain):
                text = (
                    f"it gets {gain:.2f} of the torque asked for; "
                    "check the drive's torque constant, and torque_scale"
                )
            elif _off(share / middle):
                text = (
                    "check the body's inertia, and this wheel's inertia_kg_m2 and torque constant"
                )
            else:
                continue
            yield problem(wheel.name, f"a scale is far off: {text}")

    def _limits(self, moved: Mapping[int, Array]) -> Iterator[Finding]:
        axes = rank(np.array(list(moved.values())))
        if axes == 1:
            yield warning(
                "body",
                "it turned about one axis only, which cannot show a sensor that is turned about "
                "that axis, a wheel's tilt, swapped wheels, or two wrong signs that cancel",
            )
        for name, seen in self._seen.items():
            if rank(seen.gyro) < axes:
                yield warning(name, "only partly checked: its fixes did not show every pulse")


def _as_findings(found: Sequence[Explanation]) -> Iterator[Finding]:
    if not found[0].mistakes:
        within_deg = math.degrees(WHEEL_TOLERANCE_RAD)
        yield fact(
            "wiring", f"the axes and mountings that were seen agree, to {within_deg:.0f} deg"
        )
    elif len(found) == 1:
        yield from (problem(mistake.subject, mistake.text) for mistake in found[0].mistakes)
    else:
        yield problem("wiring", f"{len(found)} explanations fit; look at the rig to tell which")
        for number, one in enumerate(found, 1):
            yield from (problem(f"({number}) {m.subject}", m.text) for m in one.mistakes)
