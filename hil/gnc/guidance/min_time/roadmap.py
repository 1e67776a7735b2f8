"""A way through narrow passages: two random trees, grown from the ends until they meet."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from hil.geometry.cones import largest_dot
from hil.geometry.quaternions import Quat, quat, to_body, turn_between, turned
from hil.geometry.vectors import norm, put, scale, vec3
from hil.gnc.guidance.min_time.problem import Problem
from hil.jit import Array, Ints, box, jitable, long_kernel

_DRAWS = 12_000
_STRIDE_RAD, _HALVINGS = 0.8, 8
_LOCAL_EVERY = 3  # such draws start from any node, as the nearest may be boxed in
_SLACK_COS = 1e-9


@jitable
def _is_clear(problem: Problem, start: Quat, end: Quat) -> bool:
    turn = turn_between(start, end)
    angle = norm(turn)
    axis = scale(turn, 1.0 / max(angle, 1e-300))
    for cone in range(problem.cone_count):
        seen = to_body(start, vec3(problem.direction[cone]))
        nearest = largest_dot(vec3(problem.boresight[cone]), seen, axis, 0.0, angle)
        if nearest > problem.floor_cos[cone] + _SLACK_COS:
            return False
    return True


@jitable
def _nearest(nodes: Array, count: int, q: Quat) -> int:
    best, most = 0, -1.0
    for node in range(count):
        likeness = nodes[node, 0] * q[0] + nodes[node, 1] * q[1] + nodes[node, 2] * q[2]
        likeness = abs(likeness + nodes[node, 3] * q[3])
        if likeness > most:
            best, most = node, likeness
    return best


@long_kernel
def _grow(
    problems: Sequence[Problem], draws: Array, nodes: Array, parents: Ints, counts: Ints
) -> bool:
    """Whether the trees meet. If so, `counts` is left as the two nodes that do."""
    problem = problems[0]
    for draw in range(len(draws)):
        tree, aim = draw % 2, quat(draws[draw])
        near = _nearest(nodes[tree], counts[tree], aim)
        if draw % _LOCAL_EVERY == 0:
            near = int(abs(aim[0]) * 1e9) % counts[tree]
        here = quat(nodes[tree, near])
        turn = turn_between(here, aim)
        turn = scale(turn, min(1.0, _STRIDE_RAD / norm(turn)))
        for _ in range(_HALVINGS):
            there, turn = turned(here, turn), scale(turn, 0.5)
            if _is_clear(problem, here, there):
                put(nodes[tree, counts[tree]], there)
                parents[tree, counts[tree]] = near
                counts[tree] += 1
                other = _nearest(nodes[1 - tree], counts[1 - tree], there)
                if _is_clear(problem, there, quat(nodes[1 - tree, other])):
                    counts[tree], counts[1 - tree] = counts[tree] - 1, other
                    return True
                break
    return False


@long_kernel
def _sees(problems: Sequence[Problem], start: Array, end: Array) -> bool:
    return _is_clear(problems[0], quat(start), quat(end))


@functools.cache
def _draws() -> Array:
    draws = np.random.default_rng(0).normal(size=(_DRAWS, 4))
    units: Array = draws / np.linalg.norm(draws, axis=1, keepdims=True)
    return units


def find_corners(problem: Problem, start: Quat, goals: Array) -> Array | None:
    """Attitudes from the start to one of the goals, each a clear, straight turn from the last.

    Moving cones are taken where the problem has them at its start.
    """
    problems = box(problem)
    goals = goals[[_sees(problems, goal, goal) for goal in goals]]
    if not len(goals):
        return None
    nodes = np.zeros((2, _DRAWS + len(goals), 4))
    parents, counts = np.full(nodes.shape[:2], -1), np.array([1, len(goals)])
    nodes[0, 0], nodes[1, : len(goals)] = start, goals
    if not _grow(problems, _draws(), nodes, parents, counts):
        return None
    halves: tuple[list[Array], list[Array]] = [], []
    for tree, node in enumerate(counts):
        while node >= 0:
            halves[tree].append(nodes[tree, node])
            node = parents[tree, node]
    path = [*reversed(halves[0]), *halves[1]]
    corners = [path.pop(0)]
    while path:
        ahead = range(len(path) - 1, 0, -1)
        del path[: next((i for i in ahead if _sees(problems, corners[-1], path[i])), 0)]
        corners.append(path.pop(0))
        corners[-1] = corners[-1] * np.copysign(1, corners[-1] @ corners[-2])
    return np.array(corners)
