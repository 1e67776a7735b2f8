"""What is known only when a run is over: warnings, and whether a wheel was left driven."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from hil.config.setup import Setup
from hil.outcome import Event
from hil.safety.stop_sequence import UNCONFIRMED
from hil.verdict.checks import override_note
from hil.verdict.status import Score

_BRIEF_S = 0.5  # a controller may well reach a wheel's full torque for this long
_INSTANT_S = 1e-9


def limit_warnings(setup: Setup, score: Score) -> Iterator[Event]:
    """Each is dated when it began."""
    total_s, first_t_s = score.overridden.tolist()
    if total_s:
        note = override_note(setup, int(score.override_cause), first_t_s)
        yield Event(first_t_s, "warning", f"{note}; it acted for {total_s:.2f} s in all", "guard")
    for index, wheel in enumerate(setup.bench.wheels):
        limits = (
            (score.at_top_speed[index], 0.0, f"speed, near {wheel.max_speed_rpm:g} rpm"),
            (score.at_full_torque[index], _BRIEF_S, f"torque, at {wheel.usable_torque_nm:.3g} N m"),
        )
        for (total_s, first_t_s), brief_s, what in limits:
            if total_s > brief_s:
                text = f"{wheel.name} saturated in {what}, for {total_s:.2f} s in all"
                yield Event(float(first_t_s), "warning", text, wheel.name)


def fault_warnings(
    setup: Setup, score: Score, events: Sequence[Event], *, lockstep: bool
) -> Iterator[Event]:
    """For the scenario's faults that cannot have tested what they were meant to."""
    armed_s = next((event.t_s for event in events if event.kind in ("arming", "armed")), None)
    if armed_s is None:
        return
    run_s, steps_s, period_s = score.t_s - armed_s, score.final_t_s - armed_s, setup.period_s
    for index, fault in enumerate(setup.scenario.faults):
        first_tick_s = math.ceil((fault.at_s - _INSTANT_S) / period_s) * period_s
        if fault.at_s > run_s:
            cause = f"was never injected; the run ended {run_s:.2f} s after arming"
        elif lockstep and first_tick_s >= fault.until_s - _INSTANT_S:
            cause = f"was never injected; it falls between two ticks, {period_s:g} s apart"
        elif 0 < steps_s < fault.at_s:
            cause = f"was injected only after the steps, which ended {steps_s:.2f} s after arming"
        else:
            continue
        text = f"faults[{index}] at {fault.at_s:g} s {cause}"
        yield Event(float(score.t_s), "warning", text, fault.device)


def driven_wheels(setup: Setup, score: Score, events: Sequence[Event]) -> str:
    """Why the rig cannot be left as it is, or ""."""
    if score.by_truth:
        names = [w.name for index, w in enumerate(setup.bench.wheels) if score.wheel_armed[index]]
        return f"{', '.join(names)}: still driven when the run ended" * bool(names)
    unconfirmed: dict[str, None] = {}
    for event in events:
        if event.kind == "arming":
            unconfirmed.clear()
        elif event.text.endswith(UNCONFIRMED):
            unconfirmed[event.source] = None
    return f"{', '.join(unconfirmed)}: {UNCONFIRMED}" * bool(unconfirmed)
