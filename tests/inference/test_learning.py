import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import (
    KEY,
    assert_unbiased,
    kalman,
    on_grid,
    replicate,
)

ONE = np.eye(1)


def model(decay):
    return jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(decay * x, 0.6), jt.Emission(lambda x: jt.Normal(x, 0.8))
    )


def log_evidence(decay, y):
    return kalman(decay * ONE, 0.36 * ONE, ONE, 0.64 * ONE, y[:, None], np.zeros(1), ONE).log_evidence


@pytest.fixture(scope="module")
def series():
    y = np.array(jt.simulate(model(0.8), KEY, 150)[1])
    y[3] = np.nan
    return y


@pytest.mark.slow
def test_gradients_of_the_evidence(series):
    y = series[:10]
    exact = (log_evidence(0.501, y) - log_evidence(0.499, y)) / 0.002

    def slope(make):
        return lambda key: jax.grad(lambda decay: jt.run(make(model(decay)), key, y).log_evidence)(0.5)

    np.testing.assert_allclose(jax.jit(slope(jt.kalman_filter))(KEY), exact, rtol=1e-3)
    for options in {}, {"proposal": lambda x, y, u: jt.Normal(0.3 * (x + y), 0.7)}:
        slopes = replicate(slope(lambda m, options=options: jt.particle_filter(m, 2000, **options)))
        assert_unbiased(slopes, exact)
        assert np.std(slopes) < 0.5


def test_the_gradient_passes_through_discrete_states():
    y = np.array([0.1, 0.9, 1.2, 0.8], np.float32)

    def estimate(key, stay):
        hidden = jt.Model(
            jt.Categorical(jnp.zeros(2)),
            lambda x, u: jt.Categorical(stay * (jnp.arange(2) == x)),
            lambda x, y: jt.Normal(x, 0.5).log_prob(y),
        )
        return jt.run(jt.particle_filter(hidden, 1000), key, y).log_evidence

    def exact(stay):
        moves = np.exp(stay * np.eye(2)) / (1 + np.exp(stay))
        return on_grid(np.arange(2.0), np.full(2, 0.5), moves, norm([0, 1], 0.5).pdf(y[:, None])).log_evidence

    assert_unbiased(
        replicate(lambda key: jax.grad(estimate, 1)(key, 1.0)), (exact(1.001) - exact(0.999)) / 0.002
    )


@pytest.mark.slow
def test_fitting_recovers_the_parameter(series):
    best = scipy.optimize.minimize_scalar(lambda decay: -log_evidence(decay, series), bounds=(0, 1)).x
    fit = jt.maximise_evidence(
        lambda decay: jt.particle_filter(model(decay), 300), KEY, 0.2, series, iterations=100
    )
    # The maximum has a standard error of 0.06 about the true 0.8; the fit adds far less.
    assert abs(fit.parameters - best) < 0.02 and abs(fit.parameters - 0.8) < 0.2
    assert fit.log_evidence[-1] > fit.log_evidence[0] + 5


@pytest.mark.slow
def test_particle_mh_samples_the_posterior(series):
    y, grid = series[:12], np.linspace(-1.5, 2, 141)
    weights = norm(0, 0.5).pdf(grid) * np.exp([log_evidence(decay, y) for decay in grid])
    mean = np.average(grid, weights=weights)
    chains = jt.particle_mh(
        lambda decay: jt.particle_filter(model(decay), 64),
        KEY,
        0.0,
        y,
        log_prior=jt.Normal(0.0, 0.5).log_prob,
        step_size=0.5,
        iterations=300,
        chains=16,
    )
    kept = np.asarray(chains.samples[:, 50:])
    assert_unbiased(kept.mean(axis=1), mean)
    assert_unbiased(((kept - mean) ** 2).mean(axis=1), np.average((grid - mean) ** 2, weights=weights))
    assert jt.rhat(kept) < 1.1 and np.all(chains.acceptance > 0.2)
