"""The true turn of a camera that also travels: the one that leaves every point on its epipolar line.

A step sideways moves the picture much as a pan does. But it moves near things further, and a pan bends the
points' paths in the corners.
"""

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float

Rays = Float[np.ndarray, "points 3"]

# All were set on rendered scenes and on the test clips.
_NOISE = 0.3  # reduced pixels: the scale of a Cauchy distribution of misses
_USUAL_TURN = 0.03  # radians between keyframes, which settles what the points leave open
_NEAR = 0.8  # the quantile of the points' nearness against which travel is measured
_ROUNDS = (8.0, 3.0, 1.5, 1.0, 1.0)  # factors on the noise, for each step of Gauss-Newton
# Directions of travel from which the search starts, besides the last one found; each stands for its opposite.
_STARTS = np.array([[1, 0, 0], [1, 0, 1], [0, 0, 1], [-1, 0, 1], [0, 1, 0]]) / np.sqrt(
    [[1], [2], [1], [2], [1]]
)


def _moves(before: Rays, after: Rays, turns: np.ndarray, ways: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each trial and point: where the turn puts it, its move from there, and its epipolar line."""
    turned = before @ turns.mT
    plane = turned[..., :2] / turned[..., 2:].clip(0.05)
    return plane, after[:, :2] - plane, ways[:, None, 2:] * after[:, :2] - ways[:, None, :2]


def turn_and_travel(
    before: Rays, after: Rays, guess: Float[np.ndarray, "3 3"], way: Float[np.ndarray, "3"], focal: float
) -> tuple[Float[np.ndarray, "3 3"], Float[np.ndarray, "3"]]:
    """Between two frames: the turn, and the travel in the later one's axes, over the near points' distance.

    The rays have z = 1. `guess` and `way` are the same results for an earlier frame.
    """
    rotation, noise = scipy.spatial.transform.Rotation, _NOISE / focal
    ways = np.vstack([_STARTS, way + 1e-6])
    turns = rotation.from_matrix(np.repeat(guess[None], len(ways), 0))
    for factor in _ROUNDS:
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        plane, moves, lines = _moves(before, after, turns.as_matrix(), ways)
        lengths = np.linalg.norm(lines, axis=-1) + 1e-3
        (x, y), (u, v) = np.moveaxis(plane, -1, 0), np.moveaxis(lines, -1, 0) / lengths
        misses, nearness = (
            moves[..., 1] * u - moves[..., 0] * v,
            (moves[..., 0] * u + moves[..., 1] * v) / lengths,
        )
        by_turn = [-u * (1 + y * y) + v * x * y, u * x * y - v * (1 + x * x), u * x + v * y]
        slopes = np.stack([*by_turn, nearness * v, -nearness * u, nearness * (u * y - v * x)], -1)
        weighted = slopes.mT / ((factor * noise) ** 2 + misses**2)[:, None]
        normal = weighted @ slopes + np.diag([_USUAL_TURN**-2] * 3 + [1] * 3)
        normal[:, 3:, 3:] += ways[:, None] * ways[..., None] / noise**2
        pull = weighted @ misses[..., None]
        pull[:, :3, 0] -= turns.as_rotvec() / _USUAL_TURN**2
        step = np.linalg.solve(normal, pull)[..., 0]
        turns, ways = rotation.from_rotvec(step[:, :3]) * turns, ways + step[:, 3:]
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    _, moves, lines = _moves(before, after, turns.as_matrix(), ways)
    nearness = np.sum(moves * lines, -1) / (np.sum(lines**2, -1) + 1e-4)
    signs = np.where(np.median(nearness, axis=1, keepdims=True) < 0, -1, 1)
    nearness = np.maximum(nearness * signs, 0)  # Nothing that is seen lies behind the camera.
    misses = np.sum((moves - (signs * nearness)[..., None] * lines) ** 2, -1)
    best = np.argmin(np.log1p(misses / noise**2).sum(1) + (turns.magnitude() / _USUAL_TURN) ** 2)
    return turns.as_matrix()[best], signs[best] * ways[best] * np.quantile(nearness[best], _NEAR)
