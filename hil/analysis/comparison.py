"""One scenario run with each guidance method, and the figures that tell them apart."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
from msgspec import Struct, structs

from hil.config.criteria import settling_band_deg, with_holds
from hil.config.scenario import Scenario
from hil.config.setup import Setup
from hil.config.steps import OWN
from hil.errors import InputError
from hil.executive.steps.slew import Slew
from hil.executive.steps.track import Track
from hil.geometry.quaternions import quat
from hil.jit import Array, Ints
from hil.runtime.job import Job, describe_run
from hil.runtime.lockstep import Lockstep, require_lockstep
from hil.software.identity import hashes_of
from hil.telemetry.columns import Arrays, Columns
from hil.verdict.tally import settling_s

_SETTLED_DEG = 0.1  # unless the scenario has a band of its own
_BATCH = 10_000


class Figures(Struct):
    method: str
    verdict: str  # "refused" if it never armed
    reason: str
    settle_s: float | None = None
    least_clearance_deg: float | None = None
    peak_torque_nm: float | None = None
    peak_momentum_nms: float | None = None
    effort_nms: float | None = None
    guard_s: float | None = None
    planning_cpu_s: float | None = None
    tick_us: float | None = None


class Trace(NamedTuple):
    """Over the steps, from their start."""

    t_s: Array
    error_deg: Array  # from the goal of the latest slew
    clearance_deg: Array | None
    rate_deg_s: Array
    momentum_nms: Array  # of the fullest wheel


def variants(setup: Setup) -> Iterator[tuple[str, Setup]]:
    """The scenario with all its slews, or else its tracks, guided by each method in turn."""
    steps = setup.scenario.steps
    kind = next((k for k in (Slew, Track) if any(isinstance(step, k) for step in steps)), None)
    if kind is None:
        raise InputError(
            f"{setup.scenario_source.path}: has no slew or track, so there is nothing to compare"
        )
    require_lockstep(setup)
    hashes_of(setup)  # so that a missing file is said once
    if any(step.own_guidance for step in steps if isinstance(step, kind)):
        yield OWN, setup
    untimed = {"duration_s": None} if kind is Slew else {}
    for name in (name for name in get_args(get_type_hints(kind)["guidance"]) if name != OWN):
        changed = tuple(
            structs.replace(s, guidance=name, **untimed) if isinstance(s, kind) else s
            for s in steps
        )
        scenario = structs.replace(setup.scenario, steps=changed)
        yield name, dataclasses.replace(setup, scenario=scenario)


def _slews(scenario: Scenario, step: Array) -> Iterator[tuple[Slew, Ints]]:
    """Each, with the rows that it and the holds after it cover."""
    for index, slew in enumerate(scenario.steps):
        if isinstance(slew, Slew):
            first, last = with_holds(scenario, index)
            yield slew, np.flatnonzero((first <= step) & (step <= last))


def _trace(setup: Setup, rows: Arrays) -> Trace:
    error_deg = rows["error_deg"].copy()
    for slew, covered in _slews(setup.scenario, rows["step"]):
        errors_rad = [slew.to.error_rad(quat(q)) for q in rows["truth_xyzw"][covered].tolist()]
        error_deg[covered] = np.degrees(errors_rad)
    return Trace(
        rows["t_s"] - rows["t_s"][0],
        error_deg,
        rows.get("clearance_deg"),
        np.degrees(np.linalg.norm(rows["truth_rate_rad_s"], axis=1)),
        np.abs(rows["wheel_speed_rad_s"] * setup.bench.wheel_inertias_kg_m2).max(axis=1),
    )


def _settle_s(scenario: Scenario, step: Array, trace: Trace) -> float | None:
    """The settling check's time, summed over the slews.

    It is taken from the trace, since adding that check to the run could change its verdict.
    """
    times_s = []
    for slew, covered in _slews(scenario, step):
        own = slew.checks if slew.checks and slew.checks.max_settling_time_s is not None else None
        band_deg = settling_band_deg(scenario, own or scenario.checks) or _SETTLED_DEG
        time_s = math.inf
        for row in covered:
            elapsed_s = float(trace.t_s[row] - trace.t_s[covered[0]])
            time_s = settling_s(time_s, elapsed_s, trace.error_deg[row], band_deg)
        times_s.append(time_s)
    return sum(times_s) if times_s and math.inf not in times_s else None


def simulate(method: str, setup: Setup) -> tuple[Figures, Trace | None]:
    columns = Columns()

    def keep(topic: str, message: dict[str, Any]) -> None:
        if topic == "state" and message["step"] >= 0:
            columns.add(message)

    job = Job(setup, describe_run(setup, "sim", realtime=False))
    run = Lockstep(job, [keep])
    with contextlib.closing(run.loop), run.executive.law_timed():
        while not run.executive.done:
            run.advance(_BATCH)
    result, rows = run.verdict(), columns.arrays()
    if not rows:
        return Figures(method, "refused", result.reason), None
    trace, torques_nm = _trace(setup, rows), np.abs(rows["wheel_torque_nm"])
    least_deg = math.inf if trace.clearance_deg is None else float(trace.clearance_deg.min())
    return Figures(
        method,
        result.verdict,
        result.reason,
        settle_s=_settle_s(setup.scenario, rows["step"], trace) if run.history.completed else None,
        least_clearance_deg=least_deg if math.isfinite(least_deg) else None,
        peak_torque_nm=float(torques_nm.max()),
        peak_momentum_nms=float(trace.momentum_nms.max()),
        effort_nms=float(torques_nm.sum()) * setup.period_s,
        guard_s=int(np.count_nonzero(rows["guard_nm"])) * setup.period_s,
        planning_cpu_s=run.planning_cpu_s,
        tick_us=result.timing["compute_us"]["p50"],
    ), trace
