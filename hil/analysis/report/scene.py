"""Where the boresights went among the cones."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from hil.analysis.report.thinning import Floats, Trail
from hil.geometry.quaternions import to_reference

_MOST_TRACK_POINTS = 256


class Zone(NamedTuple):
    """A cone as its file gives it."""

    name: str
    keep_in: bool
    soft: bool
    boresight: tuple[float, ...]
    half_angle_rad: float
    margin_rad: float


def pointing(attitudes: Floats, boresight: tuple[float, ...]) -> Floats:
    """A body vector in reference axes, for each row."""
    return np.stack(to_reference(cast(Any, attitudes.T), cast(Any, boresight)), axis=-1)


class Scene:
    """Made from the fields of a `setup` message, and fed with batches of ticks."""

    def __init__(self, setup: dict[str, Any]) -> None:
        boresights = np.reshape(setup.get("cone_boresights", []), (-1, 3)).round(9) + 0.0
        fields = ("names", "keep_in", "soft", "half_angle_rad", "margin_rad")
        rows = zip(*(setup.get(f"cone_{field}", []) for field in fields), strict=True)
        self.zones = [
            Zone(name, keep_in, soft, tuple(boresight), half_angle_rad, margin_rad)
            for (name, keep_in, soft, half_angle_rad, margin_rad), boresight in zip(
                rows, boresights.tolist(), strict=True
            )
        ]
        self.trail = Trail()
        self.plans: list[Floats] = []  # attitudes
        # For each cone, as of its least clearance.
        self.directions = np.reshape(setup.get("cone_directions", []), (-1, 3)).astype(float)
        self.least_deg = np.full(len(self.zones), np.inf)
        self.least_at = np.full((len(self.zones), 3), np.nan)  # where its boresight pointed
        self.least_s = np.full(len(self.zones), np.nan)
        self.tracks = np.empty((0, len(self.zones), 3))  # of the cones' axes, if any moves
        self._first, self._track_stride, self._ticks = self.directions.copy(), 1, 0

    def add(self, t_s: Floats, attitudes: Floats, directions: Floats | None = None) -> Floats:
        """`directions` is by tick and cone, if any moves. Returns clearances likewise, in deg."""
        self.trail.add(attitudes)
        if directions is None:
            directions = np.broadcast_to(self._first, (len(attitudes), *self._first.shape))
        else:
            self._follow(directions)
        paths = {b: pointing(attitudes, b) for b in {zone.boresight for zone in self.zones}}
        clearances_deg = np.empty((len(attitudes), len(self.zones)))
        for index, zone in enumerate(self.zones):
            path, axes = paths[zone.boresight], directions[:, index]
            angles_rad = np.arccos(np.clip(np.einsum("ij,ij->i", path, axes), -1, 1))
            clear_deg = np.degrees(angles_rad - zone.half_angle_rad) * (-1 if zone.keep_in else 1)
            clearances_deg[:, index] = clear_deg
            tick = np.where(np.isnan(clear_deg), np.inf, clear_deg).argmin()
            if clear_deg[tick] < self.least_deg[index]:
                self.least_deg[index], self.least_s[index] = clear_deg[tick], t_s[tick]
                self.least_at[index], self.directions[index] = path[tick], axes[tick]
        return clearances_deg

    def _follow(self, directions: Floats) -> None:
        skipped, self._ticks = -self._ticks % self._track_stride, self._ticks + len(directions)
        self.tracks = np.concatenate([self.tracks, directions[skipped :: self._track_stride]])
        while len(self.tracks) > _MOST_TRACK_POINTS:
            self.tracks, self._track_stride = self.tracks[::2], 2 * self._track_stride

    def moves(self, index: int) -> bool:
        return bool(len(self.tracks) and np.ptp(self.tracks[:, index], axis=0).max() > 1e-3)

    def boresights(self) -> list[tuple[float, ...]]:
        """The cones', least clearance first; with no cones, the body axis that moves the most."""
        if self.zones:
            nearest_first = np.argsort(self.least_deg, kind="stable")
            return list(dict.fromkeys(self.zones[index].boresight for index in nearest_first))
        attitudes = self.trail.attitudes
        if not len(attitudes):
            return []

        def spread(axis: tuple[float, ...]) -> float:
            return round(float(pointing(attitudes, axis).std(axis=0).sum()), 2)

        return [max(((0.0, 0.0, 1.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)), key=spread)]
