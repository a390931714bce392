"""NumPyro's distributions in every part of a model."""

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import systematic
from scipy import stats

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    H,
    Q,
    R,
    assert_matches,
    assert_unbiased,
    on_grid,
    quickly,
    replicate,
)
from tests.inference._filters import FILTERS

NAN = np.nan


def linear_model():
    return jt.Model(
        dist.Normal(0.0, 1.0).expand([2]).to_event(1),
        lambda x, u: dist.MultivariateNormal(A @ x + B @ u, Q),
        jt.Emission(lambda x: dist.MultivariateNormal(H @ x, R)),
    )


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_takes_them(name):
    result = jax.eval_shape(lambda: jt.run(FILTERS[name](linear_model()), KEY, OBSERVATIONS, INPUTS))
    assert {leaf.shape for leaf in jax.tree.leaves((result.mean, result.sd))} == {OBSERVATIONS.shape}


@pytest.mark.parametrize("name", ["kalman", "hmc", "gaussian-hmc"])
@pytest.mark.slow
def test_a_linear_model_with_gaps(name):
    result = quickly(lambda key: jt.run(FILTERS[name](linear_model()), key, OBSERVATIONS, INPUTS))(KEY)
    np.testing.assert_allclose(result.mean, FILTERED.mean, atol=1e-3)
    np.testing.assert_allclose(result.sd**2, FILTERED.variance, rtol=1e-3)


def test_the_kalman_filter_keeps_the_correlations_in_a_batch_of_vectors():
    model = jt.Model(
        dist.MultivariateNormal(jnp.zeros(2), Q).expand([3]).to_event(1),
        jt.Brownian(1.0),
        jt.Emission(lambda x: jt.Normal(x, 1.0)),
    )
    state, _ = jt.kalman_filter(model).init(KEY, np.full((3, 2), NAN))
    np.testing.assert_allclose(state.covariance, np.kron(np.eye(3), Q), atol=1e-6)


EMISSIONS = {
    "event": (
        lambda: dist.Laplace(jnp.zeros(3)).to_event(1),
        [1, NAN, 2],
        stats.laplace.logpdf([1, 2]).sum(),
    ),
    "counts": (lambda: dist.Poisson(2.0), [NAN, 3, 0], stats.poisson(2).logpmf([3, 0]).sum()),
    "column": (lambda: dist.Normal(jnp.array([[0.0], [1.0]])), [0, 1], 2 * stats.norm.logpdf(0)),
    "classes": (lambda: dist.Categorical(jnp.array([0.2, 0.8])), [1, NAN, 0], np.log(0.16)),
    "our classes": (lambda: jt.Categorical(np.log([[0.2, 0.8]] * 3)), [1, NAN, 0], np.log(0.16)),
    "vectors": (
        lambda: dist.MultivariateNormal(jnp.zeros(2), R),
        [[NAN, 1], [1, 2]],
        stats.norm(0, R[1, 1] ** 0.5).logpdf(1) + stats.multivariate_normal(cov=R).logpdf([1, 2]),
    ),
    "shares": (
        lambda: dist.Dirichlet(jnp.array([2.0, 3.0])),
        [[NAN, NAN], [0.3, 0.7]],
        stats.beta(2, 3).logpdf(0.3),
    ),
}


@pytest.mark.parametrize("name", EMISSIONS)
def test_missing_entries_are_marginalised(name):
    make, observation, exact = EMISSIONS[name]
    found = quickly(lambda y: jt.Emission(lambda _: make())(None, y))(np.float32(observation))
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_an_emission_that_would_broadcast_the_observation_is_refused():
    with pytest.raises(jt.InputError, match=r"Emission gives shape \(3, 2\)"):
        jt.Emission(lambda x: dist.Normal(x))(jnp.zeros((3, 2)), jnp.zeros(2))


@pytest.mark.slow
def test_stochastic_volatility_against_quadrature_and_cuthbert():
    y = np.random.default_rng(1).standard_t(5, 30).astype(np.float32)
    spread = 0.4 / np.sqrt(1 - 0.9**2)  # Stationary, because cuthbert predicts before its first observation.
    model = jt.Model(
        dist.Normal(0.0, spread),
        lambda x, u: dist.Normal(0.9 * x, 0.4),
        jt.Emission(lambda x: dist.Normal(0.0, jnp.exp(x / 2))),
    )
    ours = replicate(lambda key: jt.run(jt.particle_filter(model, 2000), key, y))

    grid, norm = np.linspace(-7, 7, 600), stats.norm
    likelihoods = norm(0, np.exp(grid / 2)).pdf(y[:, None])
    assert_matches(
        ours, on_grid(grid, norm(0, spread).pdf(grid), norm(0.9 * grid[:, None], 0.4).pdf(grid), likelihoods)
    )

    peer = build_filter(
        lambda key: spread * jax.random.normal(key),
        lambda key, x, y: 0.9 * x + 0.4 * jax.random.normal(key),
        lambda previous, x, y: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(x / 2)),
        2000,
        systematic.resampling,
    )

    def theirs(key):
        first, rest = jax.random.split(key)
        return cuthbert.filter(peer, y, peer.init_prepare(key=first), key=rest).log_normalizing_constant[-1]

    assert_unbiased(ours.log_evidence - replicate(theirs), 0.0)
