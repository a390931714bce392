"""EM, particle Gibbs and SMC², against the exact evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import jaxtrack as jt
from experiments._standard_models import NILE, NILE_VARIANCES
from tests.inference._exact import (
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    H,
    Q,
    R,
    assert_unbiased,
    kalman,
    linear_model,
    quickly,
    replicate,
    smoothed,
)

ONE = np.eye(1)
Y = np.array([0.3, 1.4, 1.9, np.nan, 0.8, 1.7, 2.2, 0.9, 0.2, -0.8, -0.3, -1.5], np.float32)


@pytest.mark.slow
def test_em_finds_the_niles_variances_or_says_that_it_has_not():
    start = jt.linear_gaussian_model(jt.Normal(jnp.zeros(1), 1e7**0.5), ONE, ONE, ONE, ONE)
    learn = ("transition_covariance", "observation_covariance")
    fit = jt.expectation_maximisation(start, NILE, learn=learn, iterations=400)
    assert fit.converged and np.diff(fit.log_evidence).min() > -1e-3
    np.testing.assert_allclose(
        [fit.transition_covariance.item(), fit.observation_covariance.item()], NILE_VARIANCES, rtol=0.01
    )
    with pytest.warns(RuntimeWarning, match="not converged"):
        jt.expectation_maximisation(start, NILE, learn=learn, iterations=400, tolerance=1e-30)


@pytest.mark.slow
def test_em_ends_where_the_exact_evidence_is_flat_in_every_matrix():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(150, 1))
    y = np.array(jt.simulate(linear_model(), KEY, 150, inputs)[1])
    y[random.random(y.shape) < 0.15] = np.nan
    names = (
        "transition_matrix",
        "transition_covariance",
        "observation_matrix",
        "observation_covariance",
        "control_matrix",
    )
    start = jt.linear_gaussian_model(
        jt.Normal(jnp.zeros(2), 1.0), 0.5 * np.eye(2), *[np.eye(2)] * 3, control_matrix=0 * B
    )
    fit = jt.expectation_maximisation(start, y, inputs, learn=(*names, "initial_mean"), tolerance=1e-3)
    found = [np.asarray(x, float) for x in (*(getattr(fit, name) for name in names), fit.model.initial.mean)]

    def exact(a, q, h, r, b, mean):
        return kalman(a, (q + q.T) / 2, h, (r + r.T) / 2, y, mean, np.eye(2), inputs @ b.T).log_evidence

    assert fit.converged and np.diff(fit.log_evidence).min() > -1e-3
    assert exact(*found) > exact(A, Q, H, R, B, np.zeros(2))
    np.testing.assert_allclose(fit.log_evidence[-1], exact(*found), atol=0.02)
    for index, matrix in enumerate(found):  # No step along a random direction gains a twentieth of a nat.
        step = 0.003 * random.normal(size=matrix.shape)
        down, level, up = (exact(*found[:index], matrix + k * step, *found[index + 1 :]) for k in (-1, 0, 1))
        assert 0 < (up - down) ** 2 / (8 * (2 * level - up - down)) < 0.05


@pytest.mark.slow
def test_em_keeps_the_companion_form_of_an_autoregression():
    def matrices(p):
        return np.array([p[:2], [1, 0]]), np.diag([p[2] ** 2, 0]), np.eye(1, 2), 0.1 * ONE

    initial = jt.Normal(jnp.zeros(2), 1.0)
    y = np.array(jt.simulate(jt.linear_gaussian_model(initial, *matrices([1.2, -0.5, 1])), KEY, 60)[1])
    best = scipy.optimize.minimize(
        lambda p: -kalman(*matrices(p), y, np.zeros(2), np.eye(2)).log_evidence, [1, 0, 1]
    ).x
    start = jt.linear_gaussian_model(initial, *matrices([0.1, 0.1, 2]))
    fit = jt.expectation_maximisation(start, y, learn=["transition_matrix", "transition_covariance"])
    np.testing.assert_allclose(
        [fit.transition_matrix, fit.transition_covariance], matrices(best)[:2], atol=2e-3
    )


def test_misuse_is_named():
    for call, message in [
        (lambda: jt.expectation_maximisation(model(0.5), Y), "linear_gaussian_model"),
        (
            lambda: jt.expectation_maximisation(linear_model(), OBSERVATIONS, learn=["A"]),
            "each name in learn",
        ),
        (
            lambda: jt.expectation_maximisation(linear_model(), OBSERVATIONS, learn="control_matrix"),
            "give inputs",
        ),
        (lambda: jt.particle_gibbs(model, KEY, 0.5, Y), "exactly one of log_prior and update"),
        (lambda: jt.smc_squared(model, KEY, jt.Beta(2.0, 2.0), Y), "must return a Filter"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()


def model(decay):
    return jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(decay * x, 0.6), jt.Emission(lambda x: jt.Normal(x, 0.8))
    )


def posterior():
    """Under a Beta(2, 2) prior: two moments of the decay and of the last state, and the evidence."""
    grid = (np.arange(100) + 0.5) / 100
    runs = [kalman(decay * ONE, 0.36 * ONE, ONE, 0.64 * ONE, Y[:, None], np.zeros(1), ONE) for decay in grid]
    weights = stats.beta(2, 2).pdf(grid) * np.exp([run.log_evidence for run in runs]) / 100
    mean, variance = np.array([(run.mean[-1, 0], run.variance[-1, 0]) for run in runs]).T
    return np.average([grid, mean, grid**2, variance + mean**2], 1, weights), weights.sum()


@pytest.mark.slow
def test_particle_gibbs_with_four_particles_samples_the_smoothing_distribution():
    draws = quickly(
        lambda key: jt.particle_gibbs(
            lambda _: linear_model(), key, None, OBSERVATIONS, INPUTS, particles=4, iterations=300, chains=24
        )
    )(KEY).paths[:, 30:]
    assert_unbiased(draws.mean(axis=1), smoothed().mean)
    assert_unbiased(((draws - smoothed().mean) ** 2).mean(axis=1), smoothed().variance)
    # Without ancestor sampling, the first state would hardly ever change.
    assert np.mean(np.diff(draws[:, :, 0, 0], axis=1) != 0) > 0.3


def conjugate(key, decay, path):
    """A draw on a fine grid."""
    grid = (jnp.arange(200) + 0.5) / 200
    fits = -jnp.sum((path[1:, None] - grid * path[:-1, None]) ** 2, axis=0) / 0.72
    return grid[jax.random.categorical(key, fits + jnp.log(grid * (1 - grid)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "move", [{"log_prior": jt.Beta(2.0, 2.0).log_prob, "step_size": 0.3}, {"update": conjugate}]
)
def test_particle_gibbs_samples_the_posterior(move):
    chains = quickly(
        lambda key: jt.particle_gibbs(model, key, 0.5, Y, particles=8, iterations=200, chains=24, **move)
    )(KEY)
    draws = np.stack([chains.samples, chains.paths[..., -1]], axis=-1)[:, 30:]
    assert_unbiased(np.concatenate([draws, draws**2], axis=-1).mean(axis=1), posterior()[0])


@pytest.mark.slow
def test_smc_squared_gives_the_posterior_and_the_evidence():
    def make(decay):
        return jt.particle_filter(model(decay), 16)

    results = replicate(
        lambda key: jt.smc_squared(make, key, jt.Beta(2.0, 2.0), Y, particles=200, moves=2), 24
    )
    mean, sd = (np.stack(x, axis=-1)[:, -1] for x in (results.mean, results.sd))
    assert_unbiased(np.hstack([mean, mean**2 + sd**2]), posterior()[0])
    assert_unbiased(np.exp(results.log_evidence) / posterior()[1], 1.0)
    assert results.info.resampled.any(axis=1).all() and np.nanmean(results.info.acceptance) > 0.15
    assert np.std(mean[:, 0]) < 0.03 and results.state.values.shape == (24, 200)
