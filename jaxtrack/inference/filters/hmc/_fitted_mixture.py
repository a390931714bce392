"""A smooth mixture fitted to the samples of many chains, to serve as the next step's prior.

In high dimension a mixture of points has one likely ancestor, and its sampling noise piles up in directions
that are never observed. But the chains also hold gradients, whose expectation is zero. Regress the samples x
on their gradients g within each chain, and call the fitted part u = B g, with covariance S = B E[g gᵀ] Bᵀ.
Take a normal of covariance (2λ − λ²) S about each x − λ u. By Stein's identities that mixture has the
posterior's mean and covariance, whatever the *shrinkage* λ.

At λ = 1 the centres of a normal posterior coincide, and the fit is exact, with no sampling noise; for
separated modes of one shape, they fall on the modes. But the skew and kurtosis are off, by an
amount that grows as λ². So λ is lowered until that error is small, as far as the dimension allows.

The identities fail at a hard edge of the density. That shows as a disagreement with the plain moments of the
samples, and u is then each sample's deviation from its chain's mean, which gives the moment-preserving kernel
estimate of Liu and West (2001).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrack._numerics.linalg import cholesky, solve, solve_factored, solve_triangular, triangularise
from jaxtrack.inference._tree import matmul

_AGREEMENT = 7.0  # In standard errors of independent samples: about five of correlated ones.
_MOST_VARIANCE_RATIO = 1.5  # Heavy tails can make those standard errors too large to refuse anything.
_SAMPLES_PER_REGRESSOR = 4
_SHAPE_TOLERANCE = 0.05  # In skew, or half the kurtosis: about the sampling noise of either.
_SHAPE_NOISE = 3.0  # Standard errors of a misfit in shape that are put down to chance.


class Regression(NamedTuple):
    """The part u of each sample that its gradient explains, and rows whose scatter is S."""

    explained: Float[Array, "n d"]
    rows: Float[Array, "n d"]
    valid: Bool[Array, " d"]


def _within_chains(values: Float[Array, "chains samples d"]) -> Float[Array, "n d"]:
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[-1])


def _standardised(states: Float[Array, "n d"], fit: Regression) -> tuple[Array, Array, Array]:
    """The samples, the residuals x − u, and the diagonal of S, in units of the samples' spread."""
    mean, sd = states.mean(axis=0, keepdims=True), states.std(axis=0, keepdims=True)
    sd = jnp.where(sd > 0, sd, 1)
    return (
        (states - mean) / sd,
        (states - mean - fit.explained) / sd,
        jnp.sum((fit.rows / sd) ** 2, axis=0)[None],
    )


def _mean_and_error(terms: Float[Array, "k n d"]) -> tuple[Float[Array, "k d"], Float[Array, "k d"]]:
    return terms.mean(axis=1), terms.std(axis=1) / math.sqrt(terms.shape[1])


def are_too_few(chains: int, samples: int, size: int) -> bool:
    """Whether the samples cannot support a regression on gradients with this many entries."""
    return chains * (samples - 1) < _SAMPLES_PER_REGRESSOR * size


def regress(
    states: Float[Array, "chains samples d"],
    positions: Float[Array, "chains samples k"],
    gradients: Float[Array, "chains samples k"],
    scale: Array,
) -> Regression:
    """Of any functions of the chains' positions. No column is `valid` if the samples are too few."""
    (chains, samples, size), pooled = positions.shape, states.reshape(-1, states.shape[-1])
    if are_too_few(chains, samples, size):
        return Regression(jnp.zeros_like(pooled), jnp.zeros_like(pooled), jnp.zeros(pooled.shape[1], bool))
    # In the metric's coordinates these normal equations are well conditioned.
    scale = jnp.diag(scale) if scale.ndim == 1 else scale
    forces = matmul(gradients, scale)
    regressors, targets = (
        _within_chains(forces),
        _within_chains(jnp.concatenate([positions, states], axis=-1)),
    )
    slopes = solve_factored(cholesky(matmul(regressors.T, regressors)), matmul(regressors.T, targets))
    # The positions' own slope is -E[g gᵀ]⁻¹, and unlike the sample average of g gᵀ it is exact for a normal.
    rows = solve_triangular(cholesky(-solve(scale, slopes[:, :size].T)), slopes[:, size:])
    explained = matmul(forces.reshape(-1, size), slopes[:, size:])
    fit = Regression(explained, jnp.pad(rows, ((0, len(pooled) - size), (0, 0))), jnp.array(True))

    x, residuals, smooth = _standardised(pooled, fit)
    gaps, errors = _mean_and_error(jnp.stack([residuals - x, residuals**2 + smooth - x**2]))
    agrees = jnp.all(jnp.abs(gaps) <= _AGREEMENT * errors, axis=0)
    ratio_error = jnp.abs(jnp.log1p(gaps[1])) - _AGREEMENT * math.sqrt(2 / len(pooled))
    return fit._replace(valid=agrees & (ratio_error < math.log(_MOST_VARIANCE_RATIO)))


def moments(states: Float[Array, "n d"], fit: Regression) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The mean and variance, with the gradients as control variates wherever they are valid."""
    residuals = states - jnp.where(fit.valid[None], fit.explained, 0)
    return residuals.mean(axis=0), residuals.var(axis=0) + jnp.where(
        fit.valid, jnp.sum(fit.rows**2, axis=0), 0
    )


def _shape_error(states: Float[Array, "n d"], fit: Regression) -> Float[Array, ""]:
    """The worst coordinate's error over λ². By Stein's identities, each term vanishes with the residual c."""
    x, c, smooth = _standardised(states, fit)
    c = c - c.mean(axis=0, keepdims=True)
    skew, kurtosis = 3 * x * (x - c) * c, 12 * smooth * c**2 - 6 * x**2 * (x - c) * c
    errors, noise = _mean_and_error(jnp.stack([skew, kurtosis / 2]))
    # Noise excuses at most half of an error: a rare, far sample makes both large.
    return jnp.max(jnp.maximum(jnp.abs(errors) - _SHAPE_NOISE * noise, jnp.abs(errors) / 2))


def fit_mixture(
    states: Float[Array, "chains samples d"], fit: Regression, *, keep_shape: bool
) -> tuple[Float[Array, "n d"], Float[Array, "d d"]]:
    """One centre per sample, and a square root of the covariance that the components share."""
    pooled, deviations = states.reshape(-1, states.shape[-1]), _within_chains(states)
    count, size = pooled.shape
    bandwidth = min((4 / (count * (size + 2))) ** (1 / (size + 4)), 1.0)  # Silverman's rule.
    shrinkage = jnp.ones((), pooled.dtype)
    if keep_shape:
        shrinkage = jnp.clip(jnp.sqrt(_SHAPE_TOLERANCE / _shape_error(pooled, fit)), bandwidth, 1)
    valid = jnp.all(fit.valid)
    shrinkage = jnp.where(valid, shrinkage, 1 - math.sqrt(1 - bandwidth**2))
    explained = jnp.where(valid, fit.explained, deviations)
    rows = jnp.where(valid, fit.rows, deviations / math.sqrt(count))
    # The mean of u is sampling noise, and is taken out whole.
    centres = pooled - shrinkage * explained - (1 - shrinkage) * explained.mean(axis=0, keepdims=True)
    root = triangularise(jnp.pad(rows, ((0, max(size - count, 0)), (0, 0))).T)
    return centres, jnp.sqrt(shrinkage * (2 - shrinkage)) * root
