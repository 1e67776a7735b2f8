"""A hold in which the wheels run up and down against each other, which the body does not feel."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hil.executive.follower import Follower
from hil.executive.steps.hold import Hold
from hil.gnc.control.allocation import SWEEP_TIME_S
from hil.gnc.guidance.interface import Motion
from hil.jit import Array, cell
from hil.safety.vehicle import Activity, Vehicle

_SPEED_SHARE = 0.6  # of a wheel's top speed, with its share of the stored momentum
_TORQUE_SHARE = 0.3  # of what friction leaves


class Sweep(Hold, frozen=True, tag="sweep"):
    drives_wheels = True

    def run(self, follower: Follower, start: Motion | None) -> Activity[Motion]:
        plan = yield from follower.get_plan(start, backdated=True)
        sweep = _sweeper(follower.vehicle, self.duration_s)
        how = "sweeping the wheels" if sweep else "with no spare wheel to sweep against"
        follower.announce(f"hold for {plan.duration_s:g} s, {how}")
        return (yield from follower.follow(plan, sweep))


def _patterns(vehicle: Vehicle) -> Array:
    """Rows of wheel momenta that cancel. A wheel that is alone on its axis is in none."""
    bench = vehicle.bench
    lost = np.eye(len(bench.wheels))[sorted(vehicle.lost_wheels)]
    felt = np.vstack([bench.free_axes @ bench.wheel_axes.T, lost])
    found: Array = np.linalg.svd(felt)[2][np.linalg.matrix_rank(felt, 1e-9) :]
    return found


def _triangle(cycles: float) -> tuple[float, float]:
    """From 0 by 1 and -1 to 0 in each cycle, and the sign of its slope."""
    phase = (4 * cycles + 1) % 4
    return (phase - 1, 1.0) if phase < 2 else (3 - phase, -1.0)


def _sweeper(vehicle: Vehicle, duration_s: float) -> Callable[[float], None] | None:
    """Call it in each tick with the time since the start. It gives up if a wheel is lost."""
    wheels, rows, lost = vehicle.bench.wheels, _patterns(vehicle), len(vehicle.lost_wheels)
    if not len(rows):
        return None
    allocator, count = vehicle.core.allocator, len(wheels)
    sweeping, offsets_nms = cell(allocator, "sweeping"), allocator.offset_nms[:count]
    even_kg_m2 = allocator.share[:count] @ vehicle.bench.wheel_axes.T * allocator.spin_kg_m2[:count]
    speeds = vehicle.core.state.wheel_speed_rad_s[:count]
    spare_nm = np.array([w.usable_torque_nm - w.worst_friction_nm for w in wheels])
    most_nms = _SPEED_SHARE * np.array([w.inertia_kg_m2 * w.max_speed_rad_s for w in wheels])
    sizes, each_s = np.maximum(np.abs(rows), 1e-12), duration_s / len(rows)
    slopes_nm = (_TORQUE_SHARE * spare_nm / sizes).min(axis=1)
    cycles = np.ceil(slopes_nm * each_s / (4 * (most_nms / sizes).min(axis=1)))

    def sweep(t_s: float) -> None:
        row = math.floor(t_s / each_s)
        if row >= len(rows) or len(vehicle.lost_wheels) > lost:
            return
        room_nms = ((most_nms - np.abs(even_kg_m2 @ speeds)) / sizes[row]).min()
        quarter_s = each_s / (4 * cycles[row])
        peak_nms = max(0.0, min(room_nms, slopes_nm[row] * quarter_s))
        level, slope = _triangle(cycles[row] * (t_s / each_s - row))
        offsets_nms[:] = rows[row] * peak_nms * (level + slope * SWEEP_TIME_S / quarter_s)
        sweeping[0] = 1

    return sweep
