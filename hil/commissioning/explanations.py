"""The fewest mistakes that reconcile the wheels, the gyro and the trackers.

Each of the three could be the one that knows the body's true axes. Each is tried as such, the
mistakes that the others must then have are listed, and the shortest lists win.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hil.commissioning.findings import as_toml
from hil.commissioning.pulses import predicted_responses
from hil.commissioning.responses import TrackerResponse
from hil.config.bench import Bench
from hil.devices.imu import ImuSpec
from hil.devices.tracker import TrackerSpec
from hil.jit import Array

# Principal moments that are 20% off, in opposite senses, turn a response by 11.5 degrees.
WHEEL_TOLERANCE_RAD = math.radians(20)
SENSOR_TOLERANCE_RAD = math.radians(6)
_LEAST_SPAN = 0.15


class Mistake(NamedTuple):
    kind: str
    subject: str
    text: str


class Explanation(NamedTuple):
    mistakes: tuple[Mistake, ...]
    causes: int  # mistakes that come from one slip count once
    frame: Array  # takes the gyro's rates, as the bench mounts it, to the true axes
    misfit_rad: float


def _units(vectors: Array) -> Array:
    units: Array = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
    return units


def angles_rad(first: Array, second: Array) -> Array:
    angles: Array = np.arccos(np.clip((_units(first) * _units(second)).sum(axis=-1), -1, 1))
    return angles


def rank(vectors: Array) -> int:
    return int((np.linalg.svd(_units(vectors), compute_uv=False) > _LEAST_SPAN).sum())


def _turn(source: Array, target: Array) -> Array:
    """The rotation that best takes the one set of directions to the other."""
    source, target = _units(source), _units(target)
    if min(rank(source), rank(target)) < 2:  # many do; this is the least of them
        source, target = source[:1], target[:1]
    return Rotation.align_vectors(target, source)[0].as_matrix()


def _mounting(spec: ImuSpec | TrackerSpec, turn: Array, seen: Array) -> Mistake:
    rotation = Rotation.from_matrix(turn)
    text = f"wrong mounting, by {math.degrees(rotation.magnitude()):.0f} deg; "
    if rank(seen) < 2:
        return Mistake("mounting", spec.name, f"{text}mounting_xyzw needs motion about two axes")
    right = rotation * Rotation.from_quat(spec.mounting_xyzw)
    text += f"set mounting_xyzw = {as_toml(right.as_quat(canonical=True))}"
    square = right.as_matrix().round()
    if np.abs(square - right.as_matrix()).max() < SENSOR_TOLERANCE_RAD:
        exact = Rotation.from_matrix(square).as_quat(canonical=True)
        text += f", or {as_toml(exact)} if it is square to the body"
    return Mistake("mounting", spec.name, text)


def _gyro_mistakes(spec: ImuSpec, frame: Array, seen: Array) -> list[Mistake]:
    if np.linalg.det(frame) < 0:
        text = "its axes are mirrored, which no mounting fixes; check the signs in its driver"
        return [Mistake("mirrored", spec.name, text)]
    return [] if np.array_equal(frame, np.eye(3)) else [_mounting(spec, frame, seen)]


def _tracker_options(spec: TrackerSpec, seen: TrackerResponse, frame: Array) -> list[list[Mistake]]:
    truth, tolerance = seen.gyro @ frame.T, SENSOR_TOLERANCE_RAD + 3 * seen.error_rad
    conjugated = Mistake(
        "conjugated",
        spec.name,
        "its quaternion is conjugated: it gives reference to sensor, where sensor to reference is "
        "needed. No mounting fixes that; change the tracker's setting, or its driver",
    )
    options: list[list[Mistake]] = []
    for turns, mistakes in ((seen.plain, []), (seen.conjugated, [conjugated])):
        if (angles_rad(turns, truth) < tolerance).all():
            options.insert(0, mistakes)
        elif (angles_rad(turns @ (turn := _turn(turns, truth)).T, truth) < tolerance).all():
            options.append([*mistakes, _mounting(spec, turn, truth)])
    text = "it disagrees with the gyro in a way that no mounting explains; check both their drivers"
    return options or [[Mistake("unexplained", spec.name, text)]]


def _wheel_mistakes(bench: Bench, moved: Mapping[int, Array]) -> tuple[list[Mistake], float]:
    """`moved` is in the true axes. Also returns how far the wheels are from the bench's axes."""
    names, up = [wheel.name for wheel in bench.wheels], bench.table_axis
    if up is None:
        axes = bench.wheel_axes
        found = {i: _units(-np.array(bench.body.inertia_kg_m2) @ moved[i]) for i in moved}
    else:
        axes, found = -predicted_responses(bench), {i: _units(-moved[i]) for i in moved}
    off = {i: angles_rad(found[i], axes) for i in found}
    wrong = [i for i in found if off[i][i] > WHEEL_TOLERANCE_RAD]
    swaps = _swaps(wrong, off) if up is None else {}
    mistakes = []
    for i in wrong:
        if i in swaps:
            j = swaps[i]
            if swaps[j] != i:
                text = f"swapped: its drive turns the wheel that is listed as {names[j]}; "
                mistakes.append(Mistake("swapped", names[i], f"{text}move its `device` there"))
            elif i < j:
                text = "swapped; exchange their `device` entries"
                mistakes.append(Mistake("swapped", f"{names[i]} and {names[j]}", text))
        elif math.pi - off[i][i] < WHEEL_TOLERANCE_RAD:
            right = as_toml(-np.array(bench.wheels[i].axis))
            text = f"wrong sign: it turns the body the other way; set axis = {right}"
            mistakes.append(Mistake("sign", names[i], text))
        elif up is None:
            text = f"wrong axis, by {math.degrees(off[i][i]):.0f} deg; "
            text += f"it is near axis = {as_toml(found[i].round(2))} if the body's inertia is right"
            mistakes.append(Mistake("axis", names[i], text))
        else:
            right = as_toml(found[i].round(2) * np.copysign(1, axes[i] @ up))
            text = f"{names[i]} turns the table about another axis; it is near body_up = {right}"
            mistakes.append(Mistake("axis", "air_bearing", text))
    return mistakes, float(np.mean([off[i][i] for i in found]))


def _swaps(wrong: list[int], off: Mapping[int, Array]) -> dict[int, int]:
    """The wheels that have each other's places, in closed rings."""
    places = {i: min(wrong, key=off[i].__getitem__) for i in wrong}
    places = {i: j for i, j in places.items() if off[i][j] < WHEEL_TOLERANCE_RAD}
    while stray := [i for i, j in places.items() if j not in places or i not in places.values()]:
        del places[stray[0]]
    return places


def _frames(
    bench: Bench, moved: Mapping[int, Array], seen: Mapping[str, TrackerResponse]
) -> list[Array]:
    gyro = np.array(list(moved.values()))
    signs = (1, -1) if rank(gyro) == 3 else (1,)  # fewer axes cannot show a mirror
    frames = [np.eye(3)]

    def offer(source: Array, target: Array, tolerance_rad: float | Array) -> None:
        for sign in signs:
            frame = sign * _turn(sign * source, target)
            fits = (angles_rad(source @ frame.T, target) < tolerance_rad).all()
            known = any(
                (angles_rad(source @ f.T, source @ frame.T) < tolerance_rad).all() for f in frames
            )
            if fits and not known:
                frames.append(frame)

    for response in seen.values():
        for turns in (response.plain, response.conjugated):
            offer(response.gyro, turns, SENSOR_TOLERANCE_RAD + 3 * response.error_rad)
    offer(gyro, predicted_responses(bench)[list(moved)], WHEEL_TOLERANCE_RAD)
    return frames


def _all(
    bench: Bench, moved: Mapping[int, Array], seen: Mapping[str, TrackerResponse]
) -> Iterator[Explanation]:
    trackers = [tracker for tracker in bench.trackers if tracker.name in seen]
    for frame in _frames(bench, moved, seen):
        gyro = _gyro_mistakes(bench.imu, frame, np.array(list(moved.values())))
        wheels, misfit_rad = _wheel_mistakes(bench, {i: frame @ r for i, r in moved.items()})
        kinds = [mistake.kind for mistake in wheels]
        causes = len(wheels) - max(0, kinds.count("swapped") - 1)
        if kinds.count("sign") == len(moved):  # one convention, misread for all
            causes = 1
        for options in itertools.product(
            *(_tracker_options(t, seen[t.name], frame) for t in trackers)
        ):
            sensors = [*gyro, *itertools.chain(*options)]
            yield Explanation((*wheels, *sensors), causes + len(sensors), frame, misfit_rad)


def explain(
    bench: Bench, moved: Mapping[int, Array], seen: Mapping[str, TrackerResponse]
) -> list[Explanation]:
    """Those that fit equally, the likeliest first. `moved` is the gyro's response to each wheel."""
    found = sorted(_all(bench, moved, seen), key=lambda one: (one.causes, one.misfit_rad))
    best = [one for one in found if one.causes == found[0].causes]
    # Turning all the wheels one way looks just like turning all the sensors the other way.
    wheels_alone = [
        one for one in found if all(m.kind in ("swapped", "sign", "axis") for m in one.mistakes)
    ]
    sensors_alone = [
        one for one in found if one.mistakes and all(m.kind == "mounting" for m in one.mistakes)
    ]
    if found[0].mistakes and wheels_alone and sensors_alone:
        best += [one for one in (wheels_alone[0], sensors_alone[0]) if one.causes > found[0].causes]
    return best
