"""What the checks measure of hosted software's own outputs. Each is NaN in a tick without it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from typing import Any

from hil.config.checks import SOFTWARE_ESTIMATE
from hil.config.software import TELEMETRY_PREFIX
from hil.geometry.quaternions import turn_between
from hil.geometry.vectors import norm
from hil.jit import cell, cells
from hil.software.hosted import Hosted
from hil.verdict.status import Score


class SoftwareScore:
    def __init__(self, hosted: Hosted, score: Score, fields: Iterable[str]) -> None:
        """`fields` are those that have bounds."""
        self._hosted, self._attitude = hosted, cells(score.attitude)
        self._error_deg = cell(score, "software_error_deg")
        self._attitudes: dict[int, Any] = {}  # at the ticks that have yet to be answered
        names = {f.removeprefix(TELEMETRY_PREFIX) for f in fields if f.startswith(TELEMETRY_PREFIX)}
        self._telemetry = {name: array("d", [math.nan]) for name in names}
        self.views: dict[str, Any] = {SOFTWARE_ESTIMATE: self._error_deg}
        self.views |= {TELEMETRY_PREFIX + name: view for name, view in self._telemetry.items()}

    def note(self) -> None:
        """After `score.note`. An estimate is of the time of its inputs, however late it comes."""
        hosted, error_deg = self._hosted, math.nan
        if hosted.asked is not None:
            self._attitudes[hosted.asked] = self._attitude.tolist()
        if answer := hosted.answer or {}:
            attitude = self._attitudes.pop(answer["tick"])
            if estimate := answer.get("estimate_xyzw"):
                error_deg = math.degrees(norm(turn_between(estimate, attitude)))  # of any length
        self._error_deg[0] = error_deg
        for name, view in self._telemetry.items():
            view[0] = answer.get("telemetry", {}).get(name, math.nan)
