"""Ground that passes the camera: a belt, or the floor under a camera that is carried.

Where the camera is carried, three more numbers end each state: how far it has moved, over the body's size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SMOOTHING = 0.4  # seconds: about a step, over which the resting feet's velocity is averaged
_LEAST_REST = 0.02  # the mean weight of resting feet nearby, below which they show no velocity
_SLIDING = 0.25  # m/s, steadily. Our clips of firm ground reach 0.19, and most stay under 0.1.
# Errors that add up along the way, and that no residual shows. The first two are relative sds of every move,
# and of its part along the line of sight, where the priors shorten a stride. They cover the errors of the
# laboratory's walks, of `walk`, and of `experiments.carried_camera`.
STRIDE_SD, DEPTH_SD = 0.02, 0.5
# Judgements: the heading's sd after a metre, if the camera's turns were measured and if not; and the relative
# sd of turns that were measured through an unknown lens.
VEERING, _TURN_SD = np.radians([1.0, 3.0], dtype=np.float32), 0.2
_UNSEEN_SPEED = 1.0  # m/s: the sd of a person's velocity while nobody sees them


def resting(contact: Float[np.ndarray, "frames 4"]) -> Float[np.ndarray, "frames 2"]:
    """A weight for each foot from the chances of the heels and toes. A flat foot counts most."""
    heel, toe = contact[:, :2], contact[:, 2:]
    return (heel * toe) ** 2 + 0.1 * np.maximum(heel, toe) ** 4


def ground_velocity(
    times: np.ndarray, ankles: Float[np.ndarray, "frames 2 axes"], contact: Float[np.ndarray, "frames 4"]
) -> Float[np.ndarray, "frames axes"]:
    """That of the resting feet, over about a step."""
    weights, gaps = resting(contact), np.diff(times)
    weights = np.minimum(weights[1:], weights[:-1]) * (gaps < _SMOOTHING)[:, None]
    moves = np.einsum("tf,tfx->tx", weights, np.diff(ankles, axis=0))
    near = np.exp(-(((times[:, None] - times[1:]) / _SMOOTHING) ** 2) / 2)
    seconds = near @ (weights.sum(1) * gaps)
    return near @ moves / np.maximum(seconds, _LEAST_REST * _SMOOTHING)[:, None]


def is_steady(sliding: Float[np.ndarray, "frames 3"]) -> bool:
    """Whether the resting feet keep sliding one way."""
    return bool(np.linalg.norm(np.median(sliding, axis=0)) > _SLIDING)


def first_guess(gaps: np.ndarray, ground: Float[np.ndarray, "frames 2"]) -> Float[np.ndarray, "frames 3"]:
    """The camera's travel that holds the ground still. It begins anew wherever the frames are not linked."""
    linked = np.isfinite(gaps)
    path = np.cumsum(-ground * np.where(linked, gaps, 0)[:, None], axis=0)
    path -= path[np.maximum.accumulate(np.arange(len(gaps)) * ~linked)]
    return np.pad(path, ((0, 0), (0, 1)))


def as_moves(states: Float[np.ndarray, "paths frames n"], joined: np.ndarray) -> np.ndarray:
    """With the person's move since the frame before in place of the camera's x and y.

    Each window has an origin of its own, but neighbours agree on these, which can therefore be blended.
    """
    way, states = states[..., :2] + states[..., -3:-1], states.copy()
    states[..., -3:-1] = np.diff(way, axis=1, prepend=way[:, :1]) * joined[:, None]
    return states


class Way(NamedTuple):
    """On each path, where the person has come to, and by how many radians the world has veered."""

    place: Float[np.ndarray, "paths *frames 2"]
    veer: Float[np.ndarray, "paths *frames"]


def walked(
    start: Way,
    states: Float[np.ndarray, "paths frames n"],
    rows: np.ndarray,
    unseen: Float[np.ndarray, " frames"],
    veering: float,
    turned: Float[np.ndarray, " frames"],
    seed: int,
) -> Way:
    """The sum of the moves, from the first of these frames on. The first path is the estimate.

    The others draw their errors, alike in every window that has these `rows`.

    Args:
        states: as `as_moves` gives them.
        unseen: the seconds before each frame in which the person was not followed.
        turned: the camera's bearing, as far as it rests on an unknown lens.
    """

    def noise(*stream: int) -> np.ndarray:
        drawn = np.random.default_rng([seed, *stream]).normal(size=(len(states), 3))
        return drawn * (np.arange(len(states)) > 0)[:, None]

    (stride, depth, lens), fresh = noise(0).T[..., None], np.stack([noise(row + 1) for row in rows], 1)[:, 1:]
    # Places on the floor are complex numbers.
    steps, leaps = states[:, 1:, -3:-1] @ [1, 1j], _UNSEEN_SPEED * unseen[1:]
    sight = np.exp(1j * np.angle(states[0, 1:, :2] @ [1, 1j]))
    # A detector errs otherwise on a back than on a front, so the way there need not cancel the way back.
    away = (steps / sight).real
    depth = np.where(away[:1] > 0, noise(0, 1)[:, :1], depth)
    steps += STRIDE_SD * stride * steps + DEPTH_SD * depth * away * sight
    turns = veering * np.sqrt(np.abs(steps[0]) + leaps) * fresh[..., 0] + _TURN_SD * lens * np.diff(turned)
    veer = np.cumsum(np.column_stack([start.veer, turns]), axis=1)
    steps = steps * np.exp(1j * veer[:, 1:]) + leaps * (fresh[..., 1:] @ [1, 1j])
    way = np.cumsum(np.column_stack([start.place @ [1, 1j], steps]), axis=1)
    return Way(np.stack([way.real, way.imag], -1), veer)
