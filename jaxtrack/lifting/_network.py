"""A residual perceptron from a window of keypoints to a distribution over the bones' directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack.lifting._window import BONE_GROUPS, BONES, POINTS, TAPS, Window, features

MODES = 3
SOLES = ("left_heel", "right_heel", "left_big_toe", "right_big_toe")
_LEAST_SD = 0.02
_TAILS = 8.0  # degrees of freedom of each bone's Student's t
_HEADS = (MODES * len(BONE_GROUPS), MODES * len(BONES) * 3, MODES * len(BONES) * 2, 3, 1, len(SOLES))
OUTPUTS = sum(_HEADS)


class Lifted(NamedTuple):
    """A distribution over the pose: for the trunk and for each limb, a mixture of a few alternatives.

    Attributes:
        log_weights: of each alternative, for the trunk, the left and right arm, and the left and right leg.
        directions: each of `BONES` in each alternative, as the mean of a unit vector.
        sd: their spread across the line of sight, and along it.
        up: the mean of the upward unit vector.
        up_sd: its spread.
        contact: the probability that the left and right heel, and the left and right toe, rest on something.
        aim: the rotation from the camera's frame to that of the vectors here, whose z points at the person.
    """

    log_weights: Float[Any, "*frames modes groups"]
    directions: Float[Any, "*frames modes bones 3"]
    sd: Float[Any, "*frames modes bones 2"]
    up: Float[Any, "*frames 3"]
    up_sd: Float[Any, "*frames"]
    contact: Float[Any, "*frames 4"]
    aim: Float[Any, "*frames 3 3"]

    @property
    def mean(self) -> Float[Any, "*frames bones 3"]:
        """The directions, averaged over the alternatives."""
        xp = self.log_weights.__array_namespace__()
        return ((xp.exp(self.log_weights) @ BONE_GROUPS)[..., None] * self.directions).sum(-3)


class Weights(NamedTuple):
    """Each matrix has its bias as a last row."""

    first: Float[Array, "features+1 width"]
    blocks: Float[Array, "blocks 2 width+1 width"]
    last: Float[Array, "width+1 outputs"]


def feature_count() -> int:
    grid = np.zeros((len(TAPS), len(POINTS)), np.float32)
    window = Window(np.stack([grid, grid], -1), grid, grid, grid[0, :3])
    return jax.eval_shape(features, window).size


def first_weights(key: PRNGKeyArray, width: int, blocks: int) -> Weights:
    shapes = (feature_count() + 1, width), (blocks, 2, width + 1, width), (width + 1, OUTPUTS)
    draws = zip(jax.random.split(key, 3), shapes, (1.0, 0.7, 0.2), strict=True)
    return Weights(*(gain * jax.random.normal(k, shape) / shape[-2] ** 0.5 for k, shape, gain in draws))


def _dense(matrix: Array, x: Array) -> Array:
    return x @ matrix[:-1] + matrix[-1]


def _normalised(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2) + 1e-5)


def lift(weights: Weights, window: Window) -> Lifted:
    """The distribution at one instant, in the aimed camera's frame."""
    x = _dense(weights.first, features(window))
    for inner, outer in weights.blocks:
        x += _dense(outer, jax.nn.silu(_dense(inner, _normalised(x))))
    heads = jnp.split(_dense(weights.last, _normalised(x)), np.cumsum(_HEADS)[:-1])
    odds, directions, sd = (
        heads[0].reshape(MODES, -1),
        *(h.reshape(MODES, len(BONES), -1) for h in heads[1:3]),
    )
    return Lifted(
        jax.nn.log_softmax(odds, axis=0),
        directions,
        _LEAST_SD + jax.nn.softplus(sd - 1),
        heads[3],
        _LEAST_SD + jax.nn.softplus(heads[4][0] - 1),
        jax.nn.sigmoid(heads[5]),
        jnp.eye(3),
    )


def _log_student(errors: Array, sd: Array) -> Array:
    """In three dimensions, up to a constant."""
    return -(_TAILS + 3) / 2 * jnp.log1p(jnp.sum((errors / sd) ** 2, -1) / _TAILS) - jnp.log(sd).sum(-1)


def log_density(lifted: Lifted, directions: Float[Array, "bones 3"]) -> Float[Array, ""]:
    """Of unit vectors in the aimed camera's frame, up to a constant."""
    each = _log_student(directions[None] - lifted.directions, lifted.sd[..., np.array([0, 0, 1])])
    return jax.nn.logsumexp(lifted.log_weights + each @ BONE_GROUPS.T, axis=0).sum()


def log_density_of_up(lifted: Lifted, up: Float[Array, "3"]) -> Float[Array, ""]:
    return _log_student(up - lifted.up, jnp.full(3, lifted.up_sd))
