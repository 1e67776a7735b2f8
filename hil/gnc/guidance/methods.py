"""The guidance methods, by the names that steps give them."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

from hil.gnc.guidance.interface import Plan, Situation

# Each has a function `plan(step, situation)`. Some are slow to import, so only those in use are.
_MODULES = {
    "sas": "hil.gnc.guidance.sas.method",
    "min-time": "hil.gnc.guidance.min_time.method",
    "potential": "hil.gnc.guidance.potential.method",
    "convex": "hil.gnc.guidance.convex.method",
    "steer-around": "hil.gnc.guidance.steer_around.method",
}


def method(name: str) -> Callable[[Any, Situation], Plan]:
    """Its function raises NoSafePlanError, or BadKeyError with a key of the step."""
    plan: Callable[[Any, Situation], Plan] = importlib.import_module(_MODULES[name]).plan
    return plan
