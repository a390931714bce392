"""Tuning of metrics, step sizes and temperatures from a population of chains."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtrack._numerics.linalg import cholesky, eigh, solve, solve_triangular
from jaxtrack.inference._tree import matmul

_MOST_PAIR_SIZE = 4  # per dimension; a pair's squared size averages this under a metric that fits
_RIDGE = 1e-2  # of the scatter: what keeps the old scale in directions in which nothing moved
_LEAST_LOG_RISE, _BISECTIONS = -64.0, 11  # These find a rise in temperature to 3%, from 1e-28 of the rest.


def refine_scale(
    scale: Float[Array, "d d"], moves: Float[Array, "n d"], gradient_changes: Float[Array, "n d"]
) -> Float[Array, "d d"]:
    """A better dense metric, from changes of position and the changes of gradient that went with them.

    The new inverse mass is the geometric mean of the moves' covariance and the inverse covariance of the
    gradient changes. For a Gaussian that is the exact covariance once the moves span the space, however
    poorly the chains mix, and chains in different modes do not widen it. Directions in which nothing moved
    keep the old scale. The work is done in the old metric's coordinates, which keeps it safe in float32.
    """
    steps, forces = solve(scale, moves.T), matmul(scale.T, gradient_changes.T)
    # Each pair counts for no more than a typical one, lest one stiff spot set everyone's metric.
    size = jnp.sum(steps**2 + forces**2, axis=0)
    usable = jnp.isfinite(size) & (size > 0)
    weight = jax.lax.rsqrt(jnp.maximum(size / (_MOST_PAIR_SIZE * scale.shape[0]), 1))
    steps, forces = (jnp.where(usable[None], x * weight[None], 0) for x in (steps, forces))
    ridge = _RIDGE * jnp.eye(scale.shape[0]) * jnp.sqrt(jnp.mean(steps**2) * jnp.mean(forces**2)) * len(moves)
    root = cholesky(matmul(forces, forces.T) + ridge)
    values, vectors = eigh(matmul(root.T, matmul(matmul(steps, steps.T) + ridge, root)))
    refined = matmul(scale, solve_triangular(root.T, vectors * values[None] ** 0.25, lower=False))
    return jnp.where(jnp.all(jnp.isfinite(refined)) & (values[0] > 0), refined, scale)


def fit_scale(
    scale: Float[Array, "d d"],
    positions: Float[Array, "moves chains d"],
    gradients: Float[Array, "moves chains d"],
    window: Bool[Array, " moves"],
) -> Float[Array, "d d"]:
    """A dense metric from a window of the chains' history.

    Along a curved ridge the samples spread further than the curvature suggests. Where they do so by more than
    chance allows (the edge of the Marchenko-Pastur law), the metric is stretched to their covariance.
    """

    def centred(values: Array) -> Array:
        inside = window[:, None, None]
        deviations = values - jnp.mean(values, axis=0, where=inside, keepdims=True)
        return jnp.where(inside, deviations, 0).reshape(-1, len(scale))

    deviations = centred(positions)
    scale = refine_scale(scale, deviations, centred(gradients))
    white = solve(scale, deviations.T)
    count = (jnp.sum(window, dtype=scale.dtype) - 1) * positions.shape[1]
    values, vectors = eigh(matmul(white, white.T) / count)
    stretch = jnp.where(values > (1 + jnp.sqrt(len(scale) / count)) ** 2, jnp.sqrt(values), 1)
    stretched = matmul(scale, vectors * stretch[None])
    return jnp.where(jnp.all(jnp.isfinite(stretched)), stretched, scale)


def next_increment(
    log_weights: Float[Array, " n"], log_likelihoods: Float[Array, " n"], remaining: Array, keep: ArrayLike
) -> Float[Array, ""]:
    """The largest rise in temperature, up to `remaining`, that keeps this share of the effective samples.

    The share is the conditional one of Zhou, Johansen and Aston (2016), among the possible particles.
    """
    possible = (log_likelihoods > -jnp.inf) & (log_weights > -jnp.inf)
    both = jnp.where(possible[None], jnp.stack([log_weights, log_likelihoods]), -jnp.inf)
    both = both - jnp.max(both, axis=1, keepdims=True)
    weights, below = jnp.where(possible, jnp.exp(both[0]), 0), jnp.where(possible, both[1], 0)
    total = jnp.sum(weights)

    def bisect(index: Array, log_share: Array) -> Array:
        """The first trial is of all that remains. One loop for every trial compiles sooner."""
        trial = jnp.minimum(log_share - _LEAST_LOG_RISE * 0.5**index, 0)
        factors = jnp.exp(remaining * jnp.exp(trial) * below)
        first, second = jnp.sum(weights[None] * jnp.stack([factors, factors**2]), axis=1)
        return jnp.where(first**2 >= keep * total * second, trial, log_share)

    log_share = jax.lax.fori_loop(0, _BISECTIONS + 1, bisect, jnp.array(_LEAST_LOG_RISE, below.dtype))
    return remaining * jnp.exp(log_share)
