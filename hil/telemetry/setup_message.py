"""What displays are told of a run's scenario and bench."""

from __future__ import annotations

import math
from typing import Any

from hil.config.setup import Setup
from hil.verdict.result import RunInfo


def setup_fields(setup: Setup, info: RunInfo, commands: str | None = None) -> dict[str, Any]:
    wheels, cones = setup.bench.wheels, setup.cones
    return {
        "run_id": info.id,
        "scenario": info.scenario,
        "title": setup.scenario.name or "",
        "bench": info.bench,
        "backend": info.backend,
        "commands": commands or "",
        "rate_hz": setup.scenario.rate_hz,
        "max_rate_rad_s": math.radians(setup.bench.body.max_rate_deg_s),
        "device_names": [spec.name for _, spec in setup.bench.devices()],
        "wheel_names": [wheel.name for wheel in wheels],
        "wheel_max_speed_rad_s": [wheel.max_speed_rad_s for wheel in wheels],
        "wheel_max_torque_nm": [wheel.max_torque_nm for wheel in wheels],
        "cone_names": [cone.name for cone in cones],
        "cone_keep_in": [cone.side < 0 for cone in cones],
        "cone_soft": [cone.budget_s is not None for cone in cones],
        "cone_boresights": [x for cone in cones for x in cone.boresight],
        "cone_directions": [cone.side * x for cone in cones for x in cone.direction],
        "cone_half_angle_rad": [cone.stated_half_angle_rad for cone in cones],
        "cone_margin_rad": [cone.margin_rad for cone in cones],
        **({"watched": True} if info.watched else {}),
    }
