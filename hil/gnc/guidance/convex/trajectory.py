"""One solution: rates that change linearly between nodes, and end at rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.geometry.quaternions import Quat, quat, ramped
from hil.geometry.vectors import add_scaled, vec3
from hil.jit import Array


class Trajectory(NamedTuple):
    """The testbed is the first body; the partner, if it moves, is the second."""

    node: int  # the solver's periods from the step's start to this trajectory's
    rates_rad_s: Array  # by body and node, in body axes
    attitudes: Array  # by body and sample; several samples lie between two nodes

    @property
    def rest_node(self) -> int:
        moving = np.flatnonzero(self.rates_rad_s.any(axis=(0, 2)))
        return self.node + (int(moving[-1]) + 1 if len(moving) else 0)

    def from_node(self, node: int) -> Trajectory:
        """What is left of it then, with rest added to keep its length."""
        nodes, samples = self.rates_rad_s.shape[1], self.attitudes.shape[1]
        skipped, per_node = node - self.node, (samples - 1) // (nodes - 1)
        return Trajectory(
            node,
            self.rates_rad_s.take(np.arange(nodes) + skipped, axis=1, mode="clip"),
            self.attitudes.take(np.arange(samples) + skipped * per_node, axis=1, mode="clip"),
        )


def roll_out(
    node: int, starts: Array | Sequence[Quat], rates_rad_s: Array, period_s: float, per_node: int
) -> Trajectory:
    """By the exact kinematics, where the programme has only their linearisation."""
    paths, sample_s = [], period_s / per_node
    for start, rates in zip(starts, rates_rad_s, strict=True):
        path = [quat([float(part) for part in start])]
        accels = np.diff(rates, axis=0) / period_s
        for first, accel in zip(rates[:-1].tolist(), map(vec3, accels.tolist()), strict=True):
            for index in range(per_node):
                rate = add_scaled(first, accel, index * sample_s)
                path.append(ramped(path[-1], rate, accel, sample_s))
        paths.append(path)
    return Trajectory(node, rates_rad_s, np.array(paths))
