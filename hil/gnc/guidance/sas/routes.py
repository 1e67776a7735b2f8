"""The geometry of the slew: which turns lead from one attitude at rest to the goal."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hil.config.pose import Pose
from hil.geometry.cones import Cone
from hil.geometry.quaternions import (
    Quat,
    conjugate,
    from_rotvec,
    multiply,
    swing_axis,
    to_body,
    to_reference,
    to_rotvec,
    turned,
)
from hil.geometry.vectors import (
    Vec3,
    angle_between,
    cross,
    dot,
    norm,
    scale,
    signed_angle,
    unit,
)

NO_TURN_RAD = 1e-9
_FAN = 24  # directions tried where the geometry leaves one free


class Turn(NamedTuple):
    purpose: str
    axis: Vec3  # reference axes
    angle_rad: float

    def after(self, attitude: Quat) -> Quat:
        return turned(attitude, scale(to_body(attitude, self.axis), self.angle_rad))

    def other_way(self) -> Turn:
        return self._replace(angle_rad=self.angle_rad - math.copysign(math.tau, self.angle_rad))


Route = list[Turn]


def follow(attitude: Quat, route: Sequence[Turn]) -> Quat:
    for turn in route:
        attitude = turn.after(attitude)
    return attitude


def direct_turn(start: Quat, goal: Pose) -> Turn:
    """The eigenaxis slew; to a direction, the one that leaves the roll alone."""
    if goal.pointing:
        boresight, direction = goal.pointing
        return _swing(to_reference(start, boresight), direction)
    turn = to_rotvec(multiply(goal.attitude, conjugate(start)))
    return Turn("slew", unit(turn) if norm(turn) else (0.0, 0.0, 1.0), norm(turn))


def _swing(first: Vec3, last: Vec3) -> Turn:
    return Turn("slew", swing_axis(first, last), angle_between(first, last))


def detour(first: Vec3, slew: Turn, cone: Cone) -> Route:
    """The paper's three legs for a boresight that starts at `first`, or the slew if it is clear."""
    sun, axis = cone.direction, slew.axis
    epsilon = cone.outer_rad
    alpha = math.asin(max(-1.0, min(1.0, dot(sun, axis))))
    along = signed_angle(first, sun, axis) % math.tau  # to the Sun's projection on the plane
    # Past a right angle the allowed directions are convex, and the short arc never leaves them.
    if abs(alpha) >= epsilon or along >= slew.angle_rad or epsilon >= math.pi / 2:
        return [slew]
    around = math.copysign(2 * math.atan2(math.tan(epsilon), abs(math.sin(alpha))), alpha)
    return [
        Turn("approach", axis, along - epsilon),
        Turn("detour", sun, around),
        Turn("depart", axis, slew.angle_rad - along - epsilon),
    ]


def _swings(first: Vec3, last: Vec3, cones: Sequence[Cone], *, every: bool) -> Iterator[Route]:
    """Ways to move one boresight past its own cones; the paper's, or `every` one."""
    slew = _swing(first, last)
    if slew.angle_rad < NO_TURN_RAD:
        yield []
        return
    slews = [slew]
    if norm(cross(first, last)) < NO_TURN_RAD:
        # Opposite ends leave the plane free: on the first, a cone is nearest at an end.
        best = [cross(first, swing_axis(first, cone.direction)) for cone in cones]
        axes = [*best, *(_spun(slew.axis, first, index) for index in range(_FAN if every else 1))]
        slews = [slew._replace(axis=axis) for axis in axes]
    elif every:
        slews.append(Turn("slew", scale(slew.axis, -1), math.tau - slew.angle_rad))
    for slew in slews:
        yield [slew]
        for cone in cones:
            if len(legs := detour(first, slew, cone)) == 3:
                yield legs
                if every:
                    yield [legs[0], legs[1].other_way(), legs[2]]


def _spun(vector: Vec3, axis: Vec3, index: int) -> Vec3:
    return to_reference(from_rotvec(scale(axis, index * math.tau / _FAN)), vector)


def _roll(start: Quat, goal: Quat, axis: Vec3) -> Turn:
    return Turn("roll", axis, dot(to_rotvec(multiply(goal, conjugate(start))), axis))


def _rolled(end: Quat, axis: Vec3, cones: Sequence[Cone]) -> list[Quat]:
    """A fan of rolls, and each cone's best one, since a narrow gap can fall between the others."""
    angles = [index * math.tau / _FAN for index in range(_FAN)]
    for cone in cones:
        boresight = to_reference(end, cone.boresight)
        if norm(cross(boresight, axis)) > NO_TURN_RAD:
            angles.append(signed_angle(boresight, scale(cone.direction, -1), axis))
    return [Turn("roll", axis, angle).after(end) for angle in angles]


def routes(start: Quat, goal: Pose, cones: Sequence[Cone], *, every: bool) -> Iterator[Route]:
    """Candidates, none of them checked.

    The paper's come without `every`. With it come those that a second cone may call for: the
    other way round the cone or the sky, the roll first or the other way, and any free roll.
    """
    direct = direct_turn(start, goal)
    ends = [direct.after(start)]
    boresights = list(dict.fromkeys(cone.boresight for cone in cones))
    yield [direct]
    if every:
        yield [direct.other_way()]
    if goal.pointing:
        aimed, direction = goal.pointing
        own = [cone for cone in cones if angle_between(cone.boresight, aimed) < NO_TURN_RAD]
        yield from _swings(to_reference(start, aimed), direction, own, every=every)
        boresights = [b for b in boresights if all(b != cone.boresight for cone in own)]
        if every and boresights:
            ends = _rolled(ends[0], direction, cones)
    for end in ends:
        if any(cone.clearance_rad(end) < cone.margin_rad - 1e-6 for cone in cones):
            continue
        if goal.pointing:
            yield [direct_turn(start, Pose(attitude_xyzw=end))]
        for boresight in boresights:
            own = [cone for cone in cones if cone.boresight == boresight]
            first, last = to_reference(start, boresight), to_reference(end, boresight)
            for swing in _swings(first, last, own, every=every):
                roll = _roll(follow(start, swing), end, last)
                yield [*swing, roll]
                if every:
                    early = roll._replace(axis=first)
                    yield [*swing, roll.other_way()]
                    yield [early, *swing]
                    yield [early.other_way(), *swing]


def escape(start: Quat, cones: Sequence[Cone], tolerance_rad: float) -> Route:
    """Turns straight out of each margin that the start lies in."""
    route: Route = []
    for cone in cones:
        attitude = follow(start, route)
        depth_rad = cone.margin_rad - cone.clearance_rad(attitude)
        if depth_rad > tolerance_rad:
            away = swing_axis(cone.direction, to_reference(attitude, cone.boresight))
            route.append(Turn("escape", away, depth_rad))
    return route
