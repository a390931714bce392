"""A smooth mixture fitted to the samples of many chains, to serve as the next step's prior.

In high dimension a mixture of points has one likely ancestor, and its sampling noise piles up in directions
that are never observed. But the chains also hold gradients, whose expectation is zero. Regress the samples x
on their gradients g within each chain, x ≈ B g, and take a normal of covariance B E[g gᵀ] Bᵀ about each
x − B g. By Stein's identities that mixture has the posterior's mean and covariance. For a normal posterior
all its centres coincide and it is exact, with no sampling noise; for separated modes of one shape, the
centres fall on the modes.

The identities fail at a hard edge of the density. That shows as a disagreement with the plain moments of the
samples, and a moment-preserving kernel estimate (after Liu and West, 2001) is then used instead.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack._numerics.linalg import cholesky, solve, solve_factored, solve_triangular, triangularise
from jaxtrack.inference._tree import matmul

# In standard errors of independent samples: about five of correlated ones.
_TOLERANCE = 7.0


def _within_chains(values: Float[Array, "chains samples d"]) -> Float[Array, "n d"]:
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[-1])


def _square_root(rows: Float[Array, "n d"]) -> Float[Array, "d d"]:
    """A square A with A Aᵀ = rowsᵀ rows, which may be singular."""
    padding = max(rows.shape[1] - rows.shape[0], 0)
    return triangularise(jnp.pad(rows, ((0, padding), (0, 0))).T)


def _kernel_estimate(states: Float[Array, "chains samples d"]) -> tuple[Array, Array]:
    count, size = states.shape[0] * states.shape[1], states.shape[2]
    bandwidth = min((4 / (count * (size + 2))) ** (1 / (size + 4)), 1.0)  # Silverman's rule.
    deviations = _within_chains(states)
    centres = states.reshape(count, size) - (1 - math.sqrt(1 - bandwidth**2)) * deviations
    return centres, bandwidth * _square_root(deviations) / math.sqrt(count)


def _stein_estimate(states: Array, positions: Array, gradients: Array, scale: Array) -> tuple[Array, Array]:
    # In the metric's coordinates these normal equations are well conditioned.
    if scale.ndim == 1:
        scale = jnp.diag(scale)
    forces = matmul(gradients, scale)
    regressors = _within_chains(forces)
    gram = cholesky(matmul(regressors.T, regressors))
    state_slope = solve_factored(gram, matmul(regressors.T, _within_chains(states)))
    slope = solve(scale, solve_factored(gram, matmul(regressors.T, _within_chains(positions))).T)
    # The positions' own slope is -E[g gᵀ]⁻¹, and unlike the sample average of g gᵀ it is exact for a normal.
    root = cholesky(-slope)
    centres = (states - matmul(forces, state_slope)).reshape(-1, states.shape[-1])
    return centres, _square_root(solve_triangular(root, state_slope))


def _agrees(states: Float[Array, "n d"], centres: Float[Array, "n d"], spread: Array) -> Array:
    mean = states.mean(axis=0, keepdims=True)
    squares = (centres - mean) ** 2 + jnp.sum(spread**2, axis=1)[None] - (states - mean) ** 2
    gaps = jnp.concatenate([centres - states, squares], axis=1)
    return jnp.all(jnp.abs(gaps.mean(axis=0)) <= _TOLERANCE * gaps.std(axis=0) / math.sqrt(len(gaps)))


def fit_mixture(
    states: Float[Array, "chains samples d"],
    positions: Float[Array, "chains samples k"],
    gradients: Float[Array, "chains samples k"],
    scale: Array,
) -> tuple[Float[Array, "n d"], Float[Array, "d d"]]:
    """One centre per sample, and a square root of the covariance that the components share."""
    chains, samples, size = positions.shape
    if chains * (samples - 1) < 4 * size:
        return _kernel_estimate(states)
    fit = _stein_estimate(states, positions, gradients, scale)
    agrees = _agrees(states.reshape(chains * samples, -1), *fit)
    return jax.lax.cond(agrees, lambda: fit, lambda: _kernel_estimate(states))
