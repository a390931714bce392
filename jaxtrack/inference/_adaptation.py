"""Tuning of metrics, step sizes and temperatures from a population of chains."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxtrack.inference._tree import matmul


def refine_scale(
    scale: Float[Array, "d d"], moves: Float[Array, "n d"], gradient_changes: Float[Array, "n d"]
) -> Float[Array, "d d"]:
    """A better dense metric, from changes of position and the changes of gradient that went with them.

    The new inverse mass is the geometric mean of the moves' covariance and the inverse covariance of the
    gradient changes. For a Gaussian that is the exact covariance once the moves span the space, however
    poorly the chains mix, and chains in different modes do not widen it. Directions in which nothing moved
    keep the old scale. The work is done in the old metric's coordinates, which keeps it safe in float32.
    """
    steps, forces = jnp.linalg.solve(scale, moves.T), matmul(scale.T, gradient_changes.T)
    # Each pair counts for no more than a typical one, lest one stiff spot set everyone's metric.
    size = jnp.sum(steps**2 + forces**2, axis=0)
    usable = jnp.isfinite(size) & (size > 0)
    weight = jax.lax.rsqrt(jnp.maximum(size / (4 * scale.shape[0]), 1))
    steps, forces = jnp.where(usable, steps * weight, 0), jnp.where(usable, forces * weight, 0)
    ridge = 1e-2 * jnp.eye(scale.shape[0]) * jnp.sqrt(jnp.mean(steps**2) * jnp.mean(forces**2)) * len(moves)
    root = jnp.linalg.cholesky(matmul(forces, forces.T) + ridge)
    values, vectors = jnp.linalg.eigh(matmul(root.T, matmul(matmul(steps, steps.T) + ridge, root)))
    refined = matmul(scale, solve_triangular(root.T, vectors * values**0.25, lower=False))
    return jnp.where(jnp.all(jnp.isfinite(refined)) & (values[0] > 0), refined, scale)


def next_increment(
    log_weights: Float[Array, " n"], log_likelihoods: Float[Array, " n"], remaining: Array, keep: ArrayLike
) -> Float[Array, ""]:
    """The largest rise in temperature, up to `remaining`, that keeps this share of the effective samples.

    The share is the conditional one of Zhou, Johansen and Aston (2016), among the possible particles.
    """
    possible = (log_likelihoods > -jnp.inf) & (log_weights > -jnp.inf)
    weights = jax.nn.softmax(log_weights, where=possible)
    below = log_likelihoods - jnp.max(log_likelihoods, where=possible, initial=-jnp.inf)
    below = jnp.where(possible, below, 0)

    def enough(increment: Array) -> Array:
        factors = jnp.exp(increment * below)
        return jnp.sum(weights * factors) ** 2 >= keep * jnp.sum(weights * factors**2)

    def bisect(index: Array, log_share: Array) -> Array:
        trial = log_share + 32.0 * 0.5**index
        return jnp.where(enough(remaining * jnp.exp(trial)), trial, log_share)

    log_share = jax.lax.fori_loop(0, 11, bisect, jnp.array(-64.0, below.dtype))
    return jnp.where(enough(remaining), remaining, remaining * jnp.exp(log_share))
