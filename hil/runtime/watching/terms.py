"""What can be watched, and which checks and fields have no meaning then."""

from __future__ import annotations

import dataclasses

from msgspec import structs

from hil.config import checks as keys
from hil.config.bench import Bench
from hil.config.criteria import criteria_of
from hil.config.setup import Setup, blaming
from hil.config.software import SoftwareSpec
from hil.config.wiring import Wire, wire_up
from hil.errors import BadKeyError

_LEAST_TRACKER_HZ = 2.0
_LEAST_GAP_S, _GAP_PERIODS = 0.5, 2.5  # a tracker may lose one fix

_NO_GUARD = "the firmware drives the wheels itself, so there is no guard"
_NO_FILTER = "the harness runs no estimator when firmware flies"
_NO_LOOP = "the firmware's loop is its own, and the harness cannot see its timing"
_NO_WHEELS = "on a real table, the harness reads only the trackers"
_NO_DETECTION = "the harness detects no faults when firmware flies"
_BY_SPEED = "a wheel is commanded by speed, so its torque is not known"
WHEEL_LIMIT, RATE_LIMIT = "wheel_speed_limit_rpm", "body_rate_limit_deg_s"
COMMAND_GAP = "wheel_command_gap_s"


def has_firmware(setup: Setup) -> bool:
    return bool(setup.scenario.software and setup.scenario.software.firmware)


def as_firmware(setup: Setup) -> Setup:
    """Whatever software the scenario names runs elsewhere. Raises InputError."""
    if has_firmware(setup):
        return setup
    scenario = structs.replace(setup.scenario, law=None, software=SoftwareSpec(firmware=True))
    with blaming(setup.scenario_source.path):
        criteria_of(scenario, setup.bench)
    return dataclasses.replace(setup, scenario=scenario)


def longest_gap_s(bench: Bench) -> float:
    """Between two attitudes of a real table, across which the body is taken to turn evenly."""
    return max(_LEAST_GAP_S, _GAP_PERIODS / max(tracker.rate_hz for tracker in bench.trackers))


def tracker_wires(bench: Bench, rate_hz: float) -> list[Wire]:
    """Raises BadKeyError for a tracker that cannot be read without another device's link."""
    others = [spec for _, spec in bench.devices() if spec.role != "tracker" and spec.device]
    for key, spec in bench.devices():
        if spec.role != "tracker":
            continue
        if spec.device is None:
            raise BadKeyError(f"{key}.device", "is missing; only the sim backend runs without one")
        link = spec.device.get("link")
        if other := next((o for o in others if o.device and o.device.get("link") == link), None):
            raise BadKeyError(
                "imu.attitude" if bench.imu.attitude else f"{key}.device.link",
                f"{spec.name} shares the link '{link}' with {other.name}, which the harness never "
                "opens when firmware flies; give it a bench whose trackers have links of their own",
            )
    if max(tracker.rate_hz for tracker in bench.trackers) < _LEAST_TRACKER_HZ:
        cause = f"one must give {_LEAST_TRACKER_HZ:g} Hz or more, or a cone could be crossed unseen"
        raise BadKeyError("trackers", cause)
    return [wire for wire in wire_up(bench, rate_hz, complete=False) if wire.spec.role == "tracker"]


def require_watchable(setup: Setup, backend: str) -> None:
    """Raises InputError."""
    scenario = setup.scenario
    with blaming(setup.scenario_source.path):
        if backend == "sim":
            raise BadKeyError(
                "software.firmware",
                "firmware drives the devices over their links, which the sim backend does not "
                "have; run it with --backend emulated",
            )
        if scenario.partner:
            raise BadKeyError("partner", "only the harness's own guidance can move a partner")
        for index, step in enumerate(scenario.steps):
            if step.drives_wheels:
                cause = f"a {step.kind()} step has no goal to judge a flight computer by"
                raise BadKeyError(f"steps[{index}].do", cause)
    with blaming(setup.bench_source.path):
        (tracker_wires if backend == "hardware" else wire_up)(setup.bench, scenario.rate_hz)


def unknown_fields(*, on_rig: bool) -> dict[str, str]:
    """Those of `state` that nothing measures, each with the reason."""
    unknown = dict.fromkeys(("guard_nm", "guard_cause"), _NO_GUARD)
    unknown |= dict.fromkeys(("bias_rad_s", "sigma_rad"), _NO_FILTER)
    unknown["gyro_rad_s"] = "the firmware reads the gyro, and the harness does not"
    if on_rig:
        return unknown | dict.fromkeys(("wheel_speed_rad_s", "wheel_torque_nm"), _NO_WHEELS)
    return unknown | {
        "estimate_xyzw": f"{_NO_FILTER}; bound truth_xyzw instead",
        "rate_rad_s": f"{_NO_FILTER}; bound truth_rate_rad_s instead",
    }


def unmeasured_checks(setup: Setup, *, on_rig: bool) -> dict[str, str]:
    """The names of the checks that are skipped, each with the reason."""
    scenario, bench = setup.scenario, setup.bench
    reasons = unknown_fields(on_rig=on_rig)
    reasons |= dict.fromkeys(("compute_s", "late_s", "missed", keys.MISSED), _NO_LOOP)
    reasons |= {keys.GUARD: _NO_GUARD, keys.ESTIMATOR: _NO_FILTER}
    if on_rig:
        reasons[keys.WHEEL_SPEED] = _NO_WHEELS
    elif any(wheel.command == "speed" for wheel in bench.wheels):
        reasons["wheel_torque_nm"] = _BY_SPEED
    skipped = {
        each.name: reasons[each.field or each.measure]
        for each in criteria_of(scenario, bench)
        if (each.field or each.measure) in reasons
    }
    if scenario.checks.max_missed_deadlines is not None:
        skipped[keys.MISSED] = _NO_LOOP
    if scenario.checks.expect_fault:
        skipped["expect_fault"] = _NO_DETECTION
    return skipped | ({WHEEL_LIMIT: _NO_WHEELS} if on_rig else {})
