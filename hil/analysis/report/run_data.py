"""What a report needs of a recording, gathered in one pass and in bounded memory."""

from __future__ import annotations

from collections import deque
from typing import Any, cast

import msgspec
import numpy as np

from hil.analysis.report.scene import Scene
from hil.analysis.report.thinning import Floats, Peaks, angles_apart_rad
from hil.errors import AbortError, InputError
from hil.geometry.quaternions import conjugate, multiply
from hil.outcome import DISARMED
from hil.telemetry.columns import Arrays, Columns
from hil.telemetry.recording import Recording
from hil.units import RPM
from hil.verdict.result import Result, RunInfo

TIMING_EDGES_S = np.logspace(-7, 2, 9 * 12 + 1)
MOST_CONE_LINES = 6
_BATCH = 2048
_TOPICS = "state", "health", "cones", "software", "plan", "event"
_MOST_PLANS, _MOST_EVENTS = 100, 1000


class RunData:
    """`series` are in the units that are shown."""

    def __init__(self, recording: Recording) -> None:
        self.path, self.setup, self.header = recording.path, recording.setup, recording.header
        self.info = msgspec.json.decode(recording.header["run"], type=RunInfo)
        self.result: Result | None = None
        self.damage = recording.damage  # it grows as the recording is read
        self.scene = Scene(self.setup)
        self.series: dict[str, Peaks] = {}
        self.software: dict[str, Peaks] = {}  # its own telemetry, by name
        self.timing = {name: np.zeros(len(TIMING_EDGES_S) - 1) for name in ("compute_s", "late_s")}
        self.events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)
        self.ticks = self.missing_ticks = self.non_finite_ticks = 0
        self.within_3_sigma = np.zeros(3)  # ticks, for each axis
        self.duration_s = 0.0
        self.first_step_s: float | None = None
        self._first_attitude: Floats | None = None

    def _keep(self, name: str, times_s: Floats, values: Floats) -> None:
        if name not in self.series:
            self.series[name] = Peaks(values.size // len(times_s))
        self.series[name].add(times_s, values)

    def add_health(self, health: Arrays) -> None:
        self._keep("health", health["t_s"], health["condition"])

    def add_software(self, messages: list[dict[str, Any]]) -> None:
        """Any of its numbers may be missing from any message."""
        rows: dict[str, list[tuple[float, float]]] = {}
        for message in messages:
            for name, value in message["telemetry"].items():
                rows.setdefault(name, []).append((message["t_s"], value))
        for name, pairs in rows.items():
            self.software.setdefault(name, Peaks(1)).add(*np.array(pairs, float).T)
        if pairs := [(m["t_s"], m["estimate_error_deg"]) for m in messages if "estimate_xyzw" in m]:
            self._keep("software_miss", *np.array(pairs, float).T)

    def add_plan(self, plan: dict[str, Any]) -> None:
        plans, path = self.scene.plans, np.array(plan["path_xyzw"], float).reshape(-1, 4)
        if len(plans) < _MOST_PLANS and not (plans and np.array_equal(plans[-1], path)):
            plans.append(path)

    def add_ticks(self, state: Arrays, cones: Arrays) -> None:
        t_s, attitudes = state["t_s"], state.get("truth_xyzw", state["estimate_xyzw"])
        self.ticks += len(t_s)
        self.missing_ticks = int(state["seq"][-1]) + 1 - self.ticks
        self.duration_s = float(t_s[-1])
        if self.first_step_s is None and (state["step"] >= 0).any():
            self.first_step_s = float(t_s[np.argmax(state["step"] >= 0)])
        known = np.isfinite(attitudes).all(axis=1)
        if self._first_attitude is None and known.any():
            self._first_attitude = attitudes[known.argmax()].copy()
        rates = np.degrees(state.get("truth_rate_rad_s", state["rate_rad_s"]))
        shown = {
            "error": state["error_deg"],
            "rate": np.column_stack([rates, np.linalg.norm(rates, axis=1)]),
            "speed": state["wheel_speed_rad_s"] / RPM,
            "torque": 1e3 * state["wheel_torque_nm"],
            "bias": 3600 * np.degrees(state["bias_rad_s"]),
            "bound": 3 * 3600 * np.degrees(state["sigma_rad"]),
        }
        if self.info.watched:  # there is no filter and no guard, and on a rig no wheel is read
            lacking = ["bias", "bound", *["speed", "torque"] * (self.info.backend == "hardware")]
            lacking += ["torque"] * bool(np.isnan(shown["torque"]).all())  # commanded by speed
            shown = {name: values for name, values in shown.items() if name not in lacking}
        non_finite = ~np.isfinite(np.column_stack([attitudes, *shown.values()])).all(axis=1)
        self.non_finite_ticks += int(non_finite.sum())
        # Disarmed, there is no reference but the estimate.
        shown["error"] = np.where(state["mode"] == DISARMED, np.nan, state["error_deg"])
        if self._first_attitude is not None:
            shown["turn"] = np.degrees(angles_apart_rad(self._first_attitude, attitudes))
        if "truth_xyzw" in state and not self.info.watched:
            shown["miss"] = 3600 * np.degrees(_turns_rad(attitudes, state["estimate_xyzw"]))
            self.within_3_sigma += (np.abs(shown["miss"]) <= shown["bound"]).sum(axis=0)
        if "guard_nm" in state and not self.info.watched:
            shown["guard"] = 1e3 * state["guard_nm"]
        if "clearance_deg" in state:
            shown["nearest"] = state["clearance_deg"]
        clearances_deg = self.scene.add(t_s, attitudes, _directions_at(t_s, cones))
        if 0 < len(self.scene.zones) <= MOST_CONE_LINES:
            shown["clearance"] = clearances_deg
        for name, values in shown.items():
            self._keep(name, t_s, values)
        for name, counts in self.timing.items():
            times_s = np.clip(state[name], TIMING_EDGES_S[0], TIMING_EDGES_S[-1])
            counts += np.histogram(times_s[np.isfinite(times_s)], TIMING_EDGES_S)[0]


def _turns_rad(starts: Floats, ends: Floats) -> Floats:
    """The shortest turn between each pair of attitudes, in body axes."""
    *axis, scalar = cast(Any, multiply(conjugate(cast(Any, starts.T)), cast(Any, ends.T)))
    angles_rad = 2 * np.arctan2(np.linalg.norm(axis, axis=0), np.abs(scalar))
    return np.transpose(np.copysign(2, scalar) * axis / np.sinc(angles_rad / (2 * np.pi)))


def _directions_at(t_s: Floats, cones: Arrays) -> Floats | None:
    if not cones:
        return None
    places = np.interp(t_s, cones["t_s"], np.arange(len(cones["t_s"])))
    before, share = places.astype(int), (places % 1)[:, None, None]
    known = cones["directions"].reshape(len(cones["t_s"]), -1, 3)
    directions: Floats = known[before] * (1 - share) + known[np.ceil(places).astype(int)] * share
    directions /= np.sqrt(np.einsum("ijk,ijk->ij", directions, directions))[..., None]
    return directions


def _gather(data: RunData, recording: Recording, heard: list[str]) -> None:
    state, health, cones = Columns(), Columns(), Columns()
    waiting, last_cones = 0, None
    software: list[dict[str, Any]] = []

    def flush() -> None:
        if heard:
            raise AbortError(f"interrupted by {heard[0]}")
        if waiting:
            data.add_ticks(state.arrays(), cones.arrays())
        if conditions := health.arrays():
            data.add_health(conditions)
        data.add_software(software)
        software.clear()

    for topic, message in recording.messages(*_TOPICS):
        if topic == "state":
            state.add(message)
            waiting += 1
        elif topic == "cones":
            cones.add(last_cones := message)
        elif topic == "health":
            health.add(message)
        elif topic == "software":
            software.append(message)
        elif topic == "plan":
            data.add_plan(message)
        else:
            data.events.append(message)
        # A batch ends where the cones' directions are known, so that none is extrapolated.
        if waiting >= _BATCH and (not last_cones or topic == "cones" or waiting >= 2 * _BATCH):
            flush()
            state, health, cones, waiting = Columns(), Columns(), Columns(), 0
            if last_cones:
                cones.add(last_cones)
    flush()


def read_run_data(recording: Recording, heard: list[str] | None = None) -> RunData:
    """Raises InputError, or AbortError once `heard` holds a signal's name."""
    try:
        data = RunData(recording)
        with np.errstate(all="ignore"):
            _gather(data, recording, [] if heard is None else heard)
        # `result.json` is written later than the recording's copy, so it takes precedence.
        if result := recording.result_beside() or recording.result:
            data.result = msgspec.convert(result, Result)
    except (KeyError, ValueError, TypeError, msgspec.DecodeError) as error:
        raise InputError(f"{recording.path}: its messages cannot be read: {error!r}") from None
    return data
