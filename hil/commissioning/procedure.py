"""A whole check, on a rig that it is handed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from hil.commissioning.armed import Armed, idle_all
from hil.commissioning.diagnosis import diagnose
from hil.commissioning.findings import Finding, Level, fact, problem
from hil.commissioning.responses import Trial
from hil.commissioning.rig import RigUnderTest
from hil.commissioning.survey import later_descriptions, survey
from hil.errors import AbortError, DeviceError, FaultError
from hil.units import RPM

# Takes a heading and its findings. It may block, so it is never called while a wheel is armed.
Show = Callable[[str, list[Finding]], None]


def check(rig: RigUnderTest, show: Show, *, arm: bool) -> None:
    """With `arm`, every way out of here idles the wheels first."""
    found: list[Finding] = []
    surveyed: list[Finding] = []
    trials: list[Trial] = []
    try:
        surveyed = survey(rig)
        show("Links and devices", surveyed)
        if arm:
            trials = _exercise(rig, surveyed, found, show)
    except FaultError as error:
        found.append(Finding(Level.STOPPED, error.source, error.cause))
    except AbortError as error:
        found.append(Finding(Level.STOPPED, "check", str(error)))
    except DeviceError as error:
        found.append(Finding(Level.UNREACHABLE, "check", str(error)))
    finally:
        if arm:
            found += idle_all(rig) or [fact("wheels", "all that were reached are idle")]
            found += later_descriptions(rig, surveyed) if surveyed else []
        if found:
            show("Watchdogs and pulses" if arm else "Ended early", found)
    if trials:
        show("Wiring", diagnose(rig.bench, trials, rig.samples))


def _refused(found: list[Finding], reasons: Iterable[Finding] = ()) -> list[Trial]:
    found += [*reasons, problem("wheels", "not pulsed; fix the above first")]
    return []


def _exercise(
    rig: RigUnderTest, surveyed: list[Finding], found: list[Finding], show: Show
) -> list[Trial]:
    bench, accepted = rig.bench, rig.bench.safety.accept_no_watchdog
    unwatched = any(rig.wires[wheel.name].needs.watchdog_s == 0 for wheel in bench.wheels)
    if (
        len(rig.devices) < len(rig.wires)
        or any(finding.level is Level.UNREACHABLE for finding in surveyed)
        or any(device.waiting_for() for device in rig.devices.values())
        or (unwatched and not accepted)
    ):
        return _refused(found)
    armed = Armed(rig)
    if blockers := list(armed.blockers()):
        return _refused(found, blockers)
    found += armed.tilt_problems()
    show("Arming the wheels, to time their watchdogs and pulse each. Ctrl-C idles them.", [])
    armed.arm()
    watchdogs, missing = armed.watchdogs()
    found += watchdogs
    if missing and not accepted:
        return _refused(found)
    if idle_all(rig):  # a drive that has timed out arms again only from idle
        raise DeviceError("a wheel did not go idle after its watchdog was timed")
    # Some drives report their speed only once they have been armed.
    if blockers := list(armed.blockers()):
        return _refused(found, blockers)
    pulses = [armed.size(index) for index in range(len(bench.wheels))]
    armed.arm()
    trials = []
    for index, (wheel, pulse) in enumerate(zip(bench.wheels, pulses, strict=True)):
        size = (
            f"pulse of {pulse.net_nm + pulse.friction_nm:.2g} N m for {4 * pulse.quarter_s:.1f} s, "
            f"planned to reach {pulse.speed_rad_s / RPM:.0f} rpm, "
            f"{math.degrees(pulse.rate_rad_s):.2f} deg/s and {math.degrees(pulse.turn_rad):.2f} deg"
        )
        found.append(fact(wheel.name, size))
        trials.append(armed.pulse(index, pulse))
    return trials
