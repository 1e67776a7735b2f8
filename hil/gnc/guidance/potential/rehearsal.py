"""Running the law's model to its end, to learn whether that is the goal."""

from __future__ import annotations

from typing import NamedTuple

from hil.geometry.quaternions import quat
from hil.geometry.vectors import norm, vec3
from hil.gnc.guidance.interface import Motion
from hil.gnc.guidance.potential.descent import follow
from hil.gnc.guidance.potential.sizing import Sizing
from hil.jit import bind, new
from hil.state import Reference

_STEPS_PER_SAMPLE = 25
_MOST_SAMPLES = 4000  # over five times the longest half turn at the rate limit
_STALL_SHARE = 1e-3  # of the progress that the attraction alone would make
_STALL_SAMPLES = 15  # a saddle is left sooner than this


class Rehearsal(NamedTuple):
    sizing: Sizing
    arrived: bool
    stalled: bool  # with neither, it ran out of time
    duration_s: float
    path_rad: float
    peak_rate_rad_s: float
    samples: list[tuple[float, Motion]]

    @property
    def end(self) -> Motion:
        return self.samples[-1][1]

    @property
    def error_rad(self) -> float:
        return self.sizing.goal.error_rad(self.end.attitude)


def rehearse(sizing: Sizing, start: Motion) -> Rehearsal:
    reference, descent = new(Reference), sizing.descent(start)
    guide, model = bind(follow, reference, descent), descent.now
    interval_s, time_constant_s = _STEPS_PER_SAMPLE * sizing.step_s, sizing.time_constant_s
    samples: list[tuple[float, Motion]] = []
    arrived, still, path_rad = False, 0, 0.0
    while not arrived and still < _STALL_SAMPLES and len(samples) < _MOST_SAMPLES:
        time_s = len(samples) * interval_s
        arrived = guide(time_s)
        motion = Motion(quat(reference.attitude), vec3(reference.rate_rad_s))
        samples.append((min(time_s, float(model.arrived_s)), motion))
        error_rad = sizing.goal.error_rad(motion.attitude)
        free_rad_s = min(
            sizing.limits.rate_rad_s,
            sizing.limits.accel_rad_s2 * time_s,
            error_rad / time_constant_s,
        )
        moved_rad, path_rad = model.path_rad - path_rad, float(model.path_rad)
        still = still + 1 if moved_rad < _STALL_SHARE * free_rad_s * interval_s else 0
    peak = max(float(model.peak_rate_rad_s), norm(start.rate_rad_s))
    stalled = not arrived and still >= _STALL_SAMPLES
    return Rehearsal(sizing, arrived, stalled, samples[-1][0], path_rad, peak, samples)
