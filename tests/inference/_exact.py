"""Models with known answers, and those answers in float64 NumPy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import jaxtrack as jt

KEY = jax.random.key(0)


class Exact(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    log_evidence: float


def condition(prior_mean, prior, observe, noise, values):
    """A joint normal given the entries of `values` that are not NaN."""
    seen = ~np.isnan(values)
    observe, values = observe[seen], values[seen]
    marginal = observe @ prior @ observe.T + noise[np.ix_(seen, seen)]
    gain = np.linalg.solve(marginal, observe @ prior).T
    evidence = (
        scipy.stats.multivariate_normal(observe @ prior_mean, marginal).logpdf(values) if seen.any() else 0
    )
    return prior_mean + gain @ (values - observe @ prior_mean), prior - gain @ observe @ prior, evidence


def kalman(A, Q, H, R, observations, mean, covariance, drifts=None):
    means, variances, total = [], [], 0.0
    for t, values in enumerate(np.asarray(observations, float)):
        if t:
            mean, covariance = A @ mean + (0 if drifts is None else drifts[t]), A @ covariance @ A.T + Q
        mean, covariance, evidence = condition(mean, covariance, H, R, values)
        means.append(mean)
        variances.append(np.diag(covariance))
        total += evidence
    return Exact(np.array(means), np.array(variances), total)


# Two states with a control input, correlated noise, one missing and one partly missing observation.
A = np.array([[0.9, 0.2], [-0.1, 0.8]])
Q = np.array([[0.3, 0.1], [0.1, 0.2]])
H = np.array([[1.0, 0.0], [0.5, 1.0]])
R = np.array([[0.6, 0.2], [0.2, 0.9]])
B = np.array([[0.5], [-0.2]])
INPUTS = np.array([[9.0], [1.0], [-1.0], [0.5], [0.0], [-0.5]], np.float32)
OBSERVATIONS = np.array(
    [[0.7, -0.3], [1.2, 0.4], [np.nan, np.nan], [0.1, np.nan], [0.9, 1.0], [-0.2, 0.1]], np.float32
)
FILTERED = kalman(A, Q, H, R, OBSERVATIONS, np.zeros(2), np.eye(2), INPUTS @ B.T)


def linear_model():
    return jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), 1.0), A, Q, H, R, control_matrix=B)


def smoothed(steps=None):
    """All the states at once, given the first `steps` observations, by conditioning their joint normal."""
    count = len(OBSERVATIONS)
    mix = np.linalg.inv(np.eye(2 * count) - np.kron(np.eye(count, k=-1), A))
    drift = np.concatenate([np.zeros(2), (INPUTS[1:] @ B.T).ravel()])
    prior = mix @ scipy.linalg.block_diag(np.eye(2), *[Q] * (count - 1)) @ mix.T
    values = OBSERVATIONS.astype(float)
    values[count if steps is None else steps :] = np.nan
    identity = np.eye(count)
    mean, covariance, evidence = condition(
        mix @ drift, prior, np.kron(identity, H), np.kron(identity, R), values.ravel()
    )
    return Exact(mean.reshape(-1, 2), np.diag(covariance).reshape(-1, 2), evidence)


def on_grid(grid, initial, transition, likelihoods):
    """A scalar filter by quadrature. `transition[i, j]` is the density of moving from point i to point j."""
    width, density, means, variances, total = grid[1] - grid[0], initial, [], [], 0.0
    for t, likelihood in enumerate(likelihoods):
        density = (density @ transition * width if t else density) * likelihood
        total += np.log(density.sum() * width)
        density = density / (density.sum() * width)
        means.append(np.average(grid, weights=density))
        variances.append(np.average((grid - means[-1]) ** 2, weights=density))
    return Exact(np.array(means), np.array(variances), total)


@functools.cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # Another version of XLA.
        return {}
    return options


def quickly(function):
    """`jit` with little optimisation: these tests spend far longer compiling than running."""
    return jax.jit(function, compiler_options=_quick_options())


def replicate(function, runs=48):
    return quickly(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, runs))


def assert_unbiased(estimates, truth, rounding=1e-5):
    """The mean of independent runs lies within five standard errors of the truth."""
    estimates = np.asarray(estimates, float)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    np.testing.assert_array_less(np.abs(estimates.mean(axis=0) - truth), 5 * error + rounding)


def assert_matches(results, exact):
    assert_unbiased(results.mean, exact.mean)
    assert_unbiased(results.sd**2, exact.variance)
    assert_unbiased(np.exp(results.log_evidence - exact.log_evidence), 1.0)
    # Wild runs would pass the above on their large standard errors.
    assert np.sqrt(np.mean((results.mean - exact.mean) ** 2 / exact.variance)) < 0.2
    assert np.std(results.log_evidence) < 0.5
