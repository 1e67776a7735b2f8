"""A boresight's path among its cones, on an azimuthal equidistant map centred on the path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path

from hil.analysis.report.scene import Scene, Zone, pointing
from hil.analysis.report.style import AMBER, COLOURS, INK, MUTED, PLANNED, RED, label
from hil.analysis.report.thinning import Floats
from hil.analysis.report.wording import body_axis, duration, figure
from hil.geometry.vectors import perpendicular, vec3

_MOST_NAMED, _MOST_MARKED = 8, 3
_LEAST_VIEW_DEG = 6.0
_NEAR_DEG = 45.0  # a cone that was never this close may be out of view, unless it is the closest
_COARSEST_LINE_RAD = math.radians(3)  # longer chords could cut through a cone that was avoided
_JUMP_DEG = 40.0  # on the map, where a line passes behind it
_BOX = {"boxstyle": "round,pad=0.18", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def _directions(azimuths_rad: Any, elevations_rad: Any) -> Floats:
    level = np.cos(elevations_rad)
    parts = level * np.cos(azimuths_rad), level * np.sin(azimuths_rad), np.sin(elevations_rad)
    directions: Floats = np.stack(np.broadcast_arrays(*parts), axis=-1)
    return directions


def _circle(axis: Floats, angle_rad: float, points: int) -> Floats:
    across = np.array(perpendicular(vec3(axis)))
    around = _directions(np.linspace(0, math.tau, points), math.pi / 2 - angle_rad)
    circle: Floats = around @ np.array([across, np.cross(axis, across), axis])
    return circle


class Chart:
    """As seen from inside the sphere, with the reference +z up. Distances are in degrees."""

    def __init__(self, held: Floats) -> None:
        """Its centre is about as near as can be to the farthest of the directions `held`."""
        turns = np.arange(400)
        spiral = _directions(turns * 2.399963, np.arcsin((turns + 0.5) / 200 - 1))
        mean = held.mean(axis=0) + 1e-9
        choices = np.vstack([mean / np.linalg.norm(mean), spiral])
        self.centre = choices[(choices @ held.T).min(axis=1).argmax()]
        right = np.cross(self.centre, [0, 0, 1] if abs(self.centre[2]) < 0.98 else [0, 1, 0])
        right /= np.linalg.norm(right)
        self._axes = np.array([right, np.cross(right, self.centre)])

    def place(self, directions: Floats) -> Floats:
        flat = directions @ self._axes.T
        sines = np.maximum(np.linalg.norm(flat, axis=-1, keepdims=True), 1e-12)
        cosines = np.expand_dims(directions @ self.centre, -1)
        places: Floats = flat * np.degrees(np.arctan2(sines, cosines)) / sines
        return places

    def line(self, *paths: Floats) -> Floats:
        """The x and the y of several paths, with NaN between them."""
        places = self.place(np.vstack([row for path in paths for row in (path, [np.nan] * 3)]))
        jumps = np.flatnonzero(np.linalg.norm(np.diff(places, axis=0), axis=1) > _JUMP_DEG)
        return np.insert(places, jumps + 1, np.nan, axis=0).T

    def region(self, axis: Floats, angle_rad: float, points: int) -> Path:
        """All that is within an angle of an axis."""
        reach_rad = math.acos(np.clip(-axis @ self.centre, -1, 1))  # to the rim's own direction
        near_rim = abs(reach_rad - angle_rad) < 0.2  # where the edge is stretched
        edge = self.place(_circle(axis, angle_rad, points * (8 if near_rim else 1)))
        if reach_rad >= angle_rad:
            return Path(edge, closed=True)
        x, y = edge.T
        sense = -np.sign(x[:-1] @ y[1:] - x[1:] @ y[:-1])  # a hole winds the other way
        rim = 180 * _directions(sense * np.linspace(0, math.tau, 121), 0.0)[:, :2]
        return Path.make_compound_path(Path(rim, closed=True), Path(edge, closed=True))


def _towards(start: Floats, end: Floats, angle_rad: float) -> Floats:
    across = end - start * (start @ end)
    size = np.linalg.norm(across)
    across = across / size if size > 1e-9 else np.array(perpendicular(vec3(start)))
    return start * math.cos(angle_rad) + across * math.sin(angle_rad)


def _cones_of(scene: Scene, boresight: tuple[float, ...]) -> list[int]:
    """The one with the least clearance first."""
    order = np.argsort(scene.least_deg, kind="stable").tolist()
    return [index for index in order if scene.zones[index].boresight == boresight]


def _to_keep_in_view(scene: Scene, boresight: tuple[float, ...]) -> Floats:
    """The directions that must be in view."""
    held = [pointing(path, boresight) for path in (scene.trail.attitudes, *scene.plans)]
    held = [path[:: 1 + len(path) // 300] for path in held]
    for rank, index in enumerate(_cones_of(scene, boresight)[:_MOST_NAMED]):
        zone, axis, least_deg = scene.zones[index], scene.directions[index], scene.least_deg[index]
        if rank and _NEAR_DEG < least_deg < math.inf:
            break
        if zone.half_angle_rad < math.radians(50) or least_deg == math.inf:
            held.append(_circle(axis, zone.half_angle_rad, 24))
        else:
            depth_rad = zone.half_angle_rad + math.radians(10 if zone.keep_in else -10)
            for angle_rad in (depth_rad, zone.half_angle_rad):
                held.append(_towards(axis, scene.least_at[index], angle_rad)[None])
    return np.vstack(held)


def _frame(axes: Axes, chart: Chart, held: Floats) -> None:
    """The view, its grid, the reference axes and a scale."""
    places, box = chart.place(held), axes.get_window_extent()
    shape = np.array([box.width, box.height]) / box.height
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    height = max(1.28 * float((np.ptp(places, axis=0) / shape).max()), _LEAST_VIEW_DEG)
    if height > 300:
        middle, height = np.zeros(2), 372 / shape.min()
    low, high = middle - shape * height / 2, middle + shape * height / 2
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    axes.add_artist(Circle((0, 0), 180, facecolor="#f3f6fa", edgecolor="#d5dce5", zorder=0))
    step_deg = next(step for step in (2, 5, 10, 15, 30) if height <= 7 * step or step == 30)
    fine, lines = np.radians(np.linspace(-180, 180, 181)), np.radians(np.arange(0, 180, step_deg))
    grid = [_directions(fine, elevation) for elevation in lines[1:] - math.pi / 2]
    if abs(chart.centre[2]) > 0.7:  # meridians crowd at a pole
        lines = np.radians(np.arange(0, 180, 30))
    grid += [_directions(azimuth, fine) for azimuth in lines]
    axes.plot(*chart.line(*grid), color="#dde3eb", linewidth=0.7, zorder=0.5)
    for direction in np.vstack([np.eye(3), -np.eye(3)]):
        place = chart.place(direction)
        if (abs(place - middle) < 0.46 * height * shape).all() and direction @ chart.centre > -0.99:
            if np.linalg.norm(places - place, axis=1).min() < 0.03 * height:
                place = place - 0.045 * height  # from under the path
            words = body_axis(tuple(direction)).upper()
            axes.text(
                place[0], place[1], words, color="#8792a2", ha="center", va="center", zorder=2.5
            )
    x, y = low + 0.05 * height
    axes.plot([x, x + step_deg], [y, y], color=MUTED, linewidth=1.5, marker="|", zorder=6)
    axes.text(x + step_deg + 0.02 * height, y, f"{step_deg}°", color=MUTED, va="center", zorder=6)


def _draw_cone(
    axes: Axes, chart: Chart, zone: Zone, axis: Floats, points: int, *, moves: bool
) -> None:
    colour = AMBER if zone.soft else RED
    barred, angle_rad = axis, zone.half_angle_rad
    if zone.keep_in:
        barred, angle_rad = -axis, math.pi - angle_rad
    region = chart.region(barred, angle_rad, points)
    shade = 0.06 if moves else 0.1 if zone.keep_in else 0.17
    axes.add_artist(PathPatch(region, facecolor=(colour, shade), edgecolor=colour, linewidth=1.1))
    if zone.margin_rad:
        margin = chart.line(_circle(barred, angle_rad + zone.margin_rad, points))
        axes.plot(*margin, color=colour, linewidth=0.7, linestyle=(0, (2, 2)), zorder=1)


class _Labels:
    """Puts words beside places, where they cover the least of other words and of the paths."""

    def __init__(self, axes: Axes, paths: Floats) -> None:
        self._axes, self._paths, self._taken = axes, paths, list[tuple[Floats, Floats]]()
        self._bounds = np.array([axes.get_xlim(), axes.get_ylim()]).T
        height_pt = axes.get_window_extent().height * 72 / axes.figure.dpi
        self._point_deg = float(np.ptp(self._bounds[:, 1])) / height_pt
        self._taken.append((self._bounds[0], self._point_deg * np.array([90, 21])))  # the scale

    def coincide(self, first: Floats, second: Floats) -> bool:
        return math.dist(first, second) < 5 * self._point_deg

    def put(self, place: Floats, words: str, colour: str, side: Floats | None = None) -> None:
        """On the place, or else beside it, trying `side` first."""
        low, high = self._bounds
        if not ((low < place) & (place < high)).all():
            return
        half, gap = self._point_deg * np.array([3.1 * len(words) + 2, 7.5]), 3 * self._point_deg
        bearing = 0.0 if side is None else math.atan2(side[1], side[0])
        ways = _directions(bearing + np.radians([0, 45, -45, 90, -90, 135, -135, 180]), 0.0)[:, :2]
        ways /= np.abs(ways).max(axis=1, keepdims=True)
        tries = [place] * (side is None) + [
            centre for reach in (2, 6) for centre in place + ways * (half + reach * gap)
        ]

        def cost(centre: Floats) -> int:
            on_path = (abs(self._paths - centre) < half + gap).all(axis=1).any()
            on_words = sum((abs(centre - at) < half + size).all() for at, size in self._taken)
            return int(on_path + 2 * on_words)

        centre = min((np.clip(centre, low + half, high - half) for centre in tries), key=cost)
        self._taken.append((centre, half))
        x, y = centre
        self._axes.text(x, y, words, color=colour, ha="center", va="center", bbox=_BOX, zorder=2.8)


def _draw_path(
    axes: Axes, chart: Chart, scene: Scene, path: Floats, colour: str, width: float
) -> None:
    if scene.trail.step_rad > _COARSEST_LINE_RAD:
        axes.plot(*chart.place(path).T, ".", color=colour, markersize=2, zorder=3)
    else:
        axes.plot(*chart.line(path), color=colour, linewidth=width, zorder=3)
    for place, marker, face in zip(
        chart.place(path[[0, -1]]), "os", ("white", colour), strict=True
    ):
        axes.plot(*place, marker, color=colour, markerfacecolor=face, ms=7, mew=1.6, zorder=4)


def draw_sky(axes: Axes, scenes: Sequence[Scene], boresight: tuple[float, ...]) -> None:
    """Each scene's path in its own colour."""
    held = np.vstack([_to_keep_in_view(scene, boresight) for scene in scenes])
    held = held[np.isfinite(held).all(axis=1)]
    chart = Chart(held)
    _frame(axes, chart, held)
    paths = [pointing(scene.trail.attitudes, boresight) for scene in scenes]
    labels, drawn = _Labels(axes, chart.place(np.vstack(paths))), set()
    for scene, path, colour in zip(scenes, paths, COLOURS, strict=False):
        cones = _cones_of(scene, boresight)
        for rank, index in enumerate(cones):
            zone, axis = scene.zones[index], scene.directions[index]
            if (key := (zone, *axis.round(2))) in drawn:
                continue
            drawn.add(key)
            _draw_cone(
                axes, chart, zone, axis, 181 if len(cones) < 30 else 49, moves=scene.moves(index)
            )
            track, ink = scene.tracks[:, index], AMBER if zone.soft else RED
            if rank < _MOST_NAMED and scene.moves(index):
                axes.plot(*chart.line(track), color=ink, linewidth=1.2, linestyle=":", zorder=2)
            if rank < (_MOST_NAMED if len(cones) < 30 else _MOST_MARKED):
                name = label(zone.name) + (" (keep in)" if zone.keep_in else "")
                name += f" at {duration(scene.least_s[index])}" * scene.moves(index)
                labels.put(chart.place(_name_at(scene, index, chart)), name, ink)
        if scene.plans and len(scenes) == 1:
            planned = chart.line(*(pointing(plan, boresight) for plan in scene.plans))
            axes.plot(*planned, color=PLANNED, linewidth=5.5, solid_capstyle="round", zorder=2)
        if len(path):
            under = scene is not scenes[-1]  # it must show where the two agree
            _draw_path(axes, chart, scene, path, colour, 3.6 if under else 1.9)
            _annotate(axes, chart, labels, scene, cones, colour if len(scenes) > 1 else INK)
            if scene is scenes[0]:
                start, middle, end = chart.place(path[[0, len(path) // 2, -1]])
                apart = not labels.coincide(start, end)
                labels.put(start, "start" if apart else "start and end", MUTED, start - middle)
                if apart:
                    labels.put(end, "end", MUTED, end - middle)


def _name_at(scene: Scene, index: int, chart: Chart) -> Floats:
    """On the shaded side, and near the edge if the middle may be out of view."""
    zone, axis, point = scene.zones[index], scene.directions[index], scene.least_at[index]
    if not zone.keep_in and zone.half_angle_rad < math.radians(50):
        return np.asarray(axis)
    depth_rad = min(math.radians(8), 0.2 * zone.half_angle_rad) * (1 if zone.keep_in else -1)
    towards = point if np.isfinite(point).all() else chart.centre
    return _towards(axis, towards, zone.half_angle_rad + depth_rad)


def _annotate(
    axes: Axes, chart: Chart, labels: _Labels, scene: Scene, cones: list[int], colour: str
) -> None:
    """Marks where the clearances were least."""
    marked: list[Floats] = []
    for rank, index in enumerate(cones[:_MOST_MARKED]):
        least_deg, zone = scene.least_deg[index], scene.zones[index]
        place = chart.place(scene.least_at[index])
        fresh = not any(labels.coincide(place, other) for other in marked)
        if fresh and least_deg < (_NEAR_DEG / 3 if rank else math.inf):
            marked.append(place)
            ink = colour if least_deg >= 0 else AMBER if zone.soft else RED
            axes.plot(*place, "o", color=ink, markersize=4.5, zorder=4.5)
            away = (place - chart.place(scene.directions[index])) * (-1 if zone.keep_in else 1)
            words = f"{figure(abs(least_deg))}° {'clear' if least_deg >= 0 else 'past the edge'}"
            labels.put(place, words, ink, away)
